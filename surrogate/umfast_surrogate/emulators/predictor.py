"""The one path by which anything predicts: from the user's units, through the emulator, and back."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..common import Array
from ..gp.linalg.threads import in_pieces, serial_blas
from ..inputs.joint import Inputs
from ..inputs.points import checked
from .base import Emulator, OfAMethod
from .blend import Blend
from .process import Process

_CHUNK = 2**19  # One batch has so many standard coordinates, which then stay in the cache.


@dataclass(frozen=True)
class Predictor:
    """Points x have been checked. The honest standard deviation is hypot(scale * the emulator's own, floor).

    `sens` (rows, outputs) asks for the derivatives of sens @ outputs, which spares a field's whole Jacobian.
    """

    inputs: Inputs
    emulator: Emulator
    scale: Array
    floor: Array

    @cached_property
    def processes(self) -> list[Process]:
        return [part for part in self.emulator.walk() if isinstance(part, Process)]

    @cached_property
    def tuned_parts(self) -> list[OfAMethod]:
        """The processes and the series, the one with the most weight first."""
        return [part for part in self.emulator.walk() if isinstance(part, OfAMethod)]

    @property
    def constant(self) -> bool:
        return isinstance(self.emulator, Blend) and not self.emulator.parts

    @cached_property
    def keeps_sign(self) -> Array:
        """Which outputs are predicted behind a logarithm or a like power, and so cannot cross 0."""
        return self.emulator.keeps_sign(len(self.scale))

    @cached_property
    def extrapolates(self) -> bool:
        """Whether it can predict beyond bounded inputs' ranges, where a lattice's kernel or series has no meaning."""
        return all(part.method.any_points for part in self.tuned_parts)

    @property
    def differentiable(self) -> bool:
        return all(part.method.gradients for part in self.tuned_parts)

    def checked(self, points: Any) -> Array:
        """Return users' points as x. A predictor that cannot pass an inferred range gets them at its edge."""
        x = checked(self.inputs, points)
        return np.clip(x, *self.inputs.support) if self.inputs.inferred and not self.extrapolates else x

    def mean(self, x: Array) -> Array:
        step = max(128, _CHUNK // x.shape[1])
        if len(x) <= step:
            return self.emulator.mean(self.inputs.to_standard(x))
        mean = np.empty((len(x), len(self.scale)))

        def fill(rows: slice) -> None:
            mean[rows] = self.mean(x[rows])

        with serial_blas():
            in_pieces(fill, len(x), step, work=10 * x.size)
        return mean

    def _honest_std(self, variance: Array) -> Array:
        return np.hypot(self.scale * np.sqrt(variance), self.floor)

    def std(self, x: Array) -> Array:
        return self._honest_std(self.emulator.variance(self.inputs.to_standard(x)))

    def mean_and_std(self, x: Array) -> tuple[Array, Array]:
        mean, variance = self.emulator.mean_and_variance(self.inputs.to_standard(x))
        return mean, self._honest_std(variance)

    def noise(self, x: Array) -> Array:
        """Return the noise's root mean square over the points."""
        return np.sqrt(self.emulator.variance(self.inputs.to_standard(x), noise_only=True).mean(axis=0))

    def covariance(self, x: Array, output: int) -> Array:
        mix = np.zeros((len(x), len(self.scale)))
        mix[:, output] = self.scale[output]
        return self.emulator.covariance(self.inputs.to_standard(x), mix) + self.floor[output] ** 2 * np.eye(len(x))

    def average(self) -> tuple[Array, Array] | None:
        """Return each output's expectation and its standard deviation, by Bayesian cubature where that applies."""
        if self.inputs.copula or self.inputs.samples:
            return None
        if any(m.bounded and not m.kind.endswith("uniform") for m in self.inputs.marginals):
            return None
        average = self.emulator.average() if self.tuned_parts else None
        return None if average is None else (average[0], self._honest_std(average[1]))

    def _of_outputs(self, derivatives: Array, sens: Array | None) -> Array:
        basis = self.emulator.basis
        if basis is not None:
            sens = basis.T if sens is None else sens @ basis.T
        return derivatives if sens is None else sens @ derivatives

    def _jacobian(self, x: Array) -> Array:
        return self.emulator.slopes(self.inputs.to_standard(x)) * self.inputs.slopes(x)[0][:, None]

    def jacobian(self, x: Array, sens: Array | None = None) -> Array:
        """Return the mean's derivatives, (points, outputs or rows, inputs)."""
        return self._of_outputs(self._jacobian(x), sens)

    def tangent(self, x: Array, direction: Array) -> Array:
        """Return the Jacobian times `direction`, which is like x: (points, outputs)."""
        return self._of_outputs(self._jacobian(x) @ direction[:, :, None], None)[:, :, 0]

    def hessian_action(self, x: Array, direction: Array, sens: Array | None = None) -> Array:
        """Return the derivative of `jacobian` along `direction`, by a complex step: exact to rounding."""
        first, second = self.inputs.slopes(x)
        tangent = first * direction
        step = 1e-30 / np.maximum(abs(tangent).max(axis=1, keepdims=True), 1e-250)
        slopes = self.emulator.slopes(self.inputs.to_standard(x) + 1j * step * tangent)
        action = slopes.imag * (first / step)[:, None] + slopes.real * (second * direction)[:, None]
        return self._of_outputs(action, sens)
