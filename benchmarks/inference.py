"""Posteriors against known ones, and against PyVBMC at its own number of runs. Medians over the seeds."""

import contextlib
import io
from collections.abc import Callable
from functools import partial

import numpy as np

from umfast_surrogate.inputs.spec import parse_spec

from . import posteriors as p
from .measure import SEEDS, duration, header, in_fresh_processes, row, timed

Make = Callable[[], p.Known]
PROBLEMS: dict[str, Make] = {
    "donut": partial(p.in_a_square, "donut", 3.5),
    "banana": partial(p.in_a_square, "banana", 8),
    "gaussian-mixture": partial(p.in_a_square, "gaussian-mixture", 6),
    "darcy, log-posterior": partial(p.heads, 8, False),
    "darcy, forward": partial(p.heads, 8, True),
    "linear 20, log-posterior": partial(p.linear, False),
    "linear 20, forward": partial(p.linear, True),
    "curved sheet, forward": p.sheet,
    "funnel": p.funnel,
    "darcy 32, forward": partial(p.heads, 32, True),
}
SQUARES = list(PROBLEMS)[:3]
# problem, runs, gradients, and the most that a mean may be off; None where there is no target
CASES = [
    *((name, runs, runs == 60, 0.1) for name in SQUARES for runs in (120, 60)),
    ("darcy, log-posterior", 900, False, 0.1),
    ("darcy, log-posterior", 150, True, 0.1),
    ("darcy, forward", 240, False, 0.1),
    ("darcy, forward", 64, True, 0.1),
    ("linear 20, log-posterior", 800, False, 0.1),
    ("linear 20, forward", 200, False, 0.1),
    ("curved sheet, forward", 200, False, 0.3),
    ("funnel", 400, False, None),
    ("darcy 32, forward", 600, False, None),
]
STARVED = [(name, runs) for name in SQUARES for runs in (16, 30, 50)]
STARVED += [("darcy, log-posterior", 60), ("darcy, log-posterior", 200), ("darcy, forward", 30), ("darcy, forward", 70)]
STARVED += [("funnel", 60), ("curved sheet, forward", 20), ("linear 20, log-posterior", 100)]


def _ours(name: str, runs: int, gradients: bool, seed: int) -> list[float]:
    """Runs, seconds, the mean's miss, the sd's, the share kept, whether it converged, and the evidence's miss."""
    known = PROBLEMS[name]()
    time, posterior = timed(partial(known.infer, runs, gradients, seed))
    evidence = np.nan if known.log_evidence is None else abs(posterior.log_evidence - known.log_evidence)
    return [posterior.total_runs, time, *known.score(posterior), posterior.converged, evidence]


def _pyvbmc(name: str, seed: int) -> list[float]:
    """With its defaults, the same hard bounds, and the central 68 % of the inputs as the plausible ones."""
    from pyvbmc import VBMC

    known, calls = PROBLEMS[name](), []
    inputs = parse_spec(known.inputs)
    low, high = inputs.quantile(np.outer([0.16, 0.84], np.ones(len(inputs))))

    def log_density(x: np.ndarray) -> float:
        calls.append(x)
        return float(known.function(x.ravel()))

    np.random.seed(seed)
    with contextlib.redirect_stdout(io.StringIO()):
        peer = VBMC(log_density, np.random.uniform(low, high), *inputs.support, low, high, {"display": "off"})
        time, (found, _) = timed(peer.optimize)
    draws = found.sample(4000)[0]
    return [len(calls), time, *known.misses(draws, found.pdf(draws, log_flag=True).ravel())]


def _race(name: str, seed: int) -> list[list[float]]:
    theirs = _pyvbmc(name, seed)
    return [_ours(name, int(theirs[0]), False, seed)[:5], theirs]


def _by_seed(work: Callable, cases: list[tuple]) -> np.ndarray:
    figures = np.array(in_fresh_processes([partial(work, *case, seed) for case in cases for seed in SEEDS]))
    return figures.reshape(len(cases), len(SEEDS), *figures.shape[1:])


def _cells(figures: np.ndarray) -> list[str]:
    runs, time, mean, sd, kept = figures[:5]
    return [f"{runs:.0f}", duration(time), f"{mean:.2f}", f"{sd:.0%}", f"{kept:.2f}"]


def known_posteriors() -> None:
    columns = "runs used", "time", "mean off, sd", "sd off", "kept", "converged", "log-evidence off"
    header("problem", "budget", *columns, "target")
    figures = _by_seed(_ours, [case[:3] for case in CASES])
    for (name, runs, gradients, most), seeds in zip(CASES, figures):
        _, _, mean, sd, kept, _, evidence = middle = np.median(seeds, axis=0)
        met = most is None or (max(mean, sd) <= most and kept >= 0.85 and not evidence > 0.1)
        verdicts = f"{seeds[:, 5].sum():.0f} of {len(seeds)}", "" if np.isnan(evidence) else f"{evidence:.2f}"
        row(name, f"{runs}{', gradients' * gradients}", *_cells(middle), *verdicts, f"{most or ''}", met=met)
    every = np.vstack([*figures, *_by_seed(_ours, [(name, runs, False) for name, runs in STARVED])])
    wrong, converged = every[:, 2] > 0.5, every[:, 5] == 1
    header("honesty, starved budgets included", "cases", "over 0.5 sd off", "of those, converged", "target")
    fooled = int((wrong & converged).sum())
    row("all seeds", str(len(every)), str(wrong.sum()), str(fooled), "0", met=not fooled)


def against_pyvbmc() -> None:
    header("problem", "by", "runs used", "time", "mean off, sd", "sd off", "kept")
    names = [*SQUARES, "darcy, log-posterior"]
    for name, seeds in zip(names, _by_seed(_race, [(name,) for name in names])):
        ours, theirs = np.median(seeds, axis=0)
        ahead = ours[1] < theirs[1] and max(ours[2:4]) <= max(theirs[2:4]) and ours[4] >= theirs[4]
        row(name, "umfast", *_cells(ours), met=ahead)
        row("", "PyVBMC", *_cells(theirs))


def run() -> None:
    known_posteriors()
    against_pyvbmc()
