"""Processes of our own that run Python code, so that a run can be ended and a crash spares the job or the server.

They are plain subprocesses, because they must also start inside Dask's workers, which `multiprocessing` forbids to have
children.
"""

import json
import os
import pickle
import select
import struct
import subprocess
import sys
import threading
import uuid
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import Any

import cloudpickle

from ..common import UmfastError
from ..protocol.calls import BrokenModel, FinalFailure, ModelError, describe_error, portable, stopped
from .folders import PrivateFolders
from .processes import Family, Member, search_path

_PROGRAM = f"import json, sys; sys.path[:] = json.loads(sys.argv[1]); from {__name__} import serve; serve()"
_LENGTH = struct.Struct("Q")  # It precedes each message.
_PIPE_BYTES = 2**16
_FAREWELL = 2.0  # An idle worker gets this many seconds to run its exit handlers, as for a licence or a log.


class WorkerDied(ModelError):
    """The worker's process ended while it held a call."""


class Resident:
    """Something callable that each worker makes once, by calling `load`. That does not count against a run's time."""

    def __init__(self, load: Callable[[], Any]) -> None:
        self.ticket = uuid.uuid4().hex
        try:
            self.pickled = cloudpickle.dumps(load)
        except Exception as error:
            raise UmfastError(
                f"The model cannot be sent to a worker process: {describe_error(error).rstrip('.')}. Put it in a file, "
                "and name it as file.py:object, so that each worker loads it for itself."
            ) from None


def _framed(message: Any) -> bytes:
    content = pickle.dumps(message, pickle.HIGHEST_PROTOCOL)
    return _LENGTH.pack(len(content)) + content


def serve() -> None:
    """Answer the calls that come on the standard input, in order. What the model prints goes to the standard error."""
    calls = os.fdopen(os.dup(0), "rb")
    replies = os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    residents = {}
    while head := calls.read(_LENGTH.size):
        ticket, pickled, arguments = pickle.loads(calls.read(*_LENGTH.unpack(head)))
        try:
            if pickled is not None:
                residents[ticket] = pickle.loads(pickled)()
            reply = _framed((None if pickled else residents[ticket](*arguments), None))
        except (Exception, SystemExit) as error:
            reply = _framed((None, portable(error)))
        with suppress(OSError):  # The log's disk may be full, which must not cost the result.
            sys.stdout.flush()
        replies.write(reply)
        replies.flush()


class _Worker:
    """A place for one process at a time. It works in the `folder`, or by default in ours."""

    def __init__(self, start: Callable[[Path | None], Member], folder: Path | None) -> None:
        self.folder = folder
        self._start = start
        self._member: Member | None = None
        self._tickets: set[str] = set()
        self._received = bytearray()

    def send(self, messages: Iterable[Any]) -> None:
        assert self._member is not None and self._member.process.stdin is not None
        content = b"".join(map(_framed, messages))
        with suppress(OSError, ValueError):  # It has died, which the lack of a reply will show.
            self._member.process.stdin.write(content)
            self._member.process.stdin.flush()

    def has_replied(self, seconds: float) -> bool:
        """Wait so long for a reply. Windows cannot do that for a pipe, and there it is never seen."""
        if self._member is None or self._member.process.stdout is None:
            return False
        with suppress(OSError, ValueError):
            return bool(self._received or select.select([self._member.process.stdout], [], [], seconds)[0])
        return False

    def _read(self, pipe: int, size: int) -> bytes:
        while len(self._received) < size:
            if not (piece := os.read(pipe, _PIPE_BYTES)):
                raise EOFError
            self._received += piece
        content = bytes(self._received[:size])
        del self._received[:size]
        return content

    def receive(self, timeout: float | None) -> Any:
        member = self._member
        assert member is not None and member.process.stdout is not None
        reply = None
        try:
            with member.at_work(timeout), suppress(EOFError, OSError, ValueError):
                pipe = member.process.stdout.fileno()
                reply = self._read(pipe, *_LENGTH.unpack(self._read(pipe, _LENGTH.size)))
        finally:
            if reply is None or member.timed_out or member.abandoned:
                self.retire()
        if reply is None:
            ended = stopped(member.abandoned, timeout if member.timed_out else None)
            raise ended or WorkerDied("A worker process died.")
        result, error = pickle.loads(reply)
        if error is not None:
            raise error
        return result

    def retire(self) -> None:
        if self._member is not None:
            self._member.release()
            with suppress(OSError, ValueError):
                self._member.process.communicate()
        self._member = None
        self._tickets.clear()
        self._received.clear()

    @property
    def is_retired(self) -> bool:
        return self._member is None

    def holds(self, resident: Resident) -> bool:
        return self._member is not None and self._member.process.poll() is None and resident.ticket in self._tickets

    def load(self, resident: Resident) -> None:
        """Have a living process that holds the resident. One that died while it was idle costs no call."""
        if self.holds(resident):
            return
        if self._member is not None and self._member.process.poll() is not None:
            self.retire()
        self._member = self._member or self._start(self.folder)
        self.send([(resident.ticket, resident.pickled, ())])
        try:
            self.receive(None)
        except WorkerDied:
            raise BrokenModel("A worker process died while it loaded the model; see what it printed.") from None
        except (ModelError, FinalFailure, UmfastError) as error:
            raise BrokenModel(f"A worker process could not load the model: {error}") from None
        self._tickets.add(resident.ticket)

    def dismiss(self) -> None:
        """Let an idle worker leave in its own time, which closing its input tells it to do."""
        if self._member is not None:
            with suppress(subprocess.TimeoutExpired, OSError, ValueError):
                self._member.process.communicate(timeout=_FAREWELL)


