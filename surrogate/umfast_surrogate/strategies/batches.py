"""What the strategies share that choose each batch from the results so far: remembering it, and trying again."""

from collections import Counter
from dataclasses import replace

import numpy as np

from ..common import Array
from ..inputs.joint import Inputs
from ..runs import IMPOSSIBLE, Outcome, Runs
from ..transforms.base import in_standard_coordinates
from .base import Job, Plan, Proposal

_RETRIES = 2  # A failed run is tried again this often, each time after other runs have succeeded.
_NEIGHBOURS = 5  # A gradient is compared with the slopes towards so many runs.
_DIVERGED = 5.0  # It has diverged if it is this multiple of the steepest of those.


def checks_needed(earlier: Runs | None) -> int:
    """Return at how many points the gradient is checked. A result that has used gradients has checked them."""
    return int(earlier is None or not np.isfinite(earlier.data[:, 1:]).any())


def _is_implausible(runs: Runs, row: int) -> bool:
    """Say whether a run's gradient is far steeper than any slope around it, or is 0 where the values vary."""
    distances = np.linalg.norm(runs.points - runs.points[row], axis=1)
    near = np.argsort(np.where(distances > 0, distances, np.inf))[: min(_NEIGHBOURS, int((distances > 0).sum()))]
    if len(near) < _NEIGHBOURS - 1:
        return False
    secants = np.linalg.norm(runs.values[near] - runs.values[row], axis=1) / distances[near]
    own, *others = np.linalg.norm(np.nan_to_num(runs.data[[row, *near], 1:]), axis=(1, 2))
    is_blank = own == 0 and secants.all()
    return bool(is_blank or own > _DIVERGED * max(secants.max(), np.median(others)))


class Batches:
    """It runs a job's batches, and keeps their points in the journal under `key`, for a job that resumes."""

    def __init__(self, key: str, inputs: Inputs, gradients: bool) -> None:
        self._inputs, self._seen = inputs, list[Runs]()
        self.key, self._gradients, self._remembered = key, gradients, 0
        self._retries = Counter[bytes]()

    def earlier(self, job: Job) -> list[Array]:
        """Return the batches of interrupted jobs. Those that this job remembers will follow them."""
        batches = list[Array]()
        while (batch := job.recall(f"{self.key} {len(batches)}")) is not None:
            batches.append(np.array(batch))
        self._remembered = len(batches)
        return batches

    def remember(self, job: Job, points: Array) -> None:
        job.remember(f"{self.key} {self._remembered}", points)
        self._remembered += 1

    def run(self, title: str, points: Array, retry: bool = False) -> Plan[tuple[Runs, Array]]:
        """Return the runs that the budget allows, and which of them failed."""
        results = yield Proposal(title, points, len(points) * self._gradients, retry=retry)
        made = results.outcomes != Outcome.OVER_BUDGET
        return self._plausible(results.runs[made]), results.outcomes[made] == Outcome.FAILED

    def _plausible(self, runs: Runs) -> Runs:
        """Return the runs without any gradient that has diverged, which a search would follow."""
        if not runs.has_derivatives:
            return runs
        rows = np.flatnonzero(runs.answered & ~(runs.values <= IMPOSSIBLE).any(axis=1))
        new = in_standard_coordinates(self._inputs, runs[rows])
        new = replace(new, data=np.nan_to_num(new.data))
        self._seen = [self._seen[0].joined(new) if self._seen else new]
        data, first = runs.data.copy(), len(self._seen[0]) - len(new)
        data[rows[[_is_implausible(self._seen[0], first + k) for k in range(len(new))]], 1:] = np.nan
        return replace(runs, data=data)

    def retry(self, failed: Array) -> Plan[tuple[Runs, Array] | None]:
        """Run those of the `failed` points again that have tries left. Return None if none has."""
        points = failed[[self._retries[point.tobytes()] < _RETRIES for point in failed]]
        if not len(points):
            return None
        self._retries.update(point.tobytes() for point in points)
        return (yield from self.run(f"Trying {len(points)} failed runs again", points, retry=True))
