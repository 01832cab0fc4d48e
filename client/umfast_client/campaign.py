"""The runs of one job so far, and the step that adds to them."""

from dataclasses import replace

from umfast_surrogate.common import Array
from umfast_surrogate.designs import validation_points
from umfast_surrogate.designs.base import Design
from umfast_surrogate.fitting.fit import Problem, nodes_of
from umfast_surrogate.protocol.calls import Request
from umfast_surrogate.runs import Runs
from umfast_surrogate.runs.matching import find_points

from .gradient_check import MOST_RUNS_A_NODE, check_gradients
from .job import Job
from .order import as_runs
from .sampler import Sampler
from .view import View


class Campaign:
    """`runs` are those to fit. `problem` can ask the model for adjoints, and reports the fit's progress."""

    def __init__(self, sampler: Sampler, job: Job) -> None:
        self.sampler, self.job, inputs = sampler, job, job.problem.inputs
        sampler.view = View(inputs, job.problem.origin)
        self.problem: Problem = replace(job.problem, progress=sampler.reporter.step)
        if job.problem.options.gradients and sampler.source.signature.gradient and not job.gradients:
            self.problem = replace(self.problem, probe=self._probe)
        nothing = Runs.none(len(inputs), sum(job.problem.origin.output_sizes), job.gradients)
        self.runs = job.previous.runs if job.previous else nothing
        self.set_aside = job.previous.record.other_runs if job.previous else 0  # runs that are known not to be fitted

    def _probe(self, points: Array, sens: Array | None) -> Array:
        batch = self.sampler.run(points, Request(jacobian=True, sens=sens), "Running adjoints")
        check_gradients(self.sampler, self.problem.inputs, points[:1], self.problem.options.seed, sens)
        self.sampler.reporter.begin("Fitting")
        return batch.jacobians

    @property
    def probe_runs(self) -> int:
        """The most that adjoint solves for a trend can take."""
        problem = self.problem
        if problem.probe is None or not problem.drops_inputs(self.job.budget.size):
            return 0
        return 1 + min(problem.options.interactions, len(problem.inputs)) + MOST_RUNS_A_NODE

    @property
    def other_runs(self) -> int:
        """Those that are not fitted."""
        values = self.sampler.ledger.values
        unfitted = int(
            (find_points(values.points[values.asked], self.problem.inputs.whole(self.runs.points)) < 0).sum()
        )
        return max(self.set_aside, unfitted)  # growth repeats the same probes

    def check_gradients(self, nodes: Array, count: int) -> None:
        """At the first `count` of these nodes, which will all be needed. The others take the free slots meanwhile."""
        self.sampler.reporter.begin("Checking the gradient")
        nodes = nodes[: max(count, self.sampler.source.slots() - count)]
        meanwhile = [(nodes[count:], Request(jacobian=True))]
        check_gradients(
            self.sampler, self.problem.inputs, nodes[:count], self.problem.options.seed, meanwhile=meanwhile
        )
        self.set_aside = self.sampler.asked - len(nodes)

    def off_design(self, design: Design) -> int:
        return int((nodes_of(design, self.problem.inputs, self.runs) < 0).sum())

    def _fresh_validation(self, count: int, taken: Array, skipped: int) -> Array:
        """The sequence goes on after as many points as there are runs off the design, which may have been rounded."""
        points = validation_points(self.problem.inputs, skipped + count, self.problem.options.seed)[skipped:]
        return points[find_points(points, taken) < 0]

    def extend(self, nodes: Array, validation: int = 0) -> None:
        """Run these nodes and that many more validation points, in one round. The nodes come first in `runs`."""
        others = self.runs[find_points(self.runs.points, nodes) < 0]
        fresh = self._fresh_validation(validation, others.points, len(others))
        task = f"Running {len(nodes)} nodes" + (f" and {len(fresh)} validation points" if len(fresh) else "")
        wanted = [(nodes, Request(jacobian=self.job.gradients)), (fresh, Request())]
        at_nodes, at_fresh = self.sampler.run_together(wanted, task)
        runs = as_runs(nodes, at_nodes).joined(others).joined(Runs.of_values(fresh, at_fresh.values))
        self.runs = self.problem.options.unmarked(runs)
