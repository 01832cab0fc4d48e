"""The latest runs and queries, in bounded memory."""

from collections import deque
from itertools import islice

import numpy as np
from scipy.optimize import nnls

from ..common import Array
from ..inputs.joint import Inputs
from ..runs import IMPOSSIBLE, Runs, first_orders

_MOST_RUNS, _MOST_NUMBERS = 10_000, 2**23  # No more runs are kept in memory, nor more numbers. A journal has them all.
_QUERIES = 500  # So many queries hold several steps of a sampler's walkers, and still follow it as it moves.
_NEIGHBOURHOOD = 2000  # A query's neighbours are sought among this many of the latest runs.
_WIDER = 8  # The edge of a region of failures counts as flat among so many times the runs that surround a point.


def is_result(value: Array) -> bool:
    """Say whether an emulator can learn from a run's outputs."""
    return bool((np.isfinite(value) & (abs(value) < -IMPOSSIBLE)).all())


def _can_be_parted(first: Array, second: Array) -> bool:
    """Say whether a plane lies between two sets of points, which it does unless their convex hulls meet."""
    is_first = np.arange(len(first) + len(second)) < len(first)
    mixtures = np.vstack([np.vstack([first, -second]).T, is_first, ~is_first])
    try:
        return bool(nnls(mixtures, np.append(np.zeros(first.shape[1]), [1.0, 1.0]))[1] > 1e-9)
    except RuntimeError:
        return False


class Experience:
    """A run is a row of `Runs.data`, known by its point, and all NaN if it failed. Callers serialise their changes."""

    def __init__(self, inputs: Inputs, outputs: int, gradients: bool) -> None:
        self._inputs, self._orders, self._outputs = inputs, first_orders(len(inputs), gradients), outputs
        self._room = min(_MOST_RUNS, _MOST_NUMBERS // (len(self._orders) * outputs + len(inputs)) + 1)
        self._runs: dict[bytes, Array] = {}
        self._queries: deque[Array] = deque(maxlen=_QUERIES)
        self._neighbours: tuple[Array, Array, Array] | None = None
        self.learned, self.top, self._has_failures = 0, -np.inf, False

    def add_query(self, x: Array) -> None:
        self._queries.append(x)

    def queries(self) -> Array:
        """Return the latest queries. Until there are enough of them, the latest runs stand in."""
        queries = list(self._queries.copy())
        lacking = 4 * len(self._inputs) + 8 - len(queries)
        return np.vstack([*queries, *([self.runs(_QUERIES).points] if lacking > 0 else [])])

    def add_run(self, x: Array, value: Array, jacobian: Array | None) -> None:
        row, earlier = np.full((len(self._orders), self._outputs), np.nan), self._runs.pop(x.tobytes(), None)
        if is_result(value):
            row = row if earlier is None else earlier.copy()
            row[0], self.top, self.learned = value, max(self.top, value[0]), self.learned + 1
            if jacobian is not None and len(row) > 1 and np.isfinite(jacobian).all():
                row[1:] = jacobian.T
        self._runs[x.tobytes()], self._has_failures = row, self._has_failures or not is_result(value)
        if len(self._runs) > self._room:
            del self._runs[next(iter(self._runs))]

    def run_at(self, x: Array) -> Array | None:
        """Return the row of the run at this very point, if it gave a result."""
        row = self._runs.get(x.tobytes())
        return row if row is not None and np.isfinite(row[0, 0]) else None

    def runs(self, latest: int | None = None, with_failures: bool = False) -> Runs:
        """Return the runs, the oldest first, with derivatives only if some have them."""
        chosen = list(islice(reversed(self._runs.items()), latest))[::-1]
        points = np.frombuffer(b"".join(key for key, _ in chosen)).reshape(len(chosen), len(self._inputs))
        data = np.reshape([row for _, row in chosen], (len(chosen), len(self._orders), self._outputs))
        runs = Runs(points.copy(), data, self._orders)
        runs = runs if with_failures else runs[runs.valued]
        return runs if runs.complete.any() else runs.values_only()

    def map_failures(self) -> None:
        """Bring up to date what `is_near_a_failure` knows."""
        if self._has_failures:
            runs = self.runs(_NEIGHBOURHOOD, with_failures=True)
            t, widths = self._inputs.to_standard(runs.points), self._inputs.to_standard(self.queries()).std(axis=0)
            widths = np.where(widths > 0, widths, 1.0)
            self._neighbours = None if runs.valued.all() else (t / widths, ~runs.valued, widths)

    def is_near_a_failure(self, x: Array) -> bool:
        """Say whether a run has failed among the nearest ones, of which there are enough to surround the point.

        Where a plane parts the failed neighbours from the others, a point is safe if no such plane could cut it off.
        """
        if (neighbours := self._neighbours) is None:
            return False
        t, failed, widths = neighbours
        offsets, around = t - self._inputs.to_standard(x[None]) / widths, 2 * len(x) + 2
        nearest = np.argsort(np.einsum("ij,ij->i", offsets, offsets))[: _WIDER * around]
        offsets, failed = offsets[nearest] / (abs(offsets[nearest]).max() + 1e-300), failed[nearest]
        if failed.all() or not failed[:around].any():
            return bool(failed.all())
        good, bad = offsets[~failed], offsets[failed]
        return not _can_be_parted(good, bad) or _can_be_parted(good, np.vstack([bad, np.zeros(len(x))]))
