"""Where model calls run: on a thread, or in worker processes that may crash without harm."""

import asyncio
import os
import queue
import signal
import threading
from collections.abc import Awaitable, Callable, Sequence
from concurrent.futures import Future
from contextlib import suppress
from multiprocessing import Pipe
from multiprocessing.connection import Connection
from typing import Any

from . import limits
from .calls import Call, ProtocolError, Reply, error_reply

Departure = Callable[[], Awaitable[object]]  # returns once the client has gone
Loader = Callable[[], Sequence[Any]]
_models: Sequence[Any] = ()  # in a worker process


def _start_worker(load: Loader, lifeline: Connection) -> None:
    global _models

    def leave_with_server() -> None:
        with suppress(EOFError, OSError):
            lifeline.recv_bytes()  # nothing is ever sent, and the system closes the pipe when the server ends
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=leave_with_server, daemon=True).start()
    _models = load()


def _perform_in_worker(index: int, call: Call) -> Reply:
    return call.perform(_models[index])


class Worker:
    """One process with its own copy of the models, replaced if it dies."""

    def __init__(self, load: Loader) -> None:
        self._load, self._lifeline = load, Pipe(duplex=False)
        self._start()

    def _start(self) -> None:
        from loky import ProcessPoolExecutor

        self._process = ProcessPoolExecutor(1, initializer=_start_worker, initargs=(self._load, self._lifeline[0]))
        self.ready = self._process.submit(int)

    def perform(self, index: int, call: Call) -> Reply:
        from loky import BrokenProcessPool

        try:
            return self._process.submit(_perform_in_worker, index, call).result()
        except BrokenProcessPool:
            self.close()
            self._start()
            return call.crashed()

    def close(self) -> None:
        self._process.shutdown(kill_workers=True)


class Runner:
    """A bounded queue of calls, served by one thread for each of `lanes`. A lane runs one call at a time.

    The threads are daemons, so that a model which runs for hours does not hold up a shutdown.
    """

    def __init__(self, lanes: Sequence[Callable[[int, Call], Reply]]) -> None:
        self.lanes, self._waiting = len(lanes), 0
        self._queue: queue.SimpleQueue[tuple[int, Call, Future[Reply]] | None] = queue.SimpleQueue()
        for lane in lanes:
            threading.Thread(target=self._serve, args=(lane,), daemon=True).start()

    def _serve(self, lane: Callable[[int, Call], Reply]) -> None:
        while job := self._queue.get():
            index, call, future = job
            if future.set_running_or_notify_cancel():
                try:
                    future.set_result(lane(index, call))
                except BaseException as error:
                    future.set_result(error_reply(error))

    async def run(self, index: int, call: Call, departure: Departure | None = None) -> Reply:
        """A call that is still queued when its client leaves is dropped."""
        if self._waiting >= limits.WAITING_CALLS:
            raise ProtocolError("ServerBusy", f"{self._waiting} calls are waiting. Try again shortly.", 503)
        future: Future[Reply] = Future()
        self._waiting += 1
        try:
            self._queue.put((index, call, future))
            reply: asyncio.Future[Any] = asyncio.wrap_future(future)
            if departure is not None and self._waiting > self.lanes:
                gone = asyncio.ensure_future(departure())
                await asyncio.wait([reply, gone], return_when=asyncio.FIRST_COMPLETED)
                gone.cancel()
                if future.cancel():
                    raise ProtocolError("ServerBusy", "The client left before the call began.", 503)
            return await reply
        finally:
            self._waiting -= 1

    def close(self) -> None:
        for _ in range(self.lanes):
            self._queue.put(None)
