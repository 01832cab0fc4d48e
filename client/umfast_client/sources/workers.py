"""Processes of our own that run a Python model, so that a run can be ended and a crash spares the job."""

import json
import os
import pickle
import subprocess
import sys
import tempfile
import threading
import uuid
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from shutil import rmtree
from typing import IO, Any

import cloudpickle

from umfast_surrogate.common import UmfastError
from umfast_surrogate.protocol.calls import FinalFailure, describe_error, timed_out
from umfast_surrogate.protocol.processes import Family, end_group

from ..faults import Killed, Refused, SourceLost, as_fault
from .private_folder import mirror

_PROGRAM = f"import json, sys; sys.path[:] = json.loads(sys.argv[1]); from {__name__} import serve; serve()"
_FAREWELL = 2.0  # An idle worker gets this many seconds to run its exit handlers, as for a licence or a log.


class Resident:
    """Something that each worker makes once, by calling `load`. That does not count against a run's time."""

    def __init__(self, load: Callable[[], Any]) -> None:
        self.ticket = uuid.uuid4().hex
        try:
            self.pickled = cloudpickle.dumps(load)
        except Exception as error:
            raise UmfastError(
                f"The model cannot be sent to a worker process: {describe_error(error).rstrip('.')}. Put it in a file, "
                "and name it as file.py:object, so that each worker loads it for itself."
            ) from None


def _send(stream: IO[bytes], message: Any) -> None:
    stream.write(pickle.dumps(message, pickle.HIGHEST_PROTOCOL))
    stream.flush()


def serve() -> None:
    """Answer the calls that come on the standard input. What the model prints goes to the standard error."""
    calls, replies, residents = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb"), {}
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    while calls.peek(1):
        ticket, pickled, arguments, keywords = pickle.load(calls)
        try:
            if pickled is not None:
                residents[ticket] = pickle.loads(pickled)()
            reply = pickle.dumps((None if pickled else residents[ticket](*arguments, **keywords), None))
        except (Exception, SystemExit) as error:
            reply = pickle.dumps((None, _portable(error, loading=pickled is not None)))
        sys.stdout.flush()
        replies.write(reply)
        replies.flush()


def _portable(error: BaseException, loading: bool) -> Exception:
    """Return one of our own exceptions in place of the model's, which might not survive pickling."""
    if loading:
        return SourceLost(f"A worker process could not load the model: {describe_error(error)}")
    try:
        return FinalFailure(str(fault)) if type(fault := as_fault(error)) is Refused else fault
    except SourceLost as lost:
        return lost


class _Worker:
    """One process. It works in the `folder`, or by default in ours."""

    def __init__(self, family: Family, folder: Path | None) -> None:
        self._family, self._name, self.folder, self._tickets = family, uuid.uuid4().hex, folder, set[str]()
        self._process = subprocess.Popen(
            [sys.executable, "-c", _PROGRAM, json.dumps([os.path.abspath(path) for path in sys.path])],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            cwd=folder,
            env=family.environment(self._name) | ({"PWD": str(folder)} if folder else {}),
            start_new_session=True,
        )
        self.alive = True

    def _exchange(self, message: Any, timeout: float | None) -> Any:
        assert self._process.stdin is not None and self._process.stdout is not None
        reply = None
        try:
            limit = self._family.time_limit(self._name, self._process.pid, timeout)
            with limit as expired, suppress(EOFError, OSError, ValueError, pickle.UnpicklingError):
                _send(self._process.stdin, message)
                reply = pickle.load(self._process.stdout)
        finally:
            if reply is None or expired.is_set():
                self.end()
        if reply is None:
            raise FinalFailure(timed_out(timeout or 0)) if expired.is_set() else Killed("A worker process died.")
        result, error = reply
        if error is not None:
            raise error
        return result

    def call(self, resident: Resident, arguments: tuple, keywords: dict, timeout: float | None) -> Any:
        if resident.ticket not in self._tickets:
            try:
                self._exchange((resident.ticket, resident.pickled, (), {}), None)
            except Killed:
                raise SourceLost("A worker process died while it loaded the model; see what it printed.") from None
            self._tickets.add(resident.ticket)
        return self._exchange((resident.ticket, None, arguments, keywords), timeout)

    def dismiss(self) -> None:
        """Let an idle worker leave in its own time, which closing its input tells it to do."""
        with suppress(subprocess.TimeoutExpired, OSError):
            self._process.communicate(timeout=_FAREWELL)

    def end(self) -> None:
        self.alive = False
        self._family.end(self._name)
        end_group(self._process.pid)
        with suppress(OSError, ValueError):
            self._process.communicate()


class Workers:
    """As many workers as there are calls under way at once. One that dies, or runs out of time, is replaced.

    With `private_folders`, each works in a copy of the current folder, so that files of fixed names do not collide.
    """

    def __init__(self, timeout: float | None, private_folders: bool = False) -> None:
        self._timeout, self._idle, self._turn, self._closed = timeout, list[_Worker](), threading.Lock(), False
        self._home, self._root = (
            Path.cwd(),
            Path(tempfile.mkdtemp(prefix="umfast-workers-")) if private_folders else None,
        )
        self._family = Family(self._root or "")

    def _free_worker(self) -> _Worker:
        with self._turn:
            if self._closed:
                raise SourceLost("The job has stopped.")
            if self._idle:
                return self._idle.pop()
            folder = self._root and mirror(self._home, Path(tempfile.mkdtemp(dir=self._root)), self._root)
            return _Worker(self._family, folder)

    def call(self, resident: Resident, runs: int, /, *arguments: Any, **keywords: Any) -> Any:
        """Call the resident in a worker, with the time of so many `runs`."""
        worker = self._free_worker()
        try:
            return worker.call(resident, arguments, keywords, self._timeout and runs * self._timeout)
        finally:
            if worker.alive:
                self._idle.append(worker)
            elif worker.folder:
                rmtree(worker.folder, ignore_errors=True)

    def close(self) -> None:
        """End the workers, with all that they have started."""
        with self._turn:
            self._closed = True
        farewells = [threading.Thread(target=worker.dismiss) for worker in self._idle]
        for step in (threading.Thread.start, threading.Thread.join):
            for farewell in farewells:
                step(farewell)
        self._family.end()
        if self._root:
            rmtree(self._root, ignore_errors=True)
        self._family.dismiss()
