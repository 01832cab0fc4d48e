"""Moving a cloud of points towards a density, and integrating it, in vectorised batches.

Libraries' samplers that handle several modes call the density one point at a time, or need PyTorch or JAX.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.special import logsumexp

from ..common import Array
from .curved_frame import CurvedFrame
from .mixture import Mixture

LogDensity = Callable[[Array], Array]
_KEPT = 0.4  # Resampling keeps this effective share of a cloud.
_FEW_INPUTS, _FRESH_DRAWS = 4, 8000  # In so few inputs, this many blind draws cover the surroundings of a cloud.
_BROAD_SHARES = (2.0, 0.5, 0.2)  # The blind draws have these weights in successive tries.
_FEWEST_EFFECTIVE = 10  # Fewer effective draws than this cannot guide another try.
_MOST_LEVELS = 200  # Tempering narrows a cloud by a million in each of ten inputs within so many levels.
_STEPS_AT_A_TIME = 4  # After this many pairs of steps, the proposals are fitted to the cloud again.


@dataclass(frozen=True)
class Cloud:
    """Equally weighted points, and the log-density at each."""

    t: Array
    values: Array


def effective_share(log_weights: Array) -> float:
    return float(np.exp(2 * logsumexp(log_weights) - logsumexp(2 * log_weights)) / len(log_weights))


def flattened(log_weights: Array) -> Array:
    """Return the weights to a power of at most 1 that keeps a cloud diverse."""
    while effective_share(log_weights) < _KEPT * np.isfinite(log_weights).mean():
        log_weights = log_weights / 2
    return log_weights


def resampled(log_weights: Array, count: int, rng: np.random.Generator) -> Array:
    """Return rows by systematic resampling, in random order."""
    edges = np.cumsum(np.exp(log_weights - logsumexp(log_weights)))
    return rng.permutation(np.searchsorted(edges / edges[-1], (rng.random() + np.arange(count)) / count))


def moments_apart(t: Array, other: Array, weights: Array | None = None) -> float:
    """Return the largest difference between two clouds' means or standard deviations, in the first one's."""
    mean, own = np.average(other, axis=0, weights=weights), t.std(axis=0) + 1e-300
    sd = np.sqrt(np.average((other - mean) ** 2, axis=0, weights=weights))
    return float(max((abs(mean - t.mean(axis=0)) / own).max(), abs(sd / own - 1).max()))


def moved(cloud: Cloud, density: LogDensity, rng: np.random.Generator, pairs: int = _STEPS_AT_A_TIME) -> Cloud:
    """Take pairs of Metropolis steps, in coordinates that straighten the cloud.

    Proposals from a mixture jump between modes. Differences of other points, at many scales, reach into the tails.
    """
    frame, t, values = CurvedFrame.of(cloud.t), cloud.t.copy(), cloud.values.copy()
    u, stretch, count = frame.white(t), frame.log_stretch(t), len(t)
    mixture = Mixture.like(u, rng)
    for step in range(2 * pairs):
        if step % 2:
            scales = 10 ** rng.uniform(-1.0, 0.25, (count, 1)) / np.sqrt(t.shape[1])
            trial_u, bias = u + scales * (u[rng.permutation(count)] - u[rng.permutation(count)]), np.zeros(count)
        else:
            trial_u = mixture.draw(count, rng)
            bias = mixture.log_density(u) - mixture.log_density(trial_u)
        trial = frame.plain(trial_u)
        trial_values, trial_stretch = density(trial), frame.log_stretch(trial)
        with np.errstate(invalid="ignore"):
            taken = np.log(rng.random(count)) < trial_values + trial_stretch - values - stretch + bias
        for own, new in ((t, trial), (u, trial_u), (values, trial_values), (stretch, trial_stretch)):
            own[taken] = new[taken]
    return Cloud(t, values)


def _drawn_afresh(cloud: Cloud, density: LogDensity, rng: np.random.Generator) -> Cloud:
    """Resample many draws from in and around the cloud, which finds parts that it has missed.

    Such a part gives a few draws large weights, so the proposal is fitted again until the weights allow a sample. If
    they never do, as on a thin ridge, the cloud stays as it is.
    """
    guide, count = cloud.t, len(cloud.t)
    for broad in _BROAD_SHARES:
        mixture = Mixture.like(guide, rng, broad)
        values = density(t := mixture.draw(max(_FRESH_DRAWS, 3 * count), rng))
        log_weights = np.maximum(values, -1e200) - mixture.log_density(t)
        rows, effective = resampled(log_weights, count, rng), effective_share(log_weights) * len(t)
        if effective > count / 2:
            return Cloud(t[rows], values[rows])
        if effective < _FEWEST_EFFECTIVE:
            break
        guide = np.vstack([guide[: count // 2], t[rows]])
    return cloud


def equilibrated(cloud: Cloud, density: LogDensity, rng: np.random.Generator, most: int, memory: float) -> Cloud:
    """Move the cloud until no coordinate is correlated by over `memory` with its start, at most `most` times.

    While its moments still drift by more than chance would make them, it starts again from where it is.
    """
    if cloud.t.shape[1] <= _FEW_INPUTS:
        cloud = _drawn_afresh(cloud, density, rng)
    start = cloud.t
    for _ in range(most):
        cloud = moved(cloud, density, rng)
        if moments_apart(cloud.t, start) > 5 / np.sqrt(len(start)):
            start = cloud.t
            continue
        now, then = (t - t.mean(axis=0) for t in (cloud.t, start))
        if ((now * then).mean(axis=0) < memory * now.var(axis=0)).all():
            break
    return cloud


def tempered(t: Array, start: LogDensity, density: LogDensity, rng: np.random.Generator) -> Cloud:
    """Carry draws of the density `start` over to the other, by sequential Monte Carlo along their geometric path."""

    def log_ratio(t: Array) -> Array:
        inside = np.isfinite(own := density(t))
        own[inside] -= start(t[inside])
        return np.maximum(own, -1e200)

    def between(heat: float, t: Array) -> Array:
        inside = np.isfinite(own := density(t))
        own[inside] = heat * own[inside] + (1 - heat) * start(t[inside])
        return own

    heat = 0.0
    for _ in range(_MOST_LEVELS):
        ratios, step = log_ratio(t), 1 - heat
        while effective_share(step * ratios) < _KEPT * np.mean(ratios > -1e200):
            step *= 0.7
        heat, t = min(heat + step, 1.0), t[resampled(step * ratios, len(t), rng)]
        if heat == 1:
            break
        t = moved(Cloud(t, between(heat, t)), partial(between, heat), rng).t
    return Cloud(t, density(t))


def log_integral(density: LogDensity, cloud: Cloud, count: int, rng: np.random.Generator) -> tuple[float, float]:
    """Return the density's log integral and its standard error, by importance sampling around the cloud."""
    frame = CurvedFrame.of(cloud.t)
    mixture = Mixture.like(frame.white(cloud.t), rng)
    t = frame.plain(u := mixture.draw(count, rng))
    log_weights = np.maximum(density(t), -1e200) + frame.log_stretch(t) - mixture.log_density(u)
    return float(logsumexp(log_weights) - np.log(count)), float(np.sqrt((1 / effective_share(log_weights) - 1) / count))
