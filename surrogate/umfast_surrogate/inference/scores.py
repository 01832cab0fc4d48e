"""The inputs as independent normal scores z, in which a climb meets no bounds and every input has the same scale."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri

from ..common import Array
from .target import Target

_FARTHEST_BOUNDED = 6.0  # Beyond this score, a bounded input is too near its bound for a difference to move it.
_FARTHEST = 30.0
_STEP = 1e-5


@dataclass(frozen=True)
class Scores:
    """Maps between scores z and standard coordinates t, both (points, inputs)."""

    target: Target

    def clipped(self, z: Array) -> Array:
        limit = np.where(self.target.inputs.bounded, _FARTHEST_BOUNDED, _FARTHEST)
        return np.clip(z, -limit, limit)

    def to_standard(self, z: Array) -> Array:
        """This avoids the user's units, in which a narrow input far from 0 would lose the digits of a small step."""
        inputs = self.target.inputs
        t = inputs.correlated_scores(z)
        for j in np.flatnonzero(inputs.bounded):
            law, level = inputs.marginals[j], ndtr(t[:, j])
            t[:, j] = 2 * level - 1 if law.kind.endswith("uniform") else law.to_standard(law.quantile(level))
        return t

    def of(self, t: Array) -> Array:
        inputs, z = self.target.inputs, t.copy()
        for j in np.flatnonzero(inputs.bounded):
            z[:, j] = ndtri(np.clip(inputs.marginals[j].level(t[:, j]), 1e-12, 1 - 1e-12))
        return z @ np.linalg.inv(inputs.copula.root) if inputs.copula else z

    def jacobian(self, z: Array) -> Array:
        """Return dt/dz at one point, with a row for each score."""
        steps = _STEP * np.eye(len(z))
        return (self.to_standard(z + steps) - self.to_standard(z - steps)) / (2 * _STEP)

    def log_prior(self, z: Array) -> Array:
        """Return what makes the model's part a log-density of the scores, up to a constant."""
        normal = -0.5 * (z**2).sum(axis=1)
        if self.target.prior:
            return normal
        t = self.to_standard(z)
        return normal - self.target.log_region(t) + self.target.log_stretch(t)

    def log_prior_gradient(self, z: Array) -> Array:
        steps = _STEP * np.eye(len(z))
        return -z if self.target.prior else (self.log_prior(z + steps) - self.log_prior(z - steps)) / (2 * _STEP)
