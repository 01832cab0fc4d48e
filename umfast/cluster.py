"""Reaching a Dask cluster by its scheduler's address."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from umfast_surrogate.common import UmfastError


@contextmanager
def on_cluster(scheduler: str | None, concurrency: int | None, note: Callable[[str], None]) -> Iterator[dict[str, Any]]:
    """The arguments of `fit` that run a model there, or here if there is no scheduler."""
    if scheduler is None:
        yield {"concurrency": concurrency}
        return
    try:
        from distributed import Client
    except ImportError:
        raise UmfastError("--scheduler needs Dask: install umfast with its 'cluster' extra.") from None
    try:
        client = Client(scheduler, timeout=10)
    except (OSError, ValueError) as error:
        raise UmfastError(f"Cannot reach a Dask scheduler at {scheduler}: {error}.") from None
    with client:
        if not client.nthreads():
            note("Waiting for the cluster's first worker ...")
            client.wait_for_workers(1)
        # Twice the threads keeps them busy between results.
        threads = min(2 * sum(client.nthreads().values()), 1024)
        yield {"executor": client.get_executor(pure=False), "concurrency": concurrency or threads}
