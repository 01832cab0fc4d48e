"""Worker processes, which may crash without harm.

The event loop writes calls straight to a worker's socket, and a quick model's are sent ahead of their turn. Replies
come back in order, so after a crash the first call without one is the cause, and the others are sent again.
"""

import asyncio
import math
import os
import pickle
import signal
import socket
import struct
import threading
import time
import uuid
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from multiprocessing import Pipe
from multiprocessing.connection import Connection
from typing import Any

from umfast_surrogate.common import UmfastError
from umfast_surrogate.protocol.processes import Family, end_group, end_marked

from .calls import Call, Reply, error_reply
from .runners import Caller, Job

Loader = Callable[[], Sequence[Any]]

_LENGTH, _REPLY = struct.Struct("Q"), struct.Struct("QH")  # a call's bytes; a reply's bytes and status
_QUICK = 2e-3  # seconds for a call, under which others are sent ahead
_MOST_AHEAD = 32
_loaded: list[Any] = []  # in a worker process: its models and its socket


def _start_worker(load: Loader, lifeline: Connection, channel: socket.socket, mark: str) -> None:
    def leave_with_server() -> None:
        with suppress(EOFError, OSError):
            lifeline.recv_bytes()  # nothing is ever sent, and the system closes the pipe when the server ends
        end_marked(mark)
        end_group(os.getpid())
        os._exit(1)

    with suppress(AttributeError, OSError):
        os.setsid()  # The model's subprocesses then share the worker's process group, and can be ended with it.
    os.environ[mark] = "child"  # Those that leave the group are found by this.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=leave_with_server, daemon=True).start()
    _loaded[:] = load(), channel


def _answer_calls() -> None:
    models, channel = _loaded
    with channel.makefile("rb") as stream:
        while head := stream.read(_LENGTH.size):
            try:
                index, plain = pickle.loads(stream.read(*_LENGTH.unpack(head)))
                status, body = Call.from_plain(*plain).perform(models[index])
            except BaseException as error:
                status, body = error_reply(error)
            channel.sendall(_REPLY.pack(len(body), status) + body)


