"""Weighted samples of a rare event, in independent normal scores z.

Subset simulation (Au and Beck, 2001) walks down to the event. Importance sampling from normals around its last points
then gives independent draws, whose error is smaller and can be measured.
"""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.cluster.vq import kmeans2

from ..common import Array, log_sum_exp

Margin = Callable[[Array], Array]  # It maps scores (points, inputs) to numbers that are negative in the event.

SMALLEST = 1e-12  # No probability under this is resolved. Rounding in the inputs' quantiles comes within sight there.
_KEPT, _MOVES, _ACCEPTED = 0.2, 3, 0.4  # Each level keeps this share, and moves it so often with this acceptance.
_CORRELATION = 3.0  # Related points raise a level's variance by about this factor.
_MOST_CLUSTERS, _POINTS_AN_INPUT = 16, 6  # A cluster needs this many points for each input to place its centre.
_VARIANCES = 0.75, 1.5  # A proposal's variance must stay above a half, or the weights would have no variance.


@dataclass(frozen=True)
class Sample:
    """The sum of `weights` times a function of `z` estimates its expectation, if it vanishes outside the event.

    `level_error` is the relative standard error of a subset simulation, and None for independent draws.
    """

    z: Array
    weights: Array
    level_error: float | None = None

    def expectation(self, values: Array) -> tuple[float, float]:
        """Return the estimate and its standard error."""
        terms = self.weights * values
        if self.level_error is not None:
            return float(terms.sum()), float(terms.sum() * self.level_error)
        return float(terms.sum()), float(terms.std() * np.sqrt(len(terms)))


@dataclass(frozen=True)
class SubsetSimulation:
    """A subset simulation. `z` are draws given the last level, which has the `probability`, and `margins` are theirs.

    `sample` has the points of all levels.
    """

    z: Array
    margins: Array
    probability: float
    sample: Sample

    @property
    def reached(self) -> bool:
        return bool((self.margins < 0).all())


def subset_simulation(
    margin: Margin, size: int, count: int, rng: np.random.Generator, least: float = SMALLEST, end: float = 0.0
) -> SubsetSimulation:
    """Run a subset simulation with `count` points, down to margins under `end` or to the probability `least`."""
    z = rng.standard_normal((count, size))
    values, probability, step = margin(z), 1.0, 0.6
    left_behind, weights = [], []
    while (values >= end).any() and probability > least * (1 + 1e-9):
        level = max(float(np.quantile(values, max(_KEPT, least / probability))), end)
        if not (inside := values < level).any():
            break
        left_behind.append(z[~inside])
        weights.append(np.full((~inside).sum(), probability / count))
        probability *= float(inside.mean())
        rows = np.resize(rng.permutation(np.flatnonzero(inside)), count)
        z, values = z[rows], values[rows]
        for _ in range(_MOVES):  # These Crank-Nicolson steps keep the normal distribution.
            trial = np.sqrt(1 - step**2) * z + step * rng.standard_normal(z.shape)
            taken = (trial_values := margin(trial)) < level
            z[taken], values[taken] = trial[taken], trial_values[taken]
            step = min(step * np.exp(taken.mean() - _ACCEPTED), 1.0)
    error = np.sqrt(len(weights) * (1 / _KEPT - 1) * _CORRELATION / count)
    every = np.vstack([*left_behind, z]), np.concatenate([*weights, np.full(count, probability / count)])
    return SubsetSimulation(z, values, probability, Sample(*every, float(error)))


def normals_around(cloud: Array, rng: np.random.Generator) -> Array:
    """Return a row for each cluster of the cloud: its share, its variance and its centre."""
    count, size = cloud.shape
    clusters = int(np.clip(count // (_POINTS_AN_INPUT * size), 1, _MOST_CLUSTERS))
    with warnings.catch_warnings(action="ignore"):  # Some clusters may be empty.
        labels = kmeans2(cloud, clusters, iter=6, minit="points", rng=rng)[1]
    parts = [cloud[labels == label] for label in np.unique(labels)]
    return np.array([[len(part) / count, np.clip(part.var(0).mean(), *_VARIANCES), *part.mean(0)] for part in parts])


def draws_around(clouds: Sequence[Array], count: int, rng: np.random.Generator) -> Sample:
    """Draw from a mixture of round normals, in which each cloud has the same share."""
    normals = np.vstack([normals_around(cloud, rng) for cloud in clouds])
    shares, variances, centres = normals[:, 0] / normals[:, 0].sum(), normals[:, 1], normals[:, 2:]
    parts, size = rng.choice(len(shares), count, p=shares), centres.shape[1]
    z = centres[parts] + np.sqrt(variances[parts, None]) * rng.standard_normal((count, size))
    squares = (z**2).sum(axis=1, keepdims=True)
    distances = squares - 2 * z @ centres.T + (centres**2).sum(axis=1)
    log_ratios = np.log(shares) - size / 2 * np.log(variances) - distances / (2 * variances) + squares / 2
    return Sample(z, np.exp(-log_sum_exp(log_ratios, axis=1)) / count)


def sample_of(simulations: Sequence[SubsetSimulation], margin: Margin, count: int, rng: np.random.Generator) -> Sample:
    """Return `count` draws around the simulations' ends, unless the first simulation's own points are more precise.

    They are in very many inputs, where the clusters' centres are too uncertain. A pilot on `margin` tells.
    """
    clouds, own = [simulation.z for simulation in simulations], simulations[0].sample
    pilot = draws_around(clouds, count // 8, rng)
    weights = pilot.weights * (margin(pilot.z) < 0)
    value, error = pilot.expectation(weights > 0)
    if not value or error / value / np.sqrt(8) > max(own.level_error or 0.0, 1 / np.sqrt(count)):
        return own
    again = pilot.z[rng.choice(len(weights), len(clouds[0]), p=weights / value)]
    return draws_around([*clouds, again], count, rng)
