"""Ending the processes that a model has started, however they or we have been stopped.

No one sign finds them on every system, so three are used. The process tree holds everywhere, but loses a child whose
parent has ended. A process group keeps that child, but Windows has none, and `mpirun` leaves it. A variable in the
environment follows a process wherever it goes, but macOS hides the environment of some programs.

This file is also the watchdog's script, so it imports nothing of umfast.
"""

import os
import pickle
import signal
import subprocess
import sys
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from contextvars import ContextVar
from typing import Any

_LOOK_FOR_OWNER = 0.1  # The watchdog looks this often, in seconds, whether its owner still lives.
_MOST_SWEEPS = 20  # A process can start another while it is being ended, so the search is repeated.
# These arguments of Popen keep the terminal's Ctrl-C from a child: the first on POSIX, the second on Windows.
_DETACHED: dict[str, Any] = {
    "start_new_session": True,
    "creationflags": getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
}


def _kill(processes: list[Any]) -> None:
    import psutil

    for process in processes:
        with suppress(psutil.Error):
            process.kill()


def _end_tree(pid: int) -> None:
    """End a process that has not been waited for, and its descendants. Those must be found while it lives."""
    import psutil

    with suppress(psutil.Error):
        root = psutil.Process(pid)
        _kill([root, *root.children(recursive=True)])


def _end_group(leader: int) -> None:
    if hasattr(os, "killpg"):
        with suppress(OSError):
            os.killpg(leader, signal.SIGKILL)


def end_marked(variable: str, value: str | None = None) -> None:
    """End every other process that has this variable, with this value if one is given, and their descendants."""
    import psutil

    for _ in range(_MOST_SWEEPS):
        found = []
        for process in psutil.process_iter():
            with suppress(psutil.Error, OSError):
                mark = process.environ().get(variable)
                if mark is not None and value in (None, mark) and process.pid != os.getpid():
                    found += [process, *process.children(recursive=True)]
        if not found:
            return
        _kill(found)
        time.sleep(0.005)


class Demand:
    """A client's wish for a run. Once it is withdrawn, the processes that work for it are ended."""

    def __init__(self) -> None:
        self.is_withdrawn = False
        self._lock = threading.Lock()
        self._endings: list[Callable[[], None]] = []

    def withdraw(self) -> None:
        with self._lock:
            self.is_withdrawn = True
            for end in self._endings:
                end()

    @contextmanager
    def ending(self, end: Callable[[], None]) -> Iterator[None]:
        """Call `end` if the demand is withdrawn before the block is over."""
        with self._lock:
            self._endings.append(end)
            if self.is_withdrawn:
                end()
        try:
            yield
        finally:
            with self._lock:
                self._endings.remove(end)


# A server sets this on the thread that answers a request.
current_demand: ContextVar[Demand | None] = ContextVar("current_demand", default=None)


class Member:
    """A process of a family, with all that it starts."""

    def __init__(self, family: "Family", command: list[str], folder: os.PathLike[str] | None, **streams: Any) -> None:
        self._family = family
        self._mark = uuid.uuid4().hex
        environment = os.environ | {family.variable: self._mark}
        if folder is not None:
            environment["PWD"] = os.fspath(folder)
        self.process = subprocess.Popen(command, cwd=folder, env=environment, **_DETACHED, **streams)
        self.timed_out = False
        self.abandoned = False
        family.enrol(self)

    def end(self) -> None:
        if self.process.returncode is None:
            _end_tree(self.process.pid)
        if self.process.returncode != 0:  # A search of all processes would slow down the runs that end well.
            end_marked(self._family.variable, self._mark)
        _end_group(self.process.pid)

    def release(self) -> None:
        """End what is left of it, and wait for its process."""
        self.end()
        self.process.wait()
        self._family.strike_off(self)

    def _time_out(self) -> None:
        self.timed_out = True
        self.end()

    def _abandon(self) -> None:
        self.abandoned = True
        self.end()

    @contextmanager
    def at_work(self, seconds: float | None) -> Iterator[None]:
        """End the member if the block takes too long, or if the client for which it works leaves."""
        demand = current_demand.get()
        timer = None if seconds is None else threading.Timer(seconds, self._time_out)
        if timer is not None:
            timer.daemon = True
            timer.start()
        try:
            with demand.ending(self._abandon) if demand else nullcontext():
                yield
        finally:
            if timer is not None:
                timer.cancel()
                timer.join()


class Family:
    """Processes that must not outlive this one.

    If this process dies before `dismiss`, even by SIGKILL, a watchdog ends them. It then calls `tidy_up`, which must be
    something that pickle can send.
    """

    PREFIX = "UMFAST_FAMILY_"

    def __init__(self, tidy_up: Callable[[], object] | None = None) -> None:
        self.variable = f"{self.PREFIX}{uuid.uuid4().hex.upper()}"  # Windows turns such names into capitals.
        self._members: set[Member] = set()
        self._lock = threading.Lock()
        self._watchdog = subprocess.Popen(
            [sys.executable, "-P", __file__, str(os.getpid()), self.variable],
            env={name: text for name, text in os.environ.items() if not name.startswith(self.PREFIX)},
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            bufsize=0,
            **_DETACHED,
        )
        self._tell_watchdog((search_path(), pickle.dumps(tidy_up)))

    def _tell_watchdog(self, message: object) -> None:
        assert self._watchdog.stdin is not None
        with suppress(OSError, ValueError):
            self._watchdog.stdin.write(pickle.dumps(message))

    def _announce(self) -> None:
        self._tell_watchdog([member.process.pid for member in self._members])

    def enrol(self, member: Member) -> None:
        with self._lock:
            self._members.add(member)
            self._announce()

    def strike_off(self, member: Member) -> None:
        with self._lock:
            self._members.discard(member)
            self._announce()

    def end(self) -> None:
        """End every member, with all that it has started."""
        with self._lock:
            processes = [member.process for member in self._members]
        for process in processes:
            if process.returncode is None:
                _end_tree(process.pid)
            _end_group(process.pid)
        end_marked(self.variable)

    def dismiss(self) -> None:
        self._watchdog.kill()
        self._watchdog.communicate()


def search_path() -> list[str]:
    """Return where this process finds modules, for a child that may work in another folder."""
    return [os.path.abspath(path) for path in sys.path]


@contextmanager
def ending_children() -> Iterator[None]:
    """End the processes that are started within the block, if it is interrupted or this process dies in it."""
    family = Family()
    os.environ[family.variable] = "child"
    try:
        yield
    except KeyboardInterrupt:
        family.end()
        raise
    finally:
        del os.environ[family.variable]
        family.dismiss()


def _watch(owner: int, variable: str) -> None:
    """Wait for the owner's pipe to close. A fork of the owner may hold it open, so ask for the parent too."""
    messages = open(0, "rb", closefd=False)  # noqa: SIM115
    sys.path[:], tidy_up = pickle.load(messages)
    members: list[int] = []

    def listen() -> None:
        with suppress(EOFError, pickle.UnpicklingError):
            while True:
                members[:] = pickle.load(messages)

    listener = threading.Thread(target=listen, daemon=True)
    listener.start()
    while listener.is_alive() and (os.getppid() == owner or os.name == "nt"):
        listener.join(_LOOK_FOR_OWNER)
    for pid in members:
        _end_tree(pid)
        _end_group(pid)
    end_marked(variable)
    if function := pickle.loads(tidy_up):
        function()


if __name__ == "__main__":
    _watch(int(sys.argv[1]), sys.argv[2])
