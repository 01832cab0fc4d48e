"""What the predictions for left-out runs say about a fit's error."""

from dataclasses import dataclass

import numpy as np

from ...common import Array

Z95 = 1.959964
_GAP = 2.0  # leaving out one of evenly spread runs opens a gap, in which errors are up to this much larger
_UNSURE_SHARE, _FEWEST_UNSURE, _HELD_WHERE_UNSURE = 0.1, 8, 0.9
_OTHER_UNITS, _MOST_UNITS = 100.0, 8
_UNSEEN_TAILS = 0.25  # the doubt in an error's logarithm that resampling cannot see


@dataclass(frozen=True)
class Assessment:
    """`error` is RMS error / standard deviation: of the worst output, or of a reduced field's worst units.

    `error_range` is where the true figure likely lies. For each output, `errors` is that ratio, and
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

    @property
    def worst_output(self) -> int:
        return int(np.nan_to_num(self.errors).argmax())

    @property
    def pooled_error(self) -> float | None:
        measured = self.errors > 0
        return self.error and _pooled_error(self.rms[measured], self.rms[measured] / self.errors[measured])

    @property
    def worst_error(self) -> float | None:
        return self.error and float(self.errors[self.worst_output])


def _mean(array: Array) -> Array:
    """Return each column's mean without its gaps, or NaN if it has under two numbers."""
    counts = (~np.isnan(array)).sum(axis=0)
    return np.nansum(array, axis=0) / np.where(counts > 1, counts, np.nan)


def _largest(array: Array) -> Array:
    return np.fmax.reduce(abs(array), axis=0, initial=0.0)


def _root_mean_square(array: Array) -> Array:
    size = np.maximum(_largest(array), 1e-300)
    return size * np.sqrt(_mean((array / size) ** 2))


def unit_sizes(spread: Array) -> Array:
    """Return each output's unit: 1 for a field's, and smaller for those across a wide gap in spread."""
    sizes = np.unique(spread[spread > 0])
    tops = np.append(sizes[:-1][sizes[1:] > _OTHER_UNITS * sizes[:-1]], sizes[-1:])
    if not 1 < len(tops) <= _MOST_UNITS:
        return np.ones(len(spread))
    return np.where(spread > 0, tops[np.searchsorted(tops, spread)] / tops[-1], 1.0)


def _pooled_error(rms: Array, spread: Array) -> float:
    """Return the error of all outputs of like size together, for the size that does worst."""
    units = unit_sizes(spread)
    groups = [own for unit in np.unique(units) if spread[own := units == unit].any()]
    return max((float(np.linalg.norm(rms[own]) / np.linalg.norm(spread[own])) for own in groups), default=0.0)


def _errors(rms: Array, spread: Array, values: Array, pooled: bool) -> tuple[float, Array]:
    """Return the error of the whole, and of each output. That is NaN for an output with too many gaps."""
    rounding, measured = 8 * np.finfo(float).eps * _largest(values), ~np.isnan(spread)
    rms = np.where(np.maximum(rms, spread) <= rounding, 0.0, rms)  # a constant, but for rounding
    errors = rms / np.where(spread > rounding, spread, np.maximum(rms, 1e-300))
    if not pooled or not (spread > rounding).any():
        return float(errors[measured].max(initial=0.0)), errors
    return _pooled_error(rms[measured], np.where(spread > rounding, spread, 0.0)[measured]), errors


def range_of(error: float, residuals: Array, errors: Array, pooled: bool, even: bool = False) -> tuple[float, float]:
    """Return the error's likely range, from the standard error of a mean of squares."""
    counted = residuals if pooled else residuals[:, [np.nan_to_num(errors).argmax()]]
    counted = np.nan_to_num(counted[~np.isnan(counted).all(axis=1)])
    squares = ((counted / max(abs(counted).max(), 1e-300)) ** 2).sum(axis=1)
    relative = squares.std() / max(squares.mean(), 1e-300) / np.sqrt(len(squares))
    factor = float(np.exp(1.645 * np.hypot(relative, _UNSEEN_TAILS)))
    return error / factor / (_GAP if even else 1), error * factor


def error_bar_scales(residuals: Array, variance: Array, bounded: Array | bool = False) -> tuple[Array, Array]:
    """Return the scale and floor of `Predictor` whose intervals hold 95 % of these residuals.

    They must also hold most of those with the widest intervals, or the misses at a jump would be the 5 % left over.
    """
    if len(residuals) < 2:
        return np.ones(residuals.shape[1]), np.zeros(residuals.shape[1])
    claims_exact, has_gaps = ~variance.all(axis=0), np.asarray(np.isnan(residuals).any(axis=0))
    ratios = abs(residuals) / np.sqrt(np.where(claims_exact, 1.0, variance))
    factor = np.quantile(np.nan_to_num(ratios), 0.95, axis=0, method="weibull") / Z95
    for k in np.flatnonzero(bounded | has_gaps):  # Runs on a bound are hit exactly, whatever the scale.
        counted = ratios[abs(residuals[:, k]) > 0, k]
        factor[k] = np.quantile(counted, 0.95, method="weibull") / Z95 if len(counted) else has_gaps[k]
    if (unsure := int(_UNSURE_SHARE * len(ratios))) >= _FEWEST_UNSURE:
        widest = np.argsort(np.where(np.isnan(ratios), -1.0, variance), axis=0)[-unsure:]
        of_unsure = np.nan_to_num(np.take_along_axis(ratios, widest, axis=0))
        factor = np.maximum(factor, np.quantile(of_unsure, _HELD_WHERE_UNSURE, axis=0) / Z95)
    floor = np.where(claims_exact, np.fmax(factor, _root_mean_square(residuals)), 0.0)
    return np.where(claims_exact, 1.0, factor), floor


def unmeasured(outputs: int) -> Assessment:
    unknown = np.full(outputs, np.nan)
    return Assessment(None, None, unknown, unknown, unknown, np.zeros(0, int), *np.zeros((2, 0, outputs)))


def assess(
    rows: Array, values: Array, weights: Array, predicted: Array, std: Array, *, pooled: bool, even: bool
) -> Assessment:
    """Measure the error on the runs `rows`. `even` says that they are nodes of a design."""
    if (np.isfinite(values).sum(axis=0) < 2).all():
        unknown = np.full(values.shape[1], np.nan)
        return Assessment(None, None, unknown, unknown, unknown, rows, predicted, std)
    shares = np.where(np.isfinite(values), weights[:, None], np.nan)
    shares, residuals = shares / _mean(shares), predicted - values
    weighted = np.sqrt(shares) * residuals
    centred = values - np.fmax.reduce(values, axis=0)
    spread = _root_mean_square(np.sqrt(shares) * (centred - _mean(shares * centred)))
    rms, bias = _root_mean_square(weighted), _mean(shares * residuals)
    error, errors = _errors(rms, spread, values, pooled)
    low, high = range_of(error, weighted, errors, pooled, even)
    if not pooled:  # By luck, no run may lie where a jump is misplaced. The error bars know of that all the same.
        high = max(high, _errors(_root_mean_square(std) / 2, spread, values, pooled)[0])
    return Assessment(error, (low, high), errors, rms, bias, rows, predicted, std)
