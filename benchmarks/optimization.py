"""`optimize` beside SciPy's COBYQA and SLSQP, both with restarts, and EGObox. Then two simulators, and its time."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial

import numpy as np

import umfast
from umfast_server.models import built_in
from umfast_surrogate.common import Array

from .design_problems import FAMILIES, PUBLIC, DesignProblem, generated
from .measure import FIRST_SEED, duration, header, in_fresh_processes, row, timed
from .optimizers import Counted, Finished, cobyqa, egobox, ours, runs_to_solve, slsqp

_GENERATED = 30
_MOST_FOR_EGOBOX = 4  # In more inputs, it takes many minutes for each problem.
Search = Callable[[Counted, int], None]
_POND_BOUNDS = np.array([(0.6, 1.2), (800, 3500), (0.15, 0.55)])
_POND_LIMITS = np.array([0.6, 10.0, 1.75])  # These are on the outflow, the flood and the depth.


def _problem(number: int) -> DesignProblem:
    return PUBLIC[number] if number < len(PUBLIC) else generated(FIRST_SEED + number)


def _budget(problem: DesignProblem) -> int:
    return min(60 + 20 * len(problem.bounds), 250)


def _solved(search: Search, number: int) -> float:
    """Return the runs that it took, which are infinite if it did not get there."""
    problem = _problem(number)
    return runs_to_solve(search, problem, _budget(problem), FIRST_SEED + number) or np.inf


def race(name: str, peer: Search, target: float, gradients: bool = False, most_inputs: int = 20) -> None:
    """Runs are geometric means, in which a problem that was not solved counts as twice its budget."""
    numbers = [k for k in range(len(PUBLIC) + _GENERATED) if len(_problem(k).bounds) <= most_inputs]
    searches = partial(ours, gradients=gradients), peer
    runs = np.reshape(in_fresh_processes([partial(_solved, own, k) for own in searches for k in numbers]), (2, -1))
    counted = np.minimum(runs, [2 * _budget(_problem(k)) for k in numbers])
    kinds = np.array(["public" if k < len(PUBLIC) else _problem(k).name for k in numbers])
    header("problems", "umfast: runs (solved)", name, "ratio")
    for kind in [*(kind for kind in ("public", *FAMILIES) if kind in kinds), "all"]:
        own = (kinds == kind) | (kind == "all")
        means, solved = np.exp(np.log(counted[:, own]).mean(axis=1)), np.isfinite(runs[:, own]).sum(axis=1)
        leads = means[1] >= target * means[0] and solved[0] >= solved[1]
        cells = (f"{mean:.1f} ({count})" for mean, count in zip(means, solved))
        row(f"{own.sum()} {kind}", *cells, f"{means[1] / means[0]:.2f}", met=kind != "all" or leads)


def _pond_responses(x: Array) -> list[float]:
    from examples.pond import pond

    outflow, flood, depth, _, cost = pond.simulate(np.array([50, 55, 8, *x]))
    return [cost, *(np.array([outflow, flood, depth]) - _POND_LIMITS) / [1, 1000, 1]]


def _on_the_pond(search: Search, seed: int) -> list[Array]:
    problem = DesignProblem("pond", _POND_BOUNDS, _pond_responses)
    problem.__dict__["optimum"] = 1.0  # No run reaches that, so the search goes on to its budget.
    model = Counted(problem, 80)
    with suppress(Finished):
        search(model, seed)
    return list(model.results.values())


def live_pond() -> None:
    """A design is confirmed if it keeps to every limit exactly, and costs within 0.1 % of the best of all runs."""
    seeds = range(FIRST_SEED, FIRST_SEED + 4)
    found = in_fresh_processes([partial(_on_the_pond, search, seed) for search in (ours, cobyqa) for seed in seeds])
    costs = [np.array([y[0] if (y[1:] <= 0).all() else np.inf for y in results]) for results in found]
    least = min(own.min() for own in costs)
    runs = np.reshape([np.append(own <= 1.001 * least, True).argmax() + 1 for own in costs], (2, -1))
    header("the pond, four seeds", "umfast", "COBYQA")
    row("runs to a confirmed design", *(str(own.tolist()) for own in runs), met=runs[0].prod() <= runs[1].prod())


def _on_darcy(seed: int) -> tuple[int, float, float, float]:
    model = built_in("darcy")
    settings = model.settings({})
    best = umfast.optimize("darcy", runs=100, design="rate", minimize="rate", subject_to="y<=0.0005", seed=seed)
    inputs = best.surrogate.inputs
    x = inputs.quantile(np.random.default_rng(seed).random((40_000, len(inputs))))
    x[:, inputs.index("rate")] = best.x
    error = best.info()["limits"][0]["confidence_error"]
    return best.info()["runs"], best.x[0], error, float(np.mean(model.values(x, settings) <= 0.0005))


def darcy() -> None:
    header("darcy at 90 % confidence", "runs", "rate", "stated error", "confidence by brute force")
    for seed, (runs, rate, error, true) in enumerate(
        in_fresh_processes([partial(_on_darcy, FIRST_SEED + k) for k in range(2)])
    ):
        row(f"seed {seed}", f"{runs}", f"{rate:.5f}", f"{error:.4f}", f"{true:.4f}", met=abs(true - 0.9) <= 0.01)


def own_time() -> None:
    rng = np.random.default_rng(FIRST_SEED)
    normals = rng.normal(size=(5, 10))

    def responses(x: Array) -> Array:
        return np.append(
            ((x[1:] - x[:-1] ** 2) ** 2).sum() + np.sin(5 * x).sum() / 5, np.sin(normals @ (x - 0.5)) - 0.1
        )

    model = umfast.model(responses, "uniform(0,1)*10", outputs=6)
    limits = [f"y{k}<=0" for k in range(2, 7)]
    seconds, best = timed(lambda: umfast.optimize(model, runs=200, minimize="y1", subject_to=limits))
    each = seconds / best.info()["runs"]
    header("own work", "runs", "for each")
    row("10 inputs, 5 limits", f"{best.info()['runs']}", duration(each), met=each < 0.5)


def run() -> None:
    race("COBYQA", cobyqa, 1.6)
    race("SLSQP", slsqp, 1.0, gradients=True)
    race("EGObox", egobox, 1.0, most_inputs=_MOST_FOR_EGOBOX)
    live_pond()
    darcy()
    own_time()
