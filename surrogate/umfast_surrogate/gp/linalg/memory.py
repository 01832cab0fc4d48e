"""How much memory a factorisation may take."""

import os
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path

_MOST = 4e9


def _group_limits(system: Path) -> Iterator[float]:
    """Those of this process's control groups and their parents, as containers and batch jobs set them."""
    for line in (system / "proc/self/cgroup").read_text().splitlines():
        _, controllers, group = line.split(":", 2)
        if not controllers or "memory" in controllers.split(","):
            root, name = ("memory", "memory.limit_in_bytes") if controllers else ("", "memory.max")
            for folder in (Path(group), *Path(group).parents):
                with suppress(OSError, ValueError):  # no such file, or "max"
                    yield float((system / "sys/fs/cgroup" / root / folder.relative_to("/") / name).read_text())


def available_memory(system: Path = Path("/")) -> float:
    """In bytes: the least of the machine's, a control group's and this process's own limit."""
    limits = [float("inf")]
    with suppress(AttributeError, ValueError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    with suppress(OSError, ValueError):
        limits += _group_limits(system)
    with suppress(ImportError):
        import resource

        limits += [limit for limit in resource.getrlimit(resource.RLIMIT_AS)[:1] if limit > 0]
    return min(limits)


@cache
def memory_limit() -> float:
    """In bytes: 4 GB, or half of what is available."""
    return min(_MOST, available_memory() / 2)
