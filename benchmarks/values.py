"""Values only, on a public suite, against scikit-learn, OpenTURNS's sparse chaos and SMT's kriging.

Everyone gets the same total of runs. Figures are medians over the seeds, and errors count as 1e-6 at least.
"""

from functools import partial

import numpy as np

import umfast

from .measure import SEEDS, duration, header, in_fresh_processes, row, timed
from .public_suite import SUITE, Function
from .simulators import SMOOTH_FAMILIES, Simulator

GAINS = {100: 4.0, 400: 2.5}
FLOOR = 1e-6


def _peers(function: Function, runs: int) -> np.ndarray:
    """The errors of scikit-learn, the chaos and, on the smaller budget, kriging."""
    from . import value_peers as peers

    errors = []
    for seed in SEEDS:
        x = peers.sobol_points(function.inputs, runs, seed)
        fitters = [peers.scikit_learn, peers.chaos, peers.kriging][: 3 if runs == min(GAINS) else 2]
        errors.append(
            [function.error(fit(function.inputs, x, function.values(x))(function.fresh[0])) for fit in fitters]
        )
    return np.median(errors, axis=0)


def _ours(function: Function, runs: int, seed: int) -> list[float]:
    """The error, the reported error over it, the coverage, and whether the reported range holds it."""
    x, y = function.fresh
    surrogate = umfast.fit(lambda point: function.values(point[None]), function.inputs, runs=runs, seed=seed)
    mean, (low, high) = surrogate.mean(x)[:, 0], surrogate.info()["error_range"]
    error, covered = function.error(mean), np.mean(abs(mean - y) <= 1.96 * surrogate.std(x)[:, 0])
    return [error, max(surrogate.error, FLOOR) / max(error, FLOOR), 100 * covered, low <= error <= high]


def _suite(runs: int) -> None:
    theirs = in_fresh_processes([partial(_peers, Function(f.name, f.dimension), runs) for f in SUITE])
    peers = ["scikit-learn", "chaos", "kriging"][: len(theirs[0])]
    header(f"{runs} runs", "inputs", "umfast", *peers, "gain", "reported / true", "cover, %")
    figures = []
    for function, errors in zip(SUITE, theirs):
        seeds = np.array([_ours(function, runs, seed) for seed in SEEDS])
        error, ratio, covered, _ = np.median(seeds, axis=0)
        gain = max(errors[:2].min(), FLOOR) / max(error, FLOOR)
        figures.append([gain, ratio, covered, seeds[:, 3].mean()])
        shown = (f"{figure:.1e}" for figure in (error, *errors))
        row(str(function), str(len(function.inputs)), *shown, f"{gain:.3g}", f"{ratio:.2f}", f"{covered:.0f}")
    gains, ratios, covered, held = np.transpose(figures)
    mean_gain, level, honest = (
        np.exp(np.log(gains).mean()),
        (gains >= 1 / 1.1).sum(),
        (abs(np.log(ratios)) <= np.log(3)).sum(),
    )
    header(f"at {runs} runs", "measured", "target")
    row("geometric mean gain", f"{mean_gain:.1f}", f"{GAINS[runs]}", met=mean_gain >= GAINS[runs])
    row("median gain", f"{np.median(gains):.1f}", "")
    row("within 10 % of the better peer, or ahead", f"{level} of {len(SUITE)}", "13", met=level >= 13)
    row("reported error within a factor of 3", f"{honest} of {len(SUITE)}", "13", met=honest >= 13)
    row("median coverage", f"{np.median(covered):.1f} %", "90 to 99 %", met=90 <= np.median(covered) <= 99)
    row("fits whose reported range holds the error", f"{100 * held.mean():.0f} %", "")


def _times() -> None:
    header("the whole fit", "measured", "target")
    wing = Function("WingWeight")
    for runs, limit in ((100, 3), (400, 15)):
        time = float(
            np.median(
                [
                    timed(partial(umfast.fit, lambda x: wing.values(x[None]), wing.inputs, runs=runs, seed=seed))[0]
                    for seed in SEEDS
                ]
            )
        )
        row(f"WingWeight, 10 inputs, {runs} runs", duration(time), f"{limit} s", met=time <= limit)


def _thousands_of_runs() -> None:
    """Fit a generated model of each smooth family."""
    header("4000 runs", "design", "time", "reported / true", "error")
    for simulator in map(Simulator, range(1002, 1002 + len(SMOOTH_FAMILIES))):
        time, surrogate = timed(partial(simulator.fit, runs=4000, gradients=False))
        error = simulator.error(surrogate.mean(simulator.fresh[0]))
        row(
            str(simulator), surrogate.info()["design"], duration(time), f"{surrogate.error / error:.2f}", f"{error:.1e}"
        )


def run() -> None:
    for runs in GAINS:
        _suite(runs)
    _times()
    _thousands_of_runs()
