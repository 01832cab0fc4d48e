"""Space-filling points in any number, for dense fits."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import ndtr, ndtri

from ..common import Array
from ..inputs.joint import Inputs
from .base import Design
from .sobol import BITS, net_digits, sobol_generators

_FEW_INPUTS = 3
_POOL, _MOST_SPREAD = 2**16, 2**13  # Sobol' points to choose from, and how many are chosen by distance
_EDGE = 12  # a point keeps a twelfth as far from the edge as from its neighbours


def _farthest_first(pool: Array, count: int) -> Array:
    """Rows of the pool, each as far as can be from those before. Whole numbers make it the same on every machine."""
    columns = np.ascontiguousarray(pool.T >> 4)
    room = (_EDGE * np.minimum(columns, 2 ** (BITS - 4) - columns).min(axis=0)) ** 2
    rows = [0]
    for _ in range(count - 1):
        np.minimum(room, sum((column - column[rows[-1]]) ** 2 for column in columns), out=room)
        rows.append(int(room.argmax()))
    return np.array(rows)


@dataclass(frozen=True)
class Filling(Design):
    """A scrambled Sobol' sequence, as in `Net`, taken through each input's quantile function.

    A surrogate errs most at the edges, so points are moved outwards: a bounded input's by the share `push` of
    the way to Chebyshev's spacing, and an unbounded one's normal score by the factor `widening`. With
    `spread`, the sequence is reordered so that its points keep apart, which matters in a few inputs.
    """

    generators: Array
    shift: Array
    push: float
    widening: float
    spread: bool

    @property
    def name(self) -> str:
        return "space-filling"

    @cached_property
    def _even(self) -> Array:
        digits = net_digits(self.generators, max(self.size, _POOL) if self.spread else self.size) ^ self.shift
        if self.spread:
            first = _farthest_first(digits[:_POOL], min(self.size, _MOST_SPREAD))
            digits = np.vstack([digits[first], np.delete(digits, first, axis=0)])[: self.size]
        return (digits + 0.5) / 2**BITS

    def points(self, inputs: Inputs) -> Array:
        u = self._even
        pushed = u + self.push * ~inputs.discrete * (np.sin(np.pi / 2 * u) ** 2 - u)
        return inputs.quantile(np.where(inputs.bounded, pushed, ndtr(self.widening * ndtri(u))))

    def weights(self, inputs: Inputs) -> Array:
        u = self._even
        pushed = 1 + self.push * ~inputs.discrete * (np.pi / 2 * np.sin(np.pi * u) - 1)
        widened = self.widening * np.exp((1 - self.widening**2) * ndtri(u) ** 2 / 2)
        return np.where(inputs.bounded, pushed, widened).prod(axis=1)


def filling(method: str, size: int, inputs: int, rng: np.random.Generator) -> Filling:
    """With more inputs each is moved less, so that the points stay typical enough to measure the error."""
    few = inputs <= _FEW_INPUTS
    push, widening = 0.0 if few else min(0.6, 1.6 / inputs**0.5), 1 + min(0.3, 0.6 / inputs**0.5)
    return Filling(method, size, *sobol_generators(inputs, rng), push, widening, spread=few)
