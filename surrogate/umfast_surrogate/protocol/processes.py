"""Ending the processes that a model has started, however they or we have been stopped.

A process is known by a variable in its environment, which its children inherit even if they leave its process group.
This file is also the watchdog's script, so it imports nothing of umfast.
"""

import os
import shutil
import signal
import subprocess
import sys
import threading
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress

_LOOK_FOR_OWNER = 0.1  # The watchdog looks this often, in seconds, whether its owner still lives.
_MOST_SWEEPS = 20  # A process can start another while it is being ended, so the search is repeated.


def end_group(leader: int) -> None:
    """End the process group of a process that we started in a session of its own."""
    with suppress(AttributeError, OSError):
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
        for process in found:
            with suppress(psutil.Error):
                process.kill()
        time.sleep(0.005)


class Family:
    """The processes that are started with one of its environments, and all that those start.

    If this process dies before `dismiss`, even by SIGKILL, a watchdog ends them and removes the `folder`.
    """

    PREFIX = "UMFAST_FAMILY_"

    def __init__(self, folder: os.PathLike[str] | str = "") -> None:
        self.variable = f"{self.PREFIX}{uuid.uuid4().hex}"
        self._watchdog = subprocess.Popen(
            [sys.executable, "-P", __file__, str(os.getpid()), self.variable, folder],
            env={name: text for name, text in os.environ.items() if not name.startswith(self.PREFIX)},
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            start_new_session=True,
        )

    def environment(self, member: str) -> dict[str, str]:
        return os.environ | {self.variable: member}

    def end(self, member: str | None = None) -> None:
        """End one member with all that it has started, or by default the whole family."""
        end_marked(self.variable, member)

    def dismiss(self) -> None:
        self._watchdog.kill()
        self._watchdog.communicate()

    @contextmanager
    def time_limit(self, member: str, leader: int, seconds: float | None) -> Iterator[threading.Event]:
        """End a member, which leads a process group, if the block takes too long. The event says that it did."""
        expired = threading.Event()

        def end() -> None:
            expired.set()
            self.end(member)
            end_group(leader)

        if seconds is None:
            yield expired
            return
        timer = threading.Timer(seconds, end)
        timer.daemon = True
        timer.start()
        try:
            yield expired
        finally:
            timer.cancel()
            if expired.is_set():
                timer.join()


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


def _watch(owner: int, variable: str, folder: str) -> None:
    """Wait for the owner's pipe to close. A fork of the owner may hold it open, so ask for the parent too."""
    reader = threading.Thread(target=os.read, args=(0, 1), daemon=True)
    reader.start()
    while reader.is_alive() and (os.getppid() == owner or os.name == "nt"):
        reader.join(_LOOK_FOR_OWNER)
    end_marked(variable)
    if folder:
        shutil.rmtree(folder, ignore_errors=True)


if __name__ == "__main__":
    _watch(int(sys.argv[1]), *sys.argv[2:])
