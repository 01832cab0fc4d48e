"""What a fit records of runs that failed."""

from ..fitting.result import Fit, with_failures
from ..fitting.shared_values import MARKED
from .base import FailedRun


def _without_a_value(fit: Fit) -> list[FailedRun]:
    """Return the input, and the config where it is a coarse level's, of every run that has no value."""
    found: list[FailedRun] = [{"input": x} for x in fit.inputs.whole(fit.runs.points[~fit.runs.answered]).tolist()]
    for level in fit.levels if fit.options.failed else ():
        lost = fit.inputs.whole(level.runs.points[~level.runs.answered])
        found += [{"input": x, "level": level.config} for x in lost.tolist()]
    return found


def _key(failure: FailedRun) -> tuple[object, ...]:
    return repr(failure.get("level")), *failure["input"]


def with_all_failures(fit: Fit, failures: list[FailedRun], previous: Fit | None) -> Fit:
    """Record this job's `failures`, those of the `previous` fit that were not tried again, and marked results."""
    reasons = {_key(failure): failure["reason"] for failure in (previous.record.failures if previous else [])}
    listed = set(map(_key, [*failures, *fit.record.failures]))
    others = [
        {**lost, "reason": reasons.get(_key(lost), MARKED)}
        for lost in _without_a_value(fit)
        if _key(lost) not in listed and (fit.options.failed or _key(lost) in reasons)
    ]
    return with_failures(fit, failures + others)
