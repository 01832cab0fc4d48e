"""The inverse hyperbolic sine of outputs, which is linear near a centre and logarithmic far from it."""

from dataclasses import dataclass

import numpy as np

from ..common import Array
from .base import OutputMap

_LARGEST = 600.0  # The hyperbolic sine of a larger number would overflow.


@dataclass(frozen=True)
class Arcsinh(OutputMap):
    """z = (arcsinh((y - centre) / width) - shift) / spread."""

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

    def slope(self, t: Array, z: Array) -> Array:
        return self.width * self.spread * np.cosh(self._angle(z))
