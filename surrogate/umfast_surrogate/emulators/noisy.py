"""An emulator of a stochastic simulator, whose noise varies with the inputs."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass

import numpy as np

from ..common import Array
from ..graph import Node
from ..inputs.joint import Inputs
from ..stored import Tree, indices, shaped
from .base import Emulator, Reader, Summary, Wrapper


@dataclass(frozen=True)
class NoiseModel:
    """The logarithm of one output's noise variance is a sum of piecewise linear functions.

    Each is one of the `columns` of [mean, inputs], and has a row of `knots` and of `heights`. The noise need not be
    normal, so `widening` has a factor for the standard deviation at each of the first row's knots, which are means.
    """

    columns: Array
    knots: Array
    heights: Array
    widening: Array

    @classmethod
    def restored(cls, tree: Tree, inputs: Inputs) -> "NoiseModel":
        columns = indices(tree["columns"], len(inputs) + 1)
        knots = shaped(tree["knots"], len(columns), None)
        return cls(columns, knots, shaped(tree["heights"], *knots.shape), shaped(tree["widening"], len(knots[0])))

    def variance(self, mean: Array, t: Array) -> Array:
        features = np.column_stack([mean, t])[:, self.columns].T
        return np.exp(sum(map(np.interp, features, self.knots, self.heights)))

    def factor(self, mean: Array) -> Array:
        return np.exp(np.interp(mean, self.knots[0], np.log(self.widening)))


class Noisy(Wrapper):
    """The mean and its doubt are those of `inner`. Each output's noise is that of its model, where it has one."""

    kind = "noisy"

    def __init__(self, inner: Emulator, models: Sequence[NoiseModel | None]) -> None:
        super().__init__(inner)
        self.models = models

    def mean(self, t: Array) -> Array:
        return self.inner.mean(t)

    def lowered(self, t: Node) -> Node:
        return self.inner.lowered(t)

    def slopes(self, t: Array) -> Array:
        return self.inner.slopes(t)

    def average(self) -> tuple[Array, Array] | None:
        return self.inner.average()

    def _noise(self, t: Array) -> tuple[Array, Array, Array]:
        """Return the inner noise variance, the one that replaces it, and the factor for the standard deviation."""
        mean, inner = self.inner.mean(t), self.inner.variance(t, noise_only=True)
        noise, factors = inner.copy(), np.ones(mean.shape)
        for k, model in enumerate(self.models):
            if model:
                noise[:, k], factors[:, k] = model.variance(mean[:, k], t), model.factor(mean[:, k])
        return inner, noise, factors

    def variance(self, t: Array, noise_only: bool = False) -> Array:
        inner, noise, factors = self._noise(t)
        return noise if noise_only else (np.maximum(self.inner.variance(t) - inner, 0) + noise) * factors**2

    def covariance(self, t: Array, mix: Array) -> Array:
        covariance = self.inner.covariance(t, mix * self._noise(t)[2])
        np.fill_diagonal(covariance, (mix**2 * self.variance(t)).sum(axis=1))
        return covariance

    def describe(self, inputs: Inputs) -> list[Summary]:
        return self._inner_described(inputs, "The noise varies with the inputs.")

    def fields(self) -> Tree:
        return {"models": [model and asdict(model) for model in self.models], "inner": self.inner.tree()}

    @classmethod
    def restored(cls, tree: Tree, inputs: Inputs, outputs: int, read: Reader) -> "Noisy":
        if len(tree["models"]) != outputs:
            raise ValueError("the noise models do not match the outputs")
        models = [model and NoiseModel.restored(model, inputs) for model in tree["models"]]
        return cls(read(tree["inner"], inputs, outputs), models)
