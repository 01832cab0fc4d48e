"""A process for each regime: of an output that is the extreme of a few smooth responses, or jumps between two."""

from collections.abc import Callable
from functools import partial

import numpy as np

from ...common import Array
from ...emulators.base import Emulator
from ...emulators.extreme import Extreme, largest_of
from ...emulators.gated import Gated, gated_moments, share_on
from ...gp.classifier import classify
from ...gp.linalg.threads import side_by_side
from ..task import Candidate, Task
from ..tuning.training import Stage
from .sorting import Sorter, Sorting, log_densities

_MOST_REGIMES = 5
_FINAL = Stage(each=4e9, total=4e10, fewest=8, most=40)
_OUT_OF_REACH = 3.0  # Regimes whose error would be this multiple of the rival's are not fitted to all runs.
_MOST_SORTED = 600  # The regimes are found from at most so many observations. The other runs then join them.
_STEEPEST = 0.1  # A smooth fit is steepest at a jump, so this share of the runs shows roughly where one would lie.
_PROBIT_WIDTH = 1.2  # (1 + tanh(score / this)) / 2 is within 0.01 of the normal distribution function.
_BETWEEN_RUNS = 1.3  # A gate is about this much less sure between the runs than at them.


class RegimeSearch:
    """It is for a task with one output, and returns None where no regimes could beat a smooth fit.

    `rival` has that fit's mean and variance at the held-out runs, and `gradient` gives its gradient. A search also
    starts from the sortings that are `known`, and adds its own. Those may come from other gradients of the same runs.
    """

    def __init__(
        self, task: Task, rival: tuple[Array, Array], gradient: Callable[[Array], Array], known: dict[str, Sorting]
    ) -> None:
        self._task = task
        self._known = known
        self._sorted_task = task if task.observations <= _MOST_SORTED else task.values_only()
        self._rows = np.flatnonzero(task.runs.valued)
        self._sorted_rows = np.random.default_rng(0).permutation(self._rows)[:_MOST_SORTED]
        self._t = task.runs.points[self._sorted_rows]
        self._smooth_gradients = np.nan_to_num(gradient(self._t))
        head_start = task.observations / min(self._sorted_task.observations, _MOST_SORTED)
        misses = rival[0] - task.held_out_values
        self._to_beat = log_densities(misses, rival[1] + 1e-300).mean() - np.log(head_start)
        self._most_squared_error = np.mean((_OUT_OF_REACH * head_start * misses) ** 2)

    def _fitted(self, found: Sorting) -> tuple[Array, list[Emulator], Array] | None:
        """Return every run's regime, each regime's emulator, and their held-out means and variances."""
        task, rows, count = self._task, self._rows, len(found.solved)
        sorter = Sorter(task, rows, (found.sign,))
        regime = found.regimes_of(task, rows)
        if not sorter.can_fit(regime, count):
            return None
        tunings = sorter.tuned(regime, _FINAL, found.tunings if self._sorted_task is task else [None] * count)
        parts = [solved.emulator() for solved in sorter.conditioned(regime, tunings)]
        by_fold = side_by_side([partial(sorter.left_out, regime, tunings, fold) for fold in task.holdout.folds])
        return regime, parts, np.concatenate(by_fold, axis=2)

    def _gradients(self) -> Array:
        """Return each run's own gradient, or else the smooth fit's, in standard deviations of the inputs."""
        gradients = self._smooth_gradients.copy()
        given = self._task.runs.data[self._sorted_rows, 1:, 0]
        gradients[:, : given.shape[1]] = np.where(np.isfinite(given), given, gradients[:, : given.shape[1]])
        return gradients * self._t.std(axis=0)

    def _resumed(self, sorter: Sorter, kind: str) -> Sorting | None:
        known = self._known.get(kind)
        return known and sorter.improved(known.regime, [None] * len(known.tunings), self._to_beat)

    def _searched(self, sorter: Sorter) -> list[Sorting]:
        """Start from ever more groups of like gradients, two numbers at a time, unless the first find nothing."""
        sortings: list[Sorting] = []
        for count in range(2, _MOST_REGIMES, 2):
            searches = [partial(sorter.search, self._gradients(), own, self._to_beat) for own in (count, count + 1)]
            sortings += filter(None, side_by_side(searches))
            if not sortings:
                break
        return sortings

    def at_kinks(self) -> Candidate | None:
        sorter = Sorter(self._sorted_task, self._sorted_rows, (1.0, -1.0))
        resumed = [self._resumed(sorter, kind) for kind in self._known]  # A search for a jump can find a kink's sides.
        sortings = list(filter(None, [*resumed, *self._searched(sorter)]))
        if not sortings:
            return None
        found = self._known["kinks"] = max(sortings, key=lambda sorting: sorting.merit)
        if found.squared_error > self._most_squared_error or (fitted := self._fitted(found)) is None:
            return None
        _, parts, (means, variances) = fitted
        top, variance = largest_of(found.sign * means, variances)
        return Candidate(Extreme(found.sign, parts), found.sign * top, variance)

    def _sides_of_a_plane(self) -> Array:
        """Return each run's side of a plane through the places where the smooth fit is steepest."""
        steps = self._smooth_gradients - np.median(self._smooth_gradients, axis=0)
        sizes = np.linalg.norm(steps * self._t.std(axis=0), axis=1)
        steep = sizes >= np.quantile(sizes, 1 - _STEEPEST)
        heights = self._t @ steps[steep].mean(axis=0)
        return 1 * (heights > np.median(heights[steep]))

    def at_a_jump(self) -> Candidate | None:
        sorter = Sorter(self._sorted_task, self._sorted_rows, (0.0,))
        found = self._resumed(sorter, "jump") or sorter.improved(self._sides_of_a_plane(), [None, None], self._to_beat)
        if found is None or found.score < self._to_beat or (fitted := self._fitted(found)) is None:
            return None
        task, self._known["jump"] = self._task, found
        regime, (off, on), (means, variances) = fitted
        gate, scores = classify(task.runs.points[self._rows], regime == 1)
        scores = scores[np.searchsorted(self._rows, task.holdout.rows)]
        moments = gated_moments(share_on(scores, _PROBIT_WIDTH), scores, means, variances)
        t = task.runs.points[self._rows]
        near = t[np.argsort(abs(gate.mean(t)))[: int(_STEEPEST * len(t)) + 1]]
        width = _PROBIT_WIDTH * _BETWEEN_RUNS * float(np.median(gate.std(near)))
        return Candidate(Gated(off, on, gate, width), *moments)
