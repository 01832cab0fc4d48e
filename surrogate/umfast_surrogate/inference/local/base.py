"""What an emulator of one mode's neighbourhood offers."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...common import Array
from ..approximation import Approximation
from ..curved_frame import CurvedFrame

OPTIMISM = 2.0  # The optimistic density lets the model be this many standard deviations better than is expected.


@dataclass(frozen=True)
class Patch:
    """All that defines a local emulator, given the runs: it is fitted to the `rows`, in the coordinates of `frame`.

    `roughness` is the solver's measured scatter. Without `parameters`, the emulator is yet to be tuned.
    """

    frame: CurvedFrame
    rows: Array
    roughness: float
    parameters: Array | None = None


class Heights(NamedTuple):
    """The model's part of the log-density: as expected, lowered by the doubt, and raised by it."""

    expected: Array
    cautious: Array
    optimistic: Array


class LocalEmulator(Approximation):
    patch: Patch

    @abstractmethod
    def heights(self, t: Array) -> Heights: ...

    @abstractmethod
    def covariance(self, t: Array) -> Array:
        """Return the covariance of what is not known yet at these points, up to a factor."""

    @abstractmethod
    def scatter(self) -> float:
        """Return the standard deviation, in nats, that the solver's roughness gives a run's log-density."""

    def cautious(self, t: Array) -> Array:
        return self.heights(t).cautious


def into_ball(u: Array, radius: float) -> tuple[Array, Array]:
    """Return the points moved into a ball about 0, and by how far each was moved."""
    lengths = np.linalg.norm(u, axis=1)
    return u * (radius / np.maximum(lengths, radius))[:, None], np.maximum(lengths - radius, 0)
