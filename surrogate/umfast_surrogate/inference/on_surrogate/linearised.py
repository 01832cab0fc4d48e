"""What linearised posteriors show: how much a surrogate's error widens them, and whether it is allowed for enough."""

import numpy as np

from ...common import Array
from .errors import FOLDS, best_shrinkage, correlation_of, left_out_errors
from .likelihood import WithError

_DRAWS, _STEP = 16, 1e-4  # The model is linearised at so many draws, by steps of this size in standard coordinates.


def _slopes(part: WithError, t: Array) -> Array:
    """Return the residuals' derivatives at the first draws, (draws, inputs, residuals)."""
    t, size = t[:_DRAWS], t.shape[1]
    steps = -_STEP * np.where(t < 0, -1.0, 1.0)[:, :, None] * np.eye(size)  # They lead away from any bound.
    changes = part.mean((t[:, None] + steps).reshape(-1, size)).reshape(len(t), size, -1) - part.mean(t)[:, None]
    return part.data.changes(changes / _STEP)


def _covariances(part: WithError, slopes: Array, variances: Array | float) -> Array:
    """Return each linearisation's posterior covariance. A uniform prior on [-1, 1] has the variance 1/3."""
    prior = np.diag(np.where(part.target.inputs.bounded, 3.0, 1.0))
    return np.linalg.pinv(slopes / variances @ slopes.swapaxes(1, 2) + prior, hermitian=True)


def widening(part: WithError, t: Array) -> float:
    """Return the largest ratio of an input's standard deviation with the surrogate's error to that without."""
    slopes, (noise, scale) = _slopes(part, t) @ part.pattern[1], part.likeliest_variances(t)
    wide, narrow = (
        np.diagonal(_covariances(part, slopes, variances), 0, 1, 2)
        for variances in (part.temperature * (noise + scale * part.pattern[0]), noise)
    )
    return float(np.median(np.sqrt(wide / narrow), axis=0).max())


def honest_temperature(part: WithError, t: Array) -> float:
    """Return the factor by which the posterior's variance must grow to cover what real errors would do to it.

    Errors that look like a change of the inputs move a posterior without showing in the residuals, and an estimated
    correlation misses some of them. So each left-out run's error is tried under the correlation of the other folds.
    Small residuals do not prove a small error either, so it is tried at no less than its stated size.
    """
    errors = left_out_errors(part.fit, np.unique(part.data.outputs))
    if len(errors) < FOLDS:
        return 1.0
    slopes, (noise, scale), shrinkage, excess = (
        _slopes(part, t),
        part.likeliest_variances(t),
        best_shrinkage(errors),
        [],
    )
    real_scale = max(scale, np.exp(2 * np.median(part.log_scale(t))))
    for fold in np.array_split(np.arange(len(errors)), FOLDS):
        variances, axes = part.pattern_of(correlation_of(np.delete(errors, fold, axis=0), shrinkage))
        covariances = _covariances(part, slopes @ axes, noise + scale * variances)
        gains = covariances @ (slopes @ axes / (noise + scale * variances))
        shifts = gains @ (part.in_noise_units(errors[fold]) @ axes).T
        surplus = real_scale * np.mean(shifts**2, axis=2) - scale * gains**2 @ variances
        excess.append(surplus / np.diagonal(covariances, 0, 1, 2))
    return max(1 + float(np.mean(excess, axis=(0, 1)).max()), 1.0)
