"""The cores and the memory that this process may use."""

import math
import time
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path

import loky
import numba
import psutil

# loky heeds CPU affinity and a control group's quota. psutil knows of no quota, on cores or on memory.
THREADS = min(int(numba.config.NUMBA_NUM_THREADS), int(loky.cpu_count()))  # type: ignore[attr-defined, unused-ignore]
_SHORTEST_WINDOW = 0.05  # The load is measured over at least so many seconds.
_LONGEST_WINDOW = 3.0
_MOST_BYTES = 4e9


def _usage() -> tuple[int, float] | None:
    """Return the number of our cores and the seconds that other processes have run on them, if the system tells."""
    with suppress(AttributeError, OSError, psutil.Error):
        cores = set(psutil.Process().cpu_affinity())
        ours = [times for core, times in enumerate(psutil.cpu_times(percpu=True)) if core in cores]
        busy = sum(times.user + getattr(times, "nice", 0.0) + times.system for times in ours)
        return len(cores), busy - time.process_time()
    return None


class Load:
    """Measures how many cores other processes leave free."""

    def __init__(self) -> None:
        self._free = THREADS
        self._last = (-math.inf, 0.0)

    def free_cores(self) -> int:
        """Return at least 1. After a long pause, it takes a moment to look afresh."""
        if THREADS == 1 or (usage := _usage()) is None:
            return THREADS
        cores, busy = usage
        then, busy_then = self._last
        now = time.monotonic()
        if now - then > _LONGEST_WINDOW:
            self._last = (now, busy)
            time.sleep(_SHORTEST_WINDOW)
            return self.free_cores()
        if now - then >= _SHORTEST_WINDOW:
            free = cores - (busy - busy_then) / (now - then)
            self._free = min(THREADS, max(1, round(free)))
            self._last = (now, busy)
        return self._free


def _group_limits(system: Path) -> Iterator[float]:
    """Yield the memory limits of this process's control groups and their parents, as in a container or batch job."""
    for line in (system / "proc/self/cgroup").read_text().splitlines():
        _, controllers, group = line.split(":", 2)
        if not controllers or "memory" in controllers.split(","):
            root, name = ("memory", "memory.limit_in_bytes") if controllers else ("", "memory.max")
            for folder in (Path(group), *Path(group).parents):
                with suppress(OSError, ValueError):  # no such file, or "max"
                    yield float((system / "sys/fs/cgroup" / root / folder.relative_to("/") / name).read_text())


def available_memory(system: Path = Path("/")) -> float:
    """Return the least of the machine's memory, a control group's limit and this process's own, in bytes."""
    limits: list[float] = [psutil.virtual_memory().total]
    with suppress(OSError, ValueError):
        limits += _group_limits(system)
    with suppress(ImportError):
        import resource

        limits += [limit for limit in resource.getrlimit(resource.RLIMIT_AS)[:1] if limit > 0]
    return min(limits)


@cache
def memory_limit() -> float:
    """Return the bytes that a factorisation may take: 4 GB, or half of what is available."""
    return min(_MOST_BYTES, available_memory() / 2)
