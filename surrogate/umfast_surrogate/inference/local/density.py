"""A log-density near one mode: a full quadratic and a Gaussian process, in coordinates where the posterior is white."""

from dataclasses import replace

import numpy as np

from ...common import Array
from ...emulators.trend_process import TrendModel, TrendProcess, full_trend
from ...runs import Runs
from ..target import Target
from .base import OPTIMISM, Heights, LocalEmulator, Patch, into_ball

_EXACT = 2.5  # Runs this many times deeper than the posterior's bulk get a noise that grows with their depth.
_NARROWING = 1.5  # The posterior's curvature over that of the wider cloud whose frame it is fitted in.
_REACH = 1.2  # The emulator holds this much further out than the farthest run in the bulk.
_FRONTIER = 1.5  # The optimistic density holds this much further out again.
_HEADROOM = 2.0  # No point is believed to lie further above the best run than this, and half a nat for each input.


def bulk_depth(inputs: int) -> float:
    """Return the depth below the top, in nats, within which nearly all of a posterior lies."""
    return 10.0 + inputs


def normal_prior(target: Target, t: Array) -> Array:
    """Return the prior's normal part, which is fitted along with the likelihood."""
    return -0.5 * (t[:, ~target.inputs.bounded & target.prior] ** 2).sum(axis=1)


class LocalDensity(LocalEmulator):
    """`runs` are all runs, in standard coordinates. `start` are parameters to tune from, if the patch has none.

    Beyond a ball that holds the runs near the top, the density falls away from its value on the ball's edge.
    """

    least_margin = 1.5  # The ball reaches at least this many standard deviations beyond the cloud's typical points.

    def __init__(self, target: Target, runs: Runs, patch: Patch, start: Array | None = None) -> None:
        self._target, self._frame, size = target, patch.frame, len(target.inputs)
        runs = runs[patch.rows].outputs(np.array([target.output]))
        self._top = runs.values.max()
        heights = runs.values[:, 0] - self._top + normal_prior(target, runs.points)
        self._highest, depths = heights.max(), heights.max() - heights
        model = TrendModel(
            self._remainder(runs), np.maximum(depths - _EXACT * bulk_depth(size), 0), full_trend(size, 2)
        )
        self.patch = patch if patch.parameters is not None else replace(patch, parameters=model.tuned(start))
        assert self.patch.parameters is not None
        self._process = TrendProcess(model, self.patch.parameters, patch.roughness**2)
        in_bulk = self._frame.white(runs.points[depths <= bulk_depth(size)])
        self._radius = max(np.sqrt(size) + self.least_margin, _REACH * np.linalg.norm(in_bulk, axis=1).max())

    def _remainder(self, runs: Runs) -> Runs:
        """Return the log-density in white coordinates, less the normal one that the frame suggests."""
        t, u, data = runs.points, self._frame.white(runs.points), runs.data[:, :, 0].copy()
        data[:, 0] += normal_prior(self._target, t) - self._top + _NARROWING / 2 * (u**2).sum(axis=1)
        if data.shape[1] > 1:
            normal = ~self._target.inputs.bounded & self._target.prior
            data[:, 1:] = np.einsum("iut,it->iu", self._frame.tangents(t), data[:, 1:] - t * normal) + _NARROWING * u
        return Runs(u, data[:, :, None], runs.orders)

    def _estimate(self, t: Array, radius: float) -> tuple[Array, Array, Array]:
        """Return the height that is expected, its standard deviation, and what makes it the model's part."""
        u, beyond = into_ball(self._frame.white(t), radius)
        mean, std = self._process.mean_and_std(u)
        rest = self._top - normal_prior(self._target, t) - beyond * (radius + beyond) / 2
        return mean[:, 0] - _NARROWING / 2 * (u**2).sum(axis=1), std, rest

    def heights(self, t: Array) -> Heights:
        """The cautious density falls with the variance too, or a wild extrapolation could outbid its own doubt.

        It also ends where the runs do, and the optimistic one does not, so a ridge that goes on stays in doubt.
        """
        expected, std, rest = self._estimate(t, _FRONTIER * self._radius)
        ceiling = self._highest + _HEADROOM + t.shape[1] / 2
        cautious, optimistic = np.minimum([expected - std, expected + OPTIMISM * std], ceiling)
        beyond = into_ball(self._frame.white(t), self._radius)[1]
        return Heights(expected + rest, cautious - (std / 2) ** 2 - beyond * self._radius + rest, optimistic + rest)

    def covariance(self, t: Array) -> Array:
        return self._process.covariance(self._frame.white(t))

    def scatter(self) -> float:
        return self._process.noise
