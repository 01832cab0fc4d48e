"""The likelihood of runs as they were observed: that of the transformed runs, times the transforms' Jacobians."""

from itertools import accumulate

import numpy as np

from ...common import Array
from ...gp.likelihood import Likelihood, Observations
from ...gp.sites import Hyperparameters
from ...methods.placement import Placement
from ...runs import Runs
from ...transforms.base import Adjoint, Learnable
from ..transform_options import TransformChain


class Objective:
    """A misfit per observation, of the kernel's and the noise's parameters followed by each transform's.

    `runs` have been through the chain's fixed transforms. `noise` and `partial_errors` are as for `Likelihood`.
    """

    def __init__(
        self, placement: Placement, runs: Runs, chain: TransformChain, noise: Array, partial_errors: Array | None = None
    ) -> None:
        sites = placement.sites
        self._placement, self._chain = placement, chain
        self._likelihood = likelihood = Likelihood(sites, noise, runs.has_values, partial_errors)
        self.count = sites.size - len(sites.missing)
        self._runs = runs
        self._untransformed = None if chain.learned else placement.observations(runs).for_many_solves()
        if chain.learned:  # a Jacobian must count only the data that are fitted
            used = np.bincount(placement.transpose.indices, minlength=runs.data[:, :, 0].size) > 0
            self._runs = Runs(runs.points, np.where(used.reshape(len(runs), -1, 1), runs.data, np.nan), runs.orders)
        self._weight = 1 / (self.count * runs.data.shape[2])
        searches = [transform.search() for transform in chain.learned]
        self._ends = list(accumulate([len(likelihood.bounds), *(len(search.bounds) for search in searches)]))
        self.bounds = np.array([*likelihood.bounds, *(bounds for search in searches for bounds in search.bounds)])
        pinned = np.concatenate([np.full(self._ends[0], np.nan), *chain.pinned])
        self.bounds[np.isfinite(pinned)] = pinned[np.isfinite(pinned), None]
        self._centres = np.concatenate([np.zeros(self._ends[0]), *(search.centres for search in searches)])
        self._widths = np.concatenate([np.full(self._ends[0], np.inf), *(search.widths for search in searches)])
        if sites.kernel.prior is not None:
            theta = slice(len(sites.kernel.bounds))
            self._centres[theta], self._widths[theta] = sites.kernel.prior
        self.units = np.concatenate([likelihood.units, *(np.minimum(s.widths, 0.3) / 2 for s in searches)])

    def starts(self, noise: float) -> list[Array]:
        learned = [transform.parameters for transform in self._chain.learned]
        return [np.concatenate([start, *learned]) for start in self._likelihood.starts(noise)]

    def hyperparameters(self, parameters: Array) -> Hyperparameters:
        return self._likelihood.unpack(parameters[: self._ends[0]])

    def transforms(self, parameters: Array) -> list[Learnable]:
        parts = np.split(parameters, self._ends)[1:]
        return [transform.with_parameters(part) for transform, part in zip(self._chain.learned, parts)]

    def neutral(self, parameters: Array) -> Array:
        """Return the objective with transforms that change nothing."""
        return np.concatenate([parameters[: self._ends[0]], self._centres[self._ends[0] :]])

    def _stages(self, parameters: Array) -> tuple[list[Learnable], list[Runs], Observations, float]:
        """Return the transforms, the runs before each, the observations, and the misfit's other terms."""
        transforms, stages = self.transforms(parameters), [self._runs]
        rest = 0.5 * float((((parameters - self._centres) / self._widths) ** 2).sum()) / self.count
        for transform in transforms:
            rest -= self._weight * transform.log_jacobian(stages[-1])
            stages.append(transform.apply(stages[-1]))
        return transforms, stages[:-1], self._untransformed or self._placement.observations(stages[-1]), rest

    @np.errstate(all="ignore")
    def value(self, parameters: Array) -> float:
        _, _, observations, rest = self._stages(parameters)
        return float(
            np.nan_to_num(self._likelihood.value(parameters[: self._ends[0]], observations) + rest, nan=np.inf)
        )

    @np.errstate(all="ignore")
    def __call__(self, parameters: Array) -> tuple[float, Array]:
        transforms, stages, observations, rest = self._stages(parameters)
        slopes = self._likelihood.slopes(parameters[: self._ends[0]], observations, by_data=bool(transforms))
        parts: list[Array] = []
        if slopes.data is not None:
            adjoint = self._by_runs(slopes.data, slopes.nodes)
            for transform, runs in zip(transforms[::-1], stages[::-1]):
                part, adjoint = transform.pullback(runs, adjoint, self._weight)
                parts.insert(0, part)
        by_prior = (parameters - self._centres) / self._widths**2 / self.count
        return slopes.value + rest, np.concatenate([slopes.parameters, *parts]) + by_prior

    def _by_runs(self, by_observations: Array, by_nodes: Array | None) -> Adjoint:
        by_points = np.zeros(self._runs.points.shape)
        if by_nodes is not None:
            by_points[self._placement.rows] = by_nodes
        return Adjoint(by_points, (self._placement.transpose @ by_observations.T).reshape(self._runs.data.shape))
