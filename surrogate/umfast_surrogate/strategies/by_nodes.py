"""The strategy of `-n`: a design of a given number of nodes, with validation runs besides."""

from ..common import UmfastError
from ..designs import validation_count, validation_points
from ..designs.any_size import sized_within
from ..designs.base import Design, Scattered
from ..fitting.designing import Survey, is_space_filling, require_fittable
from ..fitting.planning import DesignPlan, Size, plan
from ..methods import DENSE
from ..methods.design_trees import design_tree, read_design_from_json
from . import released_jobs
from .base import Job, Plan, Proposal
from .fitting import MOST_CHECKED_NODES, FitRequest, FittingStrategy


class ByNodes(FittingStrategy):
    """The validation runs come first, and serve as the survey from which the design is chosen."""

    def __init__(self, request: FitRequest) -> None:
        super().__init__(request, float("inf"), min(MOST_CHECKED_NODES, request.size))
        self._plan = self._grown(request.previous.design) if request.previous else self._planned()
        require_fittable(self._plan.design, self.inputs, self.options, request.gradients)
        self.likely_fit = self._plan.design.method, request.gradients

    def _planned(self, survey: Survey | None = None) -> DesignPlan:
        return plan(self.inputs, self.options, Size(self.request.size, total=False), self.request.gradients, survey)

    def _grown(self, design: Design) -> DesignPlan:
        if isinstance(design, Scattered):
            raise UmfastError("These runs are not a design of umfast, so they have no nodes to double. Use --runs.")
        size = self.request.size
        design = design.resized(size) if is_space_filling(design) else sized_within(design, size, design.size)
        return DesignPlan(design, validation_count(design.size, self.options.validate))

    def _amount(self) -> str:
        design, most = self._plan.design, "up to " if self.doubling.tolerance else ""
        nodes = "nodes" if self._plan.survey_runs else f"{design.name} nodes"
        checks = (
            f" and {self.gradient_checks} to check the gradient" if self.request.gradients and not self.previous else ""
        )
        return f"at {most}{design.size} {nodes}, plus {most}{self._plan.validation} validation runs{checks}"

    def _surveyed_design(self, job: Job) -> Plan[Design]:
        """Run the survey, and return the design that it leads to, unless an interrupted job has chosen one."""
        key, size = self.journal_key("nodes"), self.request.size
        begun = job.recall(key) or {}
        if not begun and (lattice := released_jobs.begun_lattice(job, self.problem, size)):
            return lattice
        first_size = self.doubling.nested_designs(self._plan.design)[0].size
        count = min(self._plan.survey_runs, validation_count(first_size, self.options.validate))
        count = min(count, begun.get("survey_runs", count))
        job.remember(key, {"survey_runs": count} | begun)
        # The runs without a gradient are left to measure the error, and the others help to choose a series' terms.
        points, with_gradients = validation_points(self.inputs, count, self.seed), count // 2 * self.request.gradients
        results = yield Proposal(f"Running {count} validation points", points, with_gradients)
        self.runs = results.runs
        if "design" in begun:
            return read_design_from_json(begun["design"], self.inputs).resized(size)
        design = self._planned(self.surveyed(job, Scattered(DENSE.name, count, points))).design
        job.remember(key, {"survey_runs": count, "design": design_tree(design)})
        return design

    def _sample_and_fit(self, job: Job) -> Plan[None]:
        largest = self._plan.design
        if self._plan.survey_runs:
            largest = yield from self._surveyed_design(job)
        elif not self.previous:
            largest = released_jobs.begun_lattice(job, self.problem, largest.size) or largest
            largest = released_jobs.begun_filling(job, self.inputs, largest)
        for design in self.doubling.nested_designs(largest):
            wanted = validation_count(design.size, self.options.validate)
            yield from self.add_runs(design.points(self.inputs), max(0, wanted - self.runs_off(design)))
            if (yield from self.fit(job, design)):
                return
