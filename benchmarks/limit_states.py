"""Limit states with known failure probabilities. Failure is an output under 0.

The named ones are written from the formulas of otbenchmark, most of them from TNO's RPRepo, with its probabilities.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import stats
from scipy.optimize import brentq
from scipy.special import logsumexp, ndtr, ndtri

from umfast_surrogate.common import Array


@dataclass(frozen=True)
class LimitState:
    """`function` takes one point. `laws` are the inputs' SciPy distributions."""

    name: str
    function: Callable[[Array], Array | float]
    laws: list
    probability: float
    gradient: Callable[[Array], Array] | None = None


def _lognormal(mean: float, sd: float) -> object:
    variance = np.log(1 + (sd / mean) ** 2)
    return stats.lognorm(np.sqrt(variance), scale=mean / np.exp(variance / 2))


def _rp55(x: Array) -> float:
    gap = abs(x[0] - x[1])
    return min(0.2 + 0.6 * gap**4 - gap / np.sqrt(2), 5 / np.sqrt(2) - 2.2 - gap)


def _rp60(x: Array) -> float:
    load = x[4]
    return min(x[0] - load, max(min(x[1:4]) - load / 2, max(x[3], min(x[1:3])) - load))


def _rp35(x: Array) -> float:
    return min(2 - x[1] + np.exp(-(x[0] ** 2) / 10) + (x[0] / 5) ** 4, 4.5 - x[0] * x[1])


_PLANE, _SHIFTED = [stats.norm()] * 2, [stats.norm(1.5), stats.norm(2.5)]
_FRAME = [*[_lognormal(120, 12)] * 4, _lognormal(50, 10), _lognormal(40, 8)]
_BARS = [*(_lognormal(mean, mean / 10) for mean in (2200, 2100, 2300, 2000)), _lognormal(1200, 480)]
NAMED = [
    LimitState("RP8", lambda x: x @ [1, 2, 2, 1, -5, -5], _FRAME, 7.898e-4),
    LimitState("RP22", lambda x: 2.5 - x.sum() / np.sqrt(2) + (x[0] - x[1]) ** 2 / 10, _PLANE, 4.2073e-3),
    LimitState("RP25", lambda x: max(x[0] ** 2 - 8 * x[1] + 16, x[1] - 16 * x[0] + 32), _PLANE, 4.1486e-5),
    LimitState("RP31", lambda x: 2 - x[1] + (4 * x[0]) ** 4, _PLANE, 3.2267e-3),
    LimitState("RP35", _rp35, _PLANE, 3.4789e-3),
    LimitState("RP53", lambda x: 2 + np.sin(2.5 * x[0]) - (x[0] ** 2 + 4) * (x[1] - 1) / 20, _SHIFTED, 3.13e-2),
    LimitState("RP55", _rp55, [stats.uniform(-1, 2)] * 2, 0.56),
    LimitState("RP60", _rp60, _BARS, 4.56e-2),
    LimitState("RP75", lambda x: 3 - x.prod(), _PLANE, 9.8193e-3),
    LimitState("RP89", lambda x: min(8 - x[0] ** 2, 6 - x[0] / 5) - x[1], _PLANE, 5.43e-3),
    LimitState("RP107", lambda x: 5 * np.sqrt(10) - x.sum(), [stats.norm()] * 10, 2.867e-7),
    LimitState("RP111", lambda x: 12.5 - abs(x.prod()), _PLANE, 8.03e-7),
    LimitState("R-S", lambda x: x[0] - x[1], [stats.norm(4), stats.norm(2)], 7.865e-2),
]
RP63 = LimitState(
    "RP63", lambda x: x[1:] @ x[1:] / 10 - 4.5 - x[0], [stats.norm()] * 100, 3.79e-4, lambda x: np.append(-1, x[1:] / 5)
)
KINDS = ("one curved limit", "branches as outputs", "branches in one output")


def generated(seed: int) -> LimitState:
    """Return rotated limits with curvature and a wave, in 2 to 20 inputs, with a probability of 1e-2 to 1e-7.

    Half of the inputs are lognormal, and each margin goes through a random rising map. The reference is by importance
    sampling on the true function, with a standard error of about 1 %.
    """
    rng, kind = np.random.default_rng([2027, seed]), seed % len(KINDS)
    size, count = int(np.exp(rng.uniform(np.log(2), np.log(21)))), int(rng.integers(2, 5)) if kind else 1
    frames = np.array([np.linalg.qr(rng.standard_normal((size, size)))[0].T[:4] for _ in range(count)])
    frames *= rng.choice([-1, 1], (count, 1, 1))
    curvatures, waves = rng.uniform(-0.06, 0.2, (count, frames.shape[1] - 1)), rng.uniform(0, 0.3, count)
    offsets, rates, logarithmic = rng.uniform(0, 0.4, count), rng.uniform(-0.3, 0.3, count), rng.random(size) < 0.5

    def heights(z: Array) -> Array:
        along = np.einsum("bkj,pj->pbk", frames, z)
        return along[..., 0] - (curvatures * along[..., 1:] ** 2).sum(-1) + waves * np.sin(along[..., 1]) - offsets

    wanted = 10 ** rng.uniform(-7, -2)
    centres = -ndtri(wanted) * frames[:, 0]
    z = centres[rng.integers(count, size=300_000)] + rng.standard_normal((300_000, size))
    weights = count * np.exp(-logsumexp(z @ centres.T - (centres**2).sum(axis=1) / 2, axis=1)) / len(z)
    highest = heights(z).max(axis=1)
    level = brentq(lambda level: weights[highest > level].sum() - wanted, -ndtri(wanted) - 3, 9)

    def function(x: Array) -> Array | float:
        scores = np.where(logarithmic, np.log(abs(x) + 1e-300) / 0.25, x)
        margins = np.expm1(rates * (level - heights(scores[None])[0])) / rates
        return margins if kind == 1 else margins.min()

    laws = [stats.lognorm(0.25) if own else stats.norm() for own in logarithmic]
    return LimitState(f"{KINDS[kind]} {seed}", function, laws, wanted)


def at_scores(problem: LimitState, z: Array) -> float:
    """Return the system's margin at one point of independent normal scores."""
    x = [law.ppf(ndtr(score)) if score < 0 else law.isf(ndtr(-score)) for law, score in zip(problem.laws, z)]
    return float(np.min(problem.function(np.array(x))))
