"""Outputs of any size, brought to about 1."""

from dataclasses import dataclass, replace

import numpy as np

from ..common import Array
from ..graph import Node
from ..inputs.joint import Inputs
from ..runs import Runs
from .base import OutputMap


@dataclass(frozen=True)
class Scaled(OutputMap):
    """z = (y - offset) / spread. It takes any set of derivatives."""

    offset: Array
    spread: Array

    kind = "scaled"
    stored = {"offset": "outputs", "spread": "outputs"}
    affine = keeps_average = True

    @classmethod
    def to_unit_size(cls, runs: Runs) -> "Scaled":
        """The spread of an output that never changes is 0."""
        data, offset = runs.data.copy(), np.zeros(runs.data.shape[2])
        if runs.has_values:
            offset = np.nanmedian(runs.values, axis=0)
            data[:, 0] -= offset
        size = np.nanmax(abs(data), axis=(0, 1))
        varies = size > 4 * np.finfo(float).eps * abs(offset)
        data /= np.where(varies, size, 1.0)
        return cls(offset, np.where(varies, size * np.sqrt(np.nanmean(data**2, axis=(0, 1))), 0.0))

    def forward(self, t: Array, y: Array) -> Array:
        return (y - self.offset) / self.spread

    def inverse(self, t: Array, z: Array) -> Array:
        return self.offset + self.spread * z

    def lowered(self, t: Node, z: Node) -> Node:
        return self.offset + self.spread * z

    def slope(self, t: Array, z: Array) -> Array:
        return self.spread[None]

    def apply(self, runs: Runs) -> Runs:
        data = runs.data / self.spread
        if runs.has_values:
            data[:, 0] = self.forward(runs.points, runs.values)
        return replace(runs, data=data)


class Unbiased(Scaled):
    """Turns a noisy output's median, which a fit behind a power predicts, into its mean. It keeps the sign."""

    kind = "unbiased"

    def keeps_sign(self, inner: Array) -> Array:
        return inner

    def describe(self, inputs: Inputs) -> list[str]:
        return ["The prediction is corrected from the median to the mean."]
