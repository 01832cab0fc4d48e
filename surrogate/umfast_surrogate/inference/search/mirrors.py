"""Looking for a mode's mirror images: along each input, and with two inputs exchanged.

Where the outputs depend on an input through a fold, such as its square, two values of it fit equally well. Climbs from
random starts fall on one side by chance, so a few of them can all miss the other.
"""

from itertools import combinations

import numpy as np

from ...common import Array
from ...learning import Steps
from ..exploration import Exploration
from .mode import Mode

_END = 2.8  # A scan ends at this score, beyond which the prior has a quarter of a per cent of its mass.
_NEAREST = 4.0  # It starts this many standard deviations from the mode, since the mode's own runs cover the rest.
_RATIO = 1.6  # Distances that grow by this factor cannot step over the dip of a square's mirror image.
_REFINEMENTS = 3  # A dip is bisected this often, and a deep one twice as often,
_NEAR_ENOUGH = 1e-3  # unless it is down to this share of the barrier, from where no climb would cross back.
_BROAD = 0.3  # A mode with this standard deviation along a score has been followed past any fold near by.
_TURNED_BACK = -0.3  # With a cosine below this, the outputs have moved against their slope at the mode.
_AS_GOOD = 10.0  # A run within this many nats of the mode may be in another one that holds mass.
_DEEP_DIP = 0.2  # A dip under this share of the barrier before it may be a mode. An oscillation's side lobes are not.


class _Ray:
    """The runs from a mode in one `direction`, which is plus or minus a unit vector."""

    def __init__(self, exploration: Exploration, mode: Mode, direction: Array) -> None:
        self._exploration, self._mode, self._direction = exploration, mode, direction
        self._length = _END - mode.z @ direction
        self._nearest = _NEAREST / np.linalg.norm(np.linalg.solve(mode.axes.T, direction))
        self._rows = {0.0: mode.row}

    def _run(self, distances: Array | list[float]) -> Steps[None]:
        rows = yield from self._exploration.run(self._mode.z + np.outer(distances, self._direction))
        self._rows |= dict(zip(distances, rows))

    def _has_turned_back(self, distance: float) -> bool:
        change = self._exploration.residuals(self._rows[distance]) - self._exploration.residuals(self._mode.row)
        slope = self._direction @ self._mode.jacobian
        return bool(change @ slope < _TURNED_BACK * np.linalg.norm(change) * np.linalg.norm(slope))

    def _bisect_the_turn(self) -> Steps[None]:
        """Outputs that have turned back at the ray's end have passed their values at the mode on the way."""
        low, high = self._nearest, self._length
        yield from self._run([high])
        for _ in range(_REFINEMENTS if self._has_turned_back(high) else 0):
            yield from self._run([middle := float(np.sqrt(low * high))])
            low, high = (low, middle) if self._has_turned_back(middle) else (middle, high)
        if high < self._length or low > self._nearest:
            yield from self._run([low / 2, (low + high) / 2])

    def _profile(self) -> tuple[Array, Array]:
        """Return the distances, and the depth below the mode at each as a share of the greatest before it."""
        distances, heights = np.array(sorted(self._rows)), self._exploration.from_model
        depths = np.clip(heights[self._mode.row] - heights[[self._rows[at] for at in distances]], 0, 1e100) + 1
        return distances, depths / np.maximum.accumulate(depths)

    def mirror(self) -> Steps[int | None]:
        """Return a run in a deep dip along the ray, if there is one."""
        if self._length < 2 * self._nearest or (self._mode.points @ self._direction).std() > _BROAD:
            return None
        if self._mode.jacobian is not None:
            yield from self._bisect_the_turn()
        else:
            count = int(np.log(self._length / self._nearest) / np.log(_RATIO)) + 1
            yield from self._run(self._length / _RATIO ** np.arange(count))
        for step in range(2 * _REFINEMENTS):
            distances, shares = self._profile()
            if not _NEAR_ENOUGH < shares[k := int(shares.argmin())] < (1 if step < _REFINEMENTS else _DEEP_DIP):
                break
            yield from self._run((distances[k] + np.delete(distances[k - 1 : k + 2], 1)) / 2)
        distances, shares = self._profile()
        return int(self._rows[distances[shares.argmin()]]) if shares.min() < _DEEP_DIP else None


def _exchanged(exploration: Exploration, mode: Mode) -> Steps[list[int]]:
    """Return the runs that fit as well as the mode, with two narrow inputs of the same prior exchanged."""
    marginals, narrow = exploration.target.inputs.marginals, np.flatnonzero(mode.points.std(axis=0) <= _BROAD)
    pairs = [[i, j] for i, j in combinations(narrow, 2) if marginals[i] == marginals[j]][: exploration.size]
    z = np.tile(mode.z, (len(pairs), 1))
    for point, pair in zip(z, pairs):
        point[pair] = point[pair[::-1]]
    rows = yield from exploration.run(z)
    return rows[exploration.log_density[rows] > mode.height - _AS_GOOD].tolist()


def mirror_starts(exploration: Exploration, mode: Mode, starts: list[int]) -> Steps[None]:
    """Add to `starts` the runs from which a climb may lead to a mirror image of the mode."""
    starts += yield from _exchanged(exploration, mode)
    for direction in np.vstack([np.eye(exploration.size), -np.eye(exploration.size)]):
        if (row := (yield from _Ray(exploration, mode, direction).mirror())) is not None:
            starts.append(row)
