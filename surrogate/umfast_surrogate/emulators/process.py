"""A Gaussian process as an emulator."""

from dataclasses import dataclass

import numpy as np

from ..common import Array, UmfastError
from ..gp.linalg.memory import memory_limit
from ..gp.posterior import Posterior
from ..gp.tuning import History
from ..methods.record import Layout
from .base import Emulator

_NO_VARIANCE = "The mean works here, but standard deviations need a machine with more memory"


@dataclass(frozen=True)
class Process(Emulator):
    """Outputs that share one kernel. `history` tells how it was tuned."""

    layout: Layout
    posterior: Posterior
    history: History

    def mean(self, t: Array) -> Array:
        return self.posterior.mean(t)

    @property
    def _noise(self) -> float:
        return 0.0 if self.layout.orders[0].any() else self.posterior.noise[0]

    def variance(self, t: Array, noise_only: bool = False) -> Array:
        latent = np.zeros(len(t))
        if not noise_only:
            self.layout.require_memory(_NO_VARIANCE)
            latent = self.posterior.latent_variance(t)
        return np.outer(latent + self._noise, self.posterior.scales)

    def covariance(self, t: Array, mix: Array) -> Array:
        self.layout.require_memory(_NO_VARIANCE)
        unit = self.posterior.latent_covariance(t) + self._noise * np.eye(len(t))
        return unit * (mix * self.posterior.scales @ mix.T)

    def slopes(self, t: Array) -> Array:
        if not self.layout.method.gradients:
            raise UmfastError(
                f"A {self.layout.method.name} surrogate is discontinuous and has no derivatives. Use another method."
            )
        return self.posterior.slopes(t)

    def average(self) -> tuple[Array, Array] | None:
        return self.posterior.average() if self.layout.cost.bytes <= memory_limit() else None
