"""Fitting a fine level as a multiple of a coarser one plus a correction, after Kennedy and O'Hagan (2000)."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import brentq

from ..common import Array
from ..emulators.blend import Blend, Member
from ..emulators.transformed import transformed
from ..runs import Runs
from ..runs.matching import find_points
from ..transforms import Scaled
from .correction import correction_from_few, has_few_values, proportion, smoothest_factors
from .holdout import Holdout
from .pipeline import fitter_for
from .problem import Problem, task_of
from .result import Fit, Level, with_marked_runs, with_warnings
from .selection.averaging import averaged
from .shared_values import without_plain_marks
from .task import Candidate, Task
from .validation.finishing import finished
from .wrappers.bounded import clipped

_MOST_UNEXPLAINED = 0.5  # A coarse level that leaves more of the finest one's variance gets no more runs.
_UNRELATED = 0.8  # One that leaves more than this is not even tried.
_MOST_COST = 0.7  # A level that costs more than this share of the finest saves too little.
_MOST_RUNS = 2**14
_MEASURED = 192  # So many runs measure a coarse level's error, besides those that it shares.


def helpful(first: list[Runs], costs: list[float]) -> list[bool]:
    """Say which levels are cheap enough and near enough to the finest, from the same first runs at each."""
    unexplained = [proportion(first[-1].data[:, :1], runs.data[:, :1])[1] for runs in first[:-1]]
    return [*(share < _MOST_UNEXPLAINED and cost < _MOST_COST for share, cost in zip(unexplained, costs)), True]


def split(budget: float, first: list[Runs], costs: list[float], least: list[int]) -> list[int]:
    """Return the runs of each level that cost `budget`, for the least error if each fit's falls as 1 / runs."""
    values, prices = [runs.data[:, :1] for runs in first], np.array(costs)
    shares = [1.0, *(max(proportion(fine, coarse)[1], 1e-8) for coarse, fine in zip(values, values[1:]))]
    weights = np.cbrt(shares / prices)

    def counts(scale: float) -> Array:
        wanted = np.maximum(np.minimum(np.exp(scale) * weights, _MOST_RUNS), least)
        return np.maximum.accumulate(wanted[::-1])[::-1]  # a level is run wherever a finer one is

    if not counts(-50) @ prices < budget < counts(50) @ prices:
        return counts(-50 if budget <= counts(-50) @ prices else 50).astype(int).tolist()
    runs = counts(brentq(lambda scale: counts(scale) @ prices - budget, -50, 50, xtol=1e-9) - 1e-8).astype(int)
    runs[0] += min(int((budget - runs @ prices) / prices[0] + 1e-6), max(_MOST_RUNS - runs[0], 0))
    return runs.tolist()


@dataclass(frozen=True)
class _Stage:
    """A level's best emulator, which may rest on coarser ones."""

    level: Level
    task: Task
    candidate: Candidate

    def data_at(self, finer: Task, points: Array) -> Array:
        """Return the level's data at a finer task's runs. The emulator stands in for what failed or was not run."""
        rows, own, t = find_points(points, self.level.runs.points), self.task.runs, finer.runs.points
        kinds = min(len(own.orders), len(finer.runs.orders))
        data = np.full(finer.runs.data.shape, np.nan)
        data[rows >= 0, :kinds] = own.data[rows[rows >= 0], :kinds]
        if (lost := np.isnan(data[:, 0, 0])).any():
            data[lost, 0] = self.candidate.emulator.mean(t[lost])
        if (lacks_gradient := np.isnan(data[:, -1, 0]) & finer.runs.complete).any():
            data[lacks_gradient, 1:] = self.candidate.emulator.slopes(t[lacks_gradient]).transpose(0, 2, 1)
        return data

    def left_out_at(self, points: Array) -> tuple[Array, Array]:
        rows = find_points(points, self.level.runs.points[self.task.holdout.rows])
        predicted, variance = self.candidate.predicted[rows], self.candidate.variance[rows]
        if (rows < 0).any():  # These failed here or were not run, so the emulator has not seen them
            t = self.task.inputs.to_standard(points[rows < 0])
            predicted[rows < 0], variance[rows < 0] = (
                self.candidate.emulator.mean(t),
                self.candidate.emulator.variance(t),
            )
        return predicted, variance


