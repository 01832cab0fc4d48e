"""Fitting a fine level as a multiple of a coarser one plus a correction, after Kennedy and O'Hagan (2000)."""

import json
from dataclasses import dataclass, replace
from itertools import product

import numpy as np
from scipy.optimize import brentq

from ..common import Array
from ..emulators.blend import Blend, Member
from ..emulators.transformed import behind
from ..gp.kernels.dense import PROFILES, DenseKernel
from ..gp.solver import BlockSolver
from ..runs import Runs
from ..runs.matching import find_points
from ..transforms import Scaled
from .candidates.averaging import averaged
from .fit import Problem, candidate_of, finished, task_of, with_warnings
from .result import Fit, Level, Record
from .task import Candidate, Holdout, Task

_MOST_UNEXPLAINED = 0.5  # of the finest level's variance, for a coarse level to get more runs
_UNRELATED = 0.8  # the same, for runs that have been made to be tried at all
_FACTOR_OBSERVATIONS, _MOST_SLOPED, _FEWEST_FOR_KERNEL = 600, 40, 5
_MOST_COST = 0.7
_MOST_RUNS = 2**14
_MEASURED = 192  # runs of a coarse level, besides those that it shares


def _proportion(fine: Array, coarse: Array) -> tuple[Array, float]:
    """Return each output's least-squares factor, and the worst share left, for data (runs, kinds, outputs)."""
    both = np.isfinite(fine + coarse)
    parts = [np.where(both, data, 0.0) for data in (fine, coarse)]
    for data in parts:
        data[:, 0] -= both[:, 0] * data[:, 0].sum(axis=0) / np.maximum(both[:, 0].sum(axis=0), 1)
    (ff, fc), (_, cc) = np.einsum("aikl,bikl->abl", parts, parts)
    factors = fc / np.maximum(cc, 1e-300)
    return factors, float(np.max((ff - factors * fc) / np.maximum(ff, 1e-300)))


def helpful(first: list[Runs], costs: list[float]) -> list[bool]:
    """Say which levels are cheap enough and near enough to the finest, from the same first runs at each."""
    unexplained = [_proportion(first[-1].data[:, :1], runs.data[:, :1])[1] for runs in first[:-1]]
    return [*(share < _MOST_UNEXPLAINED and cost < _MOST_COST for share, cost in zip(unexplained, costs)), True]


def split(budget: float, first: list[Runs], costs: list[float], least: list[int]) -> list[int]:
    """Return the runs of each level that cost `budget`, for the least error if each fit's falls as 1 / runs."""
    values, prices = [runs.data[:, :1] for runs in first], np.array(costs)
    shares = [1.0, *(max(_proportion(fine, coarse)[1], 1e-8) for coarse, fine in zip(values, values[1:]))]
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

    def data_at(self, finer: Level) -> Array:
        """Return the level's data in standard coordinates. The emulator stands in for a value that failed."""
        rows = find_points(finer.runs.points, self.level.runs.points)
        data, lost = self.task.runs.data[rows], ~self.task.runs.valued[rows]
        if lost.any():
            data[lost, 0] = self.candidate.emulator.mean(self.task.runs.points[rows[lost]])
        return data

    def left_out_at(self, points: Array) -> tuple[Array, Array]:
        rows = find_points(points, self.level.runs.points[self.task.holdout.rows])
        predicted, variance = self.candidate.predicted[rows], self.candidate.variance[rows]
        if (rows < 0).any():  # these failed here, so the emulator has not seen them
            t = self.task.inputs.to_standard(points[rows < 0])
            predicted[rows < 0], variance[rows < 0] = (
                self.candidate.emulator.mean(t),
                self.candidate.emulator.variance(t),
            )
        return predicted, variance


def _measuring(task: Task, level: Level, finer: Level) -> Task:
    """A finer level's error must not profit from this level's run at the same point."""
    shared = find_points(finer.runs.points, level.runs.points)
    shared = shared[task.runs.valued[shared]]
    if np.isin(shared, task.holdout.rows).all():
        return task
    rows = np.union1d(shared, task.holdout.rows[-_MEASURED:])
    return replace(task, holdout=Holdout((rows,), blind=len(rows) < len(task.runs) / 2))


