"""What every design offers."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from ..common import Array
from ..inputs.joint import Inputs

MAX_NODES = 2**20


@dataclass(frozen=True)
class Design(ABC):
    """The first `size` nodes of an endless sequence, so a larger design keeps every node.

    `method` is the method that the design was made for. Where a `window` (2, inputs) is given, the nodes keep
    within those standard coordinates of the bounded inputs.
    """

    method: str
    size: int
    window: Array | None = field(default=None, kw_only=True)

    @property
    def name(self) -> str:
        return self.method

    def _from_window(self, u: Array) -> Array:
        """Map [-1, 1] onto the window."""
        if self.window is None:
            return u
        return (self.window.sum(axis=0) + u * (self.window[1] - self.window[0])) / 2

    def resized(self, size: int) -> Self:
        return replace(self, size=size)

    def weights(self, inputs: Inputs) -> Array:
        """Return how much each node counts in an average over the inputs, where nodes measure the error."""
        return np.ones(self.size)

    def sizes(self) -> list[int]:
        """Return the sizes at which the sequence is a design, in rising order."""
        return [2**power for power in range(MAX_NODES.bit_length())]

    @abstractmethod
    def points(self, inputs: Inputs) -> Array:
        """Return the nodes in the user's units, (size, inputs)."""


@dataclass(frozen=True)
class Scattered(Design):
    """Points that the user chose. They have no sequel."""

    nodes: Array

    def points(self, inputs: Inputs) -> Array:
        return self.nodes[: self.size]
