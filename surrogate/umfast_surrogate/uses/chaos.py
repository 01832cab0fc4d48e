"""A polynomial chaos of a surrogate, whose moments and Sobol' indices are known exactly.

It serves as a control variate: only the small difference between it and the surrogate is left to sampling.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from math import comb

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.special import ndtri

from ..common import Array
from ..designs.sobol import scrambled_sobol
from ..emulators.polynomial import Basis
from ..emulators.trend_process import full_trend
from ..gp.linalg.threads import in_pieces
from ..series.terms import Terms

_MOST_TERMS = 500  # A longer series would cost as much to evaluate as most surrogates do.
_POINTS_A_TERM = 8  # With so many, least squares leaves little more error than the best coefficients would.
_HIGHEST_DEGREE, _HIGHEST_HERMITE = 12, 4  # Hermite polynomials of a higher degree have tails too heavy to sample.
_OWN_DEGREE = 6  # Each input on its own gets at least this degree, since main effects are the largest.
_PRODUCT_LEAVES = 0.5  # A product is kept if it leaves this share of the series' error.
_IN_CACHE = 1024  # The table for so many points stays in a core's cache.


def _degrees(bounded: Array) -> Array:
    size = len(bounded)
    total = max(degree for degree in range(_HIGHEST_DEGREE + 1) if comb(size + degree, degree) <= _MOST_TERMS)
    own = [degree * np.eye(size, dtype=np.int64) for degree in range(total + 1, _OWN_DEGREE + 1)]
    degrees = np.vstack([full_trend(size, total), *own])
    return degrees[(degrees * ~bounded).sum(axis=1) <= _HIGHEST_HERMITE]


def _table(u: Array, bounded: Array, top: int) -> Array:
    """Return Legendre's or Hermite's polynomials in each input up to degree `top`, (degrees, inputs, points)."""
    orders = np.arange(top + 1.0)[:, None]
    widths = np.where(bounded, orders / np.sqrt(abs(4 * orders**2 - 1)), np.sqrt(orders))
    x = 2 * u - 1
    x[:, ~bounded] = ndtri(u[:, ~bounded])
    return Basis(np.zeros_like(widths), widths).tables(x, top, derivatives=False).reshape(top + 1, *u.T.shape)


def _exponential(terms: Terms, table: Array, coefficients: Array) -> Array:
    """Return a series in each input, whose product is about the exponential of this mean and these main effects."""
    factors = np.zeros((*table.shape[:2], coefficients.shape[1]))
    for j, degrees in enumerate(terms.degrees.T):
        alone = terms.factor_counts == (degrees > 0)
        basis, shares = table[degrees[alone], j].T, np.where(degrees[alone], 1.0, 1 / table.shape[1])
        factors[degrees[alone], j] = np.linalg.lstsq(basis, np.exp(basis * shares @ coefficients[alone]))[0]
    return factors


@dataclass(frozen=True)
class Chaos:
    """It is a series of orthonormal polynomials in independent levels u. The constant is the first term.

    They are Legendre's for `bounded` inputs, and otherwise Hermite's in the normal scores. An output may also have a
    product of one series in each input, whose `factors` are (degrees, inputs, outputs). A power law needs that, since
    all of its inputs interact.
    """

    bounded: Array
    terms: Terms
    coefficients: Array
    factors: Array

    @classmethod
    @np.errstate(over="ignore", invalid="ignore")
    def of(cls, function: Callable[[Array], Array], bounded: Array, rng: np.random.Generator) -> "Chaos":
        terms = Terms(_degrees(bounded))
        u = scrambled_sobol(_POINTS_A_TERM * len(terms), len(bounded), rng)
        values, table = function(u), _table(u, bounded, terms.top)
        columns = terms.columns(table.reshape(-1, len(u)))
        gram = cho_factor(columns @ columns.T)

        def fitted(targets: Array) -> Array:
            coefficients = cho_solve(gram, columns @ (targets - targets[0]), check_finite=False)
            coefficients[0] += targets[0]
            return coefficients

        keeps_sign = (values * np.sign(values[0]) > 0).all(axis=0)
        factors = _exponential(terms, table, fitted(np.log(np.where(keeps_sign, abs(values), 1.0))))
        factors[:, 0] *= np.sign(values[0])
        rest = values - np.einsum("kjo,kjp->jpo", factors, table).prod(axis=0)
        plain_error, error = (np.linalg.norm(own - columns.T @ fitted(own), axis=0) for own in (values, rest))
        pays = keeps_sign & (error < _PRODUCT_LEAVES * plain_error)
        return cls(bounded, terms, fitted(np.where(pays, rest, values)), np.where(pays, factors, 0.0))

    @cached_property
    def _of_product(self) -> Array:
        """The product's own coefficient of each term."""
        return self.factors[self.terms.degrees, np.arange(len(self.bounded))].prod(axis=1)

    def __call__(self, u: Array, outputs: Array) -> Array:
        values = np.empty((len(u), len(outputs)))

        def fill(rows: slice) -> None:
            table = _table(u[rows], self.bounded, self.terms.top)
            for place, k in enumerate(outputs):
                values[rows, place] = self.terms.values(self.coefficients[:, k], table.reshape(-1, table.shape[2]))
                if self.factors[0, 0, k]:
                    values[rows, place] += np.einsum("kj,kjp->jp", self.factors[..., k], table).prod(axis=0)

        in_pieces(fill, len(u), _IN_CACHE, work=len(u) * len(self.terms))
        return values

    @property
    def mean(self) -> Array:
        return self.coefficients[0] + self._of_product[0]

    def variance(self, within: Array) -> Array:
        """Return the variance that the inputs with these indices explain together."""
        explained = ~np.delete(self.terms.degrees, within, axis=1).any(axis=1) & (self.terms.factor_counts > 0)
        own, of_product = self.coefficients[explained], self._of_product[explained]
        squares = self.factors[0] ** 2
        squares[within] = (self.factors[:, within] ** 2).sum(axis=0)
        return (own * (own + 2 * of_product)).sum(axis=0) + squares.prod(axis=0) - self._of_product[0] ** 2
