"""The strategy of `--levels`: a first batch at every level, a split of the rest, and a multi-fidelity fit."""

import json
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..common import Array, UmfastError
from ..designs.any_size import sized_within
from ..designs.base import Design
from ..designs.lattice import Lattice
from ..fitting import planning
from ..fitting.designing import filling_design, is_space_filling
from ..fitting.levels import fit_levels, helpful, split
from ..fitting.result import Level, with_warnings
from ..protocol.calls import Config
from ..runs import Runs
from ..runs.matching import find_points
from ..surrogate import Surrogate
from .base import Budget, FailedRun, Job, Plan, Proposal, Results, Strategy
from .failed_runs import with_all_failures
from .fitting import FitRequest, runs_not_held
from .released_jobs import begun_filling

_FIRST_SHARE, _MOST_FIRST = 6, 24  # The first batch is a sixth of the budget, up to this many runs.


class Levels(Strategy[Surrogate]):
    """`configs` go from coarse to fine. `runs` has each level's total, or one budget in runs of the finest.

    `costs` has each level's cost divided by the finest level's. One budget without them is split by timing the runs.
    """

    def __init__(self, request: FitRequest, configs: list[Config], runs: list[int], costs: list[float] | None) -> None:
        problem, previous, count = request.problem, request.previous, len(configs)
        self._request, self._configs, self._runs, self._costs = request, configs, runs, costs
        self.inputs, self.origin, self.seed = problem.inputs, problem.origin, problem.options.seed
        self.failure_marks = problem.options.failed
        self._previous: Sequence[Level | None] = [None] * count
        if previous:
            finest = Level(previous.origin.config, previous.design, previous.runs, 1.0, previous.record.other_runs)
            self._previous = [*previous.levels, finest]
        self.earlier = [level.runs if level else None for level in self._previous]
        self.gradient_checks = 0 if previous else 1
        self._other_runs = [level.other_runs if level else 0 for level in self._previous]
        self._held = [len(level.runs) + level.other_runs if level else 0 for level in self._previous]
        if len(runs) > 1 and np.less(runs, self._held).any():
            raise UmfastError(f"The levels have {self._held} runs already; give totals, old and new.")
        not_held = [runs_not_held(held, own) if own else 0 for held, own in zip(self._held, self.earlier)]
        self.budget = Budget(runs, not_held) if len(runs) > 1 else Budget([np.inf] * count, not_held, runs[0], costs)
        self._filling = filling_design(self.inputs, problem.options, planning.FEWEST_RUNS)
        self._levels: list[Level] = []

    def _run(self, level: int, points: Array) -> Plan[Results]:
        title = f"Level {json.dumps(self._configs[level])}: running {len(points)} points"
        return (yield Proposal(title, points, len(points) * self._request.gradients, level))

    def _first_batches(self, job: Job, count: int) -> Plan[tuple[list[Runs], list[float]]]:
        """Run the same first points at every level. Return those runs, and the levels' costs."""
        batches, seconds = [], list[float]()
        for level in range(len(self._configs)):
            results = yield from self._run(level, self._filling.resized(count).points(self.inputs))
            batches.append(results.runs)
            seconds.append(job.recall("seconds", level) or results.seconds or 0.0)  # Stored runs cannot be timed again.
            if self._costs is None and not seconds[-1]:
                raise UmfastError("The first runs are in the journal already, so they cannot be timed. Give --costs.")
            job.remember("seconds", seconds[-1], level)
        return batches, self._costs or [own / seconds[-1] for own in seconds]

    def _split_budget(self, job: Job) -> Plan[tuple[list[int], list[float], list[bool]]]:
        """Return each level's total of runs, its cost, and whether it is worth more runs."""
        (total,), levels = self._runs, range(len(self._configs))
        count = int(np.clip(total // _FIRST_SHARE, planning.FEWEST_RUNS, _MOST_FIRST))
        count = min([count, *(len(runs) for runs in self.earlier if runs)])
        if self._costs and not self._request.previous:
            count = max(1, min(count, int((total - np.dot(self._other_runs, self._costs)) / sum(self._costs))))
        batches, costs = yield from self._first_batches(job, count)
        self.budget = replace(self.budget, costs=costs)
        used, runs = helpful(batches, costs), [job.spent(level) for level in levels]
        chain = [level for level in levels if used[level]]
        left = total - sum(runs[level] * costs[level] for level in levels if not used[level])
        most_others = max(self._other_runs[level] for level in chain)
        left -= sum((self._other_runs[level] - most_others) * costs[level] for level in chain)
        least = [runs[level] - self._other_runs[level] + most_others for level in chain]
        shares = split(left, [batches[level] for level in chain], [costs[level] for level in chain], least)
        for level, share in zip(chain, shares):
            runs[level] = share - most_others + self._other_runs[level]
        job.note(f"The budget is split into {', '.join(map(str, runs))} runs.")
        return runs, costs, used

    def _lattice(self, level: int, count: int, shared: int) -> Design | None:
        """Return a lattice for the coarsest level if it has too many runs for a dense fit, or has had one before."""
        options, previous = self._request.problem.options, self._previous[level]
        spent = max(shared - (validation := planning.validation_share(count, options)), 0)
        if previous and isinstance(previous.design, Lattice):
            room = min(count - validation - spent, count - len(previous.runs) + previous.design.size)
            return sized_within(previous.design, max(room, previous.design.size), previous.design.size)
        size = planning.Size(count, total=True)
        design = planning.plan(self.inputs, options, size, self._request.gradients, spent=spent).design
        return None if previous or is_space_filling(design) else design

    def _begin(self, job: Job) -> Plan[None]:
        """Run one point at every level, which checks its gradient and keeps the model's start-up out of the timing."""
        for level in range(len(self._configs)):
            yield from self._run(level, self._filling.resized(1).points(self.inputs))
            self._other_runs[level] = job.spent(level) - 1

    def plan(self, job: Job) -> Plan[None]:
        levels = range(len(self._configs))
        self._filling = begun_filling(job, self.inputs, self._filling.resized(max(self._runs)), levels)
        if not self._request.previous:
            yield from self._begin(job)
        runs, used = self._runs, [True] * len(self._configs)
        costs: Sequence[float | None] = self._costs or [None] * len(used)
        if len(runs) == 1:
            runs, costs, used = yield from self._split_budget(job)
        counts, shared = np.subtract(runs, self._other_runs), 0
        counts[used] = np.minimum.accumulate(counts[used])  # A level is run wherever a finer one is.
        for level, count in reversed(list(enumerate(counts.tolist()))):
            lattice = self._lattice(level, count, shared) if level == used.index(True) < len(used) - 1 else None
            design = self._filling.resized(max(count - (lattice.size if lattice else 0), shared if used[level] else 0))
            points = np.vstack([part.points(self.inputs) for part in (lattice, design) if part])
            if earlier := self.earlier[level]:
                points = np.vstack([points, earlier.points[find_points(earlier.points, points) < 0]])
            made = (yield from self._run(level, points)).runs
            done = Level(
                self._configs[level], lattice or design, made, costs[level], self._other_runs[level], used[level]
            )
            self._levels.insert(0, done)
            shared = design.size if used[level] else shared

    def _overspent(self) -> list[str]:
        """Warn if the first batch has passed the budget. Costs that are timed are known only after it."""
        spent = sum((len(level.runs) + level.other_runs) * (level.cost or 0) for level in self._levels)
        if len(self._runs) > 1 or self._request.previous or spent < self._runs[0] + 0.5:
            return []
        return [
            f"The first batch at all levels cost {spent:.0f} runs of the finest, over the budget of {self._runs[0]}. "
            "With --costs, the budget is kept."
        ]

    def result(self, job: Job, failures: list[FailedRun]) -> Surrogate:
        request = self._request
        job.begin("Fitting")
        fit = with_warnings(fit_levels(replace(request.problem, progress=job.step), self._levels), self._overspent())
        fit = replace(fit, record=replace(fit.record, discretisation_variance=request.discretisation_variance))
        return Surrogate.of(with_all_failures(fit, failures, request.previous))
