"""Finding out whether runs that were under way together have changed each other's results."""

from collections.abc import Callable

import numpy as np

from umfast_surrogate.common import Array

from ..faults import Interference
from ..store.journal import OVERLAPPED
from ..store.run_store import RunStore
from ..store.twins import Twins


class OverlapWatch:
    """It watches one job's overlapping runs. Two that share a result are run again alone, once in a job.

    Runs that share a file read each other's inputs, so that some input is lost and another one's result comes twice.
    `gives_at_both` runs two points one after the other, and says whether both give the result.
    """

    def __init__(self, store: RunStore, gives_at_both: Callable[[Array, Array], bool]) -> None:
        self._store, self._gives_at_both = store, gives_at_both
        self._twins, self._overlapped, self._cleared = Twins(), list[Array](), False

    def add(self, point: Array, value: Array) -> None:
        if not self._cleared:
            if not self._overlapped:
                self._store.remember(OVERLAPPED, True)
            self._overlapped.append(point)
            self._twins.add(point, value)

    @property
    def suspicious(self) -> bool:
        return not self._cleared and self._twins.pair is not None

    def check(self) -> None:
        """Forget the overlapping runs and raise, if they are wrong. No run may be under way."""
        if self._cleared or self._twins.pair is None:
            return
        self._cleared = self._gives_at_both(*self._twins.pair)
        if self._cleared:
            self._store.remember(OVERLAPPED, False)
        else:
            self._store.forget(np.array(self._overlapped))
            raise Interference(
                "Runs that overlap change each other's results: two at different inputs gave the same result, which "
                "they do not when they are run alone. The usual cause is a file of a fixed name that every run writes. "
                f"The {len(self._overlapped)} overlapping runs are forgotten. Use --workers in place of --concurrency, "
                "which gives each worker a folder of its own; or use --concurrency 1; or give each run its own files."
            )
