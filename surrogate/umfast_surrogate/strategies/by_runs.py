"""The strategy of `--runs`: a space-filling design, or a first batch of one and then a lattice that suits the model."""

from dataclasses import replace

import numpy as np

from ..designs import validation_count, validation_points
from ..designs.any_size import sized_within
from ..designs.base import Design
from ..fitting import planning
from ..methods import METHODS
from ..methods.design_trees import design_tree, read_design_from_json
from ..runs.matching import digest, find_points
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
        self._fills = total <= planning.dense_runs(inputs, options, total, request.gradients)
        if previous and planning.is_space_filling(previous.design):
            self._filling, self._filled = previous.design, previous.nodes
        else:
            self._filling, self._filled = planning.filling_design(inputs, options, total, beside=bool(previous)), 0
        options.check(planning.design_for_total(inputs, options, total, request.gradients), inputs, request.gradients)
        choices = options.seed, options.method, options.transform, options.leading, len(self.runs)
        self._key = f"lattice {inputs} {choices}"

    def _amount(self) -> str:
        return f"in {'up to ' * bool(self.doubling.tolerance)}{self._total} runs{' in all' * bool(self.previous)}"

    def _left(self, job: Job) -> int:
        return job.left() - self.adjoint_runs

    def _sample_and_fit(self, job: Job) -> Plan[object]:
        previous, begun = self.previous, job.recall(self._key)
        if previous and self._left(job) <= 0:
            return (yield from self.fit(job, previous.design))
        if begun:
            return (yield from self._resume_lattice(job, begun))
        if previous and not METHODS[previous.design.method].any_points:
            return (yield from self._extend_lattice(job, previous.design))
        if not self._fills and (self.options.named or self.problem.drops_inputs(self._total)):
            first_nodes = self._new_lattice(job, None)
            yield from self.check_gradients(job, first_nodes, min(_SHARED_NODES, self._total // 4))
            return (yield from self._start_lattice(job, None))
        return (yield from self._fill_first(job))

    def _stored_filling(self, job: Job) -> int:
        """Return how far an interrupted job has run the space-filling sequence, as far as the total allows."""
        most = min(self._filled + self._left(job) - self._asked_validation, 2 * job.stored_count() + job.slots())
        if not job.stored_count() or most < 1:
            return 0
        stored = np.flatnonzero(job.stored(self._filling.resized(most).points(self.inputs)))
        return int(stored[-1]) + 1 if len(stored) else 0

    def _fill_first(self, job: Job) -> Plan[bool]:
        """Fill the space. With a large total, the first batch of that may lead on to a lattice."""
        first_batch = max(
            min(planning.survey_size(self.inputs, self.request.gradients), self._total // 4), self._filled
        )
        certain = self._left(job) - self._asked_validation - MOST_CHECK_RUNS * self.gradient_checks
        stored = self._stored_filling(job)
        yield from self.check_gradients(job, self._filling, certain if self._fills else first_batch, stored)
        self._filled = self._filled if self.previous else len(self.runs)
        survey = self._earlier_survey(job, first_batch)
        if survey or not self._fills:
            if (yield from self._fill(job, max(first_batch, 0 if survey else stored), last=False)):
                return True
            job.begin("Choosing the design from the first runs")
            survey = survey or planning.survey(replace(self.problem, progress=job.step), self._filled_design, self.runs)
            room = self._left(job) - planning.validation_share(self._total, self.options)
            if survey.wants_lattice(self._total * len(self.runs.orders)) and room >= max(
                self._filled, planning.FEWEST_RUNS
            ):
                return (yield from self._start_lattice(job, survey))
        return (yield from self._fill(job, self._filled + self._left(job) - self._asked_validation, last=True))

    @property
    def _filled_design(self) -> Design:
        return self._filling.resized(self._filled)

    def _earlier_survey(self, job: Job, first_batch: int) -> planning.Survey | None:
        """Return the survey with which version 0.1 began this job, if it did."""
        if not job.stored_count():
            return None
        nodes = self._filling.resized(first_batch).points(self.inputs)
        points = np.vstack([nodes, self.runs.points[find_points(self.runs.points, nodes) < 0]])
        kept = job.recall(f"survey {digest(self.inputs.to_standard(points))} {self.inputs} {self.options.transform}")
        return kept and planning.Survey(kept["bends"], kept["rough"], kept["turn"])

    def _fill(self, job: Job, size: int, last: bool) -> Plan[bool]:
        """Run the space-filling sequence up to `size`, and return whether a fit on the way has met the tolerance."""
        for step in self.doubling.halves(size, self._filled):
            self._filled = max(step, self._filled, 1)
            validation = self._asked_validation if last and step == size else 0
            yield from self.add_runs(self._filled_design.points(self.inputs), min(validation, self._left(job)))
            if (last or self.doubling.tolerance) and (yield from self.fit(job, self._filled_design)):
                return True
        return False

    def _new_lattice(self, job: Job, survey: planning.Survey | None) -> Design:
        """Return the largest that the total allows. It spans the inputs' bounds only if version 0.1 began it so."""
        first_nodes = 0 if survey else len(self.runs)  # Those that checked the gradient, if there was no first batch.
        room = first_nodes + self._left(job) - planning.validation_share(self._total, self.options)
        wide = planning.lattice_design(self.inputs, self.options, room, survey, windowed=False)
        return wide if self.has_begun(job, wide) else planning.lattice_design(self.inputs, self.options, room, survey)

    def _start_lattice(self, job: Job, survey: planning.Survey | None) -> Plan[bool]:
        return (yield from self._run_lattice(job, self._new_lattice(job, survey), least=self._filled))

    def _resume_lattice(self, job: Job, begun: dict) -> Plan[bool]:
        """Go on with the lattice of an interrupted job. If the total has changed, count all its runs first."""
        lattice, filled = read_design_from_json(begun["design"], self.inputs), begun["filled"]
        first = self._filling.resized(filled) if filled else lattice
        yield from self.check_gradients(job, first, min(first.size, _SHARED_NODES))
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
        self.runs = self.runs.joined(self.options.unmarked((yield Proposal("Reading stored runs", others)).runs))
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
