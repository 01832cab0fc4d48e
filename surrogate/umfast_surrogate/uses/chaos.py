"""A polynomial chaos of a surrogate, whose moments and Sobol' indices are known exactly.

It serves as a control variate: only the small difference between it and the surrogate is left to sampling.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from math import comb

import numpy as np
from scipy.linalg import solve
from scipy.special import ndtri

from ..common import Array
from ..designs.sobol import scrambled_sobol
from ..emulators.trend_process import full_trend
from ..gp.linalg.threads import in_pieces
from ..series.terms import Terms

_MOST_TERMS = 500  # A longer series would cost as much to evaluate as most surrogates do.
_POINTS_A_TERM = 8  # With so many, least squares leaves little more error than the best coefficients would.
_HIGHEST_DEGREE, _HIGHEST_HERMITE = 12, 4  # Hermite polynomials of a higher degree have tails too heavy to sample.
_OWN_DEGREE = 6  # Each input on its own gets at least this degree, since main effects are the largest.
_IN_CACHE = 1024  # The table for so many points stays in a core's cache.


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
        unfitted = cls(bounded, degrees, np.zeros(0))
        values = function(u)
        terms = unfitted._terms.columns(unfitted._table(u))
        coefficients = solve(terms @ terms.T, terms @ (values - values[0]), assume_a="pos")
        coefficients[0] += values[0]
        return cls(bounded, degrees, coefficients)

    @cached_property
    def _terms(self) -> Terms:
        return Terms(self.degrees)

    def _table(self, u: Array) -> Array:
        """Return each input's polynomials at the points, as `Terms` takes them, by their three-term recurrence."""
        orders, bounded = np.arange(self.degrees.max() + 1.0)[:, None, None], self.bounded[:, None]
        steps = np.where(bounded, orders / np.sqrt(abs(4 * orders**2 - 1)), np.sqrt(orders))
        x = 2 * u.T - 1
        x[~self.bounded] = ndtri(u.T[~self.bounded])
        table = np.ones((len(orders), *x.shape))
        for k in range(1, len(orders)):
            table[k] = (x * table[k - 1] - steps[k - 1] * table[k - 2]) / steps[k]
        return table.reshape(-1, len(u))

    def __call__(self, u: Array, outputs: Array) -> Array:
        values = np.empty((len(u), len(outputs)))

        def fill(rows: slice) -> None:
            table = self._table(u[rows])
            for k, coefficients in enumerate(self.coefficients.T[outputs]):
                values[rows, k] = self._terms.values(coefficients, table)

        in_pieces(fill, len(u), _IN_CACHE, work=len(u) * len(self.degrees))
        return values

    @property
    def mean(self) -> Array:
        return self.coefficients[0]

    def variance(self, within: Array) -> Array:
        """Return the variance that the inputs with these indices explain together."""
        others = np.delete(self.degrees[1:], within, axis=1).any(axis=1)
        return (self.coefficients[1:][~others] ** 2).sum(axis=0)
