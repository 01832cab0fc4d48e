"""Generated models with thresholds, on the unit cube. Like a simulator's outputs, each has smooth parts."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from umfast_surrogate.common import Array

from .ensembles import Function, smooth

KINDS = {
    "peak": "the larger of two responses",
    "peak3": "the largest of three",
    "clip": "0 until a threshold is passed",
    "valley": "the size of a response",
    "jump": "one response or another",
    "smooth": "one response",
}


@dataclass(frozen=True)
class Regimes:
    kind: str
    size: int
    seed: int

    @property
    def spec(self) -> str:
        return f"uniform(0,1)*{self.size}"

    def _response(self, number: int) -> Function:
        """Return a smooth function with the variance 1 and a mean near 0, in which some inputs matter most."""
        rng = np.random.default_rng([list(KINDS).index(self.kind), self.size, self.seed, number])
        shape, weights = smooth(rng, self.size), rng.permutation(0.8 ** np.arange(self.size))
        sample = shape(weights * rng.random((2000, self.size)))
        centre = sample.mean() + rng.uniform(-0.4, 0.4) * sample.std()
        return lambda x: (shape(weights * x) - centre) / sample.std()

    @cached_property
    def _responses(self) -> list[Function]:
        return [self._response(number) for number in range(3)]

    def _pieces(self, x: Array) -> tuple[Array, Array]:
        """Return each regime's values, and scores of which the largest is in force."""
        a, b, c = (response(x) for response in self._responses)
        if self.kind == "jump":
            return np.array([b, 2 + c / 2 + b / 2]), np.array([a, -a])
        values = {"peak": [a, b], "peak3": [a, b, c], "clip": [a, 0 * a], "valley": [a, -a], "smooth": [a, a - 9]}
        return np.array(values[self.kind]), np.array(values[self.kind])

    def __call__(self, x: Array) -> Array:
        values, scores = self._pieces(x)
        return values[scores.argmax(axis=0), np.arange(len(x))]

    def distances_to_a_threshold(self, x: Array) -> Array:
        *_, second, first = np.sort(self._pieces(x)[1], axis=0)
        return first - second
