"""Gaussian processes for all outputs of a model, in the user's units."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..common import Array, UmfastError
from ..gp.kernels import Layout
from ..gp.posterior import Posterior
from ..gp.tuning import History
from ..inputs.joint import Inputs


class Emulator(ABC):
    """Predicts outputs at points x, which have been checked.

    Derivatives are those of coefficients c(x); the outputs are a constant plus c @ basis, or c itself
    where `basis` is None. That keeps the Jacobian of a field from ever being formed.
    """

    inputs: Inputs
    layout: Layout
    basis: Array | None = None

    @property
    def boxed(self) -> bool:
        return not self.layout.radial

    @property
    @abstractmethod
    def processes(self) -> "Processes":
        """The Gaussian processes at the core."""

    @abstractmethod
    def mean(self, x: Array) -> Array:
        """(points, outputs)."""

    @abstractmethod
    def variance(self, x: Array) -> Array:
        """Of a new run's outputs, noise included: (points, outputs)."""

    @abstractmethod
    def covariance(self, x: Array, output: int) -> Array:
        """(points, points)."""

    @abstractmethod
    def slopes(self, t: Array) -> Array:
        """The coefficients' gradients by the standard coordinates: (points, coefficients, inputs)."""

    def _standard(self, x: Array) -> tuple[Array, Array, Array]:
        if self.layout.method == "digital":
            raise UmfastError("A digital surrogate is discontinuous and has no derivatives. Use another method.")
        return self.inputs.to_standard(x, self.boxed), *self.inputs.slopes(x, self.boxed)

    def jacobian(self, x: Array) -> Array:
        """(points, coefficients, inputs)."""
        t, first, _ = self._standard(x)
        return self.slopes(t) * first[:, None]

    def hessian_action(self, x: Array, direction: Array) -> Array:
        """The derivative of `jacobian` along `direction`, by a complex step: exact to rounding."""
        t, first, second = self._standard(x)
        tangent = first * direction
        step = 1e-30 / np.maximum(abs(tangent).max(axis=1, keepdims=True), 1e-250)
        slopes = self.slopes(t + 1j * step * tangent)
        return slopes.imag * (first / step)[:, None] + slopes.real * (second * direction)[:, None]


@dataclass(frozen=True)
class Group:
    """The outputs that share one kernel, and how it was tuned."""

    outputs: Array
    posterior: Posterior
    history: History


class Processes(Emulator):
    """Output k is offset[k] + spread[k] * its group's process. One in no group is constant."""

    def __init__(self, layout: Layout, offset: Array, spread: Array, groups: list[Group]) -> None:
        self.layout, self.inputs = layout, layout.inputs
        self.offset, self.spread, self.groups = offset, spread, groups

    @property
    def processes(self) -> "Processes":
        return self

    def mean(self, x: Array) -> Array:
        t = self.inputs.to_standard(x, self.boxed)
        if len(self.groups) == 1 and len(self.groups[0].outputs) == len(self.offset):
            mean = self.groups[0].posterior.mean(t)
        else:
            mean = np.zeros((len(t), len(self.offset)))
            for group in self.groups:
                mean[:, group.outputs] = group.posterior.mean(t)
        return self.offset + self.spread * mean

    def _scales(self, group: Group) -> Array:
        return self.spread[group.outputs] ** 2 * group.posterior.scales

    @cached_property
    def noise_variance(self) -> Array:
        """Of each output's values."""
        noise = np.zeros(len(self.offset))
        for group in self.groups if not self.layout.orders[0].any() else []:
            noise[group.outputs] = self._scales(group) * group.posterior.noise()[0]
        return noise

    def variance(self, x: Array) -> Array:
        t, variance = self.inputs.to_standard(x, self.boxed), np.zeros((len(x), len(self.offset)))
        for group in self.groups:
            variance[:, group.outputs] = np.outer(group.posterior.latent_variance(t), self._scales(group))
        return variance + self.noise_variance

    def covariance(self, x: Array, output: int) -> Array:
        return self.combined_covariance(x, np.arange(len(self.offset)) == output)

    def combined_covariance(self, x: Array, mix: Array) -> Array:
        """The covariance of outputs @ mix."""
        t, covariance = (self.inputs.to_standard(x, self.boxed), np.eye(len(x)) * (mix**2 @ self.noise_variance))
        for group in self.groups:
            if weight := mix[group.outputs] ** 2 @ self._scales(group):
                covariance += weight * group.posterior.latent_covariance(t)
        return covariance

    def slopes(self, t: Array) -> Array:
        slopes = np.zeros((len(t), len(self.offset), t.shape[1]), t.dtype)
        for group in self.groups:
            slopes[:, group.outputs] = group.posterior.expansion.slopes(t)
        return slopes * self.spread[:, None]

    def leave_one_out(self) -> Array:
        """For values only: each node's outputs less their prediction from the other nodes."""
        size = self.layout.design.size
        errors = np.zeros((size, len(self.offset)))
        for group in self.groups:
            node = group.posterior.kernel.arrange(np.arange(size, dtype=float)[:, None, None]).ravel()
            errors[np.ix_(node.astype(int), group.outputs)] = group.posterior.leave_one_out().reshape(-1, size).T
        return errors * self.spread

    def cubature(self) -> tuple[Array, Array] | None:
        """The posterior mean and variance of each output's expectation, where they have a closed form."""
        if any(m.bounded and not m.kind.endswith("uniform") for m in self.inputs.marginals):
            return None
        mean, variance = np.zeros((2, len(self.offset)))
        for group in self.groups:
            average = group.posterior.average()
            if average is None:
                return None
            mean[group.outputs], variance[group.outputs] = average
        return self.offset + self.spread * mean, self.spread**2 * variance
