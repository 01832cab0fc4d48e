"""An emulator whose outputs keep within bounds."""

import numpy as np

from ..common import Array
from ..inputs.joint import Inputs
from ..stored import Tree, shaped
from .base import Emulator, Reader, Summary, Wrapper

_REACH = 2.0  # A prediction's doubt counts as far as this many standard deviations reach inside the bounds.
_LEAST_SHARE = 1e-3  # Of its standard deviation, a prediction that lies far beyond a bound keeps this share.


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

    def variance(self, t: Array, noise_only: bool = False) -> Array:
        variance = self.inner.variance(t, noise_only)
        return variance * self.share(self.inner.mean(t), variance) ** 2

    def covariance(self, t: Array, mix: Array) -> Array:
        return self.inner.covariance(t, mix * self.share(self.inner.mean(t), self.inner.variance(t)))

    def slopes(self, t: Array) -> Array:
        mean = self.inner.mean(t.real)
        return self.inner.slopes(t) * ((mean >= self.low) & (mean <= self.high))[:, :, None]

    def keeps_sign(self, outputs: int) -> Array:
        return np.zeros(outputs, bool)  # What the inner emulator keeps may be the side of a bound other than 0.

    def describe(self, inputs: Inputs) -> list[Summary]:
        return self._inner_described(inputs, f"The output is kept between {self.low.min():g} and {self.high.max():g}.")

    def fields(self) -> Tree:
        return {"low": self.low, "high": self.high, "inner": self.inner.tree()}

    @classmethod
    def restored(cls, tree: Tree, inputs: Inputs, outputs: int, read: Reader) -> "Clipped":
        low, high = (shaped(tree[name], outputs, finite=False) for name in ("low", "high"))
        return cls(read(tree["inner"], inputs, outputs), low, high)
