"""Results that may not be results: a number that a solver returns when it fails."""

from collections.abc import Callable, Sequence

import numpy as np

from ...common import Array, listed
from ...inputs.joint import Inputs
from ...inputs.points import counted_runs
from ...runs import IMPOSSIBLE, Runs
from ..result import Fit

_NOTICEABLE = 0.01  # Below this error, nothing is suspected.
_MOST_SHARE = 0.2  # A value that more of a design's runs share is taken for a plateau.
_MOST_SHARE_EXPLORED = 0.5  # A search is drawn to odd values, so more of its runs may have one.
_STRIKING, _ALONE = 5.0, 0.6  # A mark is missed by this multiple of the usual, and has this share of the squared error.
_CLEAR_GAP = 0.25  # The runs around a mark stay this share of the typical distance away from its value.
_MOST_MARKS, _MOST_COMPARED, _MOST_OUTPUTS = 64, 32, 16  # These bound the work.


def _possible_marks(values: Array, most_share: float) -> Array:
    """Return the values that several runs share, or that are round where most are not."""
    distinct, counts = np.unique(values, return_counts=True)
    whole = distinct == np.round(distinct)
    odd = (counts > 1) | (whole & (whole.mean() < 0.5))
    return distinct[odd & (counts <= most_share * len(values))][:_MOST_MARKS]


def _suspects(values: Array, misses: Array) -> Array:
    """Return rows with a possible mark that the runs around them do not foretell."""
    found = np.zeros(len(values), bool)
    for mark in _possible_marks(values, _MOST_SHARE):
        own = values == mark
        striking = np.median(abs(misses[own])) > _STRIKING * np.median(abs(misses[~own]))
        one_sided = abs(np.sign(misses[own]).mean()) > 0.8
        if striking and one_sided and (misses[own] ** 2).sum() > _ALONE / 2 * (misses**2).sum():
            found |= own
    return np.flatnonzero(found)


def _warning(name: str, marks: Array, where: str) -> str:
    options = " ".join(f"--failed {repr(mark).removesuffix('.0')}" for mark in marks[:4].tolist())
    return (
        f"Suspect results: '{name}' is {listed(f'{mark:g}' for mark in marks)} in {where}, unlike the runs around. "
        f"If the model returns that when it fails, fit again with {options}."
    )


def suspect_warnings(fit: Fit, where: Callable[[Array], str]) -> list[str]:
    """Warn of values that look like marks of failure. `where` names the runs at some points for the user."""
    if fit.error is None or fit.error < _NOTICEABLE or fit.is_large:
        return []
    k = fit.assessment.worst_output
    known = np.isfinite(fit.measured.values[:, k])
    values = fit.measured.values[known, k]
    if not len(rows := _suspects(values, fit.assessment.predicted[known, k] - values)):
        return []
    marks = np.unique(values[rows])
    return [_warning(fit.output_names[k], marks, where(fit.runs.points[np.isin(fit.runs.values[:, k], marks)]))]


def _foretold(t: Array, values: Array, known: Array, rows: Array) -> Array:
    """Predict the `rows` twice, (2, rows): by a plane through the nearest other `known` runs, and as the nearest."""
    predicted = []
    for row in rows:
        others = known[known != row]
        near = others[np.argsort(((t[others] - t[row]) ** 2).sum(axis=1))[: 2 * t.shape[1] + 4]]
        centre, level = t[near].mean(axis=0), values[near].mean()
        slope = np.linalg.lstsq(t[near] - centre, values[near] - level, rcond=1e-3)[0]
        predicted.append([level + (t[row] - centre) @ slope, values[near[0]]])
    return np.transpose(predicted)


def _is_mark(t: Array, values: Array, mark: float) -> bool:
    """Say whether the other runs foretell something else. They lead up to a plateau, and stop short of a mark."""
    own, known = np.flatnonzero(values == mark)[:_MOST_COMPARED], np.flatnonzero(values != mark)
    if mark % 1 and not (t[own] != t[own[0]]).all(axis=1).any():  # The output may ignore the inputs that differ.
        return False
    compared, gaps = known[:: -(-len(known) // _MOST_COMPARED)], values[known] - mark
    usual = np.median(abs(_foretold(t, values, known, compared)[0] - values[compared]))
    misses = _foretold(t, values, known, own) - mark
    least_miss = np.min(misses * np.sign(misses[1]))
    return bool(least_miss > max(_STRIKING * usual, _CLEAR_GAP * np.median(abs(gaps))))


def suspects_among(inputs: Inputs, runs: Runs, names: Sequence[str]) -> list[str]:
    """Warn as `suspect_warnings` does, for the runs of a search, which has no fit over all the inputs."""
    runs = runs[runs.valued & (runs.values > IMPOSSIBLE).all(axis=1)]
    t = inputs.to_standard(runs.points)
    for name, values in zip(names[:_MOST_OUTPUTS], runs.values.T):
        if len(np.unique(values)) <= len(inputs) + 3:  # So few others could foretell nothing.
            continue
        if marks := [mark for mark in _possible_marks(values, _MOST_SHARE_EXPLORED) if _is_mark(t, values, mark)]:
            return [_warning(name, np.array(marks), counted_runs(inputs, runs.points[np.isin(values, marks)]))]
    return []
