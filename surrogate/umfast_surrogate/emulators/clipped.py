"""An emulator whose outputs keep within bounds."""

import numpy as np

from ..common import Array
from .base import Emulator

_REACH = 2.0  # A prediction's doubt counts as far as this many standard deviations reach inside the bounds.
_LEAST_SHARE = 1e-3  # Of its standard deviation, a prediction that lies far beyond a bound keeps this share.


class Clipped(Emulator):
    """The outputs of `inner`, cut off at `low` and `high`, which may be infinite."""

    def __init__(self, inner: Emulator, low: Array, high: Array) -> None:
        self.inner, self.low, self.high, self.parts = inner, low, high, (inner,)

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