def _factors(task: Task, coarse: Array) -> Array:
    """Return each output's factor that leaves the smoothest correction, by generalised least squares."""
    runs, size = task.runs, len(task.inputs)
    sloped = len(runs.orders) > 1 and size <= _MOST_SLOPED
    data = np.concatenate([runs.data, coarse], axis=2)[:, : None if sloped else 1]
    rows = np.flatnonzero(np.isfinite(data).all(axis=(1, 2)))[: _FACTOR_OBSERVATIONS // data.shape[1]]
    if len(rows) < _FEWEST_FOR_KERNEL:
        return _proportion(runs.data, coarse)[0]
    kernel, found = DenseKernel(runs.points[rows], len(rows) * sloped, PROFILES["multiquadric"]), []
    observed = np.vstack([kernel.arrange(data[rows]), kernel.kinds == 0])
    for width, noise in product(np.geomspace(0.003, 10, 8) / size, (1e-9, 1e-2)):
        theta = np.full(size, np.log(width))
        solver = BlockSolver(kernel, theta, noise * kernel.variances(theta)[0])
        *white, constant = solver.whiten(observed)
        fine, rough = np.split(white - np.outer(white @ constant, constant) / (constant @ constant), 2)
        factors = (fine * rough).sum(axis=1) / np.maximum((rough**2).sum(axis=1), 1e-300)
        squares = ((fine - factors[:, None] * rough) ** 2).sum(axis=1)
        found.append((kernel.size * np.log(squares + 1e-300) + solver.logdet, factors))
    misfits, factors = np.array(found).transpose(1, 0, 2)
    return factors[misfits.argmin(axis=0), np.arange(factors.shape[1])]


def _corrected(problem: Problem, level: Level, task: Task, base: _Stage) -> Candidate:
    coarse = base.data_at(level)
    factors = _factors(task, coarse)
    rest = replace(task, runs=replace(task.runs, data=task.runs.data - factors * coarse))
    correction = candidate_of(
        problem, level.design, replace(rest, transform_options=replace(task.transform_options, output="auto"))
    )
    nothing, outputs = np.zeros(len(factors)), np.arange(len(factors))
    parts = behind([Scaled(nothing, factors)], base.candidate.emulator), correction.emulator
    predicted, variance = base.left_out_at(level.runs.points[task.holdout.rows])
    return Candidate(
        Blend(nothing, [Member(part, outputs, nothing + 1) for part in parts]),
        factors * predicted + correction.predicted,
        factors**2 * variance + correction.variance,
    )


def fit_levels(problem: Problem, levels: list[Level]) -> Fit:
    """Fit the levels from coarse to fine. Each level in use has been run wherever a finer one has."""
    chain, stages = [level for level in levels if level.used], list[_Stage]()
    for level, finer in zip(chain, [*chain[1:], None]):
        problem.progress(f"level {json.dumps(level.config)}")
        task = task_of(problem, level.design, level.runs)
        task = _measuring(task, level, finer) if finer else task
        shares = [_proportion(task.runs.data[:, :1], stage.data_at(level)[:, :1])[1] for stage in stages]
        candidates = []
        if shares and min(shares) < _UNRELATED:
            candidates.append(_corrected(problem, level, task, stages[int(np.argmin(shares))]))
        candidates.append(candidate_of(problem, level.design, task))
        stages.append(
            _Stage(level, task, averaged(task, sorted(candidates, key=lambda candidate: candidate.squared_error(task))))
        )
    finest, parts = stages[-1], list(stages[-1].candidate.emulator.walk())
    kept = [stage.level for stage in stages if any(part is stage.candidate.emulator for part in parts)]
    coarser = tuple(replace(level, used=any(level is other for other in kept)) for level in levels[:-1])
    record = Record(other_runs=finest.level.other_runs)
    fit = finished(problem, finest.level.design, finest.level.runs, finest.task, finest.candidate, record)
    dropped = [
        f"The level {json.dumps(level.config)} was dropped: it is too unlike the finest, or too costly, to help."
        for level in coarser
        if not level.used
    ]
    return with_warnings(replace(fit, levels=coarser), dropped)
