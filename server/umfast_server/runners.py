"""The queue of a model's calls, and running them on threads."""

import asyncio
import queue
import threading
import time
from abc import ABC, abstractmethod
from collections.abc import Awaitable, Callable, Sequence
from concurrent.futures import Future
from typing import Any

from . import limits
from .calls import Call, ProtocolError, Reply, error_reply

Departure = Callable[[], Awaitable[object]]  # returns once the client has gone
Job = tuple[int, Call, Any]  # a model's index, the call, and the future for its reply


class Caller(ABC):
    """A bounded queue of calls, of which `lanes` run at a time."""

    def __init__(self, lanes: int) -> None:
        self.lanes, self._waiting = lanes, 0

    @abstractmethod
    def _submit(self, index: int, call: Call) -> tuple[asyncio.Future[Reply], Callable[[], bool] | None]:
        """Return the reply to come; and, for a call that must wait, what withdraws it if it has not begun."""

    @abstractmethod
    def _starts(self) -> list[float]:
        """Return when each call that is running began, by the monotonic clock."""

    def seconds_running(self) -> list[float]:
        """Return how long each call under way has run, the longest first."""
        return [round(time.monotonic() - start, 1) for start in sorted(self._starts())]

    @abstractmethod
    def close(self) -> None: ...

    async def run(self, index: int, call: Call, departure: Departure | None = None) -> Reply:
        """A call that is still queued when its client leaves is dropped."""
        if self._waiting >= limits.WAITING_CALLS:
            raise ProtocolError("ServerBusy", f"{self._waiting} calls are waiting. Try again shortly.", 503)
        self._waiting += 1
        try:
            reply, withdraw = self._submit(index, call)
            if departure is not None and withdraw is not None:
                gone: asyncio.Future[Any] = asyncio.ensure_future(departure())
                await asyncio.wait([reply, gone], return_when=asyncio.FIRST_COMPLETED)
                gone.cancel()
                if not reply.done() and withdraw():
                    raise ProtocolError("ServerBusy", "The client left before the call began.", 503)
            return await reply
        finally:
            self._waiting -= 1


class ThreadRunner(Caller):
    """Its threads are daemons, so that a model which runs for hours does not hold up a shutdown."""

    def __init__(self, models: Sequence[Any], lanes: int = 1) -> None:
        super().__init__(lanes)
        self._models, self._began = models, dict[int, float]()
        self._queue: queue.SimpleQueue[Job | None] = queue.SimpleQueue()
        for lane in range(lanes):
            threading.Thread(target=self._serve, args=(lane,), daemon=True).start()

    def _serve(self, lane: int) -> None:
        while job := self._queue.get():
            index, call, future = job
            if future.set_running_or_notify_cancel():
                self._began[lane] = time.monotonic()
                try:
                    reply = call.perform(self._models[index])
                except BaseException as error:
                    reply = error_reply(error)
                del self._began[lane]
                future.set_result(reply)

    def _starts(self) -> list[float]:
        return list(self._began.values())

    def _submit(self, index: int, call: Call) -> tuple[asyncio.Future[Reply], Callable[[], bool] | None]:
        future: Future[Reply] = Future()
        self._queue.put((index, call, future))
        return asyncio.wrap_future(future), future.cancel if self._waiting > self.lanes else None

    def close(self) -> None:
        for _ in range(self.lanes):
            self._queue.put(None)


class ProgramRunner(ThreadRunner):
    """A program's runs are processes already, so threads can wait for them, and it ends them itself."""

    def __init__(self, program: Any, lanes: int, timeout: float | None) -> None:
        super().__init__([program.for_one_user(timeout, provisional=False)], lanes)

    def close(self) -> None:
        super().close()
        self._models[0].close()
