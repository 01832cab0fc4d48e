"""The designs that a job runs, one after another. Each is yielded once its runs are in.

Without a tolerance there is only the last. With one, each is about twice the one before.
"""

import json
from collections.abc import Iterator
from dataclasses import asdict

import numpy as np

from umfast_surrogate.common import UmfastError
from umfast_surrogate.designs import Padded, validation_count
from umfast_surrogate.designs.any_size import sized_within
from umfast_surrogate.designs.base import Design, Scattered
from umfast_surrogate.designs.filling import Filling
from umfast_surrogate.fitting import planning
from umfast_surrogate.methods import METHODS

from .campaign import Campaign
from .gradient_check import CHECKED_NODES, MOST_RUNS_A_NODE
from .ledger import digest

_MOST_SLOTS = 1024
_RUNS_A_CHECK = 48  # a smaller total checks the gradient at fewer nodes


def _grows_in_steps(campaign: Campaign) -> bool:
    job = campaign.job
    return job.problem.options.tolerance is not None and not job.problem.searches(job.budget.size, job.gradients)


def _first_size(campaign: Campaign) -> int:
    previous = campaign.job.previous
    return previous.nodes if previous else max(32, 4 * len(campaign.problem.inputs))


def _lattice_steps(campaign: Campaign, design: Design, least: int) -> list[Design]:
    sizes = [size for size in design.sizes() if least <= size < design.size] if _grows_in_steps(campaign) else []
    return [*map(design.resized, sizes), design]


def _check_gradients(campaign: Campaign, design: Design, count: int, certain: int) -> None:
    """The first `certain` nodes of the design will be run, whatever happens."""
    if campaign.job.gradients and not campaign.job.previous:
        certain = max(count, min(certain, _first_size(campaign) if _grows_in_steps(campaign) else _MOST_SLOTS))
        first = design.resized(min(design.size, next(size for size in design.sizes() if size >= certain)))
        campaign.check_gradients(first.points(campaign.problem.inputs)[:certain], min(count, design.size))


def _is_filling(design: Design) -> bool:
    return isinstance(design.leading if isinstance(design, Padded) else design, Filling)


class ByNodes:
    """A design of a power of two, and validation runs besides."""

    def __init__(self, campaign: Campaign) -> None:
        self._campaign, job = campaign, campaign.job
        inputs, options, size = job.problem.inputs, job.problem.options, job.budget.size
        if job.previous is None:
            self._design = options.design(inputs, size)
        elif isinstance(job.previous.design, Scattered):
            raise UmfastError("These runs are not a design of umfast, so they have no nodes to double. Use --runs.")
        elif _is_filling(job.previous.design):
            self._design = job.previous.design.resized(size)
        else:
            self._design = sized_within(job.previous.design, size, job.previous.nodes)
        options.check(self._design, inputs, job.gradients)

    def announcement(self) -> str:
        job, size = self._campaign.job, self._design.size
        most = "up to " if _grows_in_steps(self._campaign) else ""
        validation = validation_count(size, job.problem.options.validate)
        checks = f" and {min(size, CHECKED_NODES)} to check the gradient" if job.gradients and not job.previous else ""
        return f"at {most}{size} {self._design.name} nodes, plus {most}{validation} validation runs{checks}"

    def __iter__(self) -> Iterator[Design]:
        campaign, problem = self._campaign, self._campaign.problem
        _check_gradients(campaign, self._design, CHECKED_NODES, self._design.size)
        for design in _lattice_steps(campaign, self._design, _first_size(campaign)):
            wanted = validation_count(design.size, problem.options.validate)
            campaign.extend(design.points(problem.inputs), max(0, wanted - campaign.off_design(design)))
            yield design


