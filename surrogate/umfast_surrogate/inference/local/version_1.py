"""The emulators in posterior files of version 1, which give the same densities as they did."""

from dataclasses import dataclass

import numpy as np

from ...common import Array
from ...emulators.base import Emulator
from ...runs import Runs
from ..approximation import Approximation
from ..curved_frame import CurvedFrame
from ..frame import Frame
from ..target import Target
from .base import Patch
from .density import LocalDensity, normal_prior

_DEEPEST, _MOST_OBSERVATIONS, _MOST_FOR_THE_TREND = 200.0, (700, 1400), 1200  # These chose the runs that were fitted.


@dataclass(frozen=True)
class WholeForward(Approximation):
    """One surrogate of a forward model's principal components over the whole prior, whose variance adds to the noise.

    The components are in units of the noise, and their data are `observed`. `offset` is the log-likelihood of a match
    in all of them, and `scales` calibrate the surrogate's standard deviations.
    """

    emulator: Emulator
    observed: Array
    scales: Array
    offset: float

    def cautious(self, t: Array) -> Array:
        squares, variance = (self.emulator.mean(t) - self.observed) ** 2, self.emulator.variance(t) * self.scales**2
        return self.offset - 0.5 * (squares / (1 + variance) + np.log1p(variance)).sum(axis=1)


class WholeDensity(LocalDensity):
    """One emulator of a log-density for all its modes, lowered by one standard deviation."""

    least_margin = 2.0

    def cautious(self, t: Array) -> Array:
        expected, std, rest = self._estimate(t, self._radius)
        return expected - std + rest


def density_patch(target: Target, runs: Runs, frame: Frame, parameters: Array) -> Patch:
    """Return the patch of a log-density, from all its runs in standard coordinates. Any fitted noise was believed."""
    heights = target.from_model(runs.values) + normal_prior(target, runs.points)
    depths, size, kinds = heights.max() - heights, len(target.inputs), len(runs.orders)
    needed = (size + 1) * (size + 2) // kinds + size
    most = max(_MOST_OBSERVATIONS[kinds > 1] // kinds, min(needed, _MOST_FOR_THE_TREND))
    count = min(max(int((depths <= _DEEPEST).sum()), needed), most, int(np.isfinite(depths).sum()))
    return Patch(CurvedFrame.unbent(frame), np.argsort(depths, kind="stable")[:count], 1e100, parameters)
