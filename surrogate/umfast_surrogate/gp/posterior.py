"""A Gaussian process conditioned on its sites, for outputs that share a kernel."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from .. import graph
from ..common import Array
from ..graph import Node
from .border import THIN_SHARE, BorderSolver
from .kernels.base import Expansion
from .likelihood import Observations, Solution
from .sites import Hyperparameters, Sites
from .solver import Solver, batches

_LARGE = 8000  # A design with more observations is large.


@dataclass(frozen=True)
class ProcessPosterior:
    """Works in standard coordinates t and on standardised outputs.

    `means` and `scales` (outputs,) are the prior's; `weights` is K^-1 (y - mean). The Gram matrix
    is factorised again only when a variance is first asked for.
    """

    sites: Sites = field(repr=False)
    hyper: Hyperparameters
    means: Array
    scales: Array
    weights: Array

    @cached_property
    def _expansions(self) -> list[Expansion]:
        kernel, border, theta = self.sites.kernel, self.sites.border, self.hyper.theta
        on_design, others = np.split(self.weights, [kernel.size], axis=1)
        first = kernel.expansion(theta, on_design.reshape(-1, *kernel.shape))
        return [first] if border is None else [first, border.expansion(theta, others)]

    @cached_property
    def _variances(self) -> Array:
        return self.sites.kernel.variances(self.hyper.theta)[0]

    @cached_property
    def variance_sites(self) -> Sites:
        """A large design's variances leave out a thin border, which would lower them only near its points."""
        border = self.sites.border
        thin = border is not None and self.sites.size > max(_LARGE, len(border) / THIN_SHARE)
        return replace(self.sites, border=None) if thin else self.sites

    @cached_property
    def solver(self) -> Solver:
        return self.variance_sites.solver(self.hyper, self._variances)[0]

    def mean(self, t: Array) -> Array:
        return sum((expansion.values(t) for expansion in self._expansions), self.means)

    def lowered(self, t: Node) -> Node:
        return graph.total(expansion.lowered(t) for expansion in self._expansions) + self.means

    def slopes(self, t: Array) -> Array:
        first, *others = (expansion.slopes(t) for expansion in self._expansions)
        return sum(others, first)

    def _cross(self, t: Array) -> Array:
        cross, border = self._expansions[0].cross(t).reshape(len(t), -1), self.variance_sites.border
        if border is not None:
            cross = np.hstack([cross, border.observed(self._expansions[1].cross(t))])
        return cross

    @property
    def rounding(self) -> float:
        """A latent variance below this means nothing."""
        return float(16 * np.finfo(float).eps * self._variances.max())

    def latent_variance(self, t: Array) -> Array:
        """Return the variance at unit scale, (points,)."""
        variance = self._expansions[0].prior(t, t) if len(t) else np.zeros(0)

        def fill(rows: slice) -> None:
            variance[rows] -= self.solver.squared_norms(self._cross(t[rows]))

        self.solver.each_batch(fill, len(t))
        return np.maximum(variance, self.rounding)

    def latent_covariance(self, t: Array) -> Array:
        """Return the covariance at unit scale, (points, points)."""
        white = self.solver.whiten(self._cross(t))
        covariance = np.array([self._expansions[0].prior(point, t) for point in t]) - white @ white.T
        np.fill_diagonal(covariance, self.latent_variance(t))  # near rounding, the product's would differ from it
        return covariance

    @cached_property
    def noise(self) -> Array:
        """The noise variance of each kind of observation, at unit scale."""
        return self.hyper.relative * self._variances + self.hyper.absolute

    def average(self) -> tuple[Array, Array] | None:
        """Bayesian cubature: the mean and variance of each output's average over the box, if closed."""
        integral, border = self._expansions[0].integral(), self.sites.border
        if integral is None:
            return None
        cross, prior = integral[0].reshape(1, -1), integral[1]
        if border is not None and (further := self._expansions[1].integral()):
            cross = np.hstack([cross, border.observed(further[0][None])])
        white = self.solver.whiten(cross[:, : self.solver.size])
        return self.means + self.weights @ cross[0], self.scales * max(prior - float((white**2).sum()), self.rounding)


class Conditioned:
    """A posterior with the factors behind it, which can tell how it would predict observations left out."""

    def __init__(self, observations: Observations, hyper: Hyperparameters) -> None:
        self._solution = solution = Solution(observations, hyper)
        weights = solution.solver.weights(solution.white)
        hyper = replace(hyper, nugget=solution.nugget)
        self.posterior = ProcessPosterior(observations.sites, hyper, solution.means, solution.scales, weights)

    def keeping_factors(self) -> ProcessPosterior:
        """Return the posterior, spared a second factorisation for its variances."""
        solver = self._solution.solver
        if isinstance(solver, BorderSolver) and self.posterior.variance_sites.border is None:
            solver = solver.inner
        vars(self.posterior)["solver"] = solver  # fills the cached property
        return self.posterior

    def left_out(self, groups: Array) -> tuple[Array, Array]:
        """Each row of `groups` is a set of observations that is predicted from all others, the mean included.

        Gives the observed less the predicted, (groups, members, outputs), and its variance at unit scale.
        """
        posterior, solver, constant = self.posterior, self._solution.solver, self._solution.constant
        precisions = np.empty((*groups.shape, groups.shape[1]))
        for rows in batches(len(groups), groups.shape[1] * solver.size // 16 + 1):
            white = solver.whitened_units(groups[rows].ravel()).reshape(*groups[rows].shape, -1)
            overlap = white @ constant[-white.shape[2] :] / np.linalg.norm(constant)
            precisions[rows] = white @ white.transpose(0, 2, 1) - overlap[:, :, None] * overlap[:, None]
        roots = np.sqrt(np.maximum(np.einsum("gii->gi", precisions), 1e-300))
        scales = roots[:, :, None] * roots[:, None]
        covariances = np.linalg.inv(precisions / scales + 1e-14 * np.eye(groups.shape[1])) / scales
        kinds = posterior.sites.kinds[groups]
        variances = np.einsum("gii->gi", covariances) - posterior.hyper.nugget * self._solution.variances[kinds]
        if posterior.variance_sites is not posterior.sites and groups.min() >= posterior.sites.kernel.size:
            assert isinstance(solver, BorderSolver)  # these must be the variances that the posterior will give
            variances = np.maximum(solver.alone[groups - posterior.sites.kernel.size], posterior.rounding)
            variances += posterior.noise[kinds]
        return covariances @ posterior.weights.T[groups], np.maximum(variances, posterior.rounding)
