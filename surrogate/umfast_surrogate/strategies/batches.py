"""What the strategies share that choose each batch from the results so far: remembering it, and trying again."""

from collections import Counter

import numpy as np

from ..common import Array
from ..runs import Outcome, Runs
from .base import Job, Plan, Proposal

_RETRIES = 2  # A failed run is tried again this often, each time after other runs have succeeded.


class Batches:
    """It runs a job's batches, and keeps their points in the journal under `key`, for a job that resumes."""

    def __init__(self, key: str, gradients: bool) -> None:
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
        return results.runs[made], results.outcomes[made] == Outcome.FAILED

    def retry(self, failed: Array) -> Plan[tuple[Runs, Array] | None]:
        """Run those of the `failed` points again that have tries left. Return None if none has."""
        points = failed[[self._retries[point.tobytes()] < _RETRIES for point in failed]]
        if not len(points):
            return None
        self._retries.update(point.tobytes() for point in points)
        return (yield from self.run(f"Trying {len(points)} failed runs again", points, retry=True))
