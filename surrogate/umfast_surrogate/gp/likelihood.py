"""The marginal likelihood of outputs that share a kernel, with its gradient in reverse mode."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..common import Array
from .sites import Hyperparameters, Sites
from .solver import BlockSolver, Solver

_NOISE_BOUNDS = (-40.0, 5.0)
_LEAST_SHARE = 1e-8  # A noise that starts lower has too flat a likelihood to rise from.


@dataclass(frozen=True)
class Observations:
    """`data` is (outputs, sites.size), with any finite numbers at the holes. `spectra` is its transform, if kept."""

    sites: Sites
    data: Array
    has_values: bool
    spectra: Array | None = None

    def _with_constant(self) -> Array:
        return np.vstack([self.data, self.sites.kinds == 0])

    def for_many_solves(self) -> "Observations":
        kernel = self.sites.kernel
        on_design = self._with_constant()[:, : kernel.size]
        return replace(self, spectra=kernel.transform(on_design.reshape(-1, *kernel.shape)))

    def whitened(self, solver: Solver) -> Array:
        """The data, and last a constant function."""
        if isinstance(solver, BlockSolver) and self.spectra is not None:
            return solver.whiten_spectra(self.spectra.copy())
        return solver.whiten(self._with_constant())


class Solution:
    """Observations under one set of hyperparameters, with each output's mean and scale at their best.

    `white` is the whitened data less the means, `constant` a whitened constant function, and `misfits`
    each output's negative log-likelihood per observation, less log(2 pi) / 2.
    """

    def __init__(self, observations: Observations, hyper: Hyperparameters) -> None:
        self.variances, self.variance_rates = observations.sites.kernel.variances(hyper.theta)
        self.solver, self.nugget = observations.sites.solver(hyper, self.variances)
        white, count = observations.whitened(self.solver), self.solver.count
        self.white, self.constant = white[:-1], white[-1]
        self.means = np.zeros(len(self.white))
        if observations.has_values:
            products = np.einsum("ki,i->k", white, self.constant)
            self.means = products[:-1] / products[-1]
            self.white -= self.means[:, None] * self.constant
        squares = np.maximum(np.einsum("ki,ki->k", self.white, self.white) / count, 1e-100)
        self.scales = squares if hyper.scale is None else np.full(len(squares), hyper.scale)
        self.misfits = 0.5 * (squares / self.scales + np.log(self.scales) + self.solver.logdet / count)


class Slopes(NamedTuple):
    """The mean misfit, and its gradients by the parameters, the data and, where they can move, the nodes."""

    value: float
    parameters: Array
    data: Array | None
    nodes: Array | None


class Likelihood:
    """A function of (theta, log relative noise of values, of derivatives, log scale).

    `noise[kind]` is a fixed variance, or NaN to fit it. Parameters that are not needed are left out; the
    scale is one only where a noise variance is fixed. With `partial_errors`, each partial's error over its size, the
    derivatives get a noise each, and start in those proportions.
    """

    def __init__(self, sites: Sites, noise: Array, has_values: bool, partial_errors: Array | None = None) -> None:
        self._kernel, self._fixed = sites.kernel, np.nan_to_num(noise)
        value = (np.arange(len(noise)) == 0) & has_values
        classes, self._shares = np.array([value, ~value]), np.ones(2)
        if partial_errors is not None:
            classes, self._shares = np.eye(len(noise), dtype=bool), np.append(0.0, partial_errors**2) + _LEAST_SHARE
        fitted = (classes := classes & np.isnan(noise)).any(axis=1)
        self._classes, self._shares = classes[fitted].astype(float), self._shares[fitted]
        self._scales = int(self._fixed.any())
        self._size = len(self._kernel.bounds)
        self.bounds = [*self._kernel.bounds, *[_NOISE_BOUNDS] * len(self._classes), *[(-30.0, 40.0)] * self._scales]

    @property
    def units(self) -> Array:
        """Changes in each parameter that matter about equally."""
        return np.concatenate([np.ones(self._size), np.full(len(self._classes), 3.0), np.ones(self._scales)])

    def starts(self, noise: float) -> list[Array]:
        """Starting points. A fitted noise starts at `noise`, or high: else a rough kernel may mimic it."""
        levels = [noise, 0.03, 1.0] if len(self._classes) else [1.0]
        return [
            np.concatenate([theta, np.clip(np.log(level * self._shares), *_NOISE_BOUNDS), np.zeros(self._scales)])
            for theta in self._kernel.starts
            for level in levels
        ]

    def unpack(self, parameters: Array) -> Hyperparameters:
        relative = np.exp(parameters[self._size : self._size + len(self._classes)]) @ self._classes
        scale = float(np.exp(parameters[-1])) if self._scales else None
        return Hyperparameters(parameters[: self._size], relative, self._fixed / (scale or 1.0), scale)

    def value(self, parameters: Array, observations: Observations) -> float:
        return float(Solution(observations, self.unpack(parameters)).misfits.mean())

    def slopes(self, parameters: Array, observations: Observations, by_data: bool = False) -> Slopes:
        hyper = self.unpack(parameters)
        solution = Solution(observations, hyper)
        solver, count = solution.solver, solution.solver.count
        roots = np.sqrt(solution.scales * len(solution.scales))[:, None]
        white = solution.white / roots
        data = solver.weights(white) / (roots * count) if by_data else None
        by_theta, by_noise, by_nodes = solver.gradient(white)
        gradient = [
            by_theta + (by_noise * (solution.nugget + hyper.relative)) @ solution.variance_rates,
            self._classes @ (by_noise * hyper.relative * solution.variances),
        ]
        if self._scales:
            gradient.append(np.array([count - (white**2).sum() - by_noise @ hyper.absolute - solver.excess_slope]))
        nodes = None if by_nodes is None else by_nodes / (2 * count)
        return Slopes(float(solution.misfits.mean()), np.concatenate(gradient) / (2 * count), data, nodes)
