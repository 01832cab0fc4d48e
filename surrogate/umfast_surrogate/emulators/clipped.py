"""An emulator whose outputs keep within bounds."""

import numpy as np

from .. import graph
from ..common import Array
from ..graph import Node
from ..inputs.joint import Inputs
from ..stored import Tree, shaped
from .base import Emulator, Reader, Summary, Wrapper, with_sentences

_REACH = 2.0  # A prediction's doubt counts as far as this many standard deviations reach inside the bounds.
_LEAST_SHARE = 1e-3  # Of its standard deviation, a prediction that lies far beyond a bound keeps this share.


def _limits(low: float, high: float) -> str:
    if np.isinf(low) and np.isinf(high):
        return "within bounds of their own"
    if np.isinf(high):
        return f"at or above {low:g}"
    return f"at or below {high:g}" if np.isinf(low) else f"between {low:g} and {high:g}"


class Clipped(Wrapper):
    """The outputs of `inner`, cut off at `low` and `high`, which may be infinite."""

    kind = "clipped"

    def __init__(self, inner: Emulator, low: Array, high: Array) -> None:
        super().__init__(inner)
        self.low, self.high = low, high

    def share(self, mean: Array, variance: Array) -> Array:
        """Return the share of the inner standard deviation that is left. It is 1 inside the bounds."""
        beyond = abs(mean - np.clip(mean, self.low, self.high))
        return np.maximum(1 - beyond / (_REACH * np.sqrt(variance) + 1e-300), _LEAST_SHARE)

    def mean(self, t: Array) -> Array:
        return np.clip(self.inner.mean(t), self.low, self.high)

    def mean_and_variance(self, t: Array) -> tuple[Array, Array]:
        mean, variance = self.inner.mean_and_variance(t)
        return np.clip(mean, self.low, self.high), variance * self.share(mean, variance) ** 2

    def lowered(self, t: Node) -> Node:
        return graph.clip(self.inner.lowered(t), self.low, self.high)

    def variance(self, t: Array, noise_only: bool = False) -> Array:
        if not noise_only:
            return self.mean_and_variance(t)[1]
        variance = self.inner.variance(t, noise_only)
        return variance * self.share(self.inner.mean(t), variance) ** 2

    def covariance(self, t: Array, mix: Array) -> Array:
        return self.inner.covariance(t, mix * self.share(self.inner.mean(t), self.inner.variance(t)))

    def slopes(self, t: Array) -> Array:
        mean = self.inner.mean(t.real)
        return self.inner.slopes(t) * ((mean >= self.low) & (mean <= self.high))[:, :, None]

    @property
    def _is_bounded(self) -> Array:
        return np.isfinite(self.low) | np.isfinite(self.high)

    def keeps_sign(self, outputs: int) -> Array:
        """What the inner emulator keeps of a bounded output may be the side of a bound other than 0."""
        return self.inner.keeps_sign(outputs) & ~self._is_bounded

    def serving(self, outputs: Array) -> "Clipped":
        return Clipped(self.inner.serving(outputs), self.low, self.high)

    def has_atoms(self, outputs: int) -> Array:
        return self._is_bounded | self.inner.has_atoms(outputs)

    def bounds(self, outputs: int) -> Array:
        return np.array([self.low, self.high])

    def margin_below(self, t: Array, output: int, threshold: float, scale: float) -> tuple[Array, Array]:
        if not self.low[output] <= threshold < self.high[output]:
            return np.full(len(t), 1.0 if threshold >= self.high[output] else -1.0), np.zeros(len(t))
        return self.inner.margin_below(t, output, threshold, scale)

    def describe(self, inputs: Inputs) -> list[Summary]:
        summaries = []
        for summary in self.inner.describe(inputs):
            bounded = [k for k in summary.outputs if k < len(self.low) and self._is_bounded[k]]
            low, high = self.low[bounded].min(initial=np.inf), self.high[bounded].max(initial=-np.inf)
            subject = "The output is" if len(bounded) == len(summary.outputs) else "Some of these are"
            summaries += with_sentences([summary], [f"{subject} kept {_limits(low, high)}."] if bounded else [])
        return summaries

    def fields(self) -> Tree:
        return {"low": self.low, "high": self.high, "inner": self.inner.tree()}

    @classmethod
    def restored(cls, tree: Tree, inputs: Inputs, outputs: int, read: Reader) -> "Clipped":
        low, high = (shaped(tree[name], outputs, finite=False) for name in ("low", "high"))
        return cls(read(tree["inner"], inputs, outputs), low, high)
