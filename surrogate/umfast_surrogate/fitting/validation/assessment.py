"""What the predictions for left-out runs say about a fit's error."""

from dataclasses import dataclass

import numpy as np

from ...common import Array

Z95 = 1.959964
_GAP = 2.0  # leaving out one of evenly spread runs opens a gap, in which errors are up to this much larger
_OTHER_UNITS, _MOST_UNITS = 100.0, 8
_UNSEEN_TAILS = 0.25  # the doubt in an error's logarithm that resampling cannot see


@dataclass(frozen=True)
class Assessment:
    """`error` is RMS error / standard deviation: of the worst output, or of a reduced field's worst units.

    `error_range` holds the true figure about nine times in ten. For each output, `errors` is that ratio, and
    `rms` and `bias` are in its own units. `predicted` and `std` are for the runs `rows` when they were left out.
    Without such runs, `error` is None.
    """

    error: float | None
    error_range: tuple[float, float] | None
    errors: Array
    rms: Array
    bias: Array
    rows: Array
    predicted: Array
    std: Array


def _root_mean_square(array: Array) -> Array:
    size = np.maximum(abs(array).max(axis=0), 1e-300)
    return size * np.sqrt(np.mean((array / size) ** 2, axis=0))


def unit_sizes(spread: Array) -> Array:
    """Return each output's unit: 1 for a field's, and smaller for those across a wide gap in spread."""
    sizes = np.unique(spread[spread > 0])
    tops = np.append(sizes[:-1][sizes[1:] > _OTHER_UNITS * sizes[:-1]], sizes[-1:])
    if not 1 < len(tops) <= _MOST_UNITS:
        return np.ones(len(spread))
    return np.where(spread > 0, tops[np.searchsorted(tops, spread)] / tops[-1], 1.0)


def _errors(rms: Array, spread: Array, values: Array, pooled: bool) -> tuple[float, Array]:
    """Return the error of the whole, and of each output."""
    rounding = 8 * np.finfo(float).eps * abs(values).max(axis=0)
    rms = np.where(np.maximum(rms, spread) > rounding, rms, 0.0)  # a constant, but for rounding
    errors = rms / np.where(spread > rounding, spread, np.maximum(rms, 1e-300))
    if not pooled or not spread.any():
        return float(errors.max()), errors
    units = unit_sizes(np.where(spread > rounding, spread, 0.0))
    groups = [units == unit for unit in np.unique(units)]
    return max(float(np.linalg.norm(rms[group]) / np.linalg.norm(spread[group])) for group in groups), errors


def range_of(error: float, residuals: Array, errors: Array, pooled: bool, even: bool = False) -> tuple[float, float]:
    """Return the error's likely range, from the standard error of a mean of squares."""
    counted = residuals if pooled else residuals[:, [errors.argmax()]]
    squares = ((counted / max(abs(counted).max(), 1e-300)) ** 2).sum(axis=1)
    relative = squares.std() / max(squares.mean(), 1e-300) / np.sqrt(len(squares))
    factor = float(np.exp(1.645 * np.hypot(relative, _UNSEEN_TAILS)))
    return error / factor / (_GAP if even else 1), error * factor


def error_bar_scales(residuals: Array, variance: Array, bounded: bool = False) -> tuple[Array, Array]:
    """Return the scale and floor of `Predictor` whose intervals hold 95 % of these residuals."""
    if len(residuals) < 2:
        return np.ones(residuals.shape[1]), np.zeros(residuals.shape[1])
    claims_exact = ~variance.all(axis=0)
    ratios = abs(residuals) / np.sqrt(np.where(claims_exact, 1.0, variance))
    factor = np.quantile(ratios, 0.95, axis=0, method="weibull") / Z95
    for k in np.flatnonzero(bounded & residuals.any(axis=0)):  # Runs on a bound are hit exactly, whatever the scale.
        factor[k] = np.quantile(ratios[residuals[:, k] != 0, k], 0.95, method="weibull") / Z95
    floor = np.where(claims_exact, np.maximum(factor, _root_mean_square(residuals)), 0.0)
    return np.where(claims_exact, 1.0, factor), floor


def assess(
    rows: Array, values: Array, weights: Array, predicted: Array, std: Array, *, pooled: bool, even: bool
) -> Assessment:
    """Measure the error on the runs `rows`. `even` says that they are nodes of a design."""
    if len(rows) < 2:
        unknown = np.full(values.shape[1], np.nan)
        return Assessment(None, None, unknown, unknown, unknown, rows, predicted, std)
    shares = (weights / weights.mean())[:, None]
    residuals = predicted - values
    weighted = np.sqrt(shares) * residuals
    centred = values - values[0]
    spread = _root_mean_square(np.sqrt(shares) * (centred - (shares * centred).mean(axis=0)))
    rms, bias = _root_mean_square(weighted), (shares * residuals).mean(axis=0)
    error, errors = _errors(rms, spread, values, pooled)
    return Assessment(error, range_of(error, weighted, errors, pooled, even), errors, rms, bias, rows, predicted, std)
