"""A Gaussian process about a polynomial trend as an emulator."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..common import Array
from ..runs import Runs
from .base import Emulator
from .trend_process import TrendModel, TrendProcess


@dataclass(frozen=True)
class Trended(Emulator):
    """It is conditioned on `runs` of one output, and works in t @ `rotation`. See `TrendModel` for the rest."""

    runs: Runs
    rotation: Array
    degrees: Array
    profile: str
    parameters: Array

    @cached_property
    def model(self) -> TrendModel:
        data = self.runs.data.copy()
        if len(self.runs.orders) > 1:
            data[:, 1:, 0] = data[:, 1:, 0] @ self.rotation
        rotated = Runs(self.runs.points @ self.rotation, data, self.runs.orders)
        return TrendModel(rotated, np.zeros(len(rotated)), self.degrees, self.profile)

    @cached_property
    def _process(self) -> TrendProcess:
        return TrendProcess(self.model, self.parameters, scatter=0.0)

    def mean(self, t: Array) -> Array:
        return self._process.mean(t @ self.rotation)

    def mean_and_std(self, t: Array) -> tuple[Array, Array]:
        return self._process.mean_and_std(t @ self.rotation)

    def variance(self, t: Array, noise_only: bool = False) -> Array:
        return np.zeros((len(t), 1)) if noise_only else self.mean_and_std(t)[1][:, None] ** 2

    def covariance(self, t: Array, mix: Array) -> Array:
        covariance = self._process.covariance(t @ self.rotation)
        np.fill_diagonal(covariance, self.variance(t)[:, 0])  # That adds the fitted noise.
        return covariance * (mix @ mix.T)

    def slopes(self, t: Array) -> Array:
        return self._process.slopes(t @ self.rotation) @ self.rotation.T
