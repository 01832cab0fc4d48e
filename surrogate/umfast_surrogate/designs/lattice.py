"""Shifted copies of a rank-1 lattice, and the charts that turn their angles into inputs."""

import math
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache, cached_property
from importlib.resources import files
from itertools import accumulate
from operator import mul

import numpy as np

from ..common import Array, UmfastError
from ..inputs.joint import Inputs
from ..transforms import Boxed, Warp
from .base import MAX_NODES, Design

_DOUBLINGS = MAX_NODES.bit_length() - 1
_LARGEST_BLOCK = 256  # copies * (inputs + 1); a likelihood costs the square of this for each observation
_WIDENING = 1.35  # radii reach past the normal distribution's own, because the error lives in its tails


@cache
def _stored_vector() -> Array:
    return np.array(files(__package__).joinpath("generating_vector.txt").read_text().split(), dtype=np.int64)


def generating_vector(size: int) -> Array:
    vector = _stored_vector()
    if size > len(vector):
        raise UmfastError(f"A lattice has at most {len(vector)} angles, not {size}. Reduce the inputs.")
    return vector[:size].copy()


@dataclass(frozen=True)
class Lattice(Design):
    """Node i of copy a lies i * vector / n + shifts[a] of the way round each circle.

    Step k of the sequence multiplies by `factors[k]` either the number of copies (where `adds_copies`
    says so) or the number of nodes n in each. `warp` takes standard coordinates to the lattice's own,
    after they have been multiplied by the orthogonal matrix `rotation` and the window has been stretched.
    """

    vector: Array
    shifts: Array
    adds_copies: Array
    factors: Array = field(default_factory=lambda: np.full(_DOUBLINGS, 2), kw_only=True)
    warp: Warp | None = field(default=None, kw_only=True)
    rotation: Array | None = field(default=None, kw_only=True)

    def sizes(self) -> list[int]:
        return [size for size in accumulate(self.factors.tolist(), mul, initial=1) if size <= MAX_NODES]

    @property
    def _steps(self) -> list[tuple[int, bool]]:
        return list(zip(self.factors.tolist(), self.adds_copies.tolist()))[: self.sizes().index(self.size)]

    @cached_property
    def copies(self) -> int:
        return math.prod(factor for factor, adds_copies in self._steps if adds_copies)

    @property
    def length(self) -> int:
        return self.size // self.copies

    @cached_property
    def order(self) -> Array:
        """`order[i, a]` is the place of node i of copy a in the sequence."""
        order = np.zeros((1, 1), dtype=np.int64)
        for factor, adds_copies in self._steps:
            parts = [order + part * order.size for part in range(factor)]
            order = np.hstack(parts) if adds_copies else np.stack(parts, 1).reshape(-1, order.shape[1])
        return order

    def lags(self, count: int) -> Array:
        """Return the first `count` nodes of the unshifted lattice, in turns: (count, angles)."""
        return np.arange(count)[:, None] * self.vector % self.length / self.length

    def turns(self) -> Array:
        """Return all nodes, in turns: (n, copies, angles)."""
        return (self.lags(self.length)[:, None, :] + self.shifts[: self.copies]) % 1.0

    def _in_sequence(self, by_copy: Array) -> Array:
        nodes = np.empty((self.size, by_copy.shape[-1]))
        nodes[self.order] = by_copy
        return nodes

    @abstractmethod
    def own_coordinates(self, bounded: Array) -> Array:
        """Return the nodes in sequence, as standard coordinates before any warp is undone."""

    def points(self, inputs: Inputs) -> Array:
        u = self.own_coordinates(inputs.bounded)
        u = self._from_window(u if self.warp is None else self.warp.inverse(u))
        return inputs.from_standard(u if self.rotation is None else u @ self.rotation.T)


# From turns to [-1, 1].
CHARTS: dict[str, Callable[[Array], Array]] = {
    "cosine": lambda u: -np.cos(2 * np.pi * u),
    "fold": lambda u: 1 - 4 * abs(u - 0.5),
    "line": lambda u: 2 * u - 1,
}


@dataclass(frozen=True)
class SingleLattice(Lattice):
    """One copy, with an angle for each input."""

    chart: str

    def own_coordinates(self, bounded: Array) -> Array:
        return Boxed(bounded).inverse(CHARTS[self.chart](self._in_sequence(self.turns())))


def planes(bounded: Array) -> Array:
    """The inputs in each plane of a polar design, (planes, 2), with -1 for none.

    A bounded input has a plane to itself. The others are paired in the order given.
    """
    normal = np.flatnonzero(~bounded).tolist()
    pairs = [*zip(normal[::2], [*normal[1::2], -1]), *((j, -1) for j in np.flatnonzero(bounded))]
    return np.array(sorted(pairs), dtype=np.int64)


@dataclass(frozen=True)
class PolarLattice(Lattice):
    """Each copy has its own radius in each plane: `radii` (copies, planes), 1 for a bounded input."""

    radii: Array

    def own_coordinates(self, bounded: Array) -> Array:
        angles, radii = 2 * np.pi * self.turns(), self.radii[: self.copies]
        first, second = planes(bounded).T
        t = np.empty((*angles.shape[:2], len(bounded) + 1))  # the last column takes the entries for -1
        t[..., second] = radii * np.sin(angles)
        t[..., first] = radii * np.cos(angles) * np.where(bounded[first], -1, 1)
        return self._in_sequence(t[..., :-1])


def single_lattice(method: str, chart: str, size: int, bounded: Array, rng: np.random.Generator) -> SingleLattice:
    vector, shift = generating_vector(len(bounded)), rng.random((1, len(bounded)))
    return SingleLattice(method, size, vector, shift, np.zeros(_DOUBLINGS, bool), chart)


def _nested_latin_hypercube(size: int, columns: int, rng: np.random.Generator) -> Array:
    """Return points in the unit cube whose first 1, 2, 4, ... rows are each a Latin hypercube."""
    cells = np.zeros((1, columns), dtype=np.int64)
    while len(cells) < size:
        halves = 2 * cells + rng.integers(2, size=cells.shape)
        cells = np.vstack([halves, rng.permuted(halves ^ 1, axis=0)])
    return (cells + 0.5) / size


def polar_lattice(method: str, size: int, bounded: Array, rng: np.random.Generator) -> PolarLattice:
    first = planes(bounded)[:, 0]
    plan, copies, length = [], 1, 1
    for _ in range(_DOUBLINGS):
        affordable = 2 * copies * (len(bounded) + 1) <= _LARGEST_BLOCK
        plan.append(copies < length and (copies < 8 or (affordable and 2 * copies < length)))
        copies, length = (2 * copies, length) if plan[-1] else (copies, 2 * length)
    quantiles = _nested_latin_hypercube(copies, len(first), rng)
    radii = np.where(bounded[first], 1.0, _WIDENING * np.sqrt(-2 * np.log1p(-quantiles)))
    shifts = rng.random((copies, len(first)))
    return PolarLattice(method, size, generating_vector(len(first)), shifts, np.array(plan), radii)
