"""How many cores this process may use, and how many of those others leave free."""

import os
import time
from contextlib import suppress
from pathlib import Path

import loky
import numba

# loky heeds CPU affinity and a control group's quota.
THREADS = min(int(numba.config.NUMBA_NUM_THREADS), int(loky.cpu_count()))  # type: ignore[attr-defined, unused-ignore]
_SHORTEST, _LONGEST = 0.05, 3.0  # seconds, of a window in which the load is measured


def _others_seconds() -> float | None:
    """The time that other processes have run on our cores, on systems that tell."""
    with suppress(AttributeError, OSError, ValueError):
        ours = {f"cpu{core}" for core in os.sched_getaffinity(0)}
        rows = (line.split() for line in Path("/proc/stat").read_text().splitlines())
        ticks = sum(int(row[1]) + int(row[2]) + int(row[3]) for row in rows if row and row[0] in ours)
        return ticks / os.sysconf("SC_CLK_TCK") - time.process_time()
    return None


class Load:
    def __init__(self) -> None:
        self._free, self._last = THREADS, (-_LONGEST, 0.0)

    def free_cores(self) -> int:
        """At least 1. After a long pause, it takes a moment to look afresh."""
        if THREADS == 1 or (busy := _others_seconds()) is None:
            return THREADS
        now, (then, before) = time.monotonic(), self._last
        if now - then > _LONGEST:
            self._last = now, busy
            time.sleep(_SHORTEST)
            return self.free_cores()
        if now - then >= _SHORTEST:
            free = len(os.sched_getaffinity(0)) - (busy - before) / (now - then)
            self._free, self._last = min(THREADS, max(1, round(free))), (now, busy)
        return self._free
