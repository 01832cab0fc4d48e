"""What a fit records of runs that failed, or that look as if they had."""

import numpy as np

from umfast_surrogate.common import Array
from umfast_surrogate.fitting.fit import with_failures, with_warnings
from umfast_surrogate.fitting.result import Fit
from umfast_surrogate.fitting.validation.failure_values import suspect_warnings
from umfast_surrogate.runs.matching import find_points

from .ledger import Ledger
from .order import shown


def _not_tried_again(previous: Fit | None, ledger: Ledger) -> list[dict]:
    if previous is None or not (earlier := previous.record.failures):
        return []
    asked = ledger.values.points[ledger.values.asked]
    rows = find_points(np.array([failure["input"] for failure in earlier]), asked)
    return [failure for failure, row in zip(earlier, rows) if row < 0]


def _marked(fit: Fit, known: list[dict]) -> list[dict]:
    listed = {tuple(failure["input"]) for failure in known}
    lost = fit.inputs.whole(fit.runs.points[~fit.runs.valued]).tolist() if fit.options.failed else []
    return [{"input": x, "reason": "a value that marks failure"} for x in lost if tuple(x) not in listed]


def _at(points: Array) -> str:
    return f"{len(points)} runs, as at {shown(points[0])}"


def with_mishaps(fit: Fit, ledger: Ledger, previous: Fit | None) -> Fit:
    """Failures of the runs that are fitted and of adjoint solves, and a warning of suspect results."""
    failures = [*_not_tried_again(previous, ledger), *ledger.failures()]
    return with_failures(with_warnings(fit, suspect_warnings(fit, _at)), failures + _marked(fit, failures))
