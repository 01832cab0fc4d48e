"""Where a climb has ended, and how far that mode is known to extend."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

from ...common import Array
from ..curved_frame import CurvedFrame

_MARGIN = 3.0  # A point is outside a cloud if it is this many standard deviations beyond its typical points,
_GAP = 2.0  # or this many times as far from the nearest one as nearly all of those are from theirs.
_PROBES = 100


class Extent:
    """A cloud of points `t` in standard coordinates, which may follow a long ridge. `z` has their scores."""

    def __init__(self, t: Array, z: Array) -> None:
        self.z, self._frame = z, CurvedFrame.of(t)
        self._white = np.unique(self._frame.white(t), axis=0)
        between = cdist(self._white[:: max(1, len(t) // _PROBES)], self._white)
        self._spacing = np.quantile(np.where(between > 0, between, np.inf).min(axis=1), 0.95)

    def contains(self, t: Array) -> bool:
        """Say whether any of these points lies within the cloud."""
        u = self._frame.white(t)
        near = cdist(u, self._white).min(axis=1) < _GAP * self._spacing
        return bool((near & (np.linalg.norm(u, axis=1) < np.sqrt(u.shape[1]) + _MARGIN)).any())


@dataclass(eq=False)
class Mode:
    """The run `row`, at the scores `z`, with the log-density `height` of those.

    The rows of `axes` are a square root of the Laplace approximation's covariance. `reached` says that the climb came
    to rest, and was not cut short. A forward model has the `jacobian` of its residuals, with a row for each score.
    `quadratic` says that a log-density has had all its second differences taken, and has borne them out. `extent` is
    known once the mode's neighbourhood has been learned.
    """

    row: int
    z: Array
    height: float
    axes: Array
    reached: bool
    jacobian: Array | None = None
    quadratic: bool = False
    extent: Extent | None = None

    @property
    def points(self) -> Array:
        """The scores of places that are known to belong to this mode."""
        return self.z[None] if self.extent is None else np.vstack([self.z, self.extent.z])

    def contains(self, t: Array) -> bool:
        return self.extent is not None and self.extent.contains(t)

    @property
    def log_mass(self) -> float:
        return self.height + float(np.linalg.slogdet(self.axes)[1])
