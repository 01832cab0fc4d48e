"""Running a model on a Dask cluster."""

import time
import uuid
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future
from contextlib import contextmanager
from typing import Any

from umfast_client.faults import Lost, SourceLost
from umfast_surrogate.common import UmfastError

_WORTH_A_NOTE = 10.0  # seconds without a worker


def _once(mark: str, work: Callable[..., Any], *arguments: Any) -> Any:
    """Dask hands a task whose worker died to the next, so one fatal input would kill four. The mark stops it."""
    from distributed import Event

    started = Event(mark)
    if started.is_set():
        started.clear()
        raise Lost("A Dask worker died.")
    started.set()
    try:
        return work(*arguments)
    finally:
        started.clear()


class DaskExecutor(Executor):
    """A Dask client's executor, which knows the cluster's size. `timeout` bounds a wait with no workers at all."""

    def __init__(self, executor: Any, timeout: float | None, note: Callable[[str], None]) -> None:
        self._executor, self._timeout, self._note = executor, timeout, note
        self._last_seen, self._noted = time.monotonic(), False

    @staticmethod
    def fits(executor: object) -> bool:
        return type(executor).__module__.startswith("distributed.") and hasattr(executor, "_client")

    def submit(self, fn: Callable[..., Any], /, *arguments: Any, **_: Any) -> "Future[Any]":
        return self._executor.submit(_once, f"umfast-{uuid.uuid4().hex}", fn, *arguments)

    def slots(self) -> int:
        """Twice the threads, which keeps them busy between results and lets an adaptive cluster grow."""
        try:
            threads = sum(self._executor._client.nthreads().values())
        except Exception as error:
            raise SourceLost(f"The Dask scheduler does not answer: {error}") from None
        now = time.monotonic()
        if threads:
            self._last_seen, self._noted = now, False
        elif self._timeout is not None and now - self._last_seen > self._timeout:
            raise SourceLost(f"The Dask cluster has had no worker for {self._timeout:g} s. Start some, and repeat.")
        elif now - self._last_seen > _WORTH_A_NOTE and not self._noted:
            self._noted = True
            self._note("Waiting: the Dask cluster has no worker. Its jobs may be queued, or may have expired.")
        return min(max(2 * threads, 2), 1024)


@contextmanager
def on_cluster(scheduler: str | None) -> Iterator[Executor | None]:
    if scheduler is None:
        yield None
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
        yield client.get_executor(pure=False)
