"""The prior variance of each coefficient, learned by empirical Bayes from the terms just below it.

The coefficients of a smooth model fall steadily with the degree. So the logarithm of a coefficient's variance is taken
to be normal about a linear function of its lower neighbours' sizes, and that function is fitted to all terms at once.
"""

from typing import NamedTuple

import numpy as np

from ..common import Array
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


def _features(terms: Terms, one_below: Array, two_below: Array) -> tuple[Array, Array]:
    """From the log sizes (terms, factors) of the terms below, return their mean, and what corrects that mean."""
    degrees, count = terms.factors[1], np.maximum(terms.factor_counts, 1)
    mean = np.einsum("tf,tf->t", one_below, degrees > 0) / count
    spread = np.where(degrees > 0, one_below - mean[:, None], 0.0)
    squared = np.count_nonzero(degrees > 1, axis=1)
    last_fall = np.einsum("tf,tf->t", two_below - one_below, degrees > 1) / np.maximum(squared, 1)
    return mean, np.column_stack(
        [
            spread.max(axis=1),
            spread.min(axis=1),
            last_fall,
            np.maximum(last_fall - _SYMMETRY_GAP, 0.0),
            squared / count,
            1 / count,
            np.log(np.maximum(degrees.sum(axis=1), 1)),
            mean - mean.mean(),
            (terms.degrees > 0) / count[:, None],
        ]
    )


class DecayModel:
    """The regression, which is carried from one round of a search to the next."""

    def __init__(self, inputs: int) -> None:
        self._usual = np.concatenate([_USUAL_SLOPES, np.full(inputs, _USUAL_RATE)])
        self._precision = np.repeat([_SLOPES_PRECISION, _RATE_PRECISION], [len(_USUAL_SLOPES), inputs])
        self._slopes = self._usual.copy()

    def _learn(self, features: Array, chances: Array) -> None:
        """Take a Newton step on the marginal likelihood. `chances` is each term's posterior on the quadrature rule."""
        surprise = chances @ _NODES
        information = 1 - (chances @ _NODES**2 - surprise**2) / (_MASSES @ _NODES**2)
        information = np.maximum(np.minimum(information, 1), _DOUBT_SHARE * surprise**2)
        curvature = (features.T * information) @ features / _SCATTER**2 + np.diag(self._precision)
        ascent = features.T @ surprise / _SCATTER - self._precision * (self._slopes - self._usual)
        self._slopes += _DAMPING * np.linalg.solve(curvature, ascent)

    def prior(self, terms: Terms, estimates: Estimates, earlier: Array) -> Array:
        """Return a normal prior's variance for each term, of which the first is the constant.

        It shrinks the term's estimate just as much as the heavier-tailed model does. `earlier` has the variances of
        the round before, and 0 for a new term.
        """
        index, prior = TermIndex(terms.degrees), earlier
        below = [index.below(terms, step) for step in (1, 2)]
        squares, errors = estimates.values**2, estimates.variances[:, None]
        unseen = np.log(errors) + _UNSEEN
        for _ in range(_PASSES):
            sizes = np.where(prior > 0, estimates.log_sizes(prior), unseen[:, 0])
            mean, features = _features(terms, *(np.where(rows >= 0, sizes[rows], unseen) for rows in below))
            predicted = np.exp(np.clip(mean + features @ self._slopes, -150, np.log(VAGUE)))
            variances = np.outer(predicted, np.exp(_SCATTER * _NODES))
            precisions = 1 / (variances + errors)
            # The widest component has the largest exponential factor, so no weight overflows and not all vanish.
            chances = _MASSES * np.sqrt(precisions) * np.exp(squares[:, None] * (precisions[:, -1:] - precisions) / 2)
            chances /= chances.sum(axis=1, keepdims=True)
            self._learn(features[1:], chances[1:])
            chances *= precisions
            prior = np.einsum("tq,tq->t", chances, variances) / chances.sum(axis=1)
            prior = np.maximum(prior, np.where(squares > BEYOND_CHANCE * estimates.variances, squares / 2, 0.0))
            prior[0] = VAGUE
        return prior
