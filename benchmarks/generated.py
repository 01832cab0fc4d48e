"""`infer` on generated calibrations that it was not developed on, and its peers on a sample of them.

Seeds under 2000 are for development. A peer gets the same model and at most the same runs.
"""

import contextlib
import io
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.optimize import least_squares

import umfast
from umfast_surrogate.common import Array

from .calibrations import FAMILIES, Calibration, generated
from .measure import duration, header, in_fresh_processes, row, timed
from .references import RIGHT, WRONG, errors, reference, standard

REPORTED = range(2000, 2100)
_FEWEST_RIGHT = {"forward": 90, "density": 80}
_FEW_INPUTS, _MOST_SECONDS = 6, 10.0
_VBMC_SAMPLE, _VBMC_INPUTS = 8, 4  # PyVBMC takes minutes for a problem, and longer in more inputs.


@dataclass(frozen=True)
class Try:
    seed: int
    runs: int
    seconds: float
    errors: tuple[float, float]
    converged: bool

    @property
    def right(self) -> bool:
        return bool(np.less_equal(self.errors, RIGHT).all())

    @property
    def wrong(self) -> bool:
        return bool(np.greater(self.errors, WRONG).any())


def _ours(route: str, seed: int) -> Try:
    problem = generated(seed)
    if route == "forward":
        work = partial(umfast.infer, problem.forward, observed=problem.observed, noise=problem.noise)
    else:
        work = partial(umfast.infer, problem.log_likelihood, likelihood=True)
    time, found = timed(partial(work, problem.inputs, problem.budgets[route], seed=seed))
    return Try(seed, found.total_runs, time, errors(reference(seed), found.cloud.t), found.converged)


def _point(problem: Calibration, z: Array) -> Array:
    """Return the inputs at the normal scores `z`, in which the peers work, as umfast's search does."""
    return problem.inputs.from_standard(standard(problem, np.clip(z, -8, 8).reshape(1, -1)))[0]


def _laplace(seed: int) -> Try:
    """Run SciPy's least squares from random starts while the budget lasts, and take the normal at the best end."""
    problem, rng, calls = generated(seed), np.random.default_rng(seed), Counter[str]()
    size, budget = len(problem.inputs), problem.budgets["forward"]

    def residuals(z: Array) -> Array:
        calls["runs"] += 1
        return np.append((problem.forward(_point(problem, z)) - problem.observed) / problem.noise, z)

    def jacobian(z: Array, step: float = 1e-3) -> Array:
        calls["runs"] -= 1  # The optimiser has just made the run at `z`.
        return (np.array([residuals(z + move) for move in step * np.eye(size)]) - residuals(z)).T / step

    def search() -> Array:
        ends, start = [], np.zeros(size)
        while (steps := (budget - calls["runs"]) // (size + 1)) >= 3:
            ends.append(least_squares(residuals, start, jacobian, ftol=1e-4, max_nfev=steps))
            start = rng.standard_normal(size)
        best = min(ends, key=lambda end: end.cost)
        return rng.multivariate_normal(best.x, np.linalg.inv(best.jac.T @ best.jac), 4000)

    time, z = timed(search)
    return Try(seed, calls["runs"], time, errors(reference(seed), standard(problem, z)), True)


def _pyvbmc(seed: int) -> Try:
    """Run PyVBMC with its defaults and our budget. The central 68 % of the prior is the plausible region."""
    from pyvbmc import VBMC

    problem = generated(seed)
    ones = np.ones((1, len(problem.inputs)))

    def log_density(z: Array) -> float:
        return problem.log_likelihood(_point(problem, z)) - float((z**2).sum()) / 2

    np.random.seed(seed)
    options = {"display": "off", "max_fun_evals": problem.budgets["density"]}
    with contextlib.redirect_stdout(io.StringIO()):
        time, (found, result) = timed(VBMC(log_density, 0 * ones, None, None, -ones, ones, options).optimize)
    t = standard(problem, found.sample(4000)[0])
    return Try(seed, result["func_count"], time, errors(reference(seed), t), bool(result["success_flag"]))


def _tries(work: Callable[[int], Try], seeds: range | list[int]) -> list[Try]:
    return in_fresh_processes([partial(work, seed) for seed in seeds])


def _row(name: str, tries: list[Try], fewest_right: int | None = None) -> None:
    right = [one for one in tries if one.right]
    trusted, fooled = sum(one.converged for one in right), sum(one.converged and one.wrong for one in tries)
    slowest = max(one.seconds for one in tries if len(generated(one.seed).inputs) <= _FEW_INPUTS)
    met = fewest_right is None or (
        len(right) >= fewest_right and fooled <= 1 and trusted >= 0.85 * len(right) and slowest < _MOST_SECONDS
    )
    cells = f"{len(right)} of {len(tries)}", trusted, sum(one.wrong for one in tries), fooled
    runs, time = np.median([(one.runs, one.seconds) for one in tries], axis=0)
    row(name, *map(str, cells), f"{runs:.0f}", duration(time), duration(slowest), met=met)


_COLUMNS = "right", "of those, converged", "wrong", "of those, converged", "median runs", "median time"


def hundred_problems() -> None:
    tries = {route: _tries(partial(_ours, route), REPORTED) for route in _FEWEST_RIGHT}
    peer = _tries(_laplace, REPORTED)
    header("method", *_COLUMNS, f"longest in up to {_FEW_INPUTS} inputs")
    for route, own in tries.items():
        _row(f"umfast, {route}", own, _FEWEST_RIGHT[route])
    _row("least squares and Laplace", peer)
    header("right, by family", "problems", "forward", "density", "least squares and Laplace")
    for k, family in enumerate(FAMILIES):
        groups = [[one for one in own if one.seed % len(FAMILIES) == k] for own in (*tries.values(), peer)]
        row(family, str(len(groups[0])), *(str(sum(one.right for one in group)) for group in groups))
    lost = [theirs.seed for ours, theirs in zip(tries["forward"], peer) if theirs.right and not ours.right]
    print(f"\nOnly least squares is right on the seeds {lost}.")
    for route, own in tries.items():
        print(f"Not right as {route}: {[(one.seed, one.converged) for one in own if not one.right]}.")


def against_pyvbmc() -> None:
    seeds = [seed for seed in REPORTED if len(generated(seed).inputs) <= _VBMC_INPUTS][:_VBMC_SAMPLE]
    header("method", *_COLUMNS, "longest")
    _row("umfast, density", _tries(partial(_ours, "density"), seeds))
    _row("PyVBMC", _tries(_pyvbmc, seeds))


def run() -> None:
    hundred_problems()
    against_pyvbmc()
