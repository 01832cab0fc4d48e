"""What every emulator offers."""

from abc import ABC, abstractmethod
from collections.abc import Iterator

from ..common import Array


class Emulator(ABC):
    """Predicts outputs at points t, (points, inputs).

    Derivatives are those of coefficients c(t); the outputs are a constant plus c @ basis, or c itself
    where `basis` is None. That keeps the Jacobian of a field from ever being formed.
    """

    basis: Array | None = None
    parts: tuple["Emulator", ...] = ()

    @abstractmethod
    def mean(self, t: Array) -> Array:
        """(points, outputs)."""

    @abstractmethod
    def variance(self, t: Array, noise_only: bool = False) -> Array:
        """Of a new run's outputs, noise included: (points, outputs)."""

    @abstractmethod
    def covariance(self, t: Array, mix: Array) -> Array:
        """Of the sum of the outputs weighted by `mix` (points, outputs): (points, points)."""

    @abstractmethod
    def slopes(self, t: Array) -> Array:
        """(points, coefficients, inputs). t may be complex, for a complex step."""

    def average(self) -> tuple[Array, Array] | None:
        """The posterior mean and variance of each output's average over [-1, 1]^d, where they have a closed form."""
        return None

    def walk(self) -> Iterator["Emulator"]:
        """Itself, and all that it is made of."""
        yield self
        for part in self.parts:
            yield from part.walk()
