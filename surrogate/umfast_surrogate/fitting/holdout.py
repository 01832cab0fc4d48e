"""The runs that are left out to measure a fit's error."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..common import Array
from ..runs import Runs

_FOLDS = 5
_FEWEST_OFF_DESIGN = 2  # An error is divided by the measured runs' standard deviation, which takes two.
_ENOUGH_VALIDATION = 24  # The largest of this many misses is about their 95 % quantile.
_AMPLE_VALIDATION = 160  # So many runs measure an error to about a tenth of itself.
_MOST_IN_FOLDS = 2400  # A fit of more observations is tuned once, on runs that are not measured.
_MOST_LEFT_OUT = 2500  # Leaving out more derivatives than this would be slow.
_HELD_OUT = 512, 4096  # Of many runs, this range is measured. It takes thousands to compare fits under heavy noise.


@dataclass(frozen=True)
class Holdout:
    """The runs on which the error is measured, in folds.

    Each is predicted from all other runs, by a candidate that was chosen and tuned without its fold.
    With `blind` false, tuning may see them: that is quicker, and good enough to compare fits.
    """

    folds: tuple[Array, ...]
    blind: bool = True

    @cached_property
    def rows(self) -> Array:
        return np.concatenate([np.zeros(0, np.int64), *self.folds])

    def thinned(self, count: int) -> "Holdout":
        """Return one fold of at most a quarter of `count` runs, so that the others can make a choice for all."""
        return replace(self, folds=(self.rows[-max(2, count // 4) :],) if self.folds else ())

    def among(self, usable: Array) -> "Holdout":
        """Keep the runs that the mask allows."""
        return replace(self, folds=tuple(own for fold in self.folds if len(own := fold[usable[fold]])))

    def others(self, fold: Array, count: int) -> Array:
        """Return the runs that tuning may see."""
        return np.delete(np.arange(count), fold) if self.blind else np.arange(count)

    @classmethod
    def of(cls, runs: Runs, node: Array, labels: Array, on_lattice: bool, for_a_series: bool = False) -> "Holdout":
        """Choose the runs that measure the error: those off a lattice if there are any, as its nodes are untypical.

        A series chooses its terms without the held-out runs. So `for_a_series`, runs with a gradient are not held out
        if others suffice, and neither is the survey that comes first among many values.
        """
        valued = runs.answered & runs.has_values
        off_design = valued & ~np.isin(labels, labels[node >= 0])
        counts = np.isfinite(runs.data).any(axis=2).sum(axis=1)
        points = len(np.unique(labels[valued]))
        if on_lattice and off_design.sum() >= _FEWEST_OFF_DESIGN:
            validation = off_design & (counts == 1)
            enough = for_a_series and validation.sum() >= _ENOUGH_VALIDATION
            rows = np.flatnonzero(validation if enough else off_design)
            spares_survey = for_a_series and not runs.has_derivatives
            rows = _last(rows, counts, max(len(rows) // 2, _AMPLE_VALIDATION) if spares_survey else len(rows))
        elif points < _FOLDS:
            return cls(())
        elif counts.sum() <= _MOST_IN_FOLDS and not on_lattice:
            rows = np.flatnonzero(valued)
        elif on_lattice:
            rows = _last(np.flatnonzero(valued), counts, min(64, points // 5))
        else:
            most = np.clip(points // 5, *_HELD_OUT) if not runs.has_derivatives else _HELD_OUT[0]
            rows = _last(np.flatnonzero(valued), counts, min(int(most), points // 3))
        folds = min(_FOLDS, -(-_FOLDS * len(rows) // points)) if counts.sum() <= _MOST_IN_FOLDS else 1
        distinct = list(dict.fromkeys(labels[rows].tolist()))  # copies of a run stay together
        parts = np.array_split(distinct, min(folds, len(distinct)))
        return cls(tuple(np.flatnonzero(valued & np.isin(labels, part)) for part in parts))


def _last(rows: Array, counts: Array, most: int) -> Array:
    """Return the last runs, up to `most`, and only as many with derivatives as are quick to leave out."""
    derivatives = np.cumsum(counts[rows][::-1] - 1)
    return rows[-max(min(most, int((derivatives <= _MOST_LEFT_OUT).sum())), min(most, 16)) :]


def groups_of(labels: Array, wanted: Array) -> list[Array]:
    """Return the indices that have each wanted label, as the rows of one array for each count."""
    chosen = np.flatnonzero(np.isin(labels, wanted))
    chosen = chosen[np.argsort(labels[chosen], kind="stable")]
    _, firsts, counts = np.unique(labels[chosen], return_index=True, return_counts=True)
    return [chosen[firsts[counts == count, None] + np.arange(count)] for count in np.unique(counts)]