class Calls:
    """Calls that one worker answers in order. Each one's `result` must be asked for, and the worker is then free.

    If the process ends, the first call without a reply is the cause, and the others go to its successor.
    """

    def __init__(self, pool: "Workers", resident: Resident, arguments: Sequence[tuple[Any, ...]]) -> None:
        self._pool = pool
        self._resident = resident
        self._arguments = arguments
        self._answered = 0
        self._turn = threading.Condition()
        self._worker = pool.take()
        try:
            pool.unshare_written(self._worker)
            self._send()
        except BaseException:
            pool.give_back(self._worker)
            raise

    def _send(self) -> None:
        self._worker.load(self._resident)
        self._worker.send((self._resident.ticket, None, own) for own in self._arguments[self._answered :])

    def next_is_done(self, seconds: float) -> bool:
        return self._worker.has_replied(seconds)

    def _receive(self, runs: int) -> Any:
        """A call during which a linked file was written may have met another, and is made again on a copy."""
        while True:
            if self._worker.is_retired:
                self._send()
            found = self._worker.receive(self._pool.timeout and runs * self._pool.timeout)
            if not self._pool.unshare_written(self._worker):
                return found
            self._worker.retire()

    def result(self, index: int, runs: int) -> Any:
        """Wait for a call, which has the time of so many `runs` once those before it are answered."""
        with self._turn:
            self._turn.wait_for(lambda: self._answered == index)
            try:
                return self._receive(runs)
            finally:
                self._answered += 1
                self._turn.notify_all()
                if self._answered == len(self._arguments):
                    self._pool.give_back(self._worker)


class Workers:
    """As many workers as there are calls under way at once. One that dies, or runs out of time, is replaced.

    With `private_folders`, each works in a copy of the current folder, so that files of fixed names do not collide.
    """

    def __init__(self, timeout: float | None, private_folders: bool = False) -> None:
        self.timeout = timeout
        self._idle: list[_Worker] = []
        self._lock = threading.Lock()
        self._is_closed = False
        self._folders = PrivateFolders() if private_folders else None
        self._family = Family(self._folders.keep_written if self._folders else None)

    def _require_open(self) -> None:
        if self._is_closed:
            raise BrokenModel("The workers have been stopped.")

    def _start(self, folder: Path | None) -> Member:
        command = [sys.executable, "-c", _PROGRAM, json.dumps(search_path())]
        with self._lock:
            self._require_open()
            return Member(self._family, command, folder, stdin=subprocess.PIPE, stdout=subprocess.PIPE)

    def _new_worker(self) -> _Worker:
        try:
            return _Worker(self._start, self._folders.new() if self._folders else None)
        except OSError as error:
            raise BrokenModel(
                f"A worker's folder cannot be made: {error.strerror}. The variable TMPDIR can name a place with room."
            ) from None

    def take(self) -> _Worker:
        with self._lock:
            self._require_open()
            return self._idle.pop() if self._idle else self._new_worker()

    def give_back(self, worker: _Worker) -> None:
        self._idle.append(worker)

    def prepare(self, resident: Resident, count: int) -> None:
        """Start so many workers now, and let them load the resident."""
        workers = [self.take() for _ in range(count)]
        self._idle += workers
        with ThreadPoolExecutor(count) as threads:
            list(threads.map(lambda worker: worker.load(resident), workers))

    def unshare_written(self, worker: _Worker) -> bool:
        return bool(self._folders and worker.folder and self._folders.unshare_written(worker.folder))

    def is_ready_for(self, resident: Resident) -> bool:
        """Say whether a call could begin without any wait for a process."""
        return bool(self._idle) and self._idle[-1].holds(resident)

    def call(self, resident: Resident, runs: int, *arguments: Any) -> Any:
        """Call the resident in a worker, with the time of so many `runs`."""
        return Calls(self, resident, [arguments]).result(0, runs)

    def close(self) -> str | None:
        """End the workers, with all that they have started. Return a sentence on any files that are kept."""
        with self._lock:
            if self._is_closed:
                return None
            self._is_closed = True
        farewells = [threading.Thread(target=worker.dismiss) for worker in self._idle]
        for farewell in farewells:
            farewell.start()
        for farewell in farewells:
            farewell.join()
        self._family.end()
        kept = self._folders.keep_written() if self._folders else None
        self._family.dismiss()
        return f"The files that the model wrote in its workers' folders are kept in {kept}." if kept else None
