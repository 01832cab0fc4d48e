"""Sorting the runs of one output into regimes, each of which is a smooth response.

Nobody tells which regime a run is in. From a first guess, each run is given to the regime whose other runs foretell it
best, and that is repeated. At a kink, the other regimes must also have stayed behind it.
"""

import warnings
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.cluster.vq import kmeans2
from scipy.special import log_ndtr

from ...common import Array, log_sum_exp
from ...methods import DENSE
from ...methods.record import Layout, Points
from ...transforms import Scaled
from ..task import Task
from ..transform_options import TransformChain
from ..tuning.training import Solved, Stage, Training, Tuned

_PROFILE = "multiquadric"
_MOST_ROUNDS, _SWEEPS = 16, 4  # Each round tunes the kernels, and then moves the runs in so many sweeps.
_PROGRESS = 0.1  # The rounds end once two in a row have gained less than this, in nats for each run.
_MOVED = 0.5  # Only this share of the runs may move in a sweep, or neighbours would change places for ever.
_FREEDOM = 4  # A run's miss has Student's distribution with these degrees of freedom, since some runs are misplaced.
_SORTING = Stage(each=1e9, total=0, fewest=8)
_BLIND = Stage(each=4e9, total=4e9, fewest=6, most=20)
_EXACT = 1e-4  # Errors under this share of the spread tell two sortings apart by rounding alone.
_COST_OF_A_REGIME = 0.1  # One more must gain so many nats for each run.
_FEWEST_WITH_GRADIENTS = 5
_MOST_IN_A_REGIME = 4200  # A regime is smooth, so more observations would add far more time than accuracy.
_HOPELESS = 0.5  # A sorting that trails the rival by so many nats for each run is given up.


@dataclass(frozen=True)
class Sorting:
    """`regime` has each run's regime. `means` and `variances` are each regime's, for every run when it is left out.

    The largest response is in force if `sign` is 1, and the smallest if it is -1. With 0, the output jumps.
    """

    regime: Array
    tunings: list[Tuned]
    solved: list[Solved]
    means: Array
    variances: Array
    sign: float
    values: Array

    @cached_property
    def log_likelihoods(self) -> Array:
        return _log_likelihoods(self.values, self.means, self.variances, self.sign)

    @cached_property
    def score(self) -> float:
        """The mean log-density of the runs when they are left out."""
        return float(log_sum_exp(self.log_likelihoods, axis=0).mean())

    @cached_property
    def squared_error(self) -> float:
        """The mean square by which the extreme of the regimes misses the runs, when they are left out."""
        return float(np.mean((self.sign * (self.sign * self.means).max(axis=0) - self.values) ** 2))

    @cached_property
    def merit(self) -> float:
        """The score forgives a regime that overtakes the others where it has no runs. The squared error does not."""
        if not self.sign:
            return self.score
        square = self.squared_error + _EXACT**2 * self.values.var()
        return self.score - float(np.log(square)) / 2 - _COST_OF_A_REGIME * len(self.means)

    def regimes_of(self, task: Task, rows: Array) -> Array:
        """Give these runs the regime that is in force there. Near a kink, only a run's own gradient can tell."""
        t, values = task.runs.points[rows], task.runs.values[rows, 0]
        means, variances = np.swapaxes([part.left_out(rows) for part in self.solved], 0, 1)[..., 0]
        regime = _log_likelihoods(values, means, np.maximum(variances, 1e-20 * values.var()), self.sign).argmax(axis=0)
        if not (task.runs.has_derivatives and self.sign):
            return regime
        given = task.runs.data[rows, 1:, 0]
        slopes = np.array([part.emulator().slopes(t)[:, 0, : given.shape[1]] for part in self.solved])
        doubts = 1.0 if task.partial_errors is None else np.maximum(task.partial_errors, _EXACT)
        nearest = np.linalg.norm((slopes - given) / doubts, axis=2).argmin(axis=0)
        return np.where(task.runs.complete[rows], nearest, regime)

    def without(self, dropped: int) -> "Sorting":
        """Return the sorting whose other regimes take this one's runs. They have not yet been fitted to those."""
        kept = [k for k in range(len(self.tunings)) if k != dropped]
        tunings = [self.tunings[k] for k in kept]
        fewer = replace(self, tunings=tunings, means=self.means[kept], variances=self.variances[kept])
        return replace(fewer, regime=fewer.log_likelihoods.argmax(axis=0))


def log_densities(misses: Array, variances: Array) -> Array:
    return -(_FREEDOM + 1) / 2 * np.log1p(misses**2 / variances / _FREEDOM) - np.log(variances) / 2


