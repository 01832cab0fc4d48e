"""The runs that would most sharpen a forecast's answer."""

import numpy as np
from scipy.special import ndtr

from ..common import Array
from ..gp.informative import most_informative
from .forecast import Forecast

_NEARBY, _ANYWHERE = 60, 20  # So many designs near the best one, and so many others, may turn out to be better.
_HOPE = 2.0  # They could be if they are, with so many standard errors in their favour.
_DRAWS, _POOL = 1024, 200  # The runs are chosen from a pool of so many, out of so many draws.
_EXPLORING = 5  # One run in so many goes anywhere, since the surrogate may be wrong about its own errors.


def spread_points(forecast: Forecast, count: int, rng: np.random.Generator) -> Array:
    points = forecast.sample.points
    return forecast.at(forecast.space.spread(count, rng), points[rng.integers(len(points), size=count)])


def _rivals(forecast: Forecast, best: Array, rng: np.random.Generator) -> Array:
    """Return the best design, and others that the surrogate cannot tell from it."""
    space, terms = forecast.space, forecast.goal.terms
    nearby = space.around(best, np.geomspace(0.02, 1.0, _NEARBY) * np.sqrt(len(space)), rng)
    designs = np.vstack([best, nearby, space.spread(_ANYWHERE, rng)])
    responses = forecast.screened(designs)
    points = forecast.sample.points
    errors = forecast.errors_of_means(forecast.at(designs, points[rng.integers(len(points), size=len(designs))]))
    for k, term in enumerate(terms):
        if not term.quantity.is_input:
            responses[1:, k] -= _HOPE * np.hypot(errors[1:], errors[0])[:, term.quantity.index] / forecast.spreads[k]
    return designs[(responses <= np.append(responses[0, 0], np.maximum(responses[0, 1:], 0))).all(axis=1)]


def next_points(forecast: Forecast, best: Array, count: int, rng: np.random.Generator) -> Array:
    """Return points at the rival designs: where it is unsure whether a limit holds, and anywhere for a mean."""
    goal, points = forecast.goal, forecast.sample.points
    rivals = _rivals(forecast, best, rng)
    designs = rivals[rng.integers(len(rivals), size=_DRAWS)]
    if not goal.confidence:
        designs = np.vstack([forecast.space.around(u, np.array([0.05]), rng) for u in designs[:_POOL]])
    x = forecast.at(designs, points[rng.integers(len(points), size=len(designs))])
    weights = np.full(len(x), 1e-9 if goal.objective.is_input else 1 / len(x))
    for limit in goal.limits:
        margin, std = forecast.margins(limit, x)
        doubts = ndtr(-abs(margin) / (std + 1e-300))
        weights += doubts / max(doubts.sum(), 1.0)
    weights *= forecast.fit.success.probability(x) + 1e-9
    pool = x[np.argsort(rng.exponential(size=len(x)) / weights)[:_POOL]]
    covariance = np.zeros((len(pool), len(pool)))
    for term, spread in zip(goal.terms, forecast.spreads):
        if not term.quantity.is_input:
            covariance += forecast.fit.predictor.covariance(pool, term.quantity.index) / spread**2
    exploring = count // _EXPLORING
    return np.vstack([pool[most_informative(covariance, count - exploring)], spread_points(forecast, exploring, rng)])
