"""Timing, and Markdown tables that keep count of missed targets."""

import os
import resource
import statistics
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

MISSES: list[str] = []
FIRST_SEED = int(os.environ.get("UMFAST_BENCHMARK_FIRST_SEED", 15_000))  # Lower seeds were used in development.
SEEDS = range(FIRST_SEED, FIRST_SEED + int(os.environ.get("UMFAST_BENCHMARK_SEEDS", 1)))


def timed(work: Callable[[], Any]) -> tuple[float, Any]:
    started = time.perf_counter()
    result = work()
    return time.perf_counter() - started, result


def seconds(work: Callable[[], Any], repeats: int = 7) -> float:
    """The median time, after one call to warm up."""
    work()
    return statistics.median(timed(work)[0] for _ in range(repeats))


def _with_peak(work: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    warnings.simplefilter("ignore")
    result, status = work(*arguments), Path("/proc/self/status")
    if status.exists():  # Linux carries ru_maxrss over from the parent
        return result, int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e9
    return result, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9


def in_fresh_process(work: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    """The result, and the process's peak memory in GB."""
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(_with_peak, work, *arguments).result()


def _on_one_thread(work: Callable[[], Any]) -> Any:
    warnings.simplefilter("ignore")
    with threadpool_limits(1):
        return work()


def in_fresh_processes(jobs: list[Callable[[], Any]]) -> list[Any]:
    """Side by side, one to a core. For work that is not timed."""
    with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:
        return list(pool.map(_on_one_thread, jobs))


def duration(value: float) -> str:
    if abs(value) >= 0.9995:
        return f"{value:.3g} s"
    return f"{1e3 * value:.3g} ms" if abs(value) >= 1e-3 else f"{1e6 * value:.3g} µs"


def header(*names: str) -> None:
    print()
    row(*names)
    row(*["---"] * len(names))


def row(*cells: str, met: bool = True) -> None:
    """The last cell is the target, where there is one."""
    if not met:
        MISSES.append(cells[0])
    print("|", " | ".join(cells) + ("" if met else " (missed)"), "|", flush=True)


def race(work: str, ours: float, theirs: float, target: float) -> None:
    """A row under RACE."""
    row(work, duration(ours), duration(theirs), f"{theirs / ours:,.1f}", f"{target:g}", met=theirs / ours >= target)


RACE = ("work", "umfast", "peer", "times faster", "target")
