"""The folders and the processes of a program's runs."""

import itertools
import shutil
import subprocess
import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path

from filelock import FileLock

from umfast_surrogate.protocol.calls import BrokenModel
from umfast_surrogate.workers.processes import Family, Member, end_marked

from .outputs import STANDARD_ERROR, STANDARD_OUTPUT

# A folder's owner holds a lock on the first of these files in it, which the system releases when the owner dies.
_IN_USE, _FAMILY = "in-use", "family"


def _lock(folder: Path) -> FileLock:
    return FileLock(folder / _IN_USE, blocking=False, thread_local=False)


def _clear_abandoned(prefix: str) -> None:
    """Clear up after a job that was killed together with its watchdog."""
    roots = (root for root in Path(tempfile.gettempdir()).glob("umfast-*") if root.name.startswith(prefix))
    for folder in (folder for root in roots for folder in (root, root / "running")):
        with suppress(OSError):
            variable = (folder / _FAMILY).read_text()
            with _lock(folder):
                if variable.startswith(Family.PREFIX):
                    end_marked(variable)
                    shutil.rmtree(folder, ignore_errors=True)


class Workspace:
    """A temporary folder, `root`, that has a fresh folder for each run and keeps those of up to `keep` failed ones.

    A job tells of failures only at its end. So its workspace is `provisional`, and goes whole if the job does not end.
    """

    def __init__(self, name: str, keep: int, provisional: bool) -> None:
        prefix = f"umfast-{''.join(filter(str.isalnum, name))}-"
        _clear_abandoned(prefix)
        self.root = Path(tempfile.mkdtemp(prefix=prefix))
        self.running = self.root / "running"
        self.running.mkdir()
        self.kept = 0
        self._keep = keep
        self._disposable = self.root if provisional else self.running
        self._family = Family(partial(shutil.rmtree, self._disposable, ignore_errors=True))
        self._in_use = _lock(self._disposable)
        with suppress(OSError, NotImplementedError):  # Without file locks, no later job clears up after this one.
            self._in_use.acquire()
            (self._disposable / _FAMILY).write_text(self._family.variable)
        self._numbers = itertools.count(1)
        self._turn = threading.Lock()
        self._closed = False

    @contextmanager
    def _while_open(self) -> Iterator[None]:
        with self._turn:
            if self._closed:
                raise BrokenModel("The job has stopped.")
            yield

    @contextmanager
    def folder(self) -> Iterator[Path]:
        with self._while_open():
            (folder := self.running / str(next(self._numbers))).mkdir()
        try:
            yield folder
        finally:
            shutil.rmtree(folder, ignore_errors=True)

    def run(self, command: list[str], folder: Path, timeout: float | None) -> Member:
        """Run a command to its end, or until it is ended. Nothing that it has started outlives it."""
        out, error = folder / STANDARD_OUTPUT, folder / STANDARD_ERROR
        with self._while_open(), out.open("wb") as stdout, error.open("wb") as stderr:
            member = Member(self._family, command, folder, stdin=subprocess.DEVNULL, stdout=stdout, stderr=stderr)
        try:
            with member.at_work(timeout):
                member.process.wait()
        finally:
            member.release()
        return member

    def keep(self, folder: Path) -> Path | None:
        """Keep a failed run's folder, and return where. Return None if enough are kept."""
        with self._while_open():
            if self.kept >= self._keep or not folder.is_dir():
                return None
            self.kept += 1
            return folder.rename(self.root / f"failed-{self.kept}")

    def close(self, interrupted: bool = False) -> None:
        """End the runs that are under way, and remove all but the folders that are kept."""
        with self._turn:
            if self._closed:
                return
            self._closed = True
        self._family.end()
        (self._disposable / _FAMILY).unlink(missing_ok=True)
        self._in_use.release()
        (self._disposable / _IN_USE).unlink(missing_ok=True)
        shutil.rmtree(self._disposable if interrupted else self.running, ignore_errors=True)
        with suppress(OSError):
            self.root.rmdir()
        self._family.dismiss()
