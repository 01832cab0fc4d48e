"""What every candidate is given, and what it gives back."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..common import Array
from ..emulators.base import Emulator
from ..inputs.joint import Inputs
from ..runs import Runs
from .options import Noise
from .transform_options import TransformOptions

_FOLDS = 5
_FEWEST_OFF_DESIGN = 2
_ENOUGH_VALIDATION = 24  # The largest of this many misses is about their 95 % quantile.
_MOST_IN_FOLDS = 2400  # observations; larger fits are tuned once, on runs that are not measured
_MOST_LEFT_OUT = 2500  # observations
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

    def others(self, fold: Array, count: int) -> Array:
        """Return the runs that tuning may see."""
        return np.delete(np.arange(count), fold) if self.blind else np.arange(count)

    @classmethod
    def of(cls, runs: Runs, node: Array, labels: Array, on_lattice: bool, spare_gradients: bool = False) -> "Holdout":
        """Choose the runs that measure the error: those off a lattice if there are any, as its nodes are untypical.

        With `spare_gradients`, runs that have one are not held out if others suffice: a series needs them to choose.
        """
        valued = runs.valued & runs.has_values
        off_design = valued & ~np.isin(labels, labels[node >= 0])
        counts = np.isfinite(runs.data[:, :, 0]).sum(axis=1)
        points = len(np.unique(labels[valued]))
        if on_lattice and off_design.sum() >= _FEWEST_OFF_DESIGN:
            validation = off_design & (counts == 1)
            enough = spare_gradients and validation.sum() >= _ENOUGH_VALIDATION
            rows = _last(np.flatnonzero(validation if enough else off_design), counts, 100_000)
        elif points < _FOLDS:
            return cls(())
        elif counts.sum() <= _MOST_IN_FOLDS and not on_lattice:
            rows = np.flatnonzero(valued)
        elif on_lattice:
            rows = _last(np.flatnonzero(valued), counts, min(64, points // 5))
        else:
            most = np.clip(points // 5, *_HELD_OUT) if len(runs.orders) == 1 else _HELD_OUT[0]
            rows = _last(np.flatnonzero(valued), counts, min(int(most), points // 3))
        folds = min(_FOLDS, -(-_FOLDS * len(rows) // points)) if counts.sum() <= _MOST_IN_FOLDS else 1
        distinct = list(dict.fromkeys(labels[rows].tolist()))  # copies of a run stay together
        parts = np.array_split(distinct, min(folds, len(distinct)))
        return cls(tuple(np.flatnonzero(valued & np.isin(labels, part)) for part in parts))


def _last(rows: Array, counts: Array, most: int) -> Array:
    """Return the last runs, up to `most`, and only as many with derivatives as are quick to leave out."""
    derivatives = np.cumsum(counts[rows][::-1] - 1)
    return rows[-max(min(most, int((derivatives <= _MOST_LEFT_OUT).sum())), min(most, 16)) :]


@dataclass(frozen=True)
class Task:
    """Outputs to fit. `runs` are in standard coordinates, and `node` is each one's node in the design, or -1.

    `labels` are the same for runs at one point. `weights` say how much each counts in an error. `effort`
    scales the work of tuning. `progress` is told what is being done. `bounds` are the outputs' declared ones.
    """

    inputs: Inputs
    runs: Runs
    node: Array
    labels: Array
    weights: Array
    holdout: Holdout
    noise: Noise
    transform_options: TransformOptions
    effort: float = 1.0
    progress: Callable[[str], None] = lambda text: None
    bounds: Array | None = None

    @cached_property
    def observations(self) -> int:
        """The number of values and derivatives of one output."""
        return int(np.isfinite(self.runs.data[:, :, 0]).sum())

    @property
    def mostly_gradients(self) -> bool:
        """Whether derivatives are a third of the observations or more."""
        return 2 * self.observations >= 3 * len(self.runs)

    @cached_property
    def _spreads(self) -> Array:
        return np.nanstd(self.runs.values, axis=0)

    def misses(self, predicted: Array) -> Array:
        """Return the errors of predictions for the first held-out runs, weighted and in standard deviations."""
        rows, values = self.holdout.rows[: len(predicted)], self.runs.values
        misses = (predicted - values[rows]) / self._spreads * np.sqrt(self.weights[rows, None])
        return np.clip(np.nan_to_num(misses, nan=1e100), -1e100, 1e100)

    def for_outputs(self, outputs: Array) -> "Task":
        """Return the task for these outputs. With a noise for each row, the level is their root mean square."""
        whole = np.array_equal(outputs, range(self.runs.data.shape[2]))
        runs = self.runs if whole else self.runs.outputs(outputs)
        task = replace(self, runs=runs, bounds=None if self.bounds is None else self.bounds[:, outputs])
        if runs.noise is None:
            return task
        return replace(task, noise=replace(self.noise, values=float(np.sqrt(np.nanmean(runs.noise**2)))))

    @property
    def held_out_values(self) -> Array:
        return self.runs.values[self.holdout.rows]

    @cached_property
    def noise_shares(self) -> Array | None:
        """Return each run's noise variance over the fixed level's, for a task of one output."""
        if self.runs.noise is None or not self.noise.values:
            return None
        return np.nan_to_num((self.runs.noise[:, 0] / self.noise.values) ** 2, nan=1.0)


class Candidate(NamedTuple):
    """An emulator of all runs, and what it predicted for the measured ones when they were left out.

    `variance` is what this very emulator would claim for them, so that calibrating it calibrates the emulator.
    """

    emulator: Emulator
    predicted: Array
    variance: Array

    def squared_error(self, task: Task) -> float:
        return float(np.mean(task.misses(self.predicted) ** 2)) if self.predicted.size else np.inf


def groups_of(labels: Array, wanted: Array) -> list[Array]:
    """Return the indices that have each wanted label, as the rows of one array for each count."""
    chosen = np.flatnonzero(np.isin(labels, wanted))
    chosen = chosen[np.argsort(labels[chosen], kind="stable")]
    _, firsts, counts = np.unique(labels[chosen], return_index=True, return_counts=True)
    return [chosen[firsts[counts == count, None] + np.arange(count)] for count in np.unique(counts)]
