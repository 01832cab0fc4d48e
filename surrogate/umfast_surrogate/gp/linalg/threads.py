"""Compilation settings, and one pool of threads for compiled loops and LAPACK calls.

Loops release the GIL and are split here rather than by Numba: that compiles
faster, is safe from any calling thread, and leaves no second pool spinning beside the BLAS.
"""

import os
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import cache
from itertools import pairwise
from typing import Any, TypeVar

import numba
from threadpoolctl import ThreadpoolController

F = TypeVar("F", bound=Callable[..., Any])

THREADS = int(numba.config.NUMBA_NUM_THREADS)  # type: ignore[attr-defined]
_WORTH_A_THREAD = 1_000_000  # operations that outweigh handing work to another thread
_worker = threading.local()


def compiled(function: F) -> F:
    """Compile on first use and cache on disk. Sums may be reordered, so that loops use SIMD."""
    flags: Any = {"reassoc", "contract", "nsz"}
    loop: Any = numba.njit(nogil=True, fastmath=flags, error_model="numpy")(function)
    with suppress(RuntimeError):  # no folder can be written
        loop.enable_caching()
    return loop


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """Keyed by process id, because threads do not survive a fork."""
    return ThreadPoolExecutor(THREADS, "umfast", initializer=lambda: setattr(_worker, "inside", True))


@cache
def _libraries() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  (SciPy's BLAS must be loaded to be found)

    return ThreadpoolController()


@contextmanager
def serial_blas() -> Iterator[None]:
    with _libraries().limit(limits=1, user_api="blas"):
        yield


def in_parallel(job: Callable[[int, int], object], count: int, work: float, blas: bool = False) -> None:
    """Call `job(start, stop)` on ranges that cover `count` items, `work` operations in all."""
    parts = min(THREADS, count, int(work // _WORTH_A_THREAD))
    if parts < 2 or getattr(_worker, "inside", False):
        job(0, count)
    elif blas:
        with serial_blas():
            in_parallel(job, count, work)
    else:
        edges = [count * part // parts for part in range(parts + 1)]
        for future in [_pool(os.getpid()).submit(job, *span) for span in pairwise(edges)]:
            future.result()


def fft_workers(size: int) -> int:
    return THREADS if size > 100_000 and not getattr(_worker, "inside", False) else 1
