"""A canonical low-rank approximation as an emulator: a sum of products of functions of one input each."""

from dataclasses import asdict, dataclass

import numpy as np

from ..common import Array
from ..inputs.joint import Inputs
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

    def _factors(self, t: Array) -> tuple[list[Array], Array, Array]:
        """Return each factor's cosines, its values, and the product of the others in its term."""
        cosines = {j: np.cos(own) for j, own in self._angles(t).items()}
        values = np.array([cosines[j] @ own for j, own in zip(self.inputs, self.coefficients)])
        partners = (self.terms[:, None] == self.terms) & ~np.eye(len(self.terms), dtype=bool)
        return [cosines[j] for j in self.inputs], values, np.array([values[own].prod(axis=0) for own in partners])

    def _pieces(self, t: Array) -> list[Array]:
        return np.array_split(t, 1 + len(t) // _PIECE)

    def mean(self, t: Array) -> Array:
        first = np.unique(self.terms, return_index=True)[1]
        parts = (self._factors(piece) for piece in self._pieces(t))
        return np.concatenate([(values * others)[first].sum(axis=0) for _, values, others in parts])[:, None]

    def _whitened(self, t: Array) -> Array:
        cosines, _, others = self._factors(t)
        return np.hstack([own @ root * rest[:, None] for own, root, rest in zip(cosines, self.roots, others)])

    def variance(self, t: Array, noise_only: bool = False) -> Array:
        if noise_only:
            return np.full((len(t), 1), self.noise)
        return (
            self.noise
            + np.concatenate([(self._whitened(piece) ** 2).sum(axis=1) for piece in self._pieces(t)])[:, None]
        )

    def covariance(self, t: Array, mix: Array) -> Array:
        white = self._whitened(t)
        return (white @ white.T + self.noise * np.eye(len(t))) * (mix @ mix.T)

    def slopes(self, t: Array) -> Array:
        sines, rates = {j: np.sin(own) for j, own in self._angles(t).items()}, frequencies(self.coefficients.shape[1])
        slopes = np.zeros((len(t), 1, t.shape[1]), t.dtype)
        for j, own, others in zip(self.inputs, self.coefficients, self._factors(t)[2]):
            slopes[:, 0, j] -= sines[j] @ (rates * own) * others / self.widths[j]
        return slopes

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
