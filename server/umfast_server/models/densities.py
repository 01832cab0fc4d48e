"""The analytic log-densities of the UM-Bridge benchmark library."""

from typing import Any

import numpy as np

from umfast_surrogate.common import Array

from .base import Setting
from .formula import Formula

_LOG_TWO_PI = float(np.log(2 * np.pi))


class Density(Formula):
    features = ("Gradient", "ApplyJacobian", "ApplyHessian")
    ranges = {"x1": (-3, 3), "x2": (-3, 3)}


class Donut(Density):
    """-(|x| - 2.6)^2 / 0.033. At the cone's tip, the origin, the derivatives are taken as 0."""

    radius, width = 2.6, 0.033

    def formula(self, *x: Any, **settings: Any) -> Array:
        return -((np.hypot(*x) - self.radius) ** 2) / self.width

    def partials(self, *x: Any, **settings: Any) -> Any:
        r = np.sqrt(x[0] ** 2 + x[1] ** 2)
        return np.where(r.real > 0, -2 * (1 - self.radius / r) / self.width, 0) * np.array(x)


class Banana(Density):
    """log N((x1 / a, a x2 + a b (x1^2 + a^2)); (0, 4), scale * [[1, 0.5], [0.5, 1]])."""

    keys = {"a": Setting(2.0, 1e-6, 1e6), "b": Setting(0.2, -1e6, 1e6), "scale": Setting(1.0, 1e-12, 1e12)}
    ranges = {"x1": (-6, 6), "x2": (-8, 4)}

    @staticmethod
    def _straightened(x: tuple[Array, ...], s: dict[str, float]) -> tuple[Array, Array]:
        return x[0] / s["a"], s["a"] * (x[1] + s["b"] * (x[0] ** 2 + s["a"] ** 2)) - 4

    def formula(self, *x: Any, **s: Any) -> Array:
        u, v = self._straightened(x, s)
        return -(u * u - u * v + v * v) / (1.5 * s["scale"]) - _LOG_TWO_PI - np.log(0.75**0.5 * s["scale"])

    def partials(self, *x: Any, **s: Any) -> Any:
        u, v = self._straightened(x, s)
        by_u, by_v = np.array([v - 2 * u, u - 2 * v]) / (1.5 * s["scale"])
        return by_u / s["a"] + by_v * 2 * s["a"] * s["b"] * x[0], by_v * s["a"]


class Funnel(Density):
    """log N(x1; 0, 3^2) + log N(x2; 0, exp(x1))."""

    def formula(self, *x: Any, **settings: Any) -> Array:
        return -(x[0] ** 2 / 9 + x[0] + x[1] ** 2 * np.exp(-x[0])) / 2 - _LOG_TWO_PI - np.log(3)

    def partials(self, *x: Any, **settings: Any) -> Any:
        pull = x[1] * np.exp(-x[0])
        return (x[1] * pull - 1) / 2 - x[0] / 9, -pull


class GaussianMixture(Density):
    """The log of the sum of three isotropic normal densities."""

    ranges = {"x1": (-5, 5), "x2": (-5, 5)}
    centres = np.array([[-1.5, 1.5, -2.0], [-1.5, 1.5, 2.0]])[:, :, None]
    variances = np.array([0.8, 0.8, 0.5])[:, None]

    def _parts(self, x: tuple[Array, ...]) -> tuple[Array, Array, Array]:
        """Offsets from the centres, the largest log-density, and the densities relative to it."""
        offsets = np.array(x)[:, None] - self.centres
        logs = -(offsets**2).sum(axis=0) / (2 * self.variances) - np.log(self.variances) - _LOG_TWO_PI
        largest = logs.real.max(axis=0)
        return offsets, largest, np.exp(logs - largest)

    def formula(self, *x: Any, **settings: Any) -> Array:
        _, largest, shares = self._parts(x)
        return largest + np.log(shares.sum(axis=0))

    def partials(self, *x: Any, **settings: Any) -> Any:
        offsets, _, shares = self._parts(x)
        return -(shares * offsets / self.variances).sum(axis=1) / shares.sum(axis=0)
