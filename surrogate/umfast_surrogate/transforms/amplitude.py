"""An envelope that grows along some inputs, for outputs of either sign."""

from dataclasses import dataclass

import numpy as np

from .. import graph
from ..common import Array, listed
from ..graph import Node
from ..inputs.joint import Inputs
from ..runs import Runs
from .base import Adjoint, Learnable, OutputMap, Search

_WORTH_TELLING = 1.2  # the envelope's growth over two standard coordinates


@dataclass(frozen=True)
class Amplitude(OutputMap, Learnable):
    """z = (y - centre) exp(-p . t) / spread."""

    centre: Array
    spread: Array

    kind = "amplitude"
    stored = {"parameters": "inputs", "centre": "outputs", "spread": "outputs"}

    @classmethod
    def of(cls, runs: Runs, offset: Array, spread: Array) -> "Amplitude":
        """It swells about 0, unless the output stays far from there."""
        return cls(np.zeros(runs.points.shape[1]), np.where(abs(offset) < 5 * spread, 0.0, offset), spread)

    def _envelope(self, t: Array) -> Array:
        exponent = t @ self.parameters
        return np.exp(np.where(abs(exponent.real) < 99, exponent, 99 * np.sign(exponent.real)))[:, None] * self.spread

    def forward(self, t: Array, y: Array) -> Array:
        return (y - self.centre) / self._envelope(t)

    def inverse(self, t: Array, z: Array) -> Array:
        return self.centre + z * self._envelope(t)

    def lowered(self, t: Node, z: Node) -> Node:
        return self.centre + z * graph.exp(graph.clip(self.parameters @ t, -99, 99)) * self.spread

    def slope(self, t: Array, z: Array) -> Array:
        return self._envelope(t)

    def drift(self, t: Array, z: Array) -> Array:
        return (z * self._envelope(t))[:, :, None] * self.parameters

    def search(self) -> Search:
        count = len(self.parameters)
        return Search([(-4.0, 4.0)] * count, np.zeros(count), np.full(count, 0.3))

    def pullback(self, runs: Runs, adjoint: Adjoint, weight: float) -> tuple[Array, Adjoint]:
        data = np.nan_to_num(self.apply(runs).data)
        by_exponent = weight * np.isfinite(runs.data).sum(axis=(1, 2)) - np.einsum("iak,iak->i", adjoint.data, data)
        gradient = by_exponent @ runs.points
        if runs.has_derivatives:
            gradient[: len(runs.orders) - 1] -= np.einsum("ijk,ik->j", adjoint.data[:, 1:], data[:, 0])
        return gradient, adjoint

    def describe(self, inputs: Inputs) -> list[str]:
        growth = np.exp(2 * self.parameters)
        trends = {"grow": growth >= _WORTH_TELLING, "shrink": growth <= 1 / _WORTH_TELLING}
        return [
            f"The output's amplitude {verb}s with {listed(inputs.names[j] for j in np.flatnonzero(chosen))}."
            for verb, chosen in trends.items()
            if chosen.any()
        ]