class _Worker(asyncio.Protocol):
    """One process with its own copy of the models. `sent` are its calls without a reply, in order."""

    def __init__(
        self, load: Loader, timeout: float | None, on_reply: Callable[[], None], on_end: Callable[["_Worker"], None]
    ) -> None:
        from loky import ProcessPoolExecutor

        self._on_reply, self._on_end, self._lifeline = on_reply, on_end, Pipe(duplex=False)
        self._socket, self._theirs = socket.socketpair()
        self._timeout, self._mark = timeout, f"{Family.PREFIX}{uuid.uuid4().hex}"
        self._process = ProcessPoolExecutor(
            1, initializer=_start_worker, initargs=(load, self._lifeline[0], self._theirs, self._mark)
        )
        self.ready = self._process.submit(os.getpid)
        self._process.submit(_answer_calls).add_done_callback(self._hang_up)
        self.sent: deque[Job] = deque()
        self._transport: Any = None
        self._connecting: asyncio.Task[Any] | None = None
        self._unsent: list[bytes] = []
        self._received, self._quick, self.since = bytearray(), False, 0.0
        self._alarm: asyncio.TimerHandle | None = None
        self._loaded_at = math.inf
        self.ready.add_done_callback(lambda _: setattr(self, "_loaded_at", time.monotonic()))
        self.timed_out = False

    def _watch_the_time(self) -> None:
        """End the worker if its oldest call has run out of time, which starts once the model is loaded."""
        self._alarm = None
        if self._timeout is None or not self.sent:
            return
        allowed = self._timeout * self.sent[0][1].runs
        left = max(self.since, self._loaded_at) + allowed - time.monotonic()
        if left > 0:
            self._alarm = asyncio.get_running_loop().call_later(min(left, self._timeout), self._watch_the_time)
        else:
            self.timed_out = True
            self._on_end(self)

    def _hang_up(self, *_: object) -> None:
        """Close a dead worker's end of the socket, which the model's own subprocesses may hold open."""
        with suppress(OSError):
            self._theirs.shutdown(socket.SHUT_WR)

    def takes(self, call: Call) -> bool:
        ahead = self._quick and len(self.sent) < _MOST_AHEAD and call.method != "batch"
        return not self.sent or (ahead and time.monotonic() - self.since < 10 * _QUICK)

    def send(self, job: Job) -> None:
        content = pickle.dumps((job[0], job[1].plain()), pickle.HIGHEST_PROTOCOL)
        self.since = self.since if self.sent else time.monotonic()
        self._quick &= job[1].method != "batch"
        self.sent.append(job)
        self._unsent += _LENGTH.pack(len(content)), content
        if self._alarm is None:
            self._watch_the_time()
        loop = asyncio.get_running_loop()
        if self._connecting is None:
            self._connecting = loop.create_task(loop.create_connection(lambda: self, sock=self._socket))
        elif len(self.sent) == 1:
            self._flush()
        elif len(self._unsent) == 2:  # the calls that arrive in this turn of the loop go together
            loop.call_soon(self._flush)

    def _flush(self) -> None:
        if self._unsent and self._transport is not None and not self._transport.is_closing():
            self._transport.write(b"".join(self._unsent))
            self._unsent.clear()

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = transport
        self._flush()

    def data_received(self, data: bytes) -> None:
        self._received += data
        answered = 0
        while self.sent and len(self._received) >= _REPLY.size:
            size, status = _REPLY.unpack_from(self._received)
            if len(self._received) < (end := _REPLY.size + size):
                break
            _settle(self.sent.popleft(), (status, bytes(self._received[_REPLY.size : end])))
            del self._received[:end]
            answered += 1
        if answered:
            self._quick, self.since = time.monotonic() - self.since < answered * _QUICK, time.monotonic()
            self._on_reply()

    def connection_lost(self, error: Exception | None) -> None:
        self._on_end(self)

    def close(self) -> None:
        self._on_end = lambda worker: None
        if self.ready.done() and not self.ready.exception():
            end_marked(self._mark)
            end_group(self.ready.result())
        self._process.shutdown(kill_workers=True)
        self._theirs.close()
        if self._connecting is None:
            self._socket.close()


def _settle(job: Job, reply: Reply) -> None:
    if not job[2].done():
        job[2].set_result(reply)


class WorkerRunner(Caller):
    """A worker that dies is replaced, and so is one whose call takes over `timeout` seconds for each run."""

    def __init__(self, load: Loader, lanes: int, timeout: float | None) -> None:
        super().__init__(lanes)
        self._timeout, self._start = timeout or 0.0, partial(_Worker, load, timeout, self._deal, self._replace)
        self._workers = [self._start() for _ in range(lanes)]
        self._queue: deque[Job] = deque()

    def await_workers(self) -> None:
        try:
            for worker in self._workers:
                worker.ready.result()
        except Exception:
            raise UmfastError("A worker process could not load its model; the cause is printed above.") from None

    def _deal(self) -> None:
        while self._queue:
            worker = min(self._workers, key=lambda worker: len(worker.sent))
            if not worker.takes(self._queue[0][1]):
                return
            worker.send(self._queue.popleft())

    def _replace(self, worker: _Worker) -> None:
        if worker.sent:
            cause = worker.sent.popleft()
            _settle(cause, cause[1].timed_out(self._timeout) if worker.timed_out else cause[1].crashed())
        self._queue.extendleft(reversed(worker.sent))
        worker.sent.clear()
        worker.close()
        self._workers[self._workers.index(worker)] = self._start()
        self._deal()

    def _starts(self) -> list[float]:
        return [worker.since for worker in self._workers if worker.sent]

    def _withdraw(self, reply: asyncio.Future[Reply]) -> bool:
        before = len(self._queue)
        self._queue = deque(job for job in self._queue if job[2] is not reply)
        return len(self._queue) < before

    def _submit(self, index: int, call: Call) -> tuple[asyncio.Future[Reply], Callable[[], bool] | None]:
        reply = asyncio.get_running_loop().create_future()
        self._queue.append((index, call, reply))
        self._deal()
        return reply, partial(self._withdraw, reply) if self._queue else None

    def close(self) -> None:
        for worker in self._workers:
            worker.close()
