"""An emulator in combinations of the inputs."""

from ..common import Array
from ..inputs.joint import Inputs
from .base import Emulator


class Projected(Emulator):
    """`inner` sees t @ directions, as the standard coordinates of `inputs`."""

    def __init__(self, directions: Array, inputs: Inputs, inner: Emulator) -> None:
        self.directions, self.inputs, self.inner, self.parts = directions, inputs, inner, (inner,)

    def mean(self, t: Array) -> Array:
        return self.inner.mean(t @ self.directions)

    def variance(self, t: Array, noise_only: bool = False) -> Array:
        return self.inner.variance(t @ self.directions, noise_only)

    def covariance(self, t: Array, mix: Array) -> Array:
        return self.inner.covariance(t @ self.directions, mix)

    def slopes(self, t: Array) -> Array:
        return self.inner.slopes(t @ self.directions) @ self.directions.T

    def average(self) -> tuple[Array, Array] | None:
        """A rotation of normal inputs leaves their distribution as it is."""
        return self.inner.average() if len(self.directions) == len(self.inputs) else None
