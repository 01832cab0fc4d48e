"""Noticing that an output's runs keep to a bound that its surrogate crosses."""

import numpy as np

from ...common import Array, listed
from ..result import Fit

_NEAR = 0.01  # A run is at a bound if it is within this share of the runs' range.
_PILED_UP = 0.1  # A bound is likely if this share of the runs is at it.
_SMALLEST_PILE = 3  # Of very few runs, the lowest alone would make up that share.
_CROSSED, _OFTEN = 0.01, 0.02  # It matters if predictions pass it by this many standard deviations, this often.


def _likely_bounds(values: Array) -> tuple[float, float]:
    """Return the ends where the runs pile up: on one value, or just above 0, or just under 1."""
    low, high, near = values.min(), values.max(), _NEAR * np.ptp(values)

    def is_a_pile(there: Array) -> bool:
        return bool(there.mean() > _PILED_UP and there.sum() >= _SMALLEST_PILE)

    def bound(end: float, usual: float, others: float) -> float:
        if is_a_pile(values == end):
            return end
        return usual if is_a_pile(abs(values - usual) <= near) and (usual - end) * others >= 0 else others

    lower, upper = bound(low, 0.0, -np.inf), bound(high, 1.0, np.inf)
    is_a_share = low >= 0 and high <= 1 and upper == 1 and lower == -np.inf
    return 0.0 if is_a_share else lower, upper


@np.errstate(invalid="ignore")
def bound_hints(fit: Fit) -> list[str]:
    """Suggest `between` for the outputs whose left-out predictions cross a likely bound."""
    declared = np.isfinite(fit.options.transform_options(fit.inputs).bounds(fit.output_names)).any(axis=0)
    if fit.error is None or fit.is_large or fit.directions is not None:
        return []
    hints = {}
    for k in np.flatnonzero(~declared & (fit.assessment.errors > 0)):
        values, predicted = fit.runs.values[np.isfinite(fit.runs.values[:, k]), k], fit.assessment.predicted[:, k]
        low, high = _likely_bounds(values)
        if np.mean(abs(predicted - np.clip(predicted, low, high)) > _CROSSED * values.std()) > _OFTEN:
            hints[fit.output_names[k]] = f"between({low:.10g},{high:.10g})"
    if not hints:
        return []
    transform = listed((hint if declared.size == 1 else f"{name}={hint}" for name, hint in hints.items()), 4)
    return [
        f"The runs of {listed(map(repr, hints))} pile up at a bound that the surrogate crosses. If the output cannot "
        f"cross it, fit with --transform '{transform}'."
    ]
