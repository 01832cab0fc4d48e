"""With gradients, for the same total of runs: umfast against fastgps and GEKPLS. Draws docs/images/peers.png.

A peer's entry is the best of its settings, judged on the fresh points themselves, and its time is
that setting's alone. A time covers sampling in process, fitting, and predicting the fresh points.
GEKPLS is not given a larger design once it has taken over TIME_LIMIT.
"""

import contextlib
import io
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np

from umfast.plots.canvas import panels, save_figure
from umfast_surrogate.common import Array

from . import problems as p
from .measure import duration, header, row, timed

PROBLEMS = (p.DONUT, p.FUNNEL, p.ISHIGAMI, p.BOREHOLE, p.PISTON, p.DARCY_8, p.DARCY_32)
SIZES = (64, 256, 1024)
TIME_LIMIT = 4.0
_SLOW_PREDICTIONS = 200  # fresh points that fastgps with gradients predicts; its time is scaled up to all
Attempt = Callable[[], tuple[Array, float]]  # predictions, and seconds to add to the measured ones


def _umfast(problem: p.Problem, nodes: int) -> Iterator[Attempt]:
    yield lambda: (problem.fit(runs=nodes).mean(problem.fresh[0]), 0.0)


def _fastgps(problem: p.Problem, nodes: int) -> Iterator[Attempt]:
    from .fastgps_peer import FastGP

    def attempt(gradients: bool, smoothness: int, tent: bool) -> tuple[Array, float]:
        peer, x = FastGP(problem, nodes, gradients, smoothness, tent), problem.fresh[0]
        peer.fit(60)
        time, mean = timed(
            partial(peer.mean, x[:_SLOW_PREDICTIONS] if gradients and nodes > 256 and len(x.T) > 3 else x)
        )
        return mean, time * (len(x) / len(mean) - 1)

    for tent in (False, True):
        yield from (partial(attempt, False, smoothness, tent) for smoothness in (1, 2))
        # Its cost grows with the square of the inputs, and here gradients only ever helped it with few.
        if len(problem.inputs) <= 3 or (len(problem.inputs) <= 9 and nodes <= 256 and tent):
            yield partial(attempt, True, 2, tent)


def _sobol(problem: p.Problem, nodes: int) -> tuple[Array, Array, Array, Array]:
    """Nodes, values and gradients, then the fresh points, in standard coordinates."""
    from .value_peers import sobol_points

    inputs, x = problem.inputs, sobol_points(problem.inputs, nodes, 0)
    batch = problem.run(x, True)
    gradients = batch.jacobians[:, 0] / inputs.slopes(x)[0]
    return inputs.to_standard(x), batch.values, gradients, inputs.to_standard(problem.fresh[0])


def _gekpls(problem: p.Problem, nodes: int) -> Iterator[Attempt]:
    from smt.design_space import DesignSpace
    from smt.surrogate_models import GEKPLS

    def attempt(extra_points: int) -> tuple[Array, float]:
        t, values, gradients, fresh = _sobol(problem, nodes)
        space, components = DesignSpace(np.column_stack([t.min(axis=0), t.max(axis=0)])), min(3, t.shape[1])
        with contextlib.redirect_stdout(io.StringIO()):
            model = GEKPLS(
                design_space=space, n_comp=components, theta0=[0.1] * components, extra_points=extra_points, n_start=3
            )
            model.set_training_values(t, values)
            for j in range(t.shape[1]):
                model.set_training_derivatives(t, gradients[:, j], j)
            model.train()
            return model.predict_values(fresh), 0.0

    yield from (partial(attempt, extra) for extra in ((0, 1, 2) if nodes <= 64 else (0, 1) if nodes <= 256 else (0,)))


CONTENDERS = {"umfast": _umfast, "fastgps": _fastgps, "GEKPLS": _gekpls}


def _best(problem: p.Problem, attempts: Iterator[Attempt]) -> tuple[float, float] | None:
    """(error, seconds)."""
    results = []
    for attempt in attempts:
        with contextlib.suppress(np.linalg.LinAlgError, ValueError):  # A peer may break down on a setting.
            time, (mean, more) = timed(attempt)
            results.append((np.nan_to_num(problem.error(mean), nan=np.inf), time + more))
    return min(results, default=None)


def _cell(error: float, time: float, best: float) -> str:
    return f"**{error:.1e}**, {duration(time)}" if error == best else f"{error:.1e}, {duration(time)}"


def run() -> None:
    header("problem", "runs", *CONTENDERS)
    figure, axes = panels(2 * len(PROBLEMS), 4, (3.3, 2.6))
    for problem, by_runs, by_time in zip(PROBLEMS, axes[::2], axes[1::2]):
        curves: dict[str, dict[int, tuple[float, float]]] = {name: {} for name in CONTENDERS}
        problem.fit(runs=16).mean(problem.fresh[0])
        for nodes in SIZES:
            for name, curve in curves.items():
                in_time = name in ("umfast", "fastgps") or all(time < TIME_LIMIT for _, time in curve.values())
                if in_time and (best := _best(problem, CONTENDERS[name](problem, nodes))):
                    curve[nodes] = best
            winner = min(curve[nodes][0] for curve in curves.values() if nodes in curve)
            cells = (_cell(*curve[nodes], winner) if nodes in curve else "" for curve in curves.values())
            row(str(problem), str(nodes), *cells, met=curves["umfast"][nodes][0] == winner)
        for name, curve in curves.items():
            errors, times = zip(*curve.values())
            by_runs.loglog(list(curve), errors, "o-", label=name)
            by_time.loglog(times, errors, "o-")
        by_runs.set(title=str(problem), xlabel="runs", ylabel="error")
        by_runs.set_xticks(SIZES, map(str, SIZES))
        by_time.set(title=str(problem), xlabel="seconds", xlim=(0.1, 100))
        for panel in (by_runs, by_time):
            panel.tick_params(which="minor", labelbottom=False, labelleft=False)
            panel.set_ylim(top=1.5)
    figure.legend(*axes[0].get_legend_handles_labels(), loc="lower right", bbox_to_anchor=(0.85, 0.07), fontsize=13)
    save_figure(figure, Path(__file__).parent.parent / "docs/images/peers.png")
