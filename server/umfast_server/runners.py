"""Where model calls run: on a thread, or in worker processes that may crash without harm."""

import asyncio
import os
import queue
import signal
import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from typing import Any

from . import limits
from .calls import Call, ProtocolError, Reply, error_reply

Loader = Callable[[], Sequence[Any]]
_models: Sequence[Any] = ()  # in a worker process


def _start_worker(load: Loader, server: int) -> None:
    global _models

    def leave_with_server() -> None:
        while os.getppid() == server:
            time.sleep(0.5)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=leave_with_server, daemon=True).start()
    _models = load()


def _perform_in_worker(index: int, call: Call) -> Reply:
    return call.perform(_models[index])


class Worker:
    """One process with its own copy of the models, replaced if it dies."""

    def __init__(self, load: Loader) -> None:
        self._load = load
        self._start()

    def _start(self) -> None:
        from loky import ProcessPoolExecutor

        self._process = ProcessPoolExecutor(1, initializer=_start_worker, initargs=(self._load, os.getpid()))
        self.ready = self._process.submit(int)

    def perform(self, index: int, call: Call) -> Reply:
        from loky import BrokenProcessPool

        try:
            return self._process.submit(_perform_in_worker, index, call).result()
        except BrokenProcessPool:
            self.close()
            self._start()
            return error_reply(ProtocolError("InvalidOutput", "The model crashed its worker process.", 500))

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

    async def run(self, index: int, call: Call) -> Reply:
        if self._waiting >= limits.WAITING_CALLS:
            raise ProtocolError("ServerBusy", f"{self._waiting} calls are waiting. Try again shortly.", 503)
        future: Future[Reply] = Future()
        self._waiting += 1
        try:
            self._queue.put((index, call, future))
            return await asyncio.wrap_future(future)
        finally:
            self._waiting -= 1

    def close(self) -> None:
        for _ in range(self.lanes):
            self._queue.put(None)
