"""Building a surrogate from a model: sample, fit, and go on until it is good enough."""

from dataclasses import replace

import numpy as np

from umfast_surrogate.common import Array
from umfast_surrogate.files.atomic import PathLike
from umfast_surrogate.fitting.fit import fit_runs, with_failures, with_warnings
from umfast_surrogate.fitting.result import Fit
from umfast_surrogate.fitting.suspects import suspect_warnings
from umfast_surrogate.runs.matching import find_points
from umfast_surrogate.surrogate import Surrogate

from .campaign import Campaign
from .job import Job
from .order import shown
from .resuming import journal_stem, journalled, take_over
from .sampler import Sampler
from .schedules import ByNodes, ByRuns


def _announce(campaign: Campaign, schedule: ByNodes | ByRuns) -> None:
    problem, size, source = campaign.problem, campaign.job.budget.size, campaign.sampler.source
    options, note = problem.options, campaign.sampler.reporter.note
    outputs, inputs = sum(problem.origin.output_sizes), len(problem.inputs)
    gradients = "with gradients" if campaign.job.gradients else "without gradients"
    note(f"Sampling '{source.name}' {gradients} {schedule.announcement()}.")
    parts = []
    if options.reduces_outputs(outputs):
        parts.append(f"the {outputs} outputs to principal components")
    if problem.drops_inputs(size):
        adjoints = ", with adjoint solves for a trend in all inputs" if problem.probe else ""
        parts.append(f"the {inputs} inputs to the leading {options.kept_inputs(inputs, size)} or fewer{adjoints}")
    if parts:
        note(f"Reducing {' and '.join(parts)}.")


def _meets_tolerance(fit: Fit, campaign: Campaign) -> bool | None:
    tolerance = fit.options.tolerance
    if tolerance is None or fit.record.tolerance_met is not None:
        return fit.record.tolerance_met
    campaign.sampler.reporter.note(f"{len(fit.runs)} runs: error {fit.error or 0:.2g}.")
    return fit.error is not None and fit.error < tolerance


def _failures(campaign: Campaign) -> list[dict]:
    """Of the runs that are fitted, and of adjoint solves. An earlier failure that was not tried again stays."""
    previous, ledger = campaign.job.previous, campaign.sampler.ledger
    earlier = previous.record.failures if previous else []
    if earlier:
        asked = ledger.values.points[ledger.values.asked]
        rows = find_points(np.array([failure["input"] for failure in earlier]), asked)
        earlier = [failure for failure, row in zip(earlier, rows) if row < 0]
    failures, runs = [*earlier, *ledger.failures()], campaign.runs
    listed = {tuple(failure["input"]) for failure in failures}
    lost = campaign.problem.inputs.whole(runs.points[~runs.valued]).tolist() if campaign.problem.options.failed else []
    return failures + [{"input": x, "reason": "a value that marks failure"} for x in lost if tuple(x) not in listed]


def _at(points: Array) -> str:
    return f"{len(points)} runs, as at {shown(points[0])}"


def build(sampler: Sampler, job: Job, output: PathLike | None, journal: PathLike | None = None) -> Surrogate:
    """With `output`, runs are journalled beside it, or in the folder `journal`, and the surrogate is saved there."""
    campaign = Campaign(sampler, job)
    schedule = ByRuns(campaign) if job.budget.total else ByNodes(campaign)
    _announce(campaign, schedule)
    growth = job.previous.record.growth if job.previous else []
    with journalled(sampler, journal_stem(output, journal)):
        if job.previous:
            take_over(sampler, job.previous.runs)
        for design in schedule:
            sampler.reporter.begin("Fitting")
            fit = fit_runs(campaign.problem, design, campaign.runs)
            growth = [*(step for step in growth if step[0] < design.size), *fit.record.growth]
            met = _meets_tolerance(fit, campaign)
            if met and not fit.predictor.constant:  # runs that are all alike may have missed a peak
                break
        record = replace(
            fit.record,
            growth=growth,
            tolerance_met=met,
            other_runs=campaign.other_runs,
            discretisation_variance=job.discretisation_variance,
        )
        fit = with_warnings(replace(fit, record=record), suspect_warnings(fit, _at))
        surrogate = Surrogate.of(with_failures(fit, _failures(campaign)))
        if output is not None:
            surrogate.save(output)
    return surrogate
