"""How one output's noise varies, from the residuals of left-out runs, by penalised gamma regression."""

from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag

from ...common import Array
from ...emulators.noisy import NoiseModel

_KNOTS, _RUNS_A_KNOT = (3, 9), 100
_MOST_INPUTS = 5  # Only the inputs along which the residuals' size changes most are tried.
_PENALTIES = 0.1, 1.0, 10.0, 100.0  # Each multiplies the squared second differences of the heights.
_SLOPE_PENALTY = 0.05  # The squared first differences count this much less, so that a trend is cheap.
_FOLDS = 5
_SIGNIFICANT = 2.0  # A model must beat a constant noise by this many standard errors on left-out residuals.
_LEAST_SHARE = 1e-8  # A squared residual counts as at least this share of their mean, which keeps the heights finite.
_QUANTILE_VARIANCE = 0.9  # Over the count, this is the variance of the logarithm of a normal sample's 95 % quantile.


def _knots(column: Array, count: int) -> Array:
    """Space the knots halfway between evenly and by the runs' quantiles, so that a sparse end has some too."""
    grid = np.linspace(column.min(), column.max(), 512)
    levels = (np.linspace(0, 1, 512) + np.searchsorted(np.sort(column), grid) / len(column)) / 2
    return np.interp(np.linspace(0, levels[-1], count), levels, grid)


def _hats(column: Array, knots: Array) -> Array:
    return np.column_stack([np.interp(column, knots, unit) for unit in np.eye(len(knots))])


def _losses(logs: Array, squares: Array) -> Array:
    """Return twice the negative log-likelihood of normal residuals with these log-variances, less a constant."""
    return logs + squares * np.exp(-np.maximum(logs, -100))


def _heights(hats: Array, squares: Array, penalty: Array, start: Array) -> Array:
    """Minimise the convex penalised loss by Newton's method, with steps that are cut to a safe length."""
    heights = start
    for _ in range(50):
        ratios = squares * np.exp(-hats @ heights)
        curvature = (hats.T * np.maximum(ratios, 0.1)) @ hats + penalty
        step = np.linalg.solve(curvature, hats.T @ (ratios - 1) - penalty @ heights)
        change = abs(hats @ step).max()
        heights = heights + step / max(change / 2, 1.0)
        if change < 0.01:
            break
    return heights


def _penalty(weight: float, knots: int, columns: int) -> Array:
    first, second = (np.diff(np.eye(knots), order, axis=0) for order in (1, 2))
    block = weight * (second.T @ second + _SLOPE_PENALTY * first.T @ first) + 1e-6 * np.eye(knots)
    return block_diag(*[block] * columns)


def _telling_inputs(t: Array, residuals: Array) -> Array:
    """Return the inputs in the order of how well a parabola in each explains the ranks of the residuals' sizes."""
    ranks = np.argsort(np.argsort(abs(residuals))).astype(float)
    varying = np.flatnonzero(np.ptp(t, axis=0) > 0)
    bases = (np.vander(t[:, j], 3) for j in varying)
    left = [np.var(ranks - basis @ np.linalg.lstsq(basis, ranks)[0]) for basis in bases]
    return varying[np.argsort(left)[:_MOST_INPUTS]]


def noise_model(mean: Array, t: Array, residuals: Array) -> NoiseModel | None:
    """Return the model that cross-validation likes best, or None unless it clearly beats a constant noise."""
    unit = np.mean(residuals**2)
    if not (0 < unit < np.inf and np.ptp(mean) > 0):
        return None
    squares, count = np.maximum(residuals**2 / unit, _LEAST_SHARE), int(np.clip(len(t) // _RUNS_A_KNOT, *_KNOTS))
    columns = np.append(0, 1 + _telling_inputs(t, residuals))
    features = np.column_stack([mean, t])[:, columns].T
    knots = np.array([_knots(column, count) for column in features])
    all_hats, fold, tried = np.hstack(list(map(_hats, features, knots))), np.arange(len(t)) % _FOLDS, []
    for used in sorted({1, min(2, len(columns)), min(3, len(columns)), len(columns)}):
        hats, heights = all_hats[:, : used * count], np.zeros(used * count)
        for weight in _PENALTIES[::-1]:
            penalty, losses = _penalty(weight, count, used), np.empty(len(t))
            heights = _heights(hats, squares, penalty, heights)
            for k in range(_FOLDS):
                own = _heights(hats[fold != k], squares[fold != k], penalty, heights)
                losses[fold == k] = _losses(hats[fold == k] @ own, squares[fold == k])
            tried.append((losses, heights.reshape(used, count)))
    losses, best = min(tried, key=lambda pair: pair[0].sum())
    gains = squares - losses
    if gains.mean() < _SIGNIFICANT * gains.std() / np.sqrt(len(t)):
        return None
    return NoiseModel(columns[: len(best)], knots[: len(best)], best + np.log(unit) / len(best), np.ones(count))


def widened(model: NoiseModel, mean: Array, ratios: Array) -> NoiseModel:
    """Return the model with factors that hold 95 % of these residuals, over their standard deviations, at each mean.

    The factors are shrunk towards their average by as much as chance would spread them, after James and Stein.
    """
    hats, logs = _hats(mean, model.knots[0]), np.log(np.maximum(abs(ratios), 1e-12))
    used = hats.sum(axis=0) > 0
    hats, heights = hats[:, used], np.zeros(used.sum())
    for _ in range(8):  # Neighbouring knots share runs, so each is corrected until they agree.
        left = logs - hats @ heights
        heights += [np.quantile(left, 0.95, weights=hat, method="inverted_cdf") for hat in hats.T]
    counts = hats.sum(axis=0)
    changes = heights - np.average(heights, weights=counts)
    true_variance = max(np.mean(changes**2 - _QUANTILE_VARIANCE / counts), 0.0)
    changes *= true_variance / (true_variance + _QUANTILE_VARIANCE / counts)
    return replace(model, widening=np.exp(np.interp(model.knots[0], model.knots[0][used], changes)))
