"""Values that many runs share: floors and ceilings, values that an output jumps away from, and marks of failure."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..common import Array, listed
from ..runs import IMPOSSIBLE, Runs

MARKED = "a value that marks failure"  # This is the reason that is given for such a run.
_FEWEST = 3  # So many runs must share a value,
_STANDS_OUT = 3.0  # and this multiple of those that share any other, as rounded results and grids share many.
_NEARLY, _NEAR_SHARE = 1e-3, 0.1  # Runs within this share of the range are at one value, if they are this share of all,
_RELATIVE_WIDTH, _ISOLATION = 0.01, 0.75  # agree to this share of it, and are this share of those ten times as near.
_GAP = 6.0  # An output may jump from a value that lies this many of the nearest values' spacings away from them.
_NEIGHBOURS = 8
_CROWDED = 0.02  # A share saturates within this of its ends.
_FAR = 1e3  # No true result is round and this multiple of the others' largest size.
_AT_EACH_END = 100  # Marks are sought among so many of the least and of the largest values.
_NINES = re.compile(r"-?9{3,}(\.9+|\.25)?|-99(\.9+)?")  # Solvers and data formats write these for "no value".
_LARGEST_FLOATS = float(np.finfo(np.float32).max), float(np.finfo(float).max)


@dataclass(frozen=True)
class Plateau:
    """The `rows` share a `value`. `side` is -1 if no run lies below it, 1 if none lies above, and else 0."""

    value: float
    rows: Array
    side: int
    may_jump: bool


def _is_apart(value: float, others: Array) -> bool:
    """Say whether the other values stop short of this one. An output that merely rests on it leads up to it."""
    distances = np.unique(abs(others - value))[: _NEIGHBOURS + 1]
    return bool(len(distances) < 2 or distances[0] > _GAP * np.diff(distances).mean())


def _pile_at(end: float, values: Array) -> Array:
    """Return the runs at an end of the range, with those that a solver's tolerance has left just beside it."""
    usual_range = np.quantile(abs(values - end), 0.9) + 1e-300  # A long tail is no part of it.
    distances = abs(values - end) / usual_range
    near = distances <= _NEARLY
    agree = np.ptp(values[near]) <= _RELATIVE_WIDTH * abs(end) or values[near].min() <= 0 <= values[near].max()
    is_pile = near.mean() >= _NEAR_SHARE and near.sum() >= _ISOLATION * (distances <= 10 * _NEARLY).sum()
    return near if agree and is_pile else values == end


def plateaus(values: Array, labels: Array, fewest: int = _FEWEST) -> list[Plateau]:
    """Return the values that stand out among one output's, the commonest first. Copies of a run share a label."""
    known = np.flatnonzero(np.isfinite(values))
    finite = values[known]
    if not len(finite) or not np.ptp(finite):
        return []
    distinct, counts = np.unique(finite[np.unique(labels[known], return_index=True)[1]], return_counts=True)
    commonest = distinct[counts.argmax()]
    piles = {-1: _pile_at(finite.min(), finite), 1: _pile_at(finite.max(), finite)}
    ends = {-1: finite.min(), 1: finite.max(), 0: commonest}
    if not any(pile[finite == commonest].any() for pile in piles.values()):
        piles[0] = finite == commonest
    usual = counts[~np.isin(distinct, finite[np.any(list(piles.values()), axis=0)])].max(initial=0)
    found = []
    for side, pile in piles.items():
        may_jump = side == 0 or _is_apart(ends[side], finite[~pile])
        needed = _STANDS_OUT * usual if usual > 1 else 2 if side and may_jump and not ends[side] % 1 else fewest
        if len(np.unique(labels[known[pile]])) >= needed:
            found.append(Plateau(float(ends[side]), known[pile], side, may_jump))
    return sorted(found, key=lambda plateau: -len(plateau.rows))


def is_a_share(values: Array) -> bool:
    """Say whether the values crowd towards both 0 and 1, and pass neither."""
    finite = values[np.isfinite(values)]
    crowds = min((finite < _CROWDED).sum(), (finite > 1 - _CROWDED).sum())
    return bool(crowds >= max(_FEWEST, _NEAR_SHARE / 2 * len(finite)) and finite.min() >= 0 and finite.max() <= 1)


def _is_round(value: float) -> bool:
    return float(f"{value:.2g}") == value or any(np.isclose(abs(value), _LARGEST_FLOATS, rtol=1e-5))


def _sentinels(values: Array) -> list[float]:
    """Return the ends of one output's range that no computation gives: round numbers far out, and strings of nines."""
    distinct = np.unique(values[np.isfinite(values)])
    distinct = np.union1d(distinct[:_AT_EACH_END], distinct[-_AT_EACH_END:])
    odd = np.array([_is_round(value) or bool(_NINES.fullmatch(f"{value:.15g}")) for value in distinct], bool)
    ordinary = distinct[~odd]
    if len(ordinary) <= odd.sum():  # Then such numbers are the rule.
        return []
    outside = distinct[odd & ((distinct < ordinary.min()) | (distinct > ordinary.max()))]
    is_far = abs(outside) > _FAR * abs(ordinary).max()
    are_nines = [bool(_NINES.fullmatch(f"{value:.15g}")) and _is_apart(value, ordinary) for value in outside]
    return outside[is_far | np.array(are_nines, bool)].tolist()


def _in_every_output(values: Array) -> list[float]:
    """Return the values that whole runs consist of, and that no output leads up to. Zeros are a likely true result."""
    is_uniform = (values == values[:, :1]).all(axis=1)
    others = values[~is_uniform]
    if not len(others) or any(len(np.unique(column)) <= _NEIGHBOURS for column in others.T):
        return []
    shared, counts = np.unique(values[is_uniform, 0], return_counts=True)

    def is_a_mark(value: float) -> bool:
        is_outside = (value < np.nanmin(others, axis=0)) | (value > np.nanmax(others, axis=0))
        return bool(value and is_outside.any() and all(_is_apart(value, column) for column in others.T[is_outside]))

    return [value for value in shared[counts > 1].tolist() if is_a_mark(value)]


def plain_marks(runs: Runs, declared: Sequence[float]) -> list[float]:
    """Return the results that are plainly a solver's mark of failure. There are none if NaN is `declared` as one."""
    if not runs.has_values or np.isnan(declared).any():
        return []
    values = runs.values[runs.answered]
    ends = np.abs([np.nanmin(values, axis=0, initial=np.inf), np.nanmax(values, axis=0, initial=-np.inf)]).max(axis=0)
    by_output = (mark for column in values.T[ends >= 99] for mark in _sentinels(column))
    return sorted({*by_output, *_in_every_output(values)})


def without_plain_marks(runs: Runs, declared: Sequence[float]) -> Runs:
    return runs.unmarked(plain_marks(runs, declared))


def marks_warning(marks: Sequence[float]) -> str:
    return (
        f"Runs that gave {listed(f'{mark:g}' for mark in marks)} count as failed, since that is plainly a solver's "
        "mark of failure. If those are true results, give --failed nan, which takes every number as it is."
    ) + (" If the output is a log-density, use umfast infer." if min(marks) <= IMPOSSIBLE else "")
