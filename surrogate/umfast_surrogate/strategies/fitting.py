"""What the strategies for a surrogate of one level share: adding runs, fitting them, and the result."""

from abc import abstractmethod
from dataclasses import dataclass, replace

import numpy as np

from ..common import Array
from ..designs import validation_points
from ..designs.base import Design
from ..fitting.designing import Survey
from ..fitting.pipeline import fit_runs
from ..fitting.problem import Problem, nodes_of
from ..fitting.result import Fit, with_warnings
from ..fitting.survey import survey
from ..fitting.validation.coverage import absent_label_warnings
from ..fitting.wrappers.reduced import trend_request
from ..runs import Runs
from ..runs.matching import distinct_rows, find_points, new_points, without_repeats
from ..surrogate import Surrogate
from .base import MOST_CHECK_RUNS, Budget, FailedRun, Job, Plan, Proposal, Strategy
from .doubling import Doubling
from .failed_runs import with_all_failures

MOST_CHECKED_NODES = 3


@dataclass(frozen=True)
class FitRequest:
    """A surrogate to build. `size` is the design's nodes or the total of runs, as the strategy has it.

    With `gradients`, every node gets a Jacobian. With `adjoints`, the model can give a few in their place, for a trend
    in inputs that are dropped. `previous` is the surrogate that is being grown.
    """

    problem: Problem
    size: int
    gradients: bool
    adjoints: bool = False
    discretisation_variance: list[float] | None = None
    previous: Fit | None = None


def runs_not_held(total: int, runs: Runs) -> int:
    """Return how many of a result's `total` runs are not distinct points of its `runs`."""
    return total - (int(distinct_rows(runs.points).max()) + 1 if len(runs) else 0)


