"""Noticing that much of an output's variance lies beyond the runs, where no left-out run can measure the error."""

import numpy as np
from scipy.special import ndtr

from ...common import Array
from ..result import Fit

_EXACT = 1e-9  # A fit with a smaller error has found the formula, which holds in the tails too.
_MOST_INPUTS, _MOST_OUTPUTS, _MOST_RUNS = 32, 16, 2000  # With more, the check would be slow, and is seldom needed.
_STEPS = np.linspace(0, 3, 9)  # The tail is cut into slices at these normal scores beyond the last run.
_BACKGROUNDS = 8  # In each slice, the other inputs take the values of this many runs.
_SOME, _HEAVY, _MOST_OF_IT = 0.02, 0.1, 0.5  # These are shares of the variance that lie beyond the runs.
_UNSEEN = 2.0  # Unless it is most, the likely error out there must be this multiple of the measured one.
# Along a short tail a surrogate knows its own doubt, which matters above this error. Along a long one it does not.
_MATTERS = 0.03


def _tail(t: Array, j: int, side: float) -> tuple[Array, Array]:
    """Return standard points beyond the runs along one input, and their probabilities."""
    edges = (side * t[:, j]).max() + _STEPS
    points = np.repeat(t[None, :_BACKGROUNDS], len(edges) - 1, axis=0)
    points[:, :, j] = side * (edges[1:, None] + edges[:-1, None]) / 2
    return points.reshape(-1, t.shape[1]), np.repeat(-np.diff(ndtr(-edges)) / points.shape[1], points.shape[1])


@np.errstate(all="ignore")
def tail_warnings(fit: Fit) -> list[str]:
    """Warn of the output whose error is likeliest to hide in a tail."""
    inputs, errors, runs = fit.inputs, fit.assessment.errors, fit.runs[fit.runs.valued]
    small = len(inputs) <= _MOST_INPUTS and len(errors) <= _MOST_OUTPUTS and 0 < len(runs) <= _MOST_RUNS
    if not (fit.error and fit.error > _EXACT and small) or inputs.bounded.all():
        return []
    t, centre = inputs.to_standard(runs.points), np.median(runs.values, axis=0)
    tails = [(j, side) for j in np.flatnonzero(~inputs.bounded).tolist() for side in (-1.0, 1.0)]
    points, weights = map(np.array, zip(*(_tail(t, *tail) for tail in tails)))
    x = inputs.from_standard(points.reshape(-1, len(inputs)))

    def in_each_tail(squares: Array) -> Array:
        return np.nan_to_num(np.einsum("tp,tpk->tk", weights, squares.reshape(*weights.shape, -1)))

    beyond, within = in_each_tail((fit.predictor.mean(x) - centre) ** 2), (fit.assessment.rms / errors) ** 2
    shares, unseen = beyond.sum(axis=0) / (within + beyond.sum(axis=0)), np.zeros(len(errors))
    if (shares > _HEAVY).any():  # Variances are costly, and matter only then.
        unseen = np.sqrt(in_each_tail(fit.predictor.std(x) ** 2).sum(axis=0) / within)
    long = np.array([inputs.marginals[j].long_tailed for j, _ in tails])[beyond.argmax(axis=0)]
    hidden = (shares > _MOST_OF_IT) | ((shares > _HEAVY) & (unseen > _UNSEEN * errors))
    squares = (runs.values - centre) ** 2  # Where one run has most of the variance, no error can be measured.
    shares = np.maximum(shares, np.where(long & (errors > _MATTERS), squares.max(axis=0) / squares.sum(axis=0), 0))
    could_hide = shares > np.maximum(_SOME, np.minimum((_UNSEEN * errors) ** 2, _HEAVY))
    heavy = (errors > _EXACT) & np.where(long, hidden | could_hide, hidden & (unseen > _MATTERS))
    if not heavy.any():
        return []
    k = int(np.where(heavy, shares, 0).argmax())
    j, side = tails[beyond[:, k].argmax()]
    last = runs.points[(side * t[:, j]).argmax(), j]
    advice = (
        "Declare the input's bounds with --inputs" if fit.origin.from_table else "Bound that input, or use more runs"
    )
    return [
        f"Output '{fit.output_names[k]}' has a heavy tail: about {shares[k]:.0%} of its variance lies at or beyond "
        f"the last run, where input '{inputs.names[j]}' is {last:.3g}. The measured error does not hold there, so "
        f"trust the quantiles and not the variance or the Sobol' indices. {advice}."
    ]
