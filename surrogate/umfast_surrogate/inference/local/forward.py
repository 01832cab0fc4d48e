"""A forward model near one mode: a linear trend and one Gaussian process for its residuals' components."""

from dataclasses import replace

import numpy as np

from ...common import Array
from ...emulators.trend_process import TrendModel, TrendProcess, full_trend
from ...runs import Runs
from ..data import Data
from ..frame import Frame
from .base import OPTIMISM, Heights, LocalEmulator, Patch, into_ball

_MOST_COMPONENTS = 48
_UNSEEN = 2e-3  # A component that varies by less than this share of the noise is left out.
_REACH = 4.0  # The emulator holds within this many of the cloud's root mean square radii.
_WALL = 20.0  # Beyond, the density falls by this many nats over the first radius, and then quadratically.
_EXACT_DEPTH = 30.0  # Runs more nats than this below the best get a noise that grows with their depth.


def isotropic(frame: Frame) -> Frame:
    """Return the frame with all axes as long as its cloud's radius. A model is no rougher across a thin posterior."""
    lengths = np.linalg.norm(frame.axes, axis=1, keepdims=True)
    return Frame(frame.centre, frame.axes / lengths * np.linalg.norm(lengths))


class LocalForward(LocalEmulator):
    """`runs` are all runs, in standard coordinates. `start` are parameters to tune from, if the patch has none."""

    def __init__(self, data: Data, runs: Runs, patch: Patch, start: Array | None = None) -> None:
        self._data, self._frame, runs = data, isotropic(patch.frame.straight), runs[patch.rows]
        residuals = data.residuals(runs.values)
        heights = data.log_likelihood((residuals**2).sum(axis=1))
        self._best = residuals[heights.argmax()]
        self._noise = np.sqrt(data.noise_variance(self._best))
        slopes = np.einsum("aj,ijk->iak", self._frame.axes[:, : len(runs.orders) - 1], data.changes(runs.data[:, 1:]))
        changes = np.concatenate([(residuals - self._best)[:, None], slopes[:, : len(runs.orders) - 1]], axis=1)
        changes /= self._noise
        _, singular, directions = np.linalg.svd(
            np.nan_to_num(changes).reshape(-1, len(self._best)), full_matrices=False
        )
        scatter = patch.roughness / self._noise * (np.sqrt(len(runs)) + np.sqrt(len(self._best)))
        count = (singular > max(_UNSEEN * np.sqrt(len(runs)), scatter)).sum()
        self._basis = directions[: int(np.clip(count, 1, _MOST_COMPONENTS))]
        components = Runs(self._frame.white(runs.points), changes @ self._basis.T, runs.orders)
        model = TrendModel(
            components, np.maximum(heights.max() - heights - _EXACT_DEPTH, 0), full_trend(components.points.shape[1], 1)
        )
        self.patch = patch if patch.parameters is not None else replace(patch, parameters=model.tuned(start))
        assert self.patch.parameters is not None
        explained = len(self._basis) * (patch.roughness / self._noise) ** 2
        self._process = TrendProcess(model, self.patch.parameters, explained)
        self._shares, self._rotation = self._process.principal_shares()
        self._offset = self._basis @ self._best / self._noise
        self._outside = float(self._best @ self._best / self._noise**2 - self._offset @ self._offset)

    def residuals(self, t: Array) -> Array:
        """Return the expected residuals, as `Data.residuals` has them."""
        mean = self._process.mean_and_std(into_ball(self._frame.white(t), _REACH)[0])[0]
        return self._best + self._noise * mean @ self._basis

    def heights(self, t: Array) -> Heights:
        """The cautious density is the expected log-likelihood. In the optimistic one, each residual is nearer to 0."""
        u, beyond = into_ball(self._frame.white(t), _REACH)
        mean, std = self._process.mean_and_std(u)
        components = (mean + self._offset) @ self._rotation
        nearer = np.maximum(abs(components) - OPTIMISM * np.outer(std, np.sqrt(self._shares)), 0)
        squares = (components**2).sum(axis=1)
        return Heights(
            *(
                self._data.log_likelihood(self._noise**2 * (max(self._outside, 0) + own))
                - _WALL * beyond * (1 + beyond)
                for own in (squares, squares + std**2, (nearer**2).sum(axis=1))
            )
        )

    def covariance(self, t: Array) -> Array:
        return self._process.covariance(self._frame.white(t))

    def scatter(self) -> float:
        return float(self.patch.roughness * np.linalg.norm(self._best) / self._noise**2)