class FittingStrategy(Strategy[Surrogate]):
    """Subclasses choose the designs. `runs` are those to fit, in the user's units."""

    def __init__(self, request: FitRequest, most_runs: float, checked_nodes: int) -> None:
        problem, previous = request.problem, request.previous
        self.request, self.problem, self.previous = request, problem, previous
        self.inputs, self.origin, self.options = problem.inputs, problem.origin, problem.options
        self.seed, self.earlier = problem.options.seed, [previous.runs if previous else None]
        self._trend = request.adjoints and problem.drops_inputs(request.size)
        self.gradient_checks = 0 if previous else 1 if self._trend else checked_nodes
        not_held = (
            runs_not_held(len(previous.runs) if self._trend else previous.total_runs, previous.runs) if previous else 0
        )
        self.budget = Budget([most_runs], [not_held])
        tolerance = None if problem.searches(request.size, request.gradients) else problem.options.tolerance
        self.doubling = Doubling.of(tolerance, len(self.inputs), previous)
        nothing = Runs.none(len(self.inputs), sum(self.origin.output_sizes), request.gradients)
        self.failure_marks = self.options.failed
        self.runs = previous.runs.unmarked(self.failure_marks) if previous else nothing
        self._fits: list[Fit] = []

    @abstractmethod
    def _amount(self) -> str:
        """Say how many runs there will be, to end the opening message."""

    @abstractmethod
    def _sample_and_fit(self, job: Job) -> Plan[object]:
        """Run and fit each design in turn, until `fit` says that it is good enough."""

    @property
    def adjoint_runs(self) -> int:
        """The most runs that the adjoint solves for a trend can take, with their check."""
        return self._trend * (1 + min(self.options.interactions, len(self.inputs)) + MOST_CHECK_RUNS)

    def _announce(self, job: Job) -> None:
        problem, size, gradients = self.problem, self.request.size, self.request.gradients
        job.note(f"Sampling '{self.origin.name}' {'with' if gradients else 'without'} gradients {self._amount()}.")
        outputs, reductions = sum(self.origin.output_sizes), []
        if self.options.reduces_outputs(outputs):
            reductions.append(f"the {outputs} outputs to principal components")
        if problem.drops_inputs(size):
            count = self.options.kept_inputs(len(self.inputs), size)
            kept = f"the first {count}" if self.options.leading else f"{count} or fewer"
            if gradients and problem.can_project():
                kept = "the directions that the gradients find"
            trend = ", with adjoint solves for a trend in all inputs" if self._trend else ""
            reductions.append(f"the {len(self.inputs)} inputs to {kept}{trend}")
        if reductions:
            job.note(f"Reducing {' and '.join(reductions)}.")

    def plan(self, job: Job) -> Plan[None]:
        self._announce(job)
        yield from self._sample_and_fit(job)

    def journal_key(self, subject: str) -> str:
        """Return the name under which a design is remembered. A job with other choices would plan another."""
        options, earlier = self.options, len(self.previous.runs) if self.previous else 0
        return f"{subject} {self.inputs} {options.seed, options.method, options.transform, options.leading, earlier}"

    def surveyed(self, job: Job, design: Design) -> Survey:
        """Return what the runs so far say of a lattice."""
        job.begin("Choosing the design from the first runs")
        return survey(replace(self.problem, progress=job.step), design, self.runs)

    def runs_off(self, design: Design) -> int:
        """Return the number of runs so far that are not nodes of the design."""
        return int((nodes_of(design, self.inputs, self.runs) < 0).sum())

    def _fresh_validation_points(self, count: int, taken: Array) -> Array:
        """The sequence goes on after as many points as are `taken`, since a table may have rounded those."""
        points = validation_points(self.inputs, len(taken) + count, self.seed)[len(taken) :]
        return points[find_points(points, taken) < 0]

    def add_runs(self, nodes: Array, validation: int = 0) -> Plan[None]:
        """Run these nodes and that many more validation points, in one batch. The nodes come first in `runs`."""
        others = self.runs[find_points(self.runs.points, nodes) < 0]
        fresh = self._fresh_validation_points(validation, others.points)
        if self.inputs.discrete.all() or self.inputs.samples:  # A design may repeat its points. Each is run once.
            nodes, fresh = without_repeats(nodes), new_points(fresh, nodes)
        new = len(nodes) - (len(self.runs) - len(others))
        title = f"Running {new} more nodes" if 0 < new < len(nodes) else f"Running {len(nodes)} nodes"
        title += f" and {len(fresh)} validation points" if len(fresh) else ""
        made = (yield Proposal(title, np.vstack([nodes, fresh]), len(nodes) * self.request.gradients)).runs
        self.runs = made[: len(nodes)].joined(others).joined(made[len(nodes) :]) if len(others) else made

    def fit(self, job: Job, design: Design) -> Plan[bool]:
        """Fit the runs so far, and return whether the job can stop early."""
        problem = replace(self.problem, progress=job.step)
        if self._trend:
            points, sens = trend_request(problem, design, self.runs)
            results = yield Proposal("Running adjoints", points, len(points), sens=sens)
            problem = replace(problem, adjoints=results.adjoints)
        job.begin("Fitting")
        fit = fit_runs(problem, design, self.runs)
        before = self._fits or ([self.previous] if self.previous else [])
        growth = [step for earlier in before for step in earlier.record.growth if step[0] < design.size]
        record = replace(fit.record, growth=[*growth, *fit.record.growth], tolerance_met=self.doubling.is_met_by(fit))
        self._fits = [replace(fit, record=record)]
        if self.doubling.tolerance:
            job.note(f"{len(fit.runs)} runs: error {fit.error or 0:.2g}.")
        return bool(record.tolerance_met) and not fit.predictor.constant  # Equal runs may have missed a peak.

    def result(self, job: Job, failures: list[FailedRun]) -> Surrogate:
        (fit,) = self._fits
        other_runs = max(job.spent() - len(fit.runs), self.previous.record.other_runs if self.previous else 0)
        variance = self.request.discretisation_variance
        fit = replace(fit, record=replace(fit.record, other_runs=other_runs, discretisation_variance=variance))
        return Surrogate.of(with_all_failures(with_warnings(fit, absent_label_warnings(fit)), failures, self.previous))
