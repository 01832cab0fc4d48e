"""Compilation settings, and one pool of threads for compiled loops and LAPACK calls.

Loops release the GIL and are split here rather than by Numba: that compiles
faster, is safe from any calling thread, and leaves no second pool spinning beside the BLAS.
"""

import gc
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager, nullcontext, suppress
from functools import cache, partial
from itertools import pairwise
from typing import Any, TypeVar

import numba
from threadpoolctl import ThreadpoolController

from ...common import chunks
from .resources import THREADS, Load

F = TypeVar("F", bound=Callable[..., Any])
T = TypeVar("T")

_WORTH_A_THREAD = 1_000_000  # operations that outweigh handing work to another thread
_worker, _load = threading.local(), Load()
_limiting = threading.Lock()
_limits: list[list[int]] = []  # For each `serial_blas` in force, it has the libraries' threads from before the first.
_SETTINGS: Any = {
    "nogil": True,
    "fastmath": {"reassoc", "contract", "nsz"},  # Sums may be reordered, so that loops use SIMD.
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
}
INNER: Any = _SETTINGS | {"no_cpython_wrapper": True}


def _if_possible(save: Callable[..., None], *arguments: Any) -> None:
    with suppress(OSError):
        save(*arguments)


def _without_collecting(compile_for: Callable[[Any], T], signature: Any) -> T:
    """Pause the garbage collector, which would take a tenth of the compiler's time."""
    was_collecting = gc.isenabled()
    gc.disable()
    try:
        return compile_for(signature)
    finally:
        if was_collecting:
            gc.enable()


def _cached(loop: Any) -> Any:
    """Compile on first use and cache on disk. A cache that cannot be written is done without."""
    loop.compile = partial(_without_collecting, loop.compile)
    with suppress(RuntimeError):  # No folder can be written.
        loop.enable_caching()
        loop._cache.save_overload = partial(_if_possible, loop._cache.save_overload)
    return loop


def compiled(function: F) -> F:
    """A loop that Python calls."""
    return _cached(numba.njit(**_SETTINGS)(function))


def awaits_caching(loop: Any) -> bool:
    """Say whether a `compiled` loop has a cache on disk, but is not in it yet."""
    with suppress(AttributeError, OSError):
        return not (loop.signatures or loop._cache._cache_file._load_index())
    return False


def inner(function: F) -> F:
    """A part of compiled loops that Python never calls. Sparing it an entry from Python makes it compile sooner."""
    return _cached(numba.njit(**INNER)(function))


def inlined(function: F) -> F:
    """An `inner` that is compiled only as part of its callers, so that Numba does not optimise it twice."""
    return numba.njit(**_SETTINGS, inline="always")(function)


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """Keyed by process id, because threads do not survive a fork."""
    return ThreadPoolExecutor(THREADS, "umfast", initializer=lambda: setattr(_worker, "inside", True))


def _inside_pool() -> bool:
    return getattr(_worker, "inside", False)


@cache
def _blas() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  (SciPy's BLAS must be loaded to be found)

    return ThreadpoolController().select(user_api="blas")


@contextmanager
def serial_blas() -> Iterator[None]:
    """Limit the BLAS to one thread. The limit is the whole process's, so the last thread to leave lifts it.

    It sets each library itself, because threadpoolctl's `limit` takes as long as a prediction at one point.
    """
    if _inside_pool():
        yield
        return
    libraries = _blas().lib_controllers
    with _limiting:
        _limits.append(_limits[0] if _limits else [library.num_threads for library in libraries])
        for library in libraries if len(_limits) == 1 else ():
            library.set_num_threads(1)
    try:
        yield
    finally:
        with _limiting:
            before = _limits.pop()
            for library, threads in zip(libraries, before) if not _limits else ():
                library.set_num_threads(threads)


@contextmanager
def considerate_blas() -> Iterator[None]:
    """With no more threads than there are free cores. The BLAS's spin as they wait, and ours do not."""
    blas = _blas()
    allowed = min((library["num_threads"] for library in blas.info()), default=1)
    with nullcontext() if _inside_pool() or allowed == 1 else blas.limit(limits=min(allowed, _load.free_cores())):
        yield


def in_parallel(job: Callable[[int, int], object], count: int, work: float, blas: bool = False) -> None:
    """Call `job(start, stop)` on ranges that cover `count` items, `work` operations in all."""
    parts = min(THREADS, count, int(work // _WORTH_A_THREAD))
    if parts < 2 or _inside_pool():
        job(0, count)
    elif blas:
        with serial_blas():
            in_parallel(job, count, work)
    else:
        edges = [count * part // parts for part in range(parts + 1)]
        own, *others = pairwise(edges)
        futures = [_pool(os.getpid()).submit(job, *span) for span in others]
        _worker.inside = True  # this thread takes a part itself, which spares waking one
        try:
            job(*own)
        finally:
            _worker.inside = False
            wait(futures)
        for future in futures:
            future.result()


def in_pieces(job: Callable[[slice], object], count: int, step: int, work: float, blas: bool = False) -> None:
    """`in_parallel`, with at most `step` items in a call."""

    def share(start: int, stop: int) -> None:
        for rows in chunks(stop, step, start):
            job(rows)

    in_parallel(share, count, work, blas)


def side_by_side(jobs: Sequence[Callable[[], T]]) -> list[T]:
    """The results of whole jobs, each on one thread. That suits matrices too small to split.

    A job may have jobs of its own. It runs those that no idle thread has taken, so none waits for a busy pool.
    """
    if THREADS < 2 or len(jobs) < 2:
        return [job() for job in jobs]
    with serial_blas():
        futures = [_pool(os.getpid()).submit(job) for job in jobs]
        try:
            own = {future: job() for job, future in zip(jobs, futures) if _inside_pool() and future.cancel()}
            return [own[future] if future in own else future.result() for future in futures]
        finally:
            for future in futures:
                future.cancel()


def fft_workers(size: int) -> int:
    return THREADS if size > 50_000 and not _inside_pool() else 1