def _log_likelihoods(values: Array, means: Array, variances: Array, sign: float) -> Array:
    """Return the log-density of each value and regime, (regimes, runs). Both of its factors have heavy tails."""
    if not sign:
        return log_densities(values - means, variances) - np.log(len(means))
    scores = sign * (values - means) / np.sqrt(variances)
    behind = np.logaddexp(log_ndtr(scores), -3 - 2 * np.log1p(scores**2))
    return log_densities(values - means, variances) + behind.sum(axis=0) - behind


class Sorter:
    """It sorts the runs `rows` of a task with one output, for whichever of the `signs` suits them best."""

    def __init__(self, task: Task, rows: Array, signs: tuple[float, ...]) -> None:
        self._signs = signs
        layout = Layout(DENSE, Points(task.runs.points, 0), task.inputs.bounded, task.runs.orders, profile=_PROFILE)
        self.training = Training(task, layout, TransformChain((Scaled.to_unit_size(task.runs),)))
        self.rows = rows
        self.values = task.runs.values[rows, 0]
        self._fewest = len(task.inputs) + 2 if not task.mostly_gradients else _FEWEST_WITH_GRADIENTS

    def can_fit(self, regime: Array, count: int) -> bool:
        return bool(np.bincount(regime, minlength=count).min() >= self._fewest)

    def tuned(self, regime: Array, stage: Stage, starts: list[Tuned] | list[None]) -> list[Tuned]:
        return [self.training.tune(self.rows[regime == k], stage, start) for k, start in enumerate(starts)]

    def conditioned(self, regime: Array, tunings: list[Tuned]) -> list[Solved]:
        """Condition each regime on its runs, or on as many random ones as there is room for."""
        counts, solved = self.training.task.runs.usable_observations, []
        for k, tuned in enumerate(tunings):
            rows = np.random.default_rng(k).permutation(self.rows[regime == k])
            fits = np.cumsum(counts[rows]) <= _MOST_IN_A_REGIME
            solved.append(self.training.condition(tuned, np.sort(rows[fits])))
        return solved

    def left_out(self, regime: Array, tunings: list[Tuned], fold: Array) -> Array:
        """Return each regime's means and variances at a fold, (2, regimes, runs, 1), when tuned again without it."""
        blind = self.tuned(np.where(np.isin(self.rows, fold), -1, regime), _BLIND, tunings)
        return np.swapaxes([part.left_out(fold) for part in self.conditioned(regime, blind)], 0, 1)

    def assessed(self, regime: Array, tunings: list[Tuned]) -> Sorting:
        """Predict every run from every regime, and find whether the largest or the smallest is in force."""
        solved = self.conditioned(regime, tunings)
        means, variances = np.swapaxes([part.left_out(self.rows) for part in solved], 0, 1)[..., 0]
        variances = np.maximum(variances, 1e-20 * self.values.var())
        options = (Sorting(regime, tunings, solved, means, variances, sign, self.values) for sign in self._signs)
        return max(options, key=lambda sorting: sorting.score)

    def improved(self, regime: Array, tunings: list[Tuned] | list[None], to_beat: float) -> Sorting | None:
        """Return the best sorting that Gibbs sampling meets, unless its score is hopeless."""
        count = len(tunings)
        rng = np.random.default_rng(count)
        met: list[Sorting] = []
        scores: list[float] = []
        while len(scores) < _MOST_ROUNDS and self.can_fit(regime, count):
            tunings = self.tuned(regime, _SORTING, tunings)
            for _ in range(_SWEEPS):
                if self.can_fit(regime, count):
                    met.append(self.assessed(regime, tunings))
                    drawn = (met[-1].log_likelihoods + rng.gumbel(size=(count, len(regime)))).argmax(axis=0)
                    regime = np.where(rng.random(len(regime)) < _MOVED, drawn, regime)
            scores.append(max(sorting.score for sorting in met))
            met = [max(met, key=lambda sorting: sorting.score), max(met, key=lambda sorting: sorting.merit)]
            if scores[-1] < to_beat - _HOPELESS * (1 + (len(scores) == 1)):
                return None
            if len(scores) > 2 and scores[-1] < scores[-3] + _PROGRESS:
                break
        return met[-1] if met else None

    def search(self, gradients: Array, count: int, to_beat: float) -> Sorting | None:
        """Start from so many groups of like gradients. Two may share one regime, so fewer are then tried."""
        with warnings.catch_warnings(action="ignore"):  # A group may be empty.
            regime = kmeans2(gradients, count, minit="++", rng=np.random.default_rng(count))[1]
        best = self.improved(regime, [None] * count, to_beat)
        while best is not None and len(best.tunings) > 2:
            start = max(map(best.without, range(len(best.tunings))), key=lambda sorting: sorting.score)
            fewer = self.improved(start.regime, start.tunings, best.score)
            if fewer is None or fewer.merit < best.merit:
                break
            best = fewer
        return best
