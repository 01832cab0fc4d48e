"""A predictor whose inputs have another distribution than the one that it was fitted under."""

from dataclasses import dataclass

import numpy as np

from ..common import Array
from ..inputs.joint import Inputs
from .predictor import Predictor

_FAR = 8.0  # No run lies beyond this normal score.


@dataclass(frozen=True)
class Restated(Predictor):
    """Its whole points are the `original`'s points. It gives means, standard deviations and the noise, for sampling.

    Where the original cannot pass the end of a range, it predicts at that end. The error is then taken to be as large
    as the change over the same distance inwards.
    """

    original: Predictor

    @classmethod
    def of(cls, original: Predictor, inputs: Inputs) -> "Restated":
        return cls(inputs, original.emulator, original.scale, original.floor, original)

    def serving(self, outputs: Array) -> "Restated":
        return Restated.of(self.original.serving(outputs), self.inputs)

    def _within_reach(self, whole: Array) -> Array:
        own = self.original.inputs
        is_free = np.array([law.linear and self.original.extrapolates for law in own.marginals])
        return np.where(is_free | own.contains(whole), whole, np.clip(whole, *self._ends))

    @property
    def _ends(self) -> Array:
        """The ends of the ranges. That of an input without bounds, such as 0 for a lognormal one, is out of reach."""
        own = self.original.inputs
        return np.where(own.bounded, own.support, own.from_standard(np.outer([-_FAR, _FAR], ~own.bounded)))

    def mean(self, x: Array) -> Array:
        return self.original.mean(self._within_reach(self.inputs.whole(x)))

    def std(self, x: Array) -> Array:
        whole = self.inputs.whole(x)
        near = self._within_reach(whole)
        std = self.original.std(near)
        if (beyond := (near != whole).any(axis=1)).any():
            inwards = self._within_reach(2 * near[beyond] - whole[beyond])
            std[beyond] = np.hypot(std[beyond], self.original.mean(near[beyond]) - self.original.mean(inwards))
        return std

    def mean_and_std(self, x: Array) -> tuple[Array, Array]:
        return self.mean(x), self.std(x)

    def _standard(self, x: Array) -> Array:
        return self.original.inputs.to_standard(self._within_reach(self.inputs.whole(x)))

    def noise(self, x: Array) -> Array:
        return self.original.noise(self._within_reach(self.inputs.whole(x)))

    def average(self) -> None:
        """Bayesian cubature knows only the distribution of the fit."""
