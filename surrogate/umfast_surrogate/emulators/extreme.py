"""The largest or the smallest of several smooth responses, as when the worst of some places counts."""

from collections.abc import Sequence
from functools import reduce

import numpy as np
from scipy.special import ndtr

from .. import graph
from ..common import Array
from ..graph import Node
from ..inputs.joint import Inputs
from ..stored import Tree
from .base import Emulator, Reader, Summary, Work


def largest_of(means: Array, variances: Array) -> tuple[Array, Array]:
    """Return the largest of the means, along the first axis, and the mean square by which the largest outcome differs.

    The outcomes are independent and normal, and the moments of their maximum are Clark's (1961).
    """
    top = means.max(axis=0)
    mean, variance = means[0] - top, variances[0]
    for other, other_variance in zip(means[1:] - top, variances[1:]):
        spread = np.sqrt(variance + other_variance) + 1e-300
        score = np.clip((mean - other) / spread, -30, 30)
        share = ndtr(score)
        overlap = spread * np.exp(-(score**2) / 2) / np.sqrt(2 * np.pi)
        square = (mean**2 + variance) * share + (other**2 + other_variance) * ndtr(-score) + (mean + other) * overlap
        mean = mean * share + other * ndtr(-score) + overlap
        variance = np.maximum(square - mean**2, 0.0)
    return top, variance + mean**2


class Extreme(Emulator):
    """One output, which is the largest of its `parts` if `sign` is 1, and the smallest if it is -1."""

    kind = "extreme"

    def __init__(self, sign: float, parts: Sequence[Emulator]) -> None:
        self.sign = sign
        self.parts = tuple(parts)

    def _signed_means(self, t: Array) -> Array:
        return self.sign * np.array([part.mean(t) for part in self.parts])

    def _in_force(self, t: Array) -> Array:
        return self._signed_means(t.real)[:, :, 0].argmax(axis=0)

    def mean(self, t: Array) -> Array:
        return self.sign * self._signed_means(t).max(axis=0)

    def lowered(self, t: Node) -> Node:
        return reduce(graph.maximum if self.sign > 0 else graph.minimum, (part.lowered(t) for part in self.parts))

    def mean_and_variance(self, t: Array) -> tuple[Array, Array]:
        means, variances = np.swapaxes([part.mean_and_variance(t) for part in self.parts], 0, 1)
        top, variance = largest_of(self.sign * means, variances)
        return self.sign * top, variance

    def variance(self, t: Array, noise_only: bool = False) -> Array:
        if not noise_only:
            return self.mean_and_variance(t)[1]
        return np.array([part.variance(t, True) for part in self.parts])[self._in_force(t), np.arange(len(t))]

    def covariance(self, t: Array, mix: Array) -> Array:
        """Points are correlated as their regime's process has it, and those of different regimes not at all."""
        regime, variance = self._in_force(t), self.variance(t)
        covariance = np.zeros((len(t), len(t)))
        for k, part in enumerate(self.parts):
            widening = np.sqrt(variance / np.maximum(part.variance(t), 1e-300))
            covariance += part.covariance(t, np.where(regime[:, None] == k, mix * widening, 0.0))
        return covariance

    def slopes(self, t: Array) -> Array:
        return np.array([part.slopes(t) for part in self.parts])[self._in_force(t), np.arange(len(t))]

    @property
    def work(self) -> Work:
        return Work(*np.sum([part.work for part in self.parts], axis=0))

    def describe(self, inputs: Inputs) -> list[Summary]:
        extreme = "maximum" if self.sign > 0 else "minimum"
        return [Summary([0], 1.0, f"{extreme} of {len(self.parts)} processes, one for each regime")]

    def fields(self) -> Tree:
        return {"sign": self.sign, "parts": [part.tree() for part in self.parts]}

    @classmethod
    def restored(cls, tree: Tree, inputs: Inputs, outputs: int, read: Reader) -> "Extreme":
        if outputs != 1 or tree["sign"] not in (-1, 1) or not tree["parts"]:
            raise ValueError("an extreme of regimes has several outputs or no parts")
        return cls(float(tree["sign"]), [read(part, inputs, 1) for part in tree["parts"]])
