"""The approximation of a model that gives a log-density. It is fitted where the posterior is."""

import numpy as np

from ..common import Array
from ..runs import Runs
from .approximation import Approximation
from .frame import Frame
from .quadratic_process import QuadraticModel, QuadraticProcess
from .target import Target

_DEEPEST = 200.0  # nats below the best run; deeper ones would only distort the fit
_MOST_OBSERVATIONS = 700, 1400  # of values, and with gradients
_EXACT = 2.5  # times the depth of the posterior's bulk, below which a run gets a noise that grows with depth
_NARROWING = 1.5  # the posterior's curvature over that of the wider cloud whose frame it is fitted in


class OfDensity(Approximation):
    """`runs` are the possible ones, in standard coordinates. The fit is of the likelihood to the power `heat`.

    Beyond a ball that holds the runs near the top, it falls away from its value on the ball's edge.
    """

    def __init__(self, target: Target, runs: Runs, frame: Frame, heat: float, parameters: Array | None = None) -> None:
        self.frame, self.heat = frame, heat
        size = len(target.inputs)
        self._normal = ~target.inputs.bounded & target.prior
        runs = runs.outputs(np.array([target.output]))
        self._top = runs.values.max()
        heights = heat * (runs.values[:, 0] - self._top) + self._prior(runs.points)
        depths = heights.max() - heights
        rows, near = self._worth_fitting(depths, runs), 10.0 + size
        model = QuadraticModel(self._rest(runs[rows]), doubts=np.maximum(depths[rows] - _EXACT * near, 0))
        self.parameters = model.tuned() if parameters is None else parameters
        self._process = QuadraticProcess(model, self.parameters)
        self._radius = max(
            np.sqrt(size) + 2, 1.2 * np.linalg.norm(frame.white(runs.points[depths <= near]), axis=1).max()
        )

    @staticmethod
    def _worth_fitting(depths: Array, runs: Runs) -> Array:
        """The best runs: enough to pin a quadratic down twice, and all that are not far below."""
        size, kinds = runs.points.shape[1], len(runs.orders)
        needed = (size + 1) * (size + 2) // kinds + size
        count = min(
            max(int((depths <= _DEEPEST).sum()), needed), max(_MOST_OBSERVATIONS[kinds > 1] // kinds, min(needed, 1200))
        )
        return np.argsort(depths, kind="stable")[:count]

    def _prior(self, t: Array) -> Array:
        """Its normal part, which is fitted along with the likelihood."""
        return -0.5 * (t[:, self._normal] ** 2).sum(axis=1)

    def _rest(self, runs: Runs) -> Runs:
        """The heated log-density in white coordinates, less the normal one that the frame suggests."""
        t, u, data = runs.points, self.frame.white(runs.points), self.heat * runs.data[:, :, 0]
        data[:, 0] += self._prior(t) - self.heat * self._top + _NARROWING / 2 * (u**2).sum(axis=1)
        if data.shape[1] > 1:
            data[:, 1:] = (data[:, 1:] - t * self._normal) @ self.frame.axes.T + _NARROWING * u
        return Runs(u, data[:, :, None], runs.orders)

    def _estimate(self, t: Array, deviations: float) -> Array:
        u = self.frame.white(t)
        radii = np.linalg.norm(u, axis=1)
        beyond = np.maximum(radii - self._radius, 0)
        u = u * (self._radius / np.maximum(radii, self._radius))[:, None]
        mean, std = self._process.mean_and_std(u)
        height = mean + deviations * std - _NARROWING / 2 * (u**2).sum(axis=1) - beyond * (self._radius + beyond) / 2
        return self._top + (height - self._prior(t)) / self.heat

    def cautious(self, t: Array) -> Array:
        return self._estimate(t, -1.0)

    def hopeful(self, t: Array) -> Array:
        return self._estimate(t, 2.0)

    def covariance(self, t: Array) -> Array:
        return self._process.covariance(self.frame.white(t))
