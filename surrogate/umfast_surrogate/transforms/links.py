"""Fixed maps of outputs: the inverse hyperbolic sine, and the logit."""

from dataclasses import dataclass

import numpy as np

from .. import graph
from ..common import Array
from ..graph import Node
from ..inputs.joint import Inputs
from .base import OutputMap

_LARGEST = 600.0  # The hyperbolic sine of a larger number would overflow.


@dataclass(frozen=True)
class Arcsinh(OutputMap):
    """z = (arcsinh((y - centre) / width) - shift) / spread. It is linear near the centre, and logarithmic far off."""

    centre: Array
    width: Array
    shift: Array
    spread: Array

    kind = "arcsinh"
    stored = {"centre": "outputs", "width": "outputs", "shift": "outputs", "spread": "outputs"}

    def _angle(self, z: Array) -> Array:
        angle = self.shift + self.spread * z
        return np.where(abs(angle.real) < _LARGEST, angle, _LARGEST * np.sign(angle.real))

    def forward(self, t: Array, y: Array) -> Array:
        return (np.arcsinh((y - self.centre) / self.width) - self.shift) / self.spread

    def inverse(self, t: Array, z: Array) -> Array:
        return self.centre + self.width * np.sinh(self._angle(z))

    def lowered(self, t: Node, z: Node) -> Node:
        angle = graph.clip(self.shift + self.spread * z, -_LARGEST, _LARGEST)
        return self.centre + self.width / 2 * (graph.expm1(angle) - graph.expm1(-angle))

    def slope(self, t: Array, z: Array) -> Array:
        return self.width * self.spread * np.cosh(self._angle(z))


@dataclass(frozen=True)
class Logit(OutputMap):
    """z = log((y - low) / (high - y)), for outputs that lie between two bounds."""

    low: Array
    high: Array

    kind = "logit"
    stored = {"low": "outputs", "high": "outputs"}

    def forward(self, t: Array, y: Array) -> Array:
        return np.log((y - self.low) / (self.high - y))

    @staticmethod
    def _share(z: Array) -> Array:
        return 1 / (1 + np.exp(-np.where(z.real > -600, z, -600)))  # Beyond that the exponential overflows.

    def inverse(self, t: Array, z: Array) -> Array:
        return self.low + (self.high - self.low) * self._share(z)

    def lowered(self, t: Node, z: Node) -> Node:
        return self.low + (self.high - self.low) / (1 + graph.exp(-graph.maximum(z, -_LARGEST / 2)))

    def slope(self, t: Array, z: Array) -> Array:
        return (self.high - self.low) * self._share(z) * self._share(-z)

    def describe(self, inputs: Inputs) -> list[str]:
        return ["The logit of the output is fitted."]
