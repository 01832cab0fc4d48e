"""What stands in for the model's part of the log-density."""

from abc import ABC, abstractmethod

import numpy as np
from scipy.spatial.distance import cdist

from ..common import Array
from .frame import Frame

_STEEPNESS = 400.0  # nats, where an impossible run is e times nearer than any possible one


class Approximation(ABC):
    """Points t are in standard coordinates."""

    @abstractmethod
    def cautious(self, t: Array) -> Array:
        """The estimate, lowered where it is unsure, so that it invents no mode."""

    @abstractmethod
    def hopeful(self, t: Array) -> Array:
        """What the model might still give."""

    @abstractmethod
    def covariance(self, t: Array) -> Array:
        """Of what is not known yet at these points, up to a factor."""


class Barrier:
    """A penalty, in nats, wherever the nearest run is one that failed or was impossible."""

    def __init__(self, t: Array, possible: Array, frame: Frame) -> None:
        self._frame, self._good, self._bad = frame, frame.white(t[possible]), frame.white(t[~possible])

    def __call__(self, t: Array) -> Array:
        if not len(self._bad):
            return np.zeros(len(t))
        pieces = np.array_split(self._frame.white(t), 1 + len(t) // 1024)
        good, bad = (np.concatenate([cdist(u, runs).min(axis=1) for u in pieces]) for runs in (self._good, self._bad))
        return _STEEPNESS * np.maximum(np.log((good + 1e-9) / (bad + 1e-9)), 0) ** 2
