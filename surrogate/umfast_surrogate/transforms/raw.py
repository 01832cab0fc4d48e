"""Inputs in their own units again, where the standard coordinate is a curved function of them."""

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, Self

import numpy as np

from .. import graph
from ..common import Array, listed
from ..graph import Node
from ..inputs.joint import Inputs
from .base import InputMap

_REACH = 8.0  # normal scores beyond it count as this far out


@dataclass(frozen=True)
class Raw(InputMap):
    """u = x, centred and scaled, for each unbounded input that is not normal. A model may be simpler in x."""

    inputs: Inputs

    kind = "raw"
    stored = {}
    _longest_tails: ClassVar[float] = 25.0

    @classmethod
    def restored(cls, arrays: dict[str, Array], inputs: Inputs) -> Self:
        return cls(inputs)

    @cached_property
    def columns(self) -> dict[int, tuple[float, float]]:
        """The inputs that change, with their centres and widths. Very long tails are better left as scores."""
        columns = {}
        for j, marginal in enumerate(self.inputs.marginals):
            if not (marginal.bounded or marginal.linear) and marginal.tail_length < self._longest_tails:
                low, centre, high = marginal.from_standard(np.array([-1.0, 0, 1]))
                columns[j] = centre, (high - low) / 2
        return columns

    def _mapped(self, t: Array, order: int) -> Array:
        """u or du/dt. A complex step goes through the next derivative."""
        result = t.copy() if order == 0 else np.ones_like(t)
        for j, (centre, width) in self.columns.items():
            marginal = self.inputs.marginals[j]
            x = marginal.from_standard(np.clip(t[:, j].real, -_REACH, _REACH))
            result[:, j] = (x - centre) / width
            if order or np.iscomplexobj(t):
                first, second = marginal.slopes(x)
                derivatives = result[:, j].real, 1 / (first * width), -second / (first**3 * width)
                step = t[:, j] - t[:, j].real
                result[:, j] = derivatives[order] + step * derivatives[order + 1]
        return result

    def forward(self, t: Array) -> Array:
        return self._mapped(t, 0)

    def lowered(self, t: Node) -> Node:
        raw = (
            (self.inputs.marginals[j].lowered_from_standard(graph.clip(t[j], -_REACH, _REACH)) - centre) / width
            for j, (centre, width) in self.columns.items()
        )
        return graph.replaced(t, list(self.columns), graph.concatenate(raw))

    def slope(self, t: Array) -> Array:
        return self._mapped(t, 1)

    def inverse(self, u: Array) -> Array:
        t = u.copy()
        for j, (centre, width) in self.columns.items():
            t[:, j] = self.inputs.marginals[j].to_standard(centre + width * u[:, j])
        return t

    def describe(self, inputs: Inputs) -> list[str]:
        return [f"Inputs are used as they are, not as normal scores: {listed(inputs.names[j] for j in self.columns)}."]


class AllRaw(Raw):
    """The same, however long the tails. Only a polynomial that is exact can be trusted so far out."""

    kind = "all-raw"
    _longest_tails = np.inf
