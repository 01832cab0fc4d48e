"""What every fitter is given, and what it gives back."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ..common import Array
from ..emulators.base import Emulator
from ..emulators.blend import Member, blended, flattened
from ..emulators.mapped import expanded
from ..inputs.joint import Inputs
from ..runs import Runs
from .allowed import Allowed
from .gradient_faults import GradientFaults
from .holdout import Holdout
from .options import Noise
from .transform_options import TransformOptions

_QUICK_EFFORT = 0.1
_VALUES_AN_INPUT = 4  # A quick fit learns fewer values for each input by heart, and no full one does better.


def silent(text: str) -> None:
    """Report nothing. Unlike a lambda, this can be pickled for a fit in another process."""


@dataclass(frozen=True)
class Task:
    """It has outputs to fit. `runs` are in standard coordinates, and `node` is each one's node in the design, or -1.

    `labels` are the same for runs at one point. `weights` say how much each counts in an error. `effort`
    scales the work of tuning. A fit that will not get under the error `to_beat` need not be finished.
    `progress` is told what is being done. `bounds` are the outputs' declared ones,
    or the floors and ceilings that were found; `found_resting` then has the runs on those.
    `partial_errors`, where they are known, are each partial's error over its size. Fitters add what they find to
    `gradient_faults` and `is_smooth`, by the outputs' names. All the tasks of a fit share those two.
    """

    inputs: Inputs
    runs: Runs
    node: Array
    labels: Array
    weights: Array
    holdout: Holdout
    allowed: Allowed
    noise: Noise
    transform_options: TransformOptions
    output_names: Sequence[str]
    effort: float = 1.0
    to_beat: float = np.inf
    progress: Callable[[str], None] = silent
    bounds: Array | None = None
    found_resting: Array | None = None
    partial_errors: Array | None = None
    gradient_faults: dict[str, GradientFaults] = field(default_factory=dict)
    is_smooth: dict[str, bool] = field(default_factory=dict)

    @cached_property
    def observations(self) -> int:
        """The number of values and derivatives of one output."""
        return int(np.isfinite(self.runs.data[:, :, 0]).sum())

    @property
    def mostly_gradients(self) -> bool:
        """Whether derivatives are a third of the observations or more."""
        return 2 * self.observations >= 3 * len(self.runs)

    @property
    def has_too_few_values(self) -> bool:
        """Whether the values are too few to make a credible fit without the gradients."""
        return bool(self.runs.answered.sum() < _VALUES_AN_INPUT * len(self.inputs))

    @cached_property
    def _spreads(self) -> Array:
        return np.nanstd(self.runs.values, axis=0)

    def within_bounds(self, values: Array) -> Array:
        return values if self.bounds is None else np.clip(values, *self.bounds)

    @cached_property
    def resting(self) -> Array:
        """For each run and output, -1 if it rests on the lower bound, 1 on the upper, and else 0."""
        if self.bounds is None:
            return np.zeros(self.runs.values.shape, int)
        if self.found_resting is not None:
            return self.found_resting
        return 1 * (self.runs.values >= self.bounds[1]) - (self.runs.values <= self.bounds[0])

    def misses(self, predicted: Array) -> Array:
        """Return the errors of predictions for the first held-out runs, weighted and in standard deviations."""
        rows, values = self.holdout.rows[: len(predicted)], self.runs.values
        misses = (self.within_bounds(predicted) - values[rows]) / self._spreads * np.sqrt(self.weights[rows, None])
        return np.clip(np.nan_to_num(misses, nan=1e100), -1e100, 1e100)

    def for_outputs(self, outputs: Array) -> "Task":
        """Return the task for these outputs. With a noise for each row, the level is their root mean square."""
        whole = np.array_equal(outputs, range(self.runs.data.shape[2]))
        runs = self.runs if whole else self.runs.outputs(outputs)
        task = replace(
            self,
            runs=runs,
            output_names=[self.output_names[k] for k in outputs],
            bounds=None if self.bounds is None else self.bounds[:, outputs],
            found_resting=None if self.found_resting is None else self.found_resting[:, outputs],
        )
        if runs.noise is None:
            return task
        return replace(task, noise=replace(self.noise, values=float(np.sqrt(np.nanmean(runs.noise**2)))))

    def values_only(self) -> "Task":
        runs, fast = self.runs.values_only(), self.allowed.fast
        allowed = replace(self.allowed, fast=fast and replace(fast, orders=fast.orders[:1]))
        return replace(self, runs=runs, allowed=allowed, noise=replace(self.noise, derivatives=None))

    def mended(self, faults: GradientFaults) -> "Task":
        """A stated noise of the gradients is dropped, since it was theirs before they were mended."""
        noise = replace(self.noise, derivatives=None)
        return replace(self, runs=faults.mended(self.runs), partial_errors=faults.scatter, noise=noise)

    def quick(self) -> "Task":
        """Return the task for one kernel and a short tuning that sees every run, which is enough to compare fits."""
        allowed = replace(self.allowed.with_one_kernel(), noise_model=False, thresholds=False)
        holdout = Holdout((self.holdout.rows,), blind=len(self.holdout.folds) == 1 and self.holdout.blind)
        effort = _QUICK_EFFORT * self.effort
        return replace(self, allowed=allowed, holdout=holdout, effort=effort, progress=silent)

    @property
    def held_out_values(self) -> Array:
        return self.runs.values[self.holdout.rows]

    @cached_property
    def noise_shares(self) -> Array | None:
        """Return each run's noise variance over the fixed level's, for a task of one output."""
        if self.runs.noise is None or not self.noise.values:
            return None
        return np.nan_to_num((self.runs.noise[:, 0] / self.noise.values) ** 2, nan=1.0)


@dataclass(frozen=True)
class Candidate:
    """An emulator of all runs, and what it predicted for the measured ones when they were left out.

    `variance` is what this very emulator would claim for them, so that calibrating it calibrates the emulator.
    `search_error` is the leave-one-out error by which a reduction was chosen to meet a tolerance, if one was.
    """

    emulator: Emulator
    predicted: Array
    variance: Array
    search_error: float | None = None

    def squared_error(self, task: Task) -> float:
        return float(np.mean(task.misses(self.predicted) ** 2)) if self.predicted.size else np.inf


Fitter = Callable[[Task], Candidate]


def measured_on(task: Task, holdout: Holdout, candidate: Candidate) -> Candidate:
    """Take a candidate of some of the runs, with their `holdout`, and predict the task's other held-out runs too."""
    rows, emulator = task.holdout.rows, candidate.emulator
    predicted, variance = np.zeros((2, len(task.runs), candidate.predicted.shape[1]))
    predicted[holdout.rows], variance[holdout.rows] = candidate.predicted, candidate.variance
    if len(others := np.setdiff1d(rows, holdout.rows)):
        t = task.runs.points[others]
        predicted[others], variance[others] = emulator.mean_and_variance(t)
    return Candidate(emulator, predicted[rows], variance[rows])


def stacked(
    task: Task, parts: Sequence[tuple[Array, Candidate]], constant: Array | None = None, owners: Array | None = None
) -> Candidate:
    """Join candidates, each for some of the task's outputs. `owners` has each output's part, by default the last.

    An output that none of them predicts is its entry of `constant`.
    """
    constant = np.zeros(task.runs.data.shape[2]) if constant is None else constant
    predicted = np.tile(constant, (len(task.holdout.rows), 1))
    variance, owner = np.zeros_like(predicted), np.zeros(len(constant), dtype=int)
    for number, (outputs, candidate) in enumerate(parts):
        taken = slice(None) if owners is None else owners[outputs] == number
        own = outputs[taken]
        predicted[:, own], variance[:, own] = candidate.predicted[:, taken], candidate.variance[:, taken]
        owner[own] = number
    members = [
        Member(expanded(candidate.emulator), outputs, 1.0 * (owner[outputs] == number))
        for number, (outputs, candidate) in enumerate(parts)
    ]
    return Candidate(blended(constant, [own for member in members for own in flattened(member)]), predicted, variance)
