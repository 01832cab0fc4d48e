"""The interface between a kernel on its design and the solver that is shared by all methods."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from ...common import Array
from ...graph import Node


def sum_of_squares(rows: Array) -> Array:
    """The rows are overwritten. NumPy sums in pairs; a running sum would drop the small terms, and raise a variance."""
    return np.square(rows, out=rows).sum(axis=1)


class Blocks(Protocol):
    """The Cholesky factors L of a Gram matrix's diagonal blocks in the transformed basis."""

    logdet: float

    def lower_solve(self, vectors: Array) -> Array: ...
    def upper_solve(self, vectors: Array) -> Array: ...
    def sensitivity(self, vectors: Array, added: int) -> Array: ...


class Expansion(ABC):
    """A kernel at fixed hyperparameters, seen from new points t in standard coordinates."""

    @abstractmethod
    def values(self, t: Array) -> Array:
        """The weighted sums of `cross(t)`, (points, outputs), without forming it."""

    @abstractmethod
    def slopes(self, t: Array) -> Array:
        """Their gradients, (points, outputs, inputs). Analytic in t, which may be complex."""

    @abstractmethod
    def lowered(self, t: Node) -> Node:
        """`values` at one point, as a graph."""

    @abstractmethod
    def cross(self, t: Array) -> Array:
        """The prior covariance of f(t) with each observation, (points, *shape). Analytic in t."""

    @abstractmethod
    def prior(self, t: Array, other: Array) -> Array:
        """The prior covariance of f(t) and f(other), whose leading axes broadcast."""

    def integral(self) -> tuple[Array, float] | None:
        """`cross` and `prior` for the average of f over [-1, 1]^d, where they have a closed form."""
        return None


class Gradient(NamedTuple):
    """By theta, by each kind's noise, and by the nodes' coordinates where a kernel can move its nodes."""

    theta: Array
    noise: Array
    nodes: Array | None = None


VALUE, UNUSABLE = -1, -2


@dataclass(frozen=True)
class OffDesign:
    """How a kernel observes points that are not nodes of its design: as further nodes of an expansion.

    `point` and `kind` have the shape of one output's weights there. Kind a is the derivative by input
    j = along[a] times stretch[point, j]; or along[a] is VALUE, or UNUSABLE.
    """

    point: Array
    kind: Array
    along: Array
    stretch: Array
    expansion: Callable[[Array, Array], Expansion]


class Kernel(ABC):
    """A kernel on a design, whose Gram matrix an orthogonal transform makes block diagonal.

    Observations are derivatives along the design's own directions, in arrays of shape
    (vectors, *shape). `theta` holds the hyperparameters on a logarithmic scale.
    """

    shape: tuple[int, ...]
    kinds: Array  # the kind of each observation; broadcasts to `shape`
    node_of: Array  # and its node's place in the design's sequence, likewise
    starts: list[Array]
    bounds: list[tuple[float, float]]
    prior: tuple[Array, Array] | None = None  # the centres and widths of a normal prior on theta

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def kind_count(self) -> int:
        return int(np.max(self.kinds)) + 1

    @abstractmethod
    def arrange(self, data: Array) -> Array:
        """Observations from derivatives by the standard coordinates, (nodes, kinds, outputs)."""

    @abstractmethod
    def variances(self, theta: Array) -> tuple[Array, Array]:
        """The prior variance of each kind of observation, and its Jacobian (kinds, theta)."""

    @abstractmethod
    def factorise(self, theta: Array, noise: Array) -> Blocks:
        """Factorise the Gram matrix, with `noise[kind]` added to its diagonal."""

    @abstractmethod
    def pullback(self, theta: Array, sensitivity: Array) -> Gradient:
        """The gradient of the blocks' inner product with `sensitivity`."""

    @abstractmethod
    def transform(self, vectors: Array) -> Array:
        """To the basis of the blocks, keeping lengths. The result is a new array."""

    @abstractmethod
    def untransform(self, spectra: Array) -> Array:
        """The transpose of `transform`."""

    @abstractmethod
    def expansion(self, theta: Array, weights: Array) -> Expansion:
        """`weights` is (outputs, *shape)."""

    def squared_norms(self, blocks: Blocks, vectors: Array) -> Array:
        """v^T K^-1 v for each of the vectors."""
        return sum_of_squares(blocks.lower_solve(self.transform(vectors)).reshape(len(vectors), -1).view(float))

    def shifted_back(self, observations: Array, by: Array) -> Array:
        """Flat indices of observations, after the shift that takes the node of `by` to the design's origin.

        Only a design that is a group has such shifts.
        """
        return np.broadcast_arrays(observations, by)[0]

    def off_design(self, t: Array) -> OffDesign:
        """Not needed by a kernel whose nodes can be any points."""
        raise NotImplementedError

    def moved(self, points: Array) -> "Kernel":
        """On other nodes. Only for a kernel whose nodes can be any points."""
        raise NotImplementedError
