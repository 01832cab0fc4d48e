"""Building a surrogate from several levels of a model: a first batch at all, a split of the rest, and the fit."""

import json
import time
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace

import numpy as np

from umfast_surrogate.common import Array, UmfastError
from umfast_surrogate.designs.any_size import sized_within
from umfast_surrogate.designs.base import Design
from umfast_surrogate.designs.lattice import Lattice
from umfast_surrogate.files.atomic import PathLike
from umfast_surrogate.fitting import planning
from umfast_surrogate.fitting.fit import Problem, with_warnings
from umfast_surrogate.fitting.levels import fit_levels, helpful, split
from umfast_surrogate.fitting.result import Fit, Level
from umfast_surrogate.protocol.calls import Request
from umfast_surrogate.runs import Runs
from umfast_surrogate.runs.matching import find_points
from umfast_surrogate.surrogate import Surrogate

from .failures import with_mishaps
from .gradient_check import check_gradients
from .order import as_runs
from .resuming import journal_stem, journalled, take_over
from .rungs import shared_columns
from .sampler import Sampler
from .view import View

_MOST_FIRST = 24


@dataclass(frozen=True)
class LevelledJob:
    """`runs` has each level's total, or one budget in runs of the finest. `costs` are over a finest run's."""

    problem: Problem
    runs: list[int]
    costs: list[float] | None
    gradients: bool
    discretisation_variance: list[float] | None = None
    previous: Fit | None = None


class _Rung:
    """A level while it is being run."""

    def __init__(self, sampler: Sampler, job: LevelledJob, previous: Level | None) -> None:
        self.sampler, self._job, self.previous = sampler, job, previous
        self.other_runs = previous.other_runs if previous else 0
        self.config = sampler.source.description.config

    @property
    def held(self) -> int:
        return len(self.previous.runs) + self.other_runs if self.previous else 0

    def run(self, points: Array) -> Runs:
        task = f"Level {json.dumps(self.config)}: running {len(points)} points"
        batch = self.sampler.run(points, Request(jacobian=self._job.gradients), task)
        return self._job.problem.options.unmarked(as_runs(points, batch))

    def begin(self, point: Array) -> None:
        """One run, which also keeps the model's start-up out of the timing."""
        if self.previous:
            take_over(self.sampler, self.previous.runs)
        elif self._job.gradients:
            check_gradients(self.sampler, self._job.problem.inputs, point, self._job.problem.options.seed)
            self.other_runs = self.sampler.asked - 1
        else:
            self.sampler.run(point, Request())

    def seconds(self, points: Array) -> float:
        """For one of these runs. It is journalled, since stored runs cannot be timed again."""
        journal, values = self.sampler.books.journal, self.sampler.ledger.values
        if journal and (stored := journal.fact("seconds")):
            return float(stored)
        known, started = len(values.points), time.perf_counter()
        self.run(points)
        if len(values.points) == known:
            raise UmfastError("The first runs are in the journal already, so they cannot be timed. Give --costs.")
        seconds = (time.perf_counter() - started) / (len(values.points) - known)
        if journal:
            journal.set_fact("seconds", repr(seconds))
        return seconds


def _from_a_budget(job: LevelledJob, rungs: list[_Rung], first: Array) -> tuple[list[int], list[float], list[bool]]:
    """Each level's runs, its cost, and whether it is in use."""
    if (costs := job.costs) is None:
        seconds = [rung.seconds(first) for rung in rungs]
        costs = [own / seconds[-1] for own in seconds]
    batches = [rung.run(first) for rung in rungs]
    used, runs = helpful(batches, costs), [max(rung.held, len(first) + rung.other_runs) for rung in rungs]
    chain = [k for k, own in enumerate(used) if own]
    left = job.runs[0] - sum(count * cost for count, cost, own in zip(runs, costs, used) if not own)
    shares = split(left, [batches[k] for k in chain], [costs[k] for k in chain], [runs[k] for k in chain])
    for k, count in zip(chain, shares):
        runs[k] = count
    return runs, costs, used


