"""A Gaussian process conditioned on a design, for outputs that share a kernel."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ..common import Array
from .kernels.base import Expansion, Kernel
from .likelihood import Hyperparameters, Observations, misfit
from .solver import Solver

_CHUNK = 2**23  # numbers in the cross-covariances of one batch of points


@dataclass(frozen=True)
class Posterior:
    """Works in standard coordinates t and on standardised outputs.

    `means` and `scales` (outputs,) are the prior's; `weights` is K^-1 (y - mean). The Gram matrix
    is factorised again only when a variance is first asked for.
    """

    kernel: Kernel = field(repr=False)
    hyper: Hyperparameters
    missing: Array
    means: Array
    scales: Array
    weights: Array

    @cached_property
    def expansion(self) -> Expansion:
        return self.kernel.expansion(self.hyper.theta, self.weights)

    @cached_property
    def solver(self) -> Solver:
        return self.hyper.solver(self.kernel, self.missing)

    def mean(self, t: Array) -> Array:
        return self.expansion.values(t) + self.means

    def _white_cross(self, t: Array) -> Array:
        return self.solver.whiten(self.expansion.cross(t))

    def latent_variance(self, t: Array) -> Array:
        """At unit scale, (points,). Rounding makes anything below the nugget meaningless."""
        variance = np.empty(len(t))
        step = max(1, min(_CHUNK // self.weights[0].size, 1024))
        for low in range(0, len(t), step):
            piece = t[low : low + step]
            white = self._white_cross(piece)
            variance[low : low + step] = self.expansion.prior(piece, piece) - np.einsum("pi,pi->p", white, white)
        return np.maximum(variance, self._rounding)

    @property
    def _rounding(self) -> float:
        return float(16 * np.finfo(float).eps * self.solver.variances.max())

    def latent_covariance(self, t: Array) -> Array:
        """At unit scale, (points, points)."""
        white = self._white_cross(t)
        covariance = np.array([self.expansion.prior(point, t) for point in t]) - white @ white.T
        np.fill_diagonal(covariance, np.maximum(covariance.diagonal(), self._rounding))
        return covariance

    def leave_one_out(self) -> Array:
        """The error in predicting each observation from all others, like `weights`; NaN where missing."""
        size, shape = self.weights[0].size, self.kernel.shape
        ones = self.solver.whiten(np.broadcast_to(self.kernel.kinds == 0, shape)[None] * 1.0)[0]
        precision, step = np.empty(size), max(1, _CHUNK // size)
        for low in range(0, size, step):
            white = self.solver.whiten(np.eye(min(step, size - low), size, low).reshape(-1, *shape))
            precision[low : low + step] = (white**2).sum(axis=1) - (white @ ones) ** 2 / (ones @ ones)
        precision[self.missing] = np.nan
        return self.weights / precision.reshape(shape)

    def noise(self) -> Array:
        """The noise variance of each kind of observation, at unit scale."""
        return self.hyper.relative * self.kernel.variances(self.hyper.theta)[0] + self.hyper.absolute

    def average(self) -> tuple[Array, Array] | None:
        """Bayesian cubature: the mean and variance of each output's average over the box, if closed."""
        integral = self.expansion.integral()
        if integral is None:
            return None
        cross, prior = integral
        variance = max(prior - float((self.solver.whiten(cross[None]) ** 2).sum()), self._rounding)
        return self.means + np.tensordot(self.weights, cross, cross.ndim), self.scales * variance


def condition(observations: Observations, hyper: Hyperparameters) -> Posterior:
    solver = hyper.solver(observations.kernel, observations.missing)
    means, white = observations.residuals(solver)
    scales = misfit(solver, white, hyper.scale)[1]
    hyper = replace(hyper, nugget=solver.nugget)
    posterior = Posterior(observations.kernel, hyper, observations.missing, means, scales, solver.weights(white))
    vars(posterior)["solver"] = solver  # fills the cached property
    return posterior
