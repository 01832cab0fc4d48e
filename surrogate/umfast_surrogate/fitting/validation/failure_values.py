"""Results that may not be results: a number that a solver returns when it fails."""

from collections.abc import Callable

import numpy as np

from ...common import Array, listed
from ..result import Fit

_NOTICEABLE = 0.01  # the error below which nothing is suspected
_MOST_SHARE = 0.2
_STRIKING, _ALONE = 5.0, 0.6  # times the usual miss; and the share of the squared error


def _suspects(values: Array, misses: Array) -> Array:
    """Return rows that share a value, or have a round one, which the runs around them do not foretell."""
    distinct, counts = np.unique(values, return_counts=True)
    whole = distinct == np.round(distinct)
    marks = distinct[((counts > 1) | (whole & (whole.mean() < 0.5))) & (counts <= _MOST_SHARE * len(values))]
    found = np.zeros(len(values), bool)
    for mark in marks[:64]:
        own = values == mark
        striking = np.median(abs(misses[own])) > _STRIKING * np.median(abs(misses[~own]))
        one_sided = abs(np.sign(misses[own]).mean()) > 0.8
        if striking and one_sided and (misses[own] ** 2).sum() > _ALONE / 2 * (misses**2).sum():
            found |= own
    return np.flatnonzero(found)


def suspect_warnings(fit: Fit, where: Callable[[Array], str]) -> list[str]:
    """Warn of values that look like marks of failure. `where` names the runs at some points for the user."""
    if fit.error is None or fit.error < _NOTICEABLE or fit.reduction:
        return []
    k, measured = int(fit.assessment.errors.argmax()), fit.measured
    values = measured.values[:, k]
    if not len(rows := _suspects(values, fit.assessment.predicted[:, k] - values)):
        return []
    marks = np.unique(values[rows])
    options = " ".join(f"--failed {repr(mark).removesuffix('.0')}" for mark in marks[:4].tolist())
    return [
        f"Suspect results: '{fit.output_names[k]}' is {listed(f'{mark:g}' for mark in marks)} in "
        f"{where(fit.runs.points[np.isin(fit.runs.values[:, k], marks)])}, unlike the runs around. "
        f"If the model returns that when it fails, fit again with {options}."
    ]
