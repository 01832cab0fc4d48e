"""What every design offers."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Self

from ..common import Array
from ..inputs.joint import Inputs

MAX_NODES = 2**20


@dataclass(frozen=True)
class Design(ABC):
    """The first `size` nodes of an endless sequence, so a larger design keeps every node.

    `method` is the method that the design was made for.
    """

    method: str
    size: int

    def resized(self, size: int) -> Self:
        return replace(self, size=size)

    @abstractmethod
    def points(self, inputs: Inputs) -> Array:
        """The nodes in the user's units, (size, inputs)."""


@dataclass(frozen=True)
class Scattered(Design):
    """Points that the user chose."""

    nodes: Array

    def points(self, inputs: Inputs) -> Array:
        return self.nodes[: self.size]