def _measuring(task: Task, level: Level, finer: Level) -> Task:
    """A finer level's error must not profit from this level's run at the same point."""
    shared = find_points(finer.runs.points, level.runs.points)
    shared = shared[(shared >= 0) & task.runs.valued[shared]]
    if np.isin(shared, task.holdout.rows).all():
        return task
    rows = np.union1d(shared, task.holdout.rows[-_MEASURED:])
    return replace(task, holdout=Holdout((rows,), blind=len(rows) < len(task.runs) / 2))


def _correction(problem: Problem, level: Level, task: Task, coarse: Array) -> tuple[Array, Candidate]:
    """Return the coarse data's factors, and a fit of what they leave."""
    if has_few_values(task):
        return correction_from_few(task, coarse[:, 0])
    factors, asked = smoothest_factors(task, coarse), replace(task.transform_options, output="auto")
    rest = replace(task, runs=replace(task.runs, data=task.runs.data - factors * coarse), transform_options=asked)
    return factors, fitter_for(problem, level.design)(rest)


def _corrected(problem: Problem, level: Level, task: Task, base: _Stage) -> Candidate:
    coarse = base.data_at(task, level.runs.points)
    factors, correction = _correction(problem, level, replace(task, bounds=None), coarse)
    nothing, outputs = np.zeros(len(factors)), np.arange(len(factors))
    parts = transformed([Scaled(nothing, factors)], base.candidate.emulator), correction.emulator
    predicted, variance = base.left_out_at(level.runs.points[task.holdout.rows])
    return Candidate(
        Blend(nothing, [Member(part, outputs, nothing + 1) for part in parts]),
        factors * predicted + correction.predicted,
        factors**2 * variance + correction.variance,
    )


def fit_levels(problem: Problem, levels: list[Level]) -> Fit:
    """Fit the levels from coarse to fine. Their runs need not share any points."""
    given = levels[-1].runs
    levels = [replace(level, runs=without_plain_marks(level.runs, problem.options.failed)) for level in levels]
    chain, stages = [level for level in levels if level.used], list[_Stage]()
    for level, finer in zip(chain, [*chain[1:], None]):
        problem.progress(f"level {level}")
        task = task_of(problem, level.design, level.runs.without_gaps())
        task = replace(_measuring(task, level, finer), bounds=None) if finer else task
        shares = [
            proportion(task.runs.data[:, :1], stage.data_at(task, level.runs.points)[:, :1])[1] for stage in stages
        ]
        candidates = []
        if shares and min(shares) < _UNRELATED:
            candidates.append(clipped(task, _corrected(problem, level, task, stages[int(np.argmin(shares))])))
        if not (candidates and has_few_values(task)):  # So few runs would choose by chance, and a factor can be 0.
            candidates.append(fitter_for(problem, level.design)(task))
        stages.append(
            _Stage(level, task, averaged(task, sorted(candidates, key=lambda candidate: candidate.squared_error(task))))
        )
    finest, parts = stages[-1], list(stages[-1].candidate.emulator.walk())
    kept = [stage.level for stage in stages if any(part is stage.candidate.emulator for part in parts)]
    coarser = tuple(replace(level, used=any(level is other for other in kept)) for level in levels[:-1])
    fit = finished(problem, finest.level.design, finest.level.runs, finest.task, finest.candidate)
    fit = replace(fit, record=replace(fit.record, other_runs=finest.level.other_runs))
    dropped = [
        f"The level {level} was dropped: it is too unlike the finest{', or too costly,' * (not level.table)} to help."
        for level in coarser
        if not level.used
    ]
    return with_marked_runs(with_warnings(replace(fit, levels=coarser), dropped), given)