class ByRuns:
    """A total that is never exceeded: space-filling points, or a first batch of them and then a lattice."""

    def __init__(self, campaign: Campaign) -> None:
        self._campaign, job = campaign, campaign.job
        self._inputs, self._options = inputs, options = job.problem.inputs, job.problem.options
        self._asked_validation = validation_count(1, options.validate or 0)
        self._total = planning.checked_budget(job.budget.size, campaign.probe_runs + self._asked_validation)
        self._dense = planning.dense_runs(inputs, options, self._total, job.gradients)
        previous = job.previous
        goes_on = previous is not None and _is_filling(previous.design)
        self._filling = (
            previous.design
            if previous and goes_on
            else planning.filling_design(inputs, options, self._total, beside=bool(previous))
        )
        self._strays = len(previous.runs) - (previous.nodes if goes_on else 0) if previous else 0  # off that design
        fills = self._total <= self._dense
        largest = self._filling.resized(self._total) if fills else planning.lattice_design(inputs, options, self._total)
        options.check(largest, inputs, job.gradients)

    def announcement(self) -> str:
        most = "up to " if _grows_in_steps(self._campaign) else ""
        return f"in {most}{self._total} runs" + (" in all" if self._campaign.job.previous else "")

    @property
    def _left(self) -> int:
        """Runs that are not spent or spoken for."""
        campaign = self._campaign
        return self._total - len(campaign.runs) - max(campaign.set_aside, campaign.probe_runs)

    @property
    def _without_survey(self) -> bool:
        """Whether it is a lattice from the start: the user named one, or there are too many inputs to survey."""
        unsurveyable = self._options.named is not None or self._campaign.problem.drops_inputs(self._total)
        return unsurveyable and self._total > self._dense

    def __iter__(self) -> Iterator[Design]:
        campaign, previous = self._campaign, self._campaign.job.previous
        checks = int(np.clip(self._total // _RUNS_A_CHECK, 1, CHECKED_NODES))
        if previous and not self._left:
            yield previous.design
        elif previous and not METHODS[previous.design.method].any_points:
            yield from self._on_lattice(previous.design, previous.nodes)
        elif self._without_survey:
            first = planning.lattice_design(self._inputs, self._options, self._total)
            _check_gradients(campaign, first, checks, min(16, self._total // 4))
            yield from self._on_new_lattice(None)
        else:
            certain = self._left - self._asked_validation - MOST_RUNS_A_NODE * checks
            certain = certain if self._total <= self._dense else self._first_batch
            _check_gradients(campaign, self._filling, checks, certain)
            yield from self._filled_first()

    @property
    def _first_batch(self) -> int:
        return min(planning.survey_size(self._inputs, self._campaign.job.gradients), self._total // 4)

    def _filled_first(self) -> Iterator[Design]:
        if self._total > self._dense:
            yield from self._fill(max(self._first_batch, self._filled), last=False)
            survey = self._survey(self._filling.resized(self._filled))
            room = self._left - planning.validation_share(self._total, self._options)
            if survey.wants_lattice(self._total * len(self._campaign.runs.orders)) and room >= max(
                self._filled, planning.FEWEST_RUNS
            ):
                yield from self._on_new_lattice(survey)
                return
        yield from self._fill(self._filled + self._left - self._asked_validation, last=True)

    @property
    def _filled(self) -> int:
        """How far the space-filling sequence has been run."""
        return len(self._campaign.runs) - self._strays

    def _fill(self, size: int, last: bool) -> Iterator[Design]:
        campaign, steps = self._campaign, _grows_in_steps(self._campaign)
        halves = (size >> halvings for halvings in range(20 if steps else 0, 0, -1))
        for step in [*(half for half in halves if half >= max(_first_size(campaign), self._filled)), size]:
            design = self._filling.resized(max(step, self._filled, 1))
            campaign.extend(
                design.points(self._inputs), min(self._asked_validation, self._left) if last and step == size else 0
            )
            if last or steps:
                yield design

    def _survey(self, design: Design) -> planning.Survey:
        """It is journalled, because a slightly different one would move every node of the lattice."""
        campaign, journal = self._campaign, self._campaign.sampler.books.journal
        key = (
            f"survey {digest(self._inputs.to_standard(campaign.runs.points))} {self._inputs} {self._options.transform}"
        )
        if journal is not None and (stored := journal.fact(key)):
            return planning.Survey(**json.loads(stored))
        campaign.sampler.reporter.begin("Choosing the design from the first runs")
        survey = planning.survey(campaign.problem, design, campaign.runs)
        if journal is not None:
            journal.set_fact(key, json.dumps(asdict(survey)))
        return survey

    def _on_new_lattice(self, survey: planning.Survey | None) -> Iterator[Design]:
        wanted = planning.validation_share(self._total, self._options)
        largest = planning.lattice_design(self._inputs, self._options, self._left - wanted, survey)
        yield from self._up_to(largest, 0, wanted)

    def _on_lattice(self, lattice: Design, kept: int) -> Iterator[Design]:
        """`kept` of its nodes have been run. While a dense fit can take all runs, new ones fill the space instead."""
        wanted = max(0, planning.validation_share(self._total, self._options) - self._campaign.off_design(lattice))
        room = kept if self._total <= self._dense else max(kept, kept + self._left - wanted)
        yield from self._up_to(sized_within(lattice, room, kept), kept, wanted)

    def _up_to(self, largest: Design, kept: int, wanted: int) -> Iterator[Design]:
        """`wanted` validation runs are still to be made, and the last design takes all that are left."""
        campaign = self._campaign
        first = max(_first_size(campaign), 0 if kept else len(campaign.runs))
        for design in _lattice_steps(campaign, largest, first):
            new = design.size - kept
            validation = self._left - new if design is largest else min(wanted, validation_count(design.size, None))
            campaign.extend(design.points(self._inputs), max(0, validation))
            kept, wanted = design.size, max(0, wanted - validation)
            yield design
