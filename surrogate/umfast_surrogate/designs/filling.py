"""Space-filling points in any number, for dense fits."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import ndtr, ndtri

from ..common import Array
from ..inputs.discrete import MOST_CATEGORIES
from ..inputs.joint import Inputs
from .base import Design
from .sobol import BITS, net_digits, sobol_generators

_FEW_INPUTS = 3
_POOL, _MOST_SPREAD = 2**16, 2**13  # Sobol' points to choose from, and how many are chosen by distance
_EDGE = 12  # a point keeps a twelfth as far from the edge as from its neighbours


def _farthest_first(pool: Array, count: int, strata: Array | None) -> Array:
    """Rows of the pool, each as far as can be from those before. Whole numbers make it the same on every machine.

    With `strata`, the k-th is taken from the stratum of the pool's k-th row, so that they stay as balanced as those.
    The rows are sorted by their first coordinate, so that those near a new one are a slice.
    """
    order = np.argsort(pool[:, 0])
    columns = np.ascontiguousarray(pool[order].T >> 4)
    room = (_EDGE * np.minimum(columns, 2 ** (BITS - 4) - columns).min(axis=0)) ** 2
    rows, reach, in_order = [0], 2**BITS, None if strata is None else strata[order]
    for k in range(1, count):
        last = pool[rows[-1]] >> 4
        near = slice(*columns[0].searchsorted([last[0] - reach, last[0] + reach]))  # No other row can lose room.
        np.minimum(room[near], sum((column[near] - own) ** 2 for column, own in zip(columns, last)), out=room[near])
        eligible = room if strata is None else np.where(in_order == strata[k], room, -1)
        most = eligible.max()
        rows.append(int(order[eligible == most].min()))
        reach = math.isqrt(most if strata is None else room.max()) + 1
    return np.array(rows)


def _in_turn(digits: Array, labels: int) -> Array:
    """Move one coordinate so that each block of as many points as `labels` has every label.

    The first point stays where it is, since a job runs it before it knows which release began its journal.
    """
    blocks = digits[: len(digits) // labels * labels].reshape(-1, labels)
    ranks = blocks.argsort(axis=1).argsort(axis=1)
    ranks = (ranks - ranks[0, 0] + digits[0] * labels // 2**BITS) % labels
    within_label = np.clip(blocks * labels % 2**BITS, labels, 2**BITS - labels)
    return np.append((ranks * 2**BITS + within_label) // labels, digits[blocks.size :])


@dataclass(frozen=True)
class Filling(Design):
    """A scrambled Sobol' sequence, as in `Net`, taken through each input's quantile function.

    A surrogate errs most at the edges, so points are moved outwards: a bounded input's by the share `push` of
    the way to Chebyshev's spacing, and an unbounded one's normal score by the factor `widening`. With
    `spread`, the sequence is reordered so that its points keep apart, which matters in a few inputs. That keeps the
    categories `balanced`, except in the designs of version 0.2. Labels take their turns, so that none is run
    again before all have been; up to version 0.3 they were not `in_turn`. Of samples, the design is rows that keep
    apart.
    """

    generators: Array
    shift: Array
    push: float
    widening: float
    spread: bool
    balanced: bool = True
    in_turn: bool = True

    @property
    def name(self) -> str:
        return "space-filling"

    @cached_property
    def _known_points(self) -> dict[Inputs, Array]:
        return {}

    def _even(self, inputs: Inputs) -> Array:
        if inputs not in self._known_points:
            size = max(self.size, _POOL) if self.spread else self.size
            digits = net_digits(self.generators, size + MOST_CATEGORIES) ^ self.shift
            if self.in_turn:
                for j, law in inputs.categories.items():
                    digits[:, j] = _in_turn(digits[:, j], len(law.labels))
            digits = digits[:size]
            if self.spread:
                labels = [law.quantile(digits[:_POOL, j] / 2**BITS) for j, law in inputs.categories.items()]
                strata = np.unique(labels, axis=1, return_inverse=True)[1].ravel() if labels and self.balanced else None
                first = _farthest_first(digits[:_POOL], min(self.size, _MOST_SPREAD), strata)
                digits = np.vstack([digits[first], np.delete(digits, first, axis=0)])[: self.size]
            self._known_points[inputs] = (digits + 0.5) / 2**BITS
        return self._known_points[inputs]

    def points(self, inputs: Inputs) -> Array:
        if samples := inputs.samples:
            return samples.rows[samples.spread(self.size, int(self.shift[0]))]
        u = self._even(inputs)
        pushed = u + self.push * ~inputs.discrete * (np.sin(np.pi / 2 * u) ** 2 - u)
        return inputs.quantile(np.where(inputs.bounded, pushed, ndtr(self.widening * ndtri(u))))

    def weights(self, inputs: Inputs) -> Array:
        if samples := inputs.samples:
            return self.size * samples.shares(samples.spread(self.size, int(self.shift[0])))
        u = self._even(inputs)
        pushed = 1 + self.push * ~inputs.discrete * (np.pi / 2 * np.sin(np.pi * u) - 1)
        widened = self.widening * np.exp((1 - self.widening**2) * ndtri(u) ** 2 / 2)
        return np.where(inputs.bounded, pushed, widened).prod(axis=1)


def filling(method: str, size: int, inputs: int, rng: np.random.Generator) -> Filling:
    """With more inputs each is moved less, so that the points stay typical enough to measure the error."""
    few = inputs <= _FEW_INPUTS
    push, widening = 0.0 if few else min(0.6, 1.6 / inputs**0.5), 1 + min(0.3, 0.6 / inputs**0.5)
    return Filling(method, size, *sobol_generators(inputs, rng), push, widening, spread=few)
