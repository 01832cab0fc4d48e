"""What stands in for the model's part of the log-density."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

from ..common import Array, by_chunks
from .frame import Frame

_STEEPNESS = 400.0  # The barrier's nats where a run without a result is e times nearer than any run with one.


class Approximation(ABC):
    """Points t are in standard coordinates."""

    @abstractmethod
    def cautious(self, t: Array) -> Array:
        """Return the estimate, lowered where it is unsure, so that it invents no mode."""


@dataclass(frozen=True)
class Patchwork(Approximation):
    """An approximation for each mode. Each falls away outside its own neighbourhood, so the highest counts."""

    parts: Sequence[Approximation]

    def by_part(self, t: Array) -> Array:
        return np.nan_to_num([part.cautious(t) for part in self.parts], nan=-1e200, neginf=-1e200)

    def cautious(self, t: Array) -> Array:
        return self.by_part(t).max(axis=0)


class Barrier:
    """A penalty, in nats, wherever the nearest of the runs at `t` is one that is not `possible`."""

    def __init__(self, t: Array, possible: Array, frame: Frame) -> None:
        self._frame, self._good, self._bad = frame, frame.white(t[possible]), frame.white(t[~possible])

    def __call__(self, t: Array) -> Array:
        if not len(self._bad) or not len(t):
            return np.zeros(len(t))
        return by_chunks(self._at_white, 1024, self._frame.white(t))

    def _at_white(self, u: Array) -> Array:
        good = cdist(u, self._good).min(axis=1)
        bad = cdist(u, self._bad).min(axis=1)
        return _STEEPNESS * np.maximum(np.log((good + 1e-9) / (bad + 1e-9)), 0) ** 2
