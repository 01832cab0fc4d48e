"""A Gaussian process about the latest queries. It suits samplers and optimisers, which stay in a small region."""

from dataclasses import dataclass, replace

import numpy as np

from ..common import Array
from ..emulators.trend_process import TrendModel, TrendProcess, full_trend, separable_trend
from ..inputs.joint import Inputs
from ..runs import Runs
from .experts import Expert
from .tolerance import Tolerance

MOST_COLUMNS = 64  # With more coordinates than this, no affordable number of runs fills even a small region.
_ROOM, _TUNING_ROOM = 600, 300  # So many observations are conditioned on after each run, and tuned on now and then.
_FULL_TREND = 10  # Up to this many coordinates, the quadratic trend has every product.
_THINNEST = 1e-4  # No axis of the queries' cloud counts as shorter than this share of the longest.
_UNSEEN_SHARE = 0.01  # An output whose runs have been fitted exactly still gets this share of the usual variance.


@dataclass(frozen=True)
class Region:
    """Coordinates u = (t - centre) @ whitening, in which some queries are round.

    t are the inputs' standard coordinates, with a column for each label of a category.
    """

    inputs: Inputs
    centre: Array
    whitening: Array

    @staticmethod
    def columns(inputs: Inputs, x: Array) -> Array:
        t = inputs.to_standard(x)
        if not inputs.categories:
            return t
        labels = [x[:, [j]] == np.arange(len(law.labels)) for j, law in inputs.categories.items()]
        return np.hstack([np.delete(t, list(inputs.categories), axis=1), *labels])

    @classmethod
    def about(cls, inputs: Inputs, queries: Array) -> "Region":
        """Whiten symmetrically, which keeps each coordinate as near to its own input as it can be."""
        t = cls.columns(inputs, queries)
        centre = t.mean(axis=0)
        widths = np.maximum(t.std(axis=0), 1e-12 * (abs(centre) + 1e-100))
        scaled = (t - centre) / widths
        variances, axes = np.linalg.eigh(scaled.T @ scaled / len(t))
        lengths = np.sqrt(np.maximum(variances, _THINNEST**2 * max(variances[-1], 1.0)))
        return cls(inputs, centre, axes / lengths @ axes.T / widths[:, None])

    def white(self, x: Array) -> Array:
        return (self.columns(self.inputs, x) - self.centre) @ self.whitening

    def white_slopes(self, x: Array, jacobians: Array) -> Array:
        """Turn derivatives by continuous inputs into those by u. Both are (points, outputs, inputs)."""
        return (jacobians / self.inputs.slopes(x)[0][:, None]) @ np.linalg.inv(self.whitening).T

    def plain_slopes(self, x: Array, slopes: Array) -> Array:
        return (slopes @ self.whitening.T) * self.inputs.slopes(x)[0][:, None]


def fewest_runs(size: int) -> int:
    """Return the runs that fix a trend with each coordinate's square, and leave a few over."""
    return 2 * size + 4


def _within(region: Region, runs: Runs, room: int) -> Runs:
    """Return the latest runs that lie among the queries. The latest of those keep their gradients, as far as fit."""
    size = len(region.centre)
    radii = np.linalg.norm(region.white(runs.points), axis=1)
    reach = max(3 + 2 * np.sqrt(size), np.sort(radii)[: fewest_runs(size)][-1])
    runs = runs[np.flatnonzero(radii <= reach)[::-1]]
    if not runs.has_derivatives:
        return runs[:room]
    runs = runs[: max(room // 2, fewest_runs(size))]
    kept = runs.complete & (np.cumsum(runs.complete) * size <= room - len(runs))
    data = np.where(kept[:, None, None] | (runs.orders.sum(axis=1) == 0)[:, None], runs.data, np.nan)
    return replace(runs, data=data) if kept.any() else runs.values_only()


@dataclass(frozen=True)
class Tuning:
    """What stays fixed while runs are added. The process sees (y - offset) / unit."""

    region: Region
    tolerance: Tolerance
    offset: Array
    unit: Array
    parameters: Array | None

    def _model(self, runs: Runs, top: float) -> TrendModel:
        size, data = len(self.region.centre), runs.data / self.unit
        data[:, 0] = (runs.values - self.offset) / self.unit
        if runs.has_derivatives:
            data[:, 1:] = self.region.white_slopes(runs.points, data[:, 1:].transpose(0, 2, 1)).transpose(0, 2, 1)
        # A log-density's deep runs count as noisy, so that their steep walls do not set the length scales.
        depths = np.maximum(top - runs.values[:, 0] - 3 * size, 0) / self.unit[0] * self.tolerance.log_density
        trend = full_trend(size, 2) if size <= _FULL_TREND else separable_trend(size)
        orders = np.eye(data.shape[1], size, k=-1, dtype=np.int64)
        return TrendModel(Runs(self.region.white(runs.points), data, orders), depths, trend)

    @classmethod
    def of(cls, region: Region, tolerance: Tolerance, runs: Runs, top: float, earlier: "Tuning | None") -> "Tuning":
        """Scale each output by its tolerance, so that those which are hardest to meet decide the kernel."""
        near = _within(region, runs, _TUNING_ROOM)
        allowed = np.median(tolerance.allowed(near.values, top), axis=0)
        allowed = np.maximum(allowed, 1e-12 * abs(near.values).max(axis=0) + 1e-100)
        unit = allowed * max(float(np.linalg.norm((near.values / allowed).std(axis=0))), 1e-6)
        untuned = cls(region, tolerance, near.values.mean(axis=0), unit, None)
        return replace(untuned, parameters=untuned._model(near, top).tuned(earlier.parameters if earlier else None))

    def conditioned(self, runs: Runs, top: float) -> "Local":
        assert self.parameters is not None
        process = TrendProcess(self._model(_within(self.region, runs, _ROOM), top), self.parameters, 0.0)
        shares = np.maximum(process.output_shares, _UNSEEN_SHARE / len(self.unit))
        return Local(self, process, self.unit * np.sqrt(shares))


@dataclass(frozen=True)
class Local(Expert):
    """`spread` turns the process's one standard deviation into each output's."""

    tuning: Tuning
    process: TrendProcess
    spread: Array

    def predict(self, x: Array) -> tuple[Array, Array]:
        mean, std = self.process.mean_and_std(self.tuning.region.white(x))
        return self.tuning.offset + self.tuning.unit * mean, std[:, None] * self.spread

    def jacobian(self, x: Array) -> Array:
        region = self.tuning.region
        return region.plain_slopes(x, self.process.slopes(region.white(x)) * self.tuning.unit[:, None])
