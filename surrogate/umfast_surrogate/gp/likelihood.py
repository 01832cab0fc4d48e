"""The marginal likelihood of outputs that share a kernel, with its gradient in reverse mode."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..common import Array
from .kernels.base import Kernel
from .solver import Solver, smallest_nugget

_NOISE_BOUNDS = (-40.0, 5.0)


@dataclass(frozen=True)
class Hyperparameters:
    """The covariance is scale * (kernel(theta) + noise), with the noise as in `Solver`.

    A scale of None is profiled out. It is a parameter only where a noise variance is fixed.
    """

    theta: Array
    relative: Array
    absolute: Array
    scale: float | None
    nugget: float

    def solver(self, kernel: Kernel, missing: Array) -> Solver:
        nugget = max(self.nugget, smallest_nugget(kernel))
        return Solver(kernel, self.theta, self.relative, self.absolute, missing, nugget)


@dataclass(frozen=True)
class Observations:
    """Outputs arranged for a kernel. `data` (outputs, *shape) is 0 at the flat indices `missing`."""

    kernel: Kernel
    data: Array
    missing: Array
    has_values: bool

    @classmethod
    def of(cls, kernel: Kernel, data: Array, has_values: bool) -> "Observations":
        arranged = kernel.arrange(data)
        absent = ~np.isfinite(arranged).all(axis=0)
        return cls(kernel, np.where(absent, 0.0, arranged), np.flatnonzero(absent), has_values)

    @cached_property
    def _spectra(self) -> Array:
        """Of the data, and last of a constant function."""
        ones = np.broadcast_to(self.kernel.kinds == 0, self.kernel.shape)
        return self.kernel.transform(np.concatenate([self.data, ones[None]]))

    def residuals(self, solver: Solver) -> tuple[Array, Array]:
        """The generalised least-squares constant mean of each output, and the whitened rest."""
        white = solver.whiten_spectra(self._spectra.copy())
        if not self.has_values:
            return np.zeros(len(self.data)), white[:-1]
        products = np.einsum("ki,i->k", white, white[-1])
        means = products[:-1] / products[-1]
        return means, white[:-1] - means[:, None] * white[-1]


def misfit(solver: Solver, white: Array, scale: float | None) -> tuple[Array, Array]:
    """Each output's negative log-likelihood per observation, less log(2 pi) / 2, and its scale."""
    squares = np.maximum(np.einsum("ki,ki->k", white, white) / solver.count, 1e-100)
    scales = squares if scale is None else np.full(len(white), scale)
    return 0.5 * (squares / scales + np.log(scales) + solver.logdet / solver.count), scales


class Likelihood:
    """A function of (theta, log relative noise of values, of derivatives, log scale).

    `noise[kind]` is a fixed variance, or NaN to fit it. Parameters that are not needed are left out.
    """

    def __init__(self, observations: Observations, noise: Array) -> None:
        self._observations, self._fixed = observations, np.nan_to_num(noise)
        value = (np.arange(len(noise)) == 0) & observations.has_values
        classes = np.array([value, ~value]) & np.isnan(noise)
        self._classes = classes[classes.any(axis=1)].astype(float)
        self._free_scale = bool(self._fixed.any())
        self._size = len(observations.kernel.bounds)
        self.bounds = [*observations.kernel.bounds, *[_NOISE_BOUNDS] * len(self._classes)]
        self.bounds += [(-30.0, 40.0)] * self._free_scale

    def starts(self, noise: float) -> list[Array]:
        """Starting points. A fitted noise starts at `noise`, or high: else a rough kernel may mimic it."""
        levels = np.clip(np.log([noise, 0.03, 1.0] if len(self._classes) else [1.0]), *_NOISE_BOUNDS)
        return [
            np.concatenate([theta, [level] * len(self._classes), [0.0] * self._free_scale])
            for theta in self._observations.kernel.starts
            for level in levels
        ]

    def unpack(self, parameters: Array) -> Hyperparameters:
        relative = np.exp(parameters[self._size : self._size + len(self._classes)]) @ self._classes
        scale = float(np.exp(parameters[-1])) if self._free_scale else None
        return Hyperparameters(parameters[: self._size], relative, self._fixed / (scale or 1.0), scale, 0.0)

    def value(self, parameters: Array) -> float:
        hyper, observed = self.unpack(parameters), self._observations
        solver = hyper.solver(observed.kernel, observed.missing)
        return float(misfit(solver, observed.residuals(solver)[1], hyper.scale)[0].mean())

    def __call__(self, parameters: Array) -> tuple[float, Array]:
        hyper, observed = self.unpack(parameters), self._observations
        solver = hyper.solver(observed.kernel, observed.missing)
        white = observed.residuals(solver)[1]
        values, scales = misfit(solver, white, hyper.scale)
        white /= np.sqrt(scales * len(scales))[:, None]
        by_theta, by_noise = solver.gradient(white)
        gradient = [
            by_theta + (by_noise * (solver.nugget + hyper.relative)) @ solver.variance_rates,
            self._classes @ (by_noise * hyper.relative * solver.variances),
        ]
        if self._free_scale:
            gradient.append(np.array([solver.count - (white**2).sum() - by_noise @ hyper.absolute]))
        return float(values.mean()), np.concatenate(gradient) / (2 * solver.count)
