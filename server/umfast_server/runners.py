"""The queue of a model's calls, and running them on a thread."""

import asyncio
import queue
import threading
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
        """The reply to come; and, for a call that must wait, what withdraws it if it has not begun."""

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
    """One thread. It is a daemon, so that a model which runs for hours does not hold up a shutdown."""

    def __init__(self, models: Sequence[Any]) -> None:
        super().__init__(1)
        self._models = models
        self._queue: queue.SimpleQueue[Job | None] = queue.SimpleQueue()
        threading.Thread(target=self._serve, daemon=True).start()

    def _serve(self) -> None:
        while job := self._queue.get():
            index, call, future = job
            if future.set_running_or_notify_cancel():
                try:
                    future.set_result(call.perform(self._models[index]))
                except BaseException as error:
                    future.set_result(error_reply(error))

    def _submit(self, index: int, call: Call) -> tuple[asyncio.Future[Reply], Callable[[], bool] | None]:
        future: Future[Reply] = Future()
        self._queue.put((index, call, future))
        return asyncio.wrap_future(future), future.cancel if self._waiting > self.lanes else None

    def close(self) -> None:
        self._queue.put(None)
