"""A canonical low-rank approximation as an emulator: a sum of products of functions of one input each."""

from dataclasses import asdict, dataclass
from functools import cached_property

import numpy as np

from .. import graph
from ..common import Array, by_chunks
from ..graph import Node
from ..inputs.joint import Inputs
from ..series.terms import Terms
from ..stored import Tree, indices, shaped
from .base import Emulator, Reader, Summary, Work

_MARGIN = 1.25  # The cosines span this multiple of the runs' range, so that they can follow a slope at its ends.
_PIECE = 4096  # So many points are evaluated at a time.


def frequencies(count: int) -> Array:
    """Return the cosines' frequencies, for a coordinate in which the runs span [-1, 1]."""
    return np.arange(count) * np.pi / (2 * _MARGIN)


def angles(u: Array, count: int) -> Array:
    """Return the cosines' arguments, (points, count). Beyond their span they stay at its flat end."""
    return np.outer(np.where(abs(u.real) < _MARGIN, u, _MARGIN * np.sign(u.real)) + _MARGIN, frequencies(count))


@dataclass(frozen=True)
class LowRank(Emulator):
    """One output. Factor f is a series of cosines in input `inputs[f]`, and belongs to the product `terms[f]`.

    An input's coordinate is (t - centres) / widths. The covariance of `coefficients[f]` is `roots[f]` times its own
    transpose, and the factors are taken to err independently.
    """

    centres: Array
    widths: Array
    terms: Array
    inputs: Array
    coefficients: Array
    roots: Array
    noise: float

    kind = "low-rank"

    def _angles(self, t: Array) -> dict[int, Array]:
        u = (t - self.centres) / self.widths
        return {j: angles(u[:, j], self.coefficients.shape[1]) for j in set(self.inputs.tolist())}

    @cached_property
    def _products(self) -> Terms:
        """Each factor counts as an input of its own, in which its term has degree 1."""
        return Terms(np.equal.outer(np.unique(self.terms), self.terms).astype(int))

    def _cosines(self, t: Array) -> list[Array]:
        """Return each factor's cosines, (points, cosines)."""
        by_input = {j: np.cos(angle) for j, angle in self._angles(t).items()}
        return [by_input[j] for j in self.inputs]

    def _table(self, cosines: list[Array]) -> Array:
        values = np.array([basis @ weights for basis, weights in zip(cosines, self.coefficients)])
        return np.vstack([np.ones_like(values), values])

    def _cofactors(self, cosines: list[Array]) -> Array:
        """Return, for each factor, the product of the others in its term: (factors, points)."""
        factors, degrees = self._products.factors
        is_used = degrees > 0
        by_term = self._products.cofactors(self._table(cosines))[is_used]
        return by_term[np.argsort(factors[is_used])]

    def _sum(self, t: Array) -> Array:
        return self._products.columns(self._table(self._cosines(t))).sum(axis=0)

    def mean(self, t: Array) -> Array:
        return by_chunks(self._sum, _PIECE, t)[:, None]

    def lowered(self, t: Node) -> Node:
        u = graph.clip((t - self.centres) / self.widths, -_MARGIN, _MARGIN) + _MARGIN
        rates = frequencies(self.coefficients.shape[1])
        cosines = [graph.sin(own * rates + np.pi / 2) for own in graph.columns(u)]
        factors = graph.concatenate(weights @ cosines[j] for j, weights in zip(self.inputs, self.coefficients))
        return np.ones(len(self._products)) @ self._products.lowered([factors])

    def _whitened(self, t: Array) -> Array:
        cosines = self._cosines(t)
        factors = zip(cosines, self.roots, self._cofactors(cosines))
        return np.hstack([basis @ root * cofactor[:, None] for basis, root, cofactor in factors])

    def variance(self, t: Array, noise_only: bool = False) -> Array:
        if noise_only:
            return np.full((len(t), 1), self.noise)
        latent = by_chunks(lambda points: (self._whitened(points) ** 2).sum(axis=1), _PIECE, t)
        return self.noise + latent[:, None]

    def covariance(self, t: Array, mix: Array) -> Array:
        white = self._whitened(t)
        return (white @ white.T + self.noise * np.eye(len(t))) * (mix @ mix.T)

    def slopes(self, t: Array) -> Array:
        sines = {j: np.sin(angle) for j, angle in self._angles(t).items()}
        rates = frequencies(self.coefficients.shape[1])
        jacobian = np.zeros((len(t), 1, t.shape[1]), t.dtype)
        for j, weights, cofactor in zip(self.inputs, self.coefficients, self._cofactors(self._cosines(t))):
            jacobian[:, 0, j] -= sines[j] @ (rates * weights) * cofactor / self.widths[j]
        return jacobian

    @property
    def work(self) -> Work:
        return Work(4 * self.coefficients.size, 2 * self.roots.size)

    def describe(self, inputs: Inputs) -> list[Summary]:
        return [Summary([0], 1.0, f"low-rank approximation of rank {len(np.unique(self.terms))}")]

    def fields(self) -> Tree:
        return asdict(self)

    @classmethod
    def restored(cls, tree: Tree, inputs: Inputs, outputs: int, read: Reader) -> "LowRank":
        coefficients = shaped(tree["coefficients"], None, None)
        factors, cosines = coefficients.shape
        if outputs != 1 or not factors:
            raise ValueError("a low-rank approximation has several outputs or no factor")
        centres, widths = (shaped(tree[name], len(inputs)) for name in ("centres", "widths"))
        terms, own = (shaped(tree[name], factors, dtype=np.int64) for name in ("terms", "inputs"))
        roots = shaped(tree["roots"], factors, cosines, cosines)
        return cls(centres, widths, terms, indices(own, len(inputs)), coefficients, roots, float(tree["noise"]))
