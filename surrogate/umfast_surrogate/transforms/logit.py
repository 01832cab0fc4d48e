"""The logit of outputs that lie between two bounds."""

from dataclasses import dataclass

import numpy as np

from ..common import Array
from ..inputs.joint import Inputs
from .base import OutputMap


@dataclass(frozen=True)
class Logit(OutputMap):
    """z = log((y - low) / (high - y))."""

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

    def slope(self, t: Array, z: Array) -> Array:
        return (self.high - self.low) * self._share(z) * self._share(-z)

    def describe(self, inputs: Inputs) -> list[str]:
        return ["The logit of the output is fitted."]
