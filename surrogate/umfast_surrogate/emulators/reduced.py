"""An emulator for thousands of inputs or outputs: a trend in all inputs, and processes in the leading ones."""

from dataclasses import dataclass

import numpy as np

from ..common import Array
from ..inputs.joint import Inputs
from .base import Emulator, Processes


@dataclass(frozen=True)
class Trend:
    """Coefficient k is linear[k] . t + the sum over l and j of quadratic[l, k, j] t_l t_j.

    Each array covers as many leading inputs as its shape says, which may be none.
    """

    linear: Array
    quadratic: Array

    def parts(self, t: Array) -> tuple[Array, Array]:
        first, _, partners = self.quadratic.shape
        linear = t[:, : self.linear.shape[1]] @ self.linear.T
        if not first:
            return linear, np.zeros_like(linear)
        return linear, np.einsum("pl,plk->pk", t[:, :first], np.inner(t[:, :partners], self.quadratic))

    def slopes(self, t: Array) -> Array:
        first, count, partners = self.quadratic.shape
        slopes = np.zeros((len(t), count, t.shape[1]), t.dtype)
        slopes[:, :, : self.linear.shape[1]] = self.linear
        slopes[:, :, :first] += np.einsum("lkj,pj->pkl", self.quadratic, t[:, :partners])
        slopes[:, :, :partners] += np.einsum("lkj,pl->pkj", self.quadratic, t[:, :first])
        return slopes


class Reduced(Emulator):
    """outputs = centre + (trend(t) + processes(leading t)) @ basis.

    What the dropped inputs do beyond the trend is the processes' noise. `truncation` is each
    output's variance outside the basis.
    """

    def __init__(
        self, inputs: Inputs, core: Processes, trend: Trend, centre: Array, basis: Array | None, truncation: Array
    ) -> None:
        self.inputs, self.layout, self._core, self.trend = inputs, core.layout, core, trend
        self.centre, self.basis, self.truncation = centre, basis, truncation
        self.kept = len(core.inputs)

    @property
    def boxed(self) -> bool:
        return False

    @property
    def processes(self) -> Processes:
        return self._core

    def mean(self, x: Array) -> Array:
        coefficients = self._core.mean(x[:, : self.kept])
        for low in range(0, len(x) if self.trend.linear.size else 0, 128):  # keeps the temporary arrays small
            coefficients[low : low + 128] += sum(self.trend.parts(self.inputs.to_standard(x[low : low + 128])))
        mean = coefficients if self.basis is None else coefficients @ self.basis
        mean += self.centre
        return mean

    def variance(self, x: Array) -> Array:
        variance = self._core.variance(x[:, : self.kept])
        return (variance if self.basis is None else variance @ self.basis**2) + self.truncation

    def covariance(self, x: Array, output: int) -> Array:
        mix = np.arange(len(self.centre)) == output if self.basis is None else self.basis[:, output]
        return self._core.combined_covariance(x[:, : self.kept], mix) + self.truncation[output] * np.eye(len(x))

    def slopes(self, t: Array) -> Array:
        slopes = self.trend.slopes(t)
        leading, stretch = t[:, : self.kept], np.ones((1, self.kept))
        if self._core.boxed:
            leading, stretch = self._core.inputs.into_box(leading)
        slopes[:, :, : self.kept] += self._core.slopes(leading) * stretch[:, None]
        return slopes
