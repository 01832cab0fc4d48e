"""Coordinates in which a curved, thin cloud of points is roughly a standard normal one.

This is a triangular transport map (Marzouk and others, 2016). Along the cloud's principal axes, longest first, each
coordinate is shifted by a polynomial of those before it, and scaled by the exponential of a linear function of them.
"""

from dataclasses import dataclass
from functools import cache, cached_property
from itertools import combinations_with_replacement

import numpy as np

from ..common import Array
from .frame import Frame

_MOST_PREDICTORS = 10, 5  # So many leading coordinates enter the squares and products, and the cubic terms.
_POINTS_A_TERM = 8
_WORTH_A_SHIFT = 0.75  # A polynomial is used if it leaves less than this share of the variance,
_WORTH_A_SCALE = 0.3  # and a scale if its logarithm has this standard deviation over the cloud.
_REACH = 5.0  # Beyond this many standard deviations, the shifts and scales stay as they are there.
_LARGEST_LOG_SCALE = 3.0
_STEP = 1e-6


@cache
def _monomials(size: int) -> Array:
    """Return each term's three factors, ordered by the last. Factor 0 is the constant, and j + 1 coordinate j."""
    square, cube = (range(min(size - 1, most) + 1) for most in _MOST_PREDICTORS)
    terms = {(0, 0, j) for j in range(size)} | {(0, *pair) for pair in combinations_with_replacement(square, 2)}
    terms |= set(combinations_with_replacement(cube, 3))
    return np.array(sorted(terms, key=lambda term: term[::-1]))


def _with_constant(v: Array) -> Array:
    return np.vstack([np.ones(len(v)), np.clip(v.T, -_REACH, _REACH)])


def _terms(v: Array, count: int | None = None) -> Array:
    """Return the first `count` terms at the points, (terms, points)."""
    factors, (first, second, third) = _with_constant(v), _monomials(v.shape[1])[:count].T
    return factors[first] * factors[second] * factors[third]


def _shift(terms: Array, degrees: Array, coordinate: Array) -> Array:
    """Return the coefficients of the quadratic, or of the cubic where that is much better, or 0 if neither pays."""
    best, least = np.zeros(len(terms)), coordinate.var()
    for degree in (2, 3):
        used = degrees <= degree
        if _POINTS_A_TERM * used.sum() > len(coordinate):
            break
        gram = terms[used] @ terms[used].T
        found = np.linalg.solve(gram + 1e-10 * len(coordinate) * np.eye(len(gram)), terms[used] @ coordinate)
        if (
            left := np.var(coordinate - found @ terms[used]) / (1 - used.sum() / len(coordinate))
        ) < _WORTH_A_SHIFT * least:
            best[:], least = 0.0, left
            best[used] = found
    return best


def _log_scale(factors: Array, residuals: Array) -> Array:
    """Return the coefficients of the logarithm of the residuals' standard deviation."""
    sizes = np.log(abs(residuals) + 0.2 * np.median(abs(residuals)) + 1e-12)
    slopes = np.linalg.lstsq(factors.T, sizes)[0]
    slopes[0] = 0.0
    if np.std(slopes @ factors) < _WORTH_A_SCALE:
        slopes[:] = 0.0
    varying = np.clip(slopes @ factors, -_LARGEST_LOG_SCALE, _LARGEST_LOG_SCALE)
    slopes[0] = np.log(np.sqrt(np.mean((residuals * np.exp(-varying)) ** 2)) + 1e-12)
    return slopes


@dataclass(frozen=True)
class CurvedFrame:
    """`shifts` (coordinates, terms) and `log_scales` (coordinates, 1 + earlier ones) bend the `straight` frame."""

    straight: Frame
    shifts: Array
    log_scales: Array

    @classmethod
    def unbent(cls, frame: Frame) -> "CurvedFrame":
        size = len(frame.centre)
        return cls(frame, np.zeros((size, len(_monomials(size)))), np.zeros((size, size + 1)))

    @classmethod
    def of(cls, t: Array) -> "CurvedFrame":
        curved = cls.unbent(Frame.of(t))
        v, monomials = curved.straight.white(t), _monomials(t.shape[1])
        terms, factors, degrees = _terms(v), _with_constant(v), np.count_nonzero(monomials, axis=1)
        for j in range(1, t.shape[1]):
            earlier = int((monomials[:, 2] <= j).sum())
            curved.shifts[j, :earlier] = _shift(terms[:earlier], degrees[:earlier], v[:, j])
            curved.log_scales[j, : j + 1] = _log_scale(factors[: j + 1], v[:, j] - curved.shifts[j] @ terms)
        return curved

    @cached_property
    def is_bent(self) -> bool:
        return bool(self.shifts.any() or self.log_scales[:, 1:].any())

    def _log_scales(self, v: Array) -> Array:
        varying = np.clip(self.log_scales[:, 1:] @ _with_constant(v)[1:], -_LARGEST_LOG_SCALE, _LARGEST_LOG_SCALE)
        return varying.T + self.log_scales[:, 0]

    def white(self, t: Array) -> Array:
        v = self.straight.white(t)
        return ((v - (self.shifts @ _terms(v)).T) if self.shifts.any() else v) * np.exp(-self._log_scales(v))

    def plain(self, u: Array) -> Array:
        """Undo `white`."""
        v = u * np.exp(self.log_scales[:, 0])
        for j in np.flatnonzero(self.shifts.any(axis=1) | self.log_scales[:, 1:].any(axis=1)):
            count = int((_monomials(u.shape[1])[:, 2] <= j).sum())
            v[:, j] = u[:, j] * np.exp(self._log_scales(v)[:, j]) + self.shifts[j, :count] @ _terms(v, count)
        return self.straight.plain(v)

    def log_stretch(self, t: Array) -> Array:
        """Return log |dt/du| at these points."""
        return self._log_scales(self.straight.white(t)).sum(axis=1) + np.linalg.slogdet(self.straight.axes)[1]

    def tangents(self, t: Array) -> Array:
        """Return dt/du at these points, (points, u, t)."""
        u, steps = self.white(t), _STEP * np.eye(t.shape[1])
        if not self.is_bent:
            return np.tile(np.exp(self.log_scales[:, :1]) * self.straight.axes, (len(t), 1, 1))
        return np.stack([(self.plain(u + step) - self.plain(u - step)) / (2 * _STEP) for step in steps], axis=1)
