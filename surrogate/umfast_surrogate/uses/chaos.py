"""A polynomial chaos of a surrogate, whose moments and Sobol' indices are known exactly.

It serves as a control variate: only the small difference between it and the surrogate is left to sampling.
"""

from collections.abc import Callable
from dataclasses import dataclass
from math import comb

import numpy as np
from numpy.polynomial.hermite_e import hermevander
from numpy.polynomial.legendre import legvander
from scipy.linalg import solve
from scipy.special import factorial, ndtri

from ..common import Array
from ..designs.sobol import scrambled_sobol
from ..emulators.trend_process import full_trend

_MOST_TERMS = 500  # A longer series would cost as much to evaluate as most surrogates do.
_POINTS_A_TERM = 8  # With so many, least squares leaves little more error than the best coefficients would.
_HIGHEST_DEGREE, _HIGHEST_HERMITE = 12, 4  # Hermite polynomials of a higher degree have tails too heavy to sample.
_OWN_DEGREE = 6  # Each input on its own gets at least this degree, since main effects are the largest.


def _degrees(bounded: Array) -> Array:
    size = len(bounded)
    total = max(degree for degree in range(_HIGHEST_DEGREE + 1) if comb(size + degree, degree) <= _MOST_TERMS)
    own = [degree * np.eye(size, dtype=np.int64) for degree in range(total + 1, _OWN_DEGREE + 1)]
    degrees = np.vstack([full_trend(size, total), *own])
    return degrees[(degrees * ~bounded).sum(axis=1) <= _HIGHEST_HERMITE]


@dataclass(frozen=True)
class Chaos:
    """It is a series of orthonormal polynomials in independent levels u. The constant is the first term.

    They are Legendre's for `bounded` inputs, and otherwise Hermite's in the normal scores.
    """

    bounded: Array
    degrees: Array
    coefficients: Array

    @classmethod
    def of(cls, function: Callable[[Array], Array], bounded: Array, rng: np.random.Generator) -> "Chaos":
        degrees = _degrees(bounded)
        u = scrambled_sobol(_POINTS_A_TERM * len(degrees), len(bounded), rng)
        values, terms = function(u), cls(bounded, degrees, np.zeros(0))._terms(u)
        coefficients = solve(terms @ terms.T, terms @ (values - values[0]), assume_a="pos")
        coefficients[0] += values[0]
        return cls(bounded, degrees, coefficients)

    def _terms(self, u: Array) -> Array:
        """Return (terms, points). A term has few factors, so those of degree 0 are skipped."""
        orders = np.arange(self.degrees.max() + 1)
        table = np.empty((len(self.bounded), len(orders), len(u)))
        table[self.bounded] = (legvander(2 * u.T[self.bounded] - 1, orders[-1]) * np.sqrt(2 * orders + 1)).swapaxes(
            1, 2
        )
        hermite = hermevander(ndtri(u.T[~self.bounded]), orders[-1]) / np.sqrt(factorial(orders))
        table[~self.bounded] = hermite.swapaxes(1, 2)
        factors = np.argsort(self.degrees == 0, axis=1, kind="stable")[
            :, : np.count_nonzero(self.degrees, axis=1).max()
        ]
        terms = np.ones((len(self.degrees), len(u)))
        for inputs in factors.T:
            terms *= table[inputs, self.degrees[np.arange(len(inputs)), inputs]]
        return terms

    def __call__(self, u: Array) -> Array:
        return self._terms(u).T @ self.coefficients

    @property
    def mean(self) -> Array:
        return self.coefficients[0]

    def variance(self, within: Array) -> Array:
        """Return the variance that the inputs with these indices explain together."""
        others = np.delete(self.degrees[1:], within, axis=1).any(axis=1)
        return (self.coefficients[1:][~others] ** 2).sum(axis=0)
