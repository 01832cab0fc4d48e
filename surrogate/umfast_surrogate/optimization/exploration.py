"""The global search: runs go where processes of all the runs expect the most feasible improvement."""

import numpy as np
from scipy.special import erfcx, log_ndtr

from ..common import Array
from ..runs import Runs
from .processes import Fitter, Processes
from .ranking import Ranking
from .space import Space
from .trust_region import is_new

_MOST_RUNS, _MOST_OBSERVATIONS = 200, 300
_CROWDED = 0.03  # Of runs this near to each other, only the best says something about the whole.
_CANDIDATES, _REFINEMENTS = 600, (0.3, 0.1)
_APART = 0.15  # A run that is nearer than this to a searched region, or to another of its batch, explores nothing.
_UNIFORM_SPREAD = 3**-0.5
_SQUASH = 3.0  # A response is compressed beyond this multiple of its usual size, so that a few huge ones do not rule.


def _log_improvement(scores: Array) -> Array:
    """Return the logarithm of E max(score + Z, 0), which stays accurate far below 0."""
    z = np.clip(scores, -1e4, 25)
    return -(z**2) / 2 - np.log(2 * np.pi) / 2 + np.log1p(z * np.sqrt(np.pi / 2) * erfcx(-z / np.sqrt(2)) + 1e-15)


class Exploration:
    """After `designs`, `promise` is the first one's expected improvement, in the ranking's unit."""

    def __init__(self, space: Space, ranking: Ranking) -> None:
        self.promise = np.inf
        self._space = space
        self._ranking = ranking
        self._fitter = Fitter(tunes_always=False)

    def _thinned(self, runs: Runs) -> Runs:
        """Return the best runs that are not crowded by better ones. Only the first keep their gradients."""
        kept: list[int] = []
        for row in np.argsort(self._ranking.merits(runs.values), kind="stable"):
            if not kept or abs(runs.points[kept] - runs.points[row]).max(axis=1).min() > _CROWDED:
                kept.append(row)
        runs = runs[np.array(kept)[:: -(-len(kept) // _MOST_RUNS)]]
        data = runs.data.copy()
        data[max(_MOST_OBSERVATIONS - len(runs), 0) // len(self._space) :, 1:] = np.nan
        return Runs(self._space.columns(runs.points), data, runs.orders)

    def _processes(self, runs: Runs) -> tuple[Processes, Array]:
        """Return processes of arcsinh(response / width), with the objective counted from its best, and the widths."""
        origins = np.zeros(runs.data.shape[2])
        origins[0] = runs.values[self._ranking.best(runs.values), 0]
        runs = self._thinned(runs)
        gaps = abs(runs.values[runs.valued] - origins)
        widths = _SQUASH * np.maximum(np.median(gaps, axis=0), 1e-2 * self._ranking.spreads)
        relative = (runs.values - origins) / widths
        data = runs.data / (widths * np.hypot(1, relative))[:, None]
        data[:, 0] = np.arcsinh(relative)
        centre = np.zeros(runs.points.shape[1])
        return self._fitter.fit(Runs(runs.points, data, runs.orders), centre, _UNIFORM_SPREAD), widths

    def designs(self, runs: Runs, count: int, searched: Array, rng: np.random.Generator) -> Array:
        """Return up to `count` new designs, away from those that local searches have `searched` around."""
        space = self._space
        processes, widths = self._processes(runs)
        any_is_feasible = (self._ranking.excess(runs.values[runs.valued]) == 0).any()

        def log_promise(u: Array) -> Array:
            mean, std = processes.mean_and_std(space.columns(u))
            feasible = log_ndtr(-mean[:, 1:] / std[:, 1:]).sum(axis=1) + log_ndtr(
                processes.success_scores(space.columns(u))
            )
            gain = np.log(std[:, 0] * widths[0] / self._ranking.spreads[0]) + _log_improvement(-mean[:, 0] / std[:, 0])
            is_apart = abs(u[:, None] - searched).max(axis=2).min(axis=1, initial=np.inf) > _APART
            return np.where(is_apart, feasible + gain * any_is_feasible, -np.inf)

        u = space.spread(_CANDIDATES, rng)
        promise = log_promise(u)
        for scale in _REFINEMENTS:
            leaders = u[np.argsort(-promise)[:5]]
            more = np.vstack([space.around(own, np.full(40, scale * len(space) ** 0.5), rng) for own in leaders])
            u, promise = np.vstack([u, more]), np.append(promise, log_promise(more))
        u, promise = u[(new := is_new(u, runs.points))], promise[new]
        self.promise = float(np.exp(promise.max(initial=-np.inf)))
        chosen = u[:0]
        for design in u[np.argsort(-promise, kind="stable")]:
            if len(chosen) < count and abs(chosen - design).max(axis=1).min(initial=np.inf) > 2 * _APART:
                chosen = np.vstack([chosen, design])
        return chosen
