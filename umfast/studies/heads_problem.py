"""The inverse problem of `darcy-heads`, and its posterior by brute force."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.optimize import least_squares

from umfast_server.models.darcy.monitoring import DarcyHeads
from umfast_surrogate.common import Array
from umfast_surrogate.protocol.calls import Config

_NOISE_SHARE = 0.02  # of the largest head
_WALKERS = 64


@dataclass(frozen=True)
class HeadsProblem:
    """A true field from the standard normal prior, and its heads with noise."""

    terms: int = 8
    model = DarcyHeads("darcy-heads")

    @cached_property
    def settings(self) -> Config:
        return self.model.settings({"terms": self.terms})

    @cached_property
    def truth(self) -> Array:
        return np.random.default_rng(0).standard_normal(self.terms)

    def heads(self, z: Array) -> Array:
        return self.model.values(z, self.settings)

    def jacobian(self, z: Array) -> Array:
        """At one point."""
        return self.model.jacobians(z[None], self.settings, None)[0]

    @cached_property
    def noise(self) -> float:
        return _NOISE_SHARE * float(abs(self.heads(self.truth[None])).max())

    @cached_property
    def observed(self) -> Array:
        heads = self.heads(self.truth[None])[0]
        return heads + self.noise * np.random.default_rng(1).standard_normal(len(heads))

    def _misses(self, z: Array) -> Array:
        return np.hstack([(self.heads(z) - self.observed) / self.noise, z])

    def log_posterior(self, z: Array) -> Array:
        return -0.5 * (self._misses(z) ** 2).sum(axis=1)

    def log_posterior_gradient(self, z: Array) -> Array:
        """At one point."""
        return (self.observed - self.heads(z[None])[0]) @ self.jacobian(z) / self.noise**2 - z

    def chain(self, runs: int) -> Array:
        """Metropolis on the solver itself, with steps shaped by the curvature at the mode. A tenth is burn-in."""
        rng = np.random.default_rng(2)
        top = least_squares(lambda z: self._misses(z[None])[0], np.zeros(self.terms))
        root = np.linalg.cholesky(np.linalg.inv(top.jac.T @ top.jac)).T
        z = top.x + rng.standard_normal((_WALKERS, self.terms)) @ root
        heights, states = self.log_posterior(z), []
        for _ in range(runs // _WALKERS):
            proposed = z + 2.1 / np.sqrt(self.terms) * rng.standard_normal(z.shape) @ root
            new = self.log_posterior(proposed)
            taken = np.log(rng.random(_WALKERS)) < new - heights
            z, heights = np.where(taken[:, None], proposed, z), np.where(taken, new, heights)
            states.append(z)
        return np.vstack(states[len(states) // 10 :])
