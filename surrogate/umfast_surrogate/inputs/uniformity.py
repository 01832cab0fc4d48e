"""Whether a table's rows fill the box that was guessed from their ranges.

Grids and designs that crowd the edges do fill it. Rows contradict it if they lean to one side, crowd the middle, leave
a wide gap, or depend on each other. The first two and the last are Neyman's smooth tests, on Legendre polynomials.
"""

import numpy as np
from numpy.polynomial.legendre import legvander
from scipy.special import chdtri

from ..common import Array
from .joint import Inputs
from .samples import BY_CHANCE, critical_score

_LEAST_EFFECT = 0.1  # A smaller moment or correlation changes an answer less than the rows' own scatter would.
_LEAST_GAP = 0.2  # A narrower gap leaves the answers much as they are.
_MOST_PAIRED = 100  # Dependence is sought among so many inputs.


def _has_a_gap(t: Array) -> bool:
    """Repeated values count once, since a grid has gaps between its levels."""
    for column in t.T:
        values = np.unique(column)
        gap = np.diff(values).max() / 2
        if gap > _LEAST_GAP and t.shape[1] * len(values) * (1 - gap) ** (len(values) - 2) < BY_CHANCE / 4:
            return True
    return False


def _has_unequal_counts(column: Array, values: int) -> bool:
    counts = np.unique(column, return_counts=True)[1]
    statistic = (counts**2).sum() * values / len(column) - len(column)
    return bool(statistic > max(chdtri(values - 1, BY_CHANCE / 4), _LEAST_EFFECT**2 * len(column)))


def contradict_their_box(inputs: Inputs, rows: Array) -> bool:
    """Say whether these rows cannot be an even sample of the inputs, all of which were inferred from them."""
    t, (count, size) = inputs.to_standard(rows), rows.shape
    moments = legvander(t, 2)[:, :, 1:] * np.sqrt([3, 5])
    leaning, crowding = moments[:, ~inputs.discrete].mean(axis=0).T
    paired = moments[:, :_MOST_PAIRED].reshape(count, -1)
    with np.errstate(invalid="ignore", divide="ignore"):
        correlations = np.nan_to_num(np.corrcoef(paired, rowvar=False)) * np.outer(*[np.ptp(paired, axis=0) > 1e-9] * 2)
    owner = np.arange(paired.shape[1]) // 2
    between = correlations[owner[:, None] < owner]
    effects = np.concatenate([abs(leaning), -crowding, abs(between)])
    limit = critical_score(2 * len(effects) + 2) / np.sqrt(count)
    all_crowd = len(crowding) and -crowding.mean() > max(limit / np.sqrt(len(crowding)), _LEAST_EFFECT)
    return bool(
        (effects > max(limit, _LEAST_EFFECT)).any()
        or all_crowd
        or _has_a_gap(t[:, ~inputs.discrete])
        or any(_has_unequal_counts(rows[:, j], len(law.values)) for j, law in inputs.discrete_inputs.items())
        or (count > 2 * size and np.linalg.matrix_rank(t - t.mean(axis=0), rtol=1e-3) < size)
    )
