"""Tempered sequential Monte Carlo, in vectorised batches.

Libraries' samplers that handle several modes call the density one point at a time, or need PyTorch or JAX.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq
from scipy.special import logsumexp

from ..common import Array, UmfastError
from .mixture import Mixture

LogDensity = Callable[[Array], Array]

_KEPT = 0.4  # the effective share of particles after each step of tempering
_MOST_STEPS = 60


@dataclass(frozen=True)
class Cloud:
    """Equally weighted points, and the log-density at each."""

    t: Array
    values: Array

    def __getitem__(self, rows: Array) -> "Cloud":
        return Cloud(self.t[rows], self.values[rows])


def effective_share(log_weights: Array) -> float:
    return float(np.exp(2 * logsumexp(log_weights) - logsumexp(2 * log_weights)) / len(log_weights))


def resampled(log_weights: Array, count: int, rng: np.random.Generator) -> Array:
    """Rows, by systematic resampling, in random order."""
    edges = np.cumsum(np.exp(log_weights - logsumexp(log_weights)))
    return rng.permutation(np.searchsorted(edges / edges[-1], (rng.random() + np.arange(count)) / count))


def _accepted(
    cloud: Cloud, t: Array, density: LogDensity, bias: Array | float, rng: np.random.Generator
) -> tuple[Cloud, Array]:
    values = density(t)
    taken = np.log(rng.random(len(t))) < values - cloud.values + bias
    return Cloud(np.where(taken[:, None], t, cloud.t), np.where(taken, values, cloud.values)), taken


def moved(cloud: Cloud, density: LogDensity, rng: np.random.Generator, most: int, unmoved: float = 0.15) -> Cloud:
    """Metropolis steps, until few points are still where they were, or `most` pairs of steps.

    Proposals from a mixture jump between modes. Differences of other points, at many scales, follow thin ridges.
    """
    mixture, count = Mixture.like(cloud.t, rng), len(cloud.t)
    staying = np.ones(count)
    for _ in range(most):
        t = mixture.draw(count, rng)
        cloud, jumped = _accepted(cloud, t, density, mixture.log_density(cloud.t) - mixture.log_density(t), rng)
        staying *= ~jumped
        if staying.mean() < unmoved:
            break
        steps = (cloud.t[rng.permutation(count)] - cloud.t[rng.permutation(count)]) / np.sqrt(cloud.t.shape[1])
        scales = 10 ** rng.uniform(-1.3, 0.1, (count, 1))
        cloud, walked = _accepted(cloud, cloud.t + scales * steps, density, 0.0, rng)
        staying *= 1 - walked * np.minimum(scales[:, 0], 1) / 2
    return cloud


def _next_heat(heat: float, gaps: Array) -> float:
    finite = gaps[np.isfinite(gaps)]
    if effective_share((1 - heat) * finite) >= _KEPT:
        return 1.0
    exponent = brentq(lambda x: effective_share(np.exp(x) * finite) - _KEPT, -300, np.log(1 - heat), xtol=1e-2)
    return min(heat + float(np.exp(exponent)), 1.0)


def sample(
    density: LogDensity, start: Array, start_density: LogDensity, rng: np.random.Generator, moves: int = 4
) -> Cloud:
    """From `start`, which are draws from `start_density`, along the densities between the two."""
    t, heat, gaps = start, 0.0, density(start) - start_density(start)
    if not np.isfinite(gaps).any():
        raise UmfastError("The posterior is 0 wherever it was looked for.")
    for step in range(1, _MOST_STEPS + 1):
        previous, heat = heat, _next_heat(heat, gaps) if step < _MOST_STEPS else 1.0
        rows = resampled((heat - previous) * gaps, len(t), rng)

        def between(points: Array, heat: float = heat) -> Array:
            return density(points) if heat == 1 else heat * density(points) + (1 - heat) * start_density(points)

        cloud = Cloud(t[rows], heat * gaps[rows] + start_density(t[rows]))
        cloud = moved(cloud, between, rng, 2 * moves if heat == 1 else moves)
        if heat == 1:
            break
        t, gaps = cloud.t, (cloud.values - start_density(cloud.t)) / heat
    return cloud


def log_integral(density: LogDensity, cloud: Cloud, count: int, rng: np.random.Generator) -> tuple[float, float]:
    """By importance sampling from a mixture like the cloud; and its standard error."""
    mixture = Mixture.like(cloud.t, rng)
    t = mixture.draw(count, rng)
    log_weights = density(t) - mixture.log_density(t)
    return float(logsumexp(log_weights) - np.log(count)), float(np.sqrt((1 / effective_share(log_weights) - 1) / count))
