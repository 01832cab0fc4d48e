"""The interface between a kernel on its design and the solver that is shared by all methods."""

from abc import ABC, abstractmethod
from typing import Protocol

from ...common import Array


class Blocks(Protocol):
    """The Cholesky factors L of a Gram matrix's diagonal blocks in the transformed basis."""

    logdet: float

    def lower_solve(self, vectors: Array) -> Array: ...
    def upper_solve(self, vectors: Array) -> Array: ...
    def sensitivity(self, vectors: Array) -> Array: ...


class Expansion(ABC):
    """A kernel at fixed hyperparameters, seen from new points t in standard coordinates."""

    @abstractmethod
    def values(self, t: Array) -> Array:
        """The weighted sums of `cross(t)`, (points, outputs), without forming it."""

    @abstractmethod
    def slopes(self, t: Array) -> Array:
        """Their gradients, (points, outputs, inputs). Analytic in t, which may be complex."""

    @abstractmethod
    def cross(self, t: Array) -> Array:
        """The prior covariance of f(t) with each observation, (points, *kernel.shape)."""

    @abstractmethod
    def prior(self, t: Array, other: Array) -> Array:
        """The prior covariance of f(t) and f(other), whose leading axes broadcast."""

    def integral(self) -> tuple[Array, float] | None:
        """`cross` and `prior` for the average of f over [-1, 1]^d, where they have a closed form."""
        return None


class Kernel(ABC):
    """A kernel on a design, whose Gram matrix an orthogonal transform makes block diagonal.

    Observations are derivatives along the design's own directions, in arrays of shape
    (vectors, *shape). `theta` holds the hyperparameters on a logarithmic scale.
    """

    boxed: bool  # whether unbounded inputs are mapped into [-1, 1] too
    shape: tuple[int, ...]
    kinds: Array  # the kind of each observation; broadcasts to `shape`
    starts: list[Array]
    bounds: list[tuple[float, float]]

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
    def pullback(self, theta: Array, sensitivity: Array) -> tuple[Array, Array]:
        """The gradients by theta and by noise of the blocks' inner product with `sensitivity`."""

    @abstractmethod
    def transform(self, vectors: Array) -> Array:
        """To the basis of the blocks, keeping lengths. The result is a new array."""

    @abstractmethod
    def untransform(self, spectra: Array) -> Array:
        """The transpose of `transform`."""

    @abstractmethod
    def expansion(self, theta: Array, weights: Array) -> Expansion:
        """`weights` is (outputs, *shape)."""
