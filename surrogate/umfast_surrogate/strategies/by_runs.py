"""The strategy of `--runs`: a space-filling design, or a first batch of one and then a lattice that suits the model."""

import numpy as np

from ..designs import validation_count, validation_points
from ..designs.any_size import sized_within
from ..designs.base import Design
from ..fitting import planning
from ..fitting.designing import Survey, filling_design, is_space_filling, require_fittable
from ..methods import METHODS, fast_method
from ..methods.design_trees import design_tree, read_design_from_json
from ..runs.matching import find_points
from . import released_jobs
from .base import MOST_CHECK_RUNS, Job, Plan, Proposal
from .fitting import MOST_CHECKED_NODES, FitRequest, FittingStrategy

_RUNS_A_CHECK = 48  # A smaller total checks the gradient at fewer nodes.
_SHARED_NODES = 16  # Lattices of every size begin with this many of the same nodes.


class ByRuns(FittingStrategy):
    """Every run counts against the total, whatever it is for.

    A lattice is remembered once it is chosen, because a slightly different survey or total would move its nodes.
    """

    def __init__(self, request: FitRequest) -> None:
        total = planning.checked_budget(request.size)
        super().__init__(request, total, int(np.clip(total // _RUNS_A_CHECK, 1, MOST_CHECKED_NODES)))
        inputs, options, previous = self.inputs, self.options, self.previous
        self._asked_validation = validation_count(1, options.validate or 0)
        self._total = planning.checked_budget(total, self.adjoint_runs + self._asked_validation)
        self._plan = self._planned()
        self._fills = is_space_filling(self._plan.design) and not self._plan.survey_runs
        if previous and is_space_filling(previous.design):
            self._filling, self._filled = previous.design, previous.nodes
        else:
            self._filling, self._filled = filling_design(inputs, options, total, beside=bool(previous)), 0
        require_fittable(self._plan.design, inputs, options, request.gradients)
        likely = fast_method(inputs.bounded).name if self._plan.survey_runs else self._plan.design.method
        self.likely_fit = likely, request.gradients  # A survey asks whether a lattice suits the model.
        self._key = self.journal_key("lattice")

    def _planned(self, survey: Survey | None = None, spent: int = 0) -> planning.DesignPlan:
        size = planning.Size(self._total, total=True)
        return planning.plan(self.inputs, self.options, size, self.request.gradients, survey, spent)

    def _amount(self) -> str:
        return f"in {'up to ' * bool(self.doubling.tolerance)}{self._total} runs{' in all' * bool(self.previous)}"

    def _left(self, job: Job) -> int:
        return job.left() - self.adjoint_runs

    def _sample_and_fit(self, job: Job) -> Plan[object]:
        previous, begun = self.previous, job.recall(self._key)
        self._filling = released_jobs.begun_filling(job, self.inputs, self._filling)
        if previous and self._left(job) <= 0:
            return (yield from self.fit(job, previous.design))
        if begun:
            return (yield from self._resume_lattice(job, begun))
        if previous and not METHODS[previous.design.method].any_points:
            return (yield from self._extend_lattice(job, previous.design))
        if self._fills or self._plan.survey_runs:
            return (yield from self._fill_first(job))
        yield from self._check_gradients(job, self._new_design(job), min(_SHARED_NODES, self._total // 4))
        return (yield from self._run_lattice(job, self._new_design(job), least=self._filled))

    def _check_gradients(self, job: Job, design: Design, certain: int, stored: int = 0) -> Plan[None]:
        """Propose a few nodes on their own, so that the cost of the gradient check is known before the rest is spent.

        The first `certain` nodes will be needed whatever happens, and may fill the free slots. The first `stored` have
        been paid for, and so come before the check.
        """
        if self.request.gradients and self.gradient_checks:
            certain = min(certain, self.doubling.first_size) if self.doubling.tolerance else certain
            for_second_opinions = min(MOST_CHECKED_NODES, self._total // (2 * MOST_CHECK_RUNS))
            wanted = max(for_second_opinions, job.slots() - self.gradient_checks)
            count = max(self.gradient_checks, stored, min(certain, wanted))
            enough = next(size for size in design.sizes() if size >= count)
            nodes = design.resized(min(design.size, enough)).points(self.inputs)[:count]
            self.runs = (yield Proposal("Checking the gradient", nodes, len(nodes))).runs

    def _stored_filling(self, job: Job) -> int:
        """Return how far an interrupted job has run the space-filling sequence, as far as the total allows."""
        most = min(self._filled + self._left(job) - self._asked_validation, 2 * job.stored_count() + job.slots())
        if not job.stored_count() or most < 1:
            return 0
        stored = np.flatnonzero(job.stored(self._filling.resized(most).points(self.inputs)))
        return int(stored[-1]) + 1 if len(stored) else 0

    def _fill_first(self, job: Job) -> Plan[bool]:
        """Fill the space. With a large total, the first batch of that may lead on to a lattice."""
        first_batch = max(self._plan.survey_runs, self._filled)
        certain = self._left(job) - self._asked_validation - MOST_CHECK_RUNS * self.gradient_checks
        stored = self._stored_filling(job)
        yield from self._check_gradients(job, self._filling, certain if self._fills else first_batch, stored)
        self._filled = self._filled if self.previous else len(self.runs)
        if not self._fills:
            nodes = self._filling.resized(first_batch).points(self.inputs)
            survey = released_jobs.earlier_survey(job, self.problem, nodes, self.runs.points)
            if (yield from self._fill(job, max(first_batch, 0 if survey else stored), last=False)):
                return True
            design = self._new_design(job, survey or self.surveyed(job, self._filled_design))
            if not is_space_filling(design):
                return (yield from self._run_lattice(job, design, least=self._filled))
        return (yield from self._fill(job, self._filled + self._left(job) - self._asked_validation, last=True))

    @property
    def _filled_design(self) -> Design:
        return self._filling.resized(self._filled)

    def _fill(self, job: Job, size: int, last: bool) -> Plan[bool]:
        """Run the space-filling sequence up to `size`, and return whether a fit on the way has met the tolerance."""
        for step in self.doubling.halves(size, self._filled):
            self._filled = max(step, self._filled, 1)
            validation = self._asked_validation if last and step == size else 0
            design = self._filled_design
            yield from self.add_runs(design.points(self.inputs), min(validation, self._left(job)))
            if (last or self.doubling.tolerance) and (yield from self.fit(job, design)):
                return True
        return False

    def _new_design(self, job: Job, survey: Survey | None = None) -> Design:
        """Return the design for the runs that are left."""
        first_nodes = 0 if survey else len(self.runs)  # Those that checked the gradient, if there was no first batch.
        design = self._planned(survey, spent=self._total - self._left(job) - first_nodes).design
        if is_space_filling(design):
            return design
        return released_jobs.begun_lattice(job, self.problem, design.size, survey) or design

    def _resume_lattice(self, job: Job, begun: dict) -> Plan[bool]:
        """Go on with the lattice of an interrupted job. If the total has changed, count all its runs first."""
        lattice, filled = read_design_from_json(begun["design"], self.inputs), begun["filled"]
        first = self._filling.resized(filled) if filled else lattice
        yield from self._check_gradients(job, first, min(first.size, _SHARED_NODES))
        if begun["total"] == self._total:
            if filled and (yield from self._fill(job, filled, last=False)):
                return True
            return (yield from self._run_lattice(job, lattice, least=filled))
        self._filled = filled
        for design in [self._filled_design] * bool(filled) + [lattice]:
            nodes = design.points(self.inputs)
            yield from self.add_runs(nodes[job.stored(nodes)])
        others = validation_points(self.inputs, 2 * begun["total"] - lattice.size, self.seed)
        others = others[job.stored(others) & (find_points(others, self.runs.points) < 0)]
        self.runs = self.runs.joined((yield Proposal("Reading stored runs", others)).runs)
        return (yield from self._extend_lattice(job, lattice))

    def _extend_lattice(self, job: Job, lattice: Design) -> Plan[bool]:
        """Run as much of a begun lattice as the total allows, and then extend it.

        While a dense process can take all runs, new ones fill the space instead.
        """
        missing = np.cumsum(find_points(lattice.points(self.inputs), self.runs.points) < 0)
        wanted = max(0, planning.validation_share(self._total, self.options) - self.runs_off(lattice))
        room = max(self._left(job) - wanted, 0)
        if missing[-1] > room:
            affordable = [size for size in lattice.sizes() if size <= lattice.size and missing[size - 1] <= room]
            lattice = lattice.resized(max(affordable, default=1))
        elif not self._fills:
            lattice = sized_within(lattice, lattice.size + room - int(missing[-1]), lattice.size)
        return (yield from self._run_lattice(job, lattice, least=0))

    def _run_lattice(self, job: Job, largest: Design, least: int) -> Plan[bool]:
        """Run and fit each design from `least` nodes up to the `largest`, which takes all the runs that are left."""
        job.remember(self._key, {"design": design_tree(largest), "filled": self._filled, "total": self._total})
        share = planning.validation_share(self._total, self.options)
        wanted = max(0, share - self.runs_off(largest)) if self.previous else share
        for design in self.doubling.nested_designs(largest, least):
            nodes = design.points(self.inputs)
            after_nodes = self._left(job) - int((find_points(nodes, self.runs.points) < 0).sum())
            validation = (
                after_nodes if design is largest else min(wanted, after_nodes, validation_count(design.size, None))
            )
            yield from self.add_runs(nodes, max(0, validation))
            wanted = max(0, wanted - validation)
            if (yield from self.fit(job, design)):
                return True
        return False
