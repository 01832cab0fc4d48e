"""Making a stored run again, to see whether the model is still the same."""

from collections.abc import Callable

import numpy as np
from scipy.special import stdtrit

from umfast_surrogate.common import Array

_ROUNDING = 1e-9  # A solver's threads may add in another order, which changes a result by less than this share.
_FALSE_ALARM = 1e-4  # A noisy model that has not changed is taken for another with this probability, at each run.
_AGREEMENT = 1.5  # A t statistic under this multiple of the number of runs shows no change.


def telling_rows(values: Array) -> Array:
    """Return the rows of `values` that would best show a changed model, the best first.

    A 0 survives most changes, so those with the fewest come first. Among them, those of middling size do, since a huge
    number may stand for failure.
    """
    sizes, rows = np.unique(np.nanmax(abs(values), axis=1), return_index=True)
    zeros = (np.nan_to_num(values[rows]) == 0).sum(axis=1)
    from_the_middle = abs(np.arange(len(sizes)) - len(sizes) / 2 - 0.1)
    return rows[np.lexsort((from_the_middle, zeros))]


def _t_statistics(repeats: Array, stored: Array, slack: Array) -> Array:
    """Return how far each stored output lies from its repeats, in units of what their scatter explains."""
    gaps = np.maximum(abs(repeats.mean(axis=0) - stored) - slack, 0.0)
    scatter = (repeats - repeats[0]).std(axis=0, ddof=1)
    if scatter.any():  # A noisy model's counts and flags often repeat by chance.
        are_whole = (repeats % 1 == 0).all(axis=0) & (stored % 1 == 0)
        scatter = np.where(are_whole, np.maximum(scatter, 0.5), scatter)
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(gaps > 0, gaps / (scatter * np.sqrt(1 + 1 / len(repeats))), 0.0)


def reproduces(run: Callable[[], Array], stored: Array, slack: Array | float = 0.0) -> bool | None:
    """Say whether `run` gives what is stored, to within `slack` and its own noise. Return None if it fails.

    One run that agrees is enough. After a mismatch, runs are added until Student's test decides for every output.
    That takes two for a model without noise. The two limits of the test cross by about the eighth run.
    """
    allowed = slack + _ROUNDING * abs(stored)
    repeats = run()[None]
    compared = np.isfinite(stored) & np.isfinite(repeats[0])
    if compared.any() and (abs(repeats[0] - stored) <= allowed)[compared].all():
        return True
    while compared.any():
        repeats = np.vstack([repeats, run()])
        compared &= np.isfinite(repeats[-1])
        if not compared.any():
            break
        largest = _t_statistics(repeats[:, compared], stored[compared], allowed[compared]).max()
        if largest > stdtrit(len(repeats) - 1, 1 - _FALSE_ALARM / (2 * compared.sum())):
            return False
        if largest < _AGREEMENT * len(repeats):
            return True
    return None
