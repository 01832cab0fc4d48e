"""The prior variance of each coefficient, learned by empirical Bayes from the terms just below it.

The coefficients of a smooth model fall steadily with the degree. So the logarithm of a coefficient's variance is taken
to be normal about a linear function of its lower neighbours' sizes, and that function is fitted to all terms at once.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from ..common import Array, chunks
from ..gp.linalg.threads import side_by_side
from .equations import on_two_cores
from .neighbours import BEYOND_CHANCE, TermIndex
from .terms import Terms

VAGUE = 100.0  # A prior variance that leaves a coefficient of a standardised output free.
_SCATTER = 1.2  # The standard deviation of a log variance about its prediction.
_NODES = np.linspace(-2.4, 2.4, 7)  # A quadrature rule for that normal distribution.
_MASSES = np.exp(-(_NODES**2) / 2) / np.exp(-(_NODES**2) / 2).sum()
_UNSEEN = -3.0  # The log variance of a term that was never estimated, over that of an estimate's error.
_SYMMETRY_GAP = 6.0  # A term this much smaller than the one below it, in log variance, vanishes by symmetry.
_DOUBT_SHARE = 0.3  # A term's size counts this share of its posterior variance: a typical square is below the mean.
_DAMPING, _PASSES = 0.7, 2  # The regression takes this many Newton steps a round, each shortened by this factor.
_TERMS_AT_ONCE = 2**13  # The features of so many stay in the cache.

# The slopes that the regression starts from and is drawn towards, with the precision of that pull. They are in the
# order of `_features`: eight that describe a term's neighbours, and then one rate of decay for each input.
_USUAL_SLOPES, _SLOPES_PRECISION = (0.0, 0.0, 0.0, 0.7, 0.0, 0.0, 0.0, 0.0), 10.0
_USUAL_RATE, _RATE_PRECISION = -3.0, 0.3


class Estimates(NamedTuple):
    """What the data alone say of each coefficient: an unbiased estimate, and the variance of its error."""

    values: Array
    variances: Array

    def log_sizes(self, prior: Array) -> Array:
        """Return the logarithm of each coefficient's typical square, given its prior variance."""
        shrinkage = prior / (prior + self.variances)
        squares = (shrinkage * self.values) ** 2 + _DOUBT_SHARE * shrinkage * self.variances
        return np.log(np.maximum(squares, np.exp(2 * _UNSEEN) * self.variances))


def _mean_below(terms: Terms, one_below: Array) -> Array:
    """Return the mean of the log sizes (factors, terms) of the terms just below."""
    return np.einsum("ft,tf->t", one_below, terms.factors[1] > 0) / np.maximum(terms.factor_counts, 1)


def _features(terms: Terms, one_below: Array, two_below: Array, overall: float) -> tuple[Array, Array]:
    """Return `_mean_below`, and the (features, terms) that correct it. `overall` is its average over all terms."""
    degrees = np.ascontiguousarray(terms.factors[1].T)  # NumPy is slow along a short last axis.
    count, mean = np.maximum(terms.factor_counts, 1), _mean_below(terms, one_below)
    spread = (one_below - mean) * (degrees > 0)
    squared = np.count_nonzero(degrees > 1, axis=0)
    last_fall = np.einsum("ft,ft->t", two_below - one_below, degrees > 1) / np.maximum(squared, 1)
    return mean, np.vstack(
        [
            spread.max(axis=0),
            spread.min(axis=0),
            last_fall,
            np.maximum(last_fall - _SYMMETRY_GAP, 0.0),
            squared / count,
            1 / count,
            np.log(np.maximum(degrees.sum(axis=0), 1)),
            mean - overall,
            (terms.degrees.T > 0) / count,
        ]
    )


class DecayModel:
    """The regression, which is carried from one round of a search to the next."""

    def __init__(self, inputs: int) -> None:
        self._usual = np.concatenate([_USUAL_SLOPES, np.full(inputs, _USUAL_RATE)])
        self._precision = np.repeat([_SLOPES_PRECISION, _RATE_PRECISION], [len(_USUAL_SLOPES), inputs])
        self._slopes = self._usual.copy()

    def _evidence(self, features: Array, chances: Array) -> tuple[Array, Array]:
        """Return the likelihood's curvature and slope. `chances` is each term's posterior on the quadrature rule."""
        surprise = _NODES @ chances
        information = 1 - (_NODES**2 @ chances - surprise**2) / (_MASSES @ _NODES**2)
        information = np.maximum(np.minimum(information, 1), _DOUBT_SHARE * surprise**2)
        return (features * information) @ features.T / _SCATTER**2, features @ surprise / _SCATTER

    def _next_prior(self, terms: Terms, estimates: Estimates, below: list[Array], prior: Array) -> Array:
        """Return better variances than `prior`, and take a Newton step in the regression.

        `below` is as `TermIndex.below` gives it, for one step and for two.
        """
        unseen = np.log(estimates.variances) + _UNSEEN
        sizes = np.concatenate([np.where(prior > 0, estimates.log_sizes(prior), unseen), unseen])
        prior, pieces = np.empty(len(terms)), chunks(len(terms), _TERMS_AT_ONCE)

        overall = np.concatenate([_mean_below(terms[own], sizes.take(below[0][:, own])) for own in pieces]).mean()

        def learn_from(piece: slice) -> tuple[Array, Array]:
            one_below, two_below = (sizes.take(rows[:, piece]) for rows in below)
            mean, features = _features(terms[piece], one_below, two_below, overall)
            predicted = np.exp(np.clip(mean + self._slopes @ features, -150, np.log(VAGUE)))
            variances = np.outer(np.exp(_SCATTER * _NODES), predicted)
            squares, precisions = estimates.values[piece] ** 2, 1 / (variances + estimates.variances[piece])
            # The widest component has the largest exponential factor, so no weight overflows and not all vanish.
            chances = _MASSES[:, None] * np.sqrt(precisions) * np.exp(squares * (precisions[-1] - precisions) / 2)
            chances /= chances.sum(axis=0)
            weights = chances * precisions
            prior[piece] = (weights * variances).sum(axis=0) / weights.sum(axis=0)
            varying = slice(int(piece.start == 0), None)  # The constant term teaches nothing.
            return self._evidence(features[:, varying], chances[:, varying])

        curvatures, ascents = zip(*side_by_side([partial(learn_from, piece) for piece in pieces]))
        curvature = sum(curvatures, np.diag(self._precision))
        ascent = sum(ascents, -self._precision * (self._slopes - self._usual))
        self._slopes += _DAMPING * np.linalg.solve(curvature, ascent)
        return prior

    def prior(self, terms: Terms, estimates: Estimates, earlier: Array) -> Array:
        """Return a normal prior's variance for each term, of which the first is the constant.

        It shrinks the term's estimate just as much as the heavier-tailed model does. `earlier` has the variances of
        the round before, and 0 for a new term.
        """
        index, prior = TermIndex(terms.degrees), earlier
        below = on_two_cores([partial(index.below, terms, step) for step in (1, 2)], terms)
        squares = estimates.values**2
        least = np.where(squares > BEYOND_CHANCE * estimates.variances, squares / 2, 0.0)
        for _ in range(_PASSES):
            prior = np.maximum(self._next_prior(terms, estimates, below, prior), least)
            prior[0] = VAGUE
        return prior
