"""The part of a bounded input's range that holds its probability, stretched to [-1, 1]."""

from dataclasses import dataclass, replace

import numpy as np

from .. import graph
from ..common import Array
from ..graph import Node
from ..inputs.joint import Inputs
from ..runs import Runs
from .base import InputMap

_TAIL = 1e-9  # The probability on either side of a window: below any that is estimated from a surrogate.
_WORTH_NARROWING = 0.7  # A window over this share of the range would save too few nodes to be worth its edges.
_ROUNDING = 1e-9  # A node on a window's edge may be rounded this far beyond it.


def probable_ranges(inputs: Inputs) -> Array | None:
    """Return each input's window in standard coordinates, (2, inputs), or None if no input needs one."""
    ends = inputs.to_standard(inputs.marginal_quantile(np.repeat([[_TAIL], [1 - _TAIL]], len(inputs), axis=1)))
    narrow = inputs.bounded & (ends[1] - ends[0] < 2 * _WORTH_NARROWING) & (ends[1] > ends[0])
    return np.where(narrow, ends, [[-1.0], [1.0]]) if narrow.any() else None


@dataclass(frozen=True)
class Window(InputMap):
    """Maps [low, high] onto [-1, 1] for each input, which changes nothing where those are -1 and 1.

    A point beyond a window is predicted as at its edge, with a doubt that grows by the outputs' `variances` for each
    half width further out.
    """

    low: Array
    high: Array
    variances: Array

    kind = "window"
    stored = {"low": "inputs", "high": "inputs", "variances": "outputs"}

    def _stretched(self, t: Array) -> Array:
        return (2 * t - (self.low + self.high)) / (self.high - self.low)

    def _beyond(self, t: Array) -> Array:
        return np.where(self.high - self.low < 2, np.maximum(abs(self._stretched(t.real)) - 1, 0.0), 0.0)

    def forward(self, t: Array) -> Array:
        u = self._stretched(t)
        return np.where(self._beyond(t) > 0, np.sign(u.real), u)

    def lowered(self, t: Node) -> Node:
        edge = np.where(self.high - self.low < 2, 1.0, np.inf)
        return graph.clip((2 * t - (self.low + self.high)) / (self.high - self.low), -edge, edge)

    def inverse(self, u: Array) -> Array:
        return (self.low + self.high + u * (self.high - self.low)) / 2

    def slope(self, t: Array) -> Array:
        return np.where(self._beyond(t) > _ROUNDING, 0.0, 2 / (self.high - self.low))

    def extra_variance(self, t: Array) -> Array:
        return np.outer((self._beyond(t) ** 2).sum(axis=1), self.variances)

    def apply(self, runs: Runs) -> Runs:
        """Runs beyond a window say nothing of its edge, so their results are left out."""
        outside = self._beyond(runs.points).max(axis=1) > _ROUNDING
        inside = replace(runs, points=np.where(outside[:, None], self.inverse(self.forward(runs.points)), runs.points))
        return super().apply(replace(inside, data=np.where(outside[:, None, None], np.nan, runs.data)))
