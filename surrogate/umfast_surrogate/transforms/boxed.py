"""Normal scores brought into [-1, 1], for kernels that live on a box."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import ndtr, ndtri

from .. import graph
from ..common import Array
from ..graph import Node
from ..inputs.joint import TAIL, Inputs
from ..inputs.marginals import normal_density
from .base import InputMap

_CERTAIN = 8.5  # Beyond this score, Phi is 0 or 1 to rounding.


@dataclass(frozen=True)
class Boxed(InputMap):
    """u = 2 Phi(t) - 1 for an unbounded input, and u = t for a bounded one."""

    bounded: Array

    kind = "boxed"
    stored = {}
    keeps_average = True

    @classmethod
    def restored(cls, arrays: dict[str, Array], inputs: Inputs) -> Self:
        return cls(inputs.bounded)

    def forward(self, t: Array) -> Array:
        return np.where(self.bounded, t, 2 * ndtr(t) - 1)

    def lowered(self, t: Node) -> Node:
        unbounded = np.flatnonzero(~self.bounded)
        if not len(unbounded):
            return t
        return graph.replaced(t, unbounded, 2 * graph.tabulated(ndtr, t[unbounded], _CERTAIN) - 1)

    def inverse(self, u: Array) -> Array:
        return np.where(self.bounded, u, ndtri(np.clip((u + 1) / 2, TAIL, 1 - TAIL)))

    def slope(self, t: Array) -> Array:
        return np.where(self.bounded, 1.0, 2 * normal_density(t))