def _lattice(job: LevelledJob, rung: _Rung, count: int, shared: int) -> Design | None:
    """For the coarsest level, where it has too many runs for a dense fit. One that is grown keeps its kind."""
    inputs, options, previous = job.problem.inputs, job.problem.options, rung.previous
    room = count - max(shared, planning.validation_share(count, options))
    if previous and isinstance(previous.design, Lattice):
        room = min(room, count - len(previous.runs) + previous.design.size)
        return sized_within(previous.design, max(room, previous.design.size), previous.design.size)
    if previous or count <= planning.dense_runs(inputs, options, count, job.gradients) or room < count / 2:
        return None
    return planning.lattice_design(inputs, options, room)


def _sampled(job: LevelledJob, rungs: list[_Rung], filling: Design) -> list[Level]:
    """From fine to coarse, since each level is run at the points of the one before."""
    inputs, runs, used = job.problem.inputs, job.runs, [True] * len(rungs)
    costs: Sequence[float | None] = job.costs or [None] * len(rungs)
    if len(runs) == 1:
        first = int(np.clip(runs[0] // 6, planning.FEWEST_RUNS, _MOST_FIRST))
        first = min([first, *(len(rung.previous.runs) for rung in rungs if rung.previous)])
        runs, costs, used = _from_a_budget(job, rungs, filling.resized(first).points(inputs))
        rungs[0].sampler.reporter.note(f"The budget is split into {', '.join(map(str, runs))} runs.")
    levels, shared = list[Level](), 0
    for k, rung in reversed(list(enumerate(rungs))):
        count = runs[k] - rung.other_runs
        lattice = _lattice(job, rung, count, shared) if k == used.index(True) < len(rungs) - 1 else None
        design = filling.resized(max(count - (lattice.size if lattice else 0), shared if used[k] else 0))
        points = np.vstack([part.points(inputs) for part in (lattice, design) if part])
        if rung.previous:
            points = np.vstack([points, rung.previous.runs.points[find_points(rung.previous.runs.points, points) < 0]])
        levels.insert(0, Level(rung.config, lattice or design, rung.run(points), costs[k], rung.other_runs, used[k]))
        shared = design.size if used[k] else shared
    return levels


def _overspent(job: LevelledJob, levels: list[Level]) -> list[str]:
    """Costs that are timed are known only after the first batch."""
    spent = sum((len(level.runs) + level.other_runs) * (level.cost or 0) for level in levels)
    if len(job.runs) > 1 or job.previous or spent < job.runs[0] + 0.5:
        return []
    return [f"The first batch at all levels cost {spent:.0f} runs of the finest, over the budget of {job.runs[0]}."]


def build_from_levels(
    samplers: list[Sampler], job: LevelledJob, output: PathLike | None, journal: PathLike | None
) -> Surrogate:
    """With `output`, each level has its own journal, and the surrogate is saved there."""
    finest, previous = samplers[-1], job.previous
    problem = replace(job.problem, progress=finest.reporter.step)
    earlier: Sequence[Level | None] = [None] * len(samplers)
    if previous:
        own = Level(previous.origin.config, previous.design, previous.runs, 1.0, previous.record.other_runs)
        earlier = [*previous.levels, own]
    filling = planning.filling_design(problem.inputs, problem.options, planning.FEWEST_RUNS)
    rungs = [_Rung(sampler, job, level) for sampler, level in zip(samplers, earlier)]
    if len(job.runs) > 1 and any(count < rung.held for count, rung in zip(job.runs, rungs)):
        raise UmfastError(f"The levels have {[rung.held for rung in rungs]} runs already; give totals, old and new.")
    with ExitStack() as journals:
        for rung in rungs:
            columns = shared_columns(rung.sampler.source.signature, finest.source.signature)
            fewer = len(columns) < finest.source.signature.inputs
            rung.sampler.view = View(problem.inputs, problem.origin, columns if fewer else None)
            journals.enter_context(journalled(rung.sampler, journal_stem(output, journal)))
            rung.begin(filling.points(problem.inputs)[:1])
        levels = _sampled(job, rungs, filling)
        finest.reporter.begin("Fitting")
        fit = with_warnings(fit_levels(problem, levels), _overspent(job, levels))
        fit = replace(fit, record=replace(fit.record, discretisation_variance=job.discretisation_variance))
        surrogate = Surrogate.of(with_mishaps(fit, finest.ledger, previous))
        if output is not None:
            surrogate.save(output)
    return surrogate
