"""Whether residuals follow each other from one output to the next, as independent noise would not.

The statistics are smoothed autocorrelations at several ranges. Their chance values come from random changes of sign,
which allows for noise of unequal size, and for what the inputs absorb. They are compared by rank, since the long
tails of the long ranges would otherwise hide a pattern at a short one.
"""

import numpy as np

from ..common import Array
from .data import Data

_BY_CHANCE, _FLIPS = 0.004, 2000  # Independent noise is called a pattern this seldom, as judged from so many flips.
_FEWEST_SPARE = 8  # With fewer residuals beyond the inputs, no pattern could be that unlikely.
_MOST_RESIDUALS = 1000  # Of more, neighbours are pooled.
_LEAST_SQUARE = 0.1  # Residuals with a smaller share of a given noise's variance do no harm, whatever their pattern.
_EXACT = 1e-5  # Nor do those under this share of the data's size, which are the emulator's own.
_DECAYS = 0.0, 0.6, 0.85, 0.95  # A residual's weight falls by one of these factors at each further lag.


def _autocorrelations(residuals: Array) -> Array:
    """Return each row's statistics, one for each decay."""
    count = residuals.shape[1]
    by_lag = np.fft.irfft(abs(np.fft.rfft(residuals, 2 * count)) ** 2)[:, :count]
    return by_lag[:, 1:] / (by_lag[:, :1] + 1e-300) @ np.power.outer(_DECAYS, np.arange(count - 1)).T


def pattern_doubts(data: Data, draws: Array, inputs: int) -> list[str]:
    """Name a pattern in the residuals, if there is one. `draws` has them in units of the noise, over the posterior."""
    from scipy.stats import rankdata  # It is slow to import, and a server never needs it.

    if data.root.ndim > 1 and len(set(data.outputs)) < len(data):  # Repeats under a covariance are not pooled.
        draws = draws[:, : np.argmax(np.diff(data.outputs, append=-1) <= 0) + 1]
    width = -(-draws.shape[1] // _MOST_RESIDUALS)
    draws = np.add.reduceat(draws, np.arange(0, draws.shape[1], width), axis=1) / np.sqrt(width)
    if draws.shape[1] < inputs + _FEWEST_SPARE:
        return []
    absorbed = np.linalg.svd(draws - draws.mean(axis=0), full_matrices=False)[2][:inputs]
    left = draws.mean(axis=0) - draws.mean(axis=0) @ absorbed.T @ absorbed
    if np.mean(left**2) < (_EXACT**2 if data.unknown_noise else _LEAST_SQUARE):
        return []
    flipped = left * np.random.default_rng(0).choice([-1.0, 1.0], (_FLIPS, len(left)))
    statistics = _autocorrelations(np.vstack([left, flipped - flipped @ absorbed.T @ absorbed]))
    best_ranks = rankdata(-statistics, "max", axis=0).min(axis=1)
    if np.mean(best_ranks <= best_ranks[0]) > _BY_CHANCE:
        return []
    return [
        f"The residuals form a pattern: those of neighbouring outputs have a correlation of {statistics[0, 0]:.2f}. "
        "Either the noise is correlated or the model lacks something, and in both cases the posterior is too narrow. "
        "Give --noise a covariance matrix, such as sd^2 * correlation^|i - j|, or mend the model; umfast plot shows "
        "the residuals."
    ]
