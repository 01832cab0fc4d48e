"""A Gaussian process about a polynomial trend as an emulator."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..common import Array
from ..graph import Node
from ..inputs.joint import Inputs
from ..runs import Runs
from ..stored import Tree, indices, read_runs, shaped
from .base import Emulator, Reader, Summary, Work
from .trend_process import TrendModel, TrendProcess


@dataclass(frozen=True)
class Trended(Emulator):
    """It is conditioned on `runs` of one output, and works in t @ `rotation`. See `TrendModel` for the rest."""

    runs: Runs
    rotation: Array
    degrees: Array
    profile: str
    parameters: Array

    kind = "trended"

    @cached_property
    def model(self) -> TrendModel:
        data = self.runs.data.copy()
        if self.runs.has_derivatives:
            data[:, 1:, 0] = data[:, 1:, 0] @ self.rotation
        rotated = Runs(self.runs.points @ self.rotation, data, self.runs.orders)
        return TrendModel(rotated, np.zeros(len(rotated)), self.degrees, self.profile)

    @cached_property
    def _process(self) -> TrendProcess:
        return TrendProcess(self.model, self.parameters, scatter=0.0)

    def mean(self, t: Array) -> Array:
        return self._process.mean(t @ self.rotation)

    def lowered(self, t: Node) -> Node:
        return self._process.lowered(t if np.array_equal(self.rotation, np.eye(len(t))) else self.rotation.T @ t)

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

    @property
    def work(self) -> Work:
        observations = self.model.kernel.size
        return Work(
            self.runs.points.size + 4 * len(self.degrees), observations * (observations + 2 * len(self.degrees))
        )

    def describe(self, inputs: Inputs) -> list[Summary]:
        kind = f"dense process with the kernel {self.profile} and a trend of {len(self.degrees)} terms"
        return [Summary([0], 1.0, kind)]

    def fields(self) -> Tree:
        runs = {name: getattr(self.runs, name) for name in ("points", "data", "orders")}
        return {
            "runs": runs,
            **{name: getattr(self, name) for name in ("rotation", "degrees", "profile", "parameters")},
        }

    @classmethod
    def restored(cls, tree: Tree, inputs: Inputs, outputs: int, read: Reader) -> "Trended":
        degrees = shaped(tree["degrees"], None, len(inputs), dtype=np.int64)
        indices(degrees.ravel(), 3)
        runs, parameters = read_runs(tree["runs"], len(inputs), 1), shaped(tree["parameters"], len(inputs) + 3)
        emulator = cls(runs, shaped(tree["rotation"], len(inputs), len(inputs)), degrees, tree["profile"], parameters)
        if outputs != 1 or abs(parameters).max() > 60 or not np.isfinite(emulator.mean(runs.points[:1])).all():
            raise ValueError("a process with a trend has several outputs or cannot be conditioned")
        return emulator
