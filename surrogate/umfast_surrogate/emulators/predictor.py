"""The one path by which anything predicts: from the user's units, through the emulator, and back."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from .. import graph
from ..common import Array
from ..gp.linalg.threads import in_pieces, serial_blas
from ..graph import Node
from ..graph.derivatives import MOST_UNROLLED, jacobian
from ..inputs.joint import Inputs
from ..inputs.points import checked
from .base import Emulator, OfAMethod
from .blend import Blend
from .one_point import Program
from .process import Process

_SMALL_WORK = 2**17
_CHUNK = 2**19  # One batch has so many standard coordinates, which then stay in the cache.


def threshold_std(mean: Array, std: Array, threshold: Array | float, keeps_sign: Array | bool) -> Array:
    """Return the standard deviation under which a normal prediction has the right chance to pass the threshold.

    A prediction that `keeps_sign` is taken to be lognormal, so it cannot pass a threshold of the other sign.
    """
    if not np.any(keeps_sign):
        return std
    with np.errstate(all="ignore"):
        ratio = threshold / mean
        factor = np.where(ratio > 0, np.where(ratio == 1, 1.0, (ratio - 1) / np.log(ratio)), 0.0)
        lognormal = abs(mean) * np.arcsinh(std / abs(mean)) * factor
    return np.where(keeps_sign & (mean != 0), lognormal, std)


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
    def has_atoms(self) -> Array:
        """Which outputs rest on a value or jump, so that their errors are far from normal."""
        return self.emulator.has_atoms(len(self.scale))

    @cached_property
    def bounds(self) -> Array:
        """The outputs' floors and ceilings, (2, outputs)."""
        return self.emulator.bounds(len(self.scale))

    @cached_property
    def extrapolates(self) -> bool:
        """Whether it can predict beyond bounded inputs' ranges, where a lattice's kernel or series has no meaning."""
        return all(part.method.any_points for part in self.tuned_parts)

    @property
    def differentiable(self) -> bool:
        return all(part.method.gradients for part in self.tuned_parts)

    def serving(self, outputs: Array) -> "Predictor":
        """Return a predictor that is right for these outputs, and spends no time on the others."""
        return replace(self, emulator=self.emulator.serving(outputs))

    def checked(self, points: Any) -> Array:
        """Return users' points as x. A predictor that cannot pass an inferred range gets them at its edge."""
        x = checked(self.inputs, points)
        return np.clip(x, *self.inputs.support) if self.inputs.inferred and not self.extrapolates else x

    @cached_property
    def lowered(self) -> tuple[Node, Node]:
        """The mean at one point as a graph, and its variable. Outside a range that binds, x is taken at its end."""
        x, inputs = graph.variable(len(self.inputs)), self.inputs
        is_free = np.array([self.extrapolates and name in inputs.inferred for name in inputs.names])
        inside = graph.clip(x, *np.where(is_free, [[-np.inf], [np.inf]], inputs.support))
        return self.emulator.lowered(inputs.lowered_to_standard(inside)), x

    @cached_property
    def _is_small(self) -> bool:
        """Whether NumPy's cost for each call outweighs the arithmetic of one point."""
        return self.emulator.work.mean + len(self.inputs) * len(self.scale) <= _SMALL_WORK

    @cached_property
    def mean_program(self) -> Program | None:
        return Program(*self.lowered, (1, len(self.scale)), np.array(self.inputs.limits)) if self._is_small else None

    @cached_property
    def jacobian_program(self) -> Program | None:
        if not (self._is_small and self.differentiable and len(self.scale) <= MOST_UNROLLED):
            return None
        y, x = self.lowered
        return Program(jacobian(y, x), x, (1, len(y), len(x)), np.array(self.inputs.limits))

    def mean(self, x: Array) -> Array:
        if len(x) == 1 and self.mean_program and (quick := self.mean_program(x)) is not None:
            return quick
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

    def margins_below(self, x: Array, outputs: Array, thresholds: Array) -> tuple[Array, Array]:
        """Return the means and stds of normal variables that are negative where the outputs exceed their thresholds."""
        if not self.has_atoms[outputs].all():
            mean, std = (part[:, outputs] for part in self.mean_and_std(x))
            margins, stds = thresholds - mean, threshold_std(mean, std, thresholds, self.keeps_sign[outputs])
        else:
            margins, stds = np.empty((2, len(x), len(outputs)))
        for place, (k, threshold) in enumerate(zip(outputs, thresholds)):
            if self.has_atoms[k]:
                margins[:, place], stds[:, place] = self.emulator.margin_below(
                    self._standard(x), k, threshold, self.scale[k]
                )
        return margins, stds

    def _standard(self, x: Array) -> Array:
        return self.inputs.to_standard(x)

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
        if len(x) == 1 and self.jacobian_program and (quick := self.jacobian_program(x)) is not None:
            return quick if sens is None else sens @ quick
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
