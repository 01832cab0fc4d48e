"""The strategy of `-n`: a design of a given number of nodes, with validation runs besides."""

from ..common import UmfastError
from ..designs import validation_count
from ..designs.any_size import sized_within
from ..designs.base import Design, Scattered
from ..fitting.designing import is_space_filling, require_fittable
from ..fitting.planning import Size, plan
from . import released_jobs
from .base import Job, Plan
from .fitting import MOST_CHECKED_NODES, FitRequest, FittingStrategy


class ByNodes(FittingStrategy):
    def __init__(self, request: FitRequest) -> None:
        super().__init__(request, float("inf"), min(MOST_CHECKED_NODES, request.size))
        self._design = self._planned_design()
        require_fittable(self._design, self.inputs, self.options, request.gradients)

    def _planned_design(self) -> Design:
        previous, size = self.previous, self.request.size
        if previous is None:
            return plan(self.inputs, self.options, Size(size, total=False), self.request.gradients).design
        if isinstance(previous.design, Scattered):
            raise UmfastError("These runs are not a design of umfast, so they have no nodes to double. Use --runs.")
        if is_space_filling(previous.design):
            return previous.design.resized(size)
        return sized_within(previous.design, size, previous.nodes)

    def _amount(self) -> str:
        size, most = self._design.size, "up to " if self.doubling.tolerance else ""
        validation = validation_count(size, self.options.validate)
        checks = f" and {self.gradient_checks} to check the gradient" * bool(
            self.request.gradients and not self.previous
        )
        return f"at {most}{size} {self._design.name} nodes, plus {most}{validation} validation runs{checks}"

    def _sample_and_fit(self, job: Job) -> Plan[None]:
        largest = self._design
        if not self.previous:
            largest = released_jobs.begun_lattice(job, self.problem, largest.size) or largest
        yield from self.check_gradients(job, largest, largest.size)
        for design in self.doubling.nested_designs(largest):
            wanted = validation_count(design.size, self.options.validate)
            yield from self.add_runs(design.points(self.inputs), max(0, wanted - self.runs_off(design)))
            if (yield from self.fit(job, design)):
                return
