"""Building a surrogate from a model: sample, fit, and go on until it is good enough."""

from dataclasses import replace

from umfast_surrogate.files.atomic import PathLike
from umfast_surrogate.fitting.fit import fit_runs
from umfast_surrogate.fitting.result import Fit
from umfast_surrogate.surrogate import Surrogate

from .campaign import Campaign
from .failures import with_mishaps
from .job import Job
from .resuming import journal_stem, journalled, take_over
from .sampler import Sampler
from .schedules import ByNodes, ByRuns


def _what_is_kept(campaign: Campaign) -> str:
    problem, options = campaign.problem, campaign.problem.options
    if campaign.job.gradients and problem.can_project():
        return "the directions that the gradients find"
    kept = options.kept_inputs(len(problem.inputs), campaign.job.budget.size)
    adjoints = ", with adjoint solves for a trend in all inputs" if problem.probe else ""
    return (f"the first {kept}" if options.leading else f"{kept} or fewer") + adjoints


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
        parts.append(f"the {inputs} inputs to {_what_is_kept(campaign)}")
    if parts:
        note(f"Reducing {' and '.join(parts)}.")


def _meets_tolerance(fit: Fit, campaign: Campaign) -> bool | None:
    tolerance = fit.options.tolerance
    if tolerance is None or fit.record.tolerance_met is not None:
        return fit.record.tolerance_met
    campaign.sampler.reporter.note(f"{len(fit.runs)} runs: error {fit.error or 0:.2g}.")
    return fit.error is not None and fit.error < tolerance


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
        surrogate = Surrogate.of(with_mishaps(replace(fit, record=record), sampler.ledger, job.previous))
        if output is not None:
            surrogate.save(output)
    return surrogate
