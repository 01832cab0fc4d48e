"""The folders and the processes of a program's runs."""

import itertools
import shutil
import subprocess
import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

from umfast_surrogate.protocol.processes import Family, end_group, end_marked

from .outputs import STANDARD_ERROR, STANDARD_OUTPUT

_IN_USE = "in-use"  # The owner of a folder holds a lock on this file in it, which names the owner's family.


class Closed(Exception):
    """The job has stopped, and has ended this run."""


def _lock(stream: IO[str]) -> bool:
    """Try to lock a file until it is closed. The system lets go of it when the process dies."""
    with suppress(ImportError, OSError):
        import fcntl

        fcntl.flock(stream, fcntl.LOCK_EX | fcntl.LOCK_NB)
        return True
    return False


def _clear_abandoned(prefix: str) -> None:
    """Clear up after a job that was killed together with its watchdog."""
    roots = (root for root in Path(tempfile.gettempdir()).glob("umfast-*") if root.name.startswith(prefix))
    for folder in (folder for root in roots for folder in (root, root / "running")):
        with suppress(OSError), (folder / _IN_USE).open() as marker:
            if (variable := marker.read()).startswith(Family.PREFIX) and _lock(marker):
                end_marked(variable)
                shutil.rmtree(folder, ignore_errors=True)


class Workspace:
    """A temporary folder, `root`, that has a fresh folder for each run and keeps those of up to `keep` failed ones.

    A job tells of failures only at its end. So its workspace is `provisional`, and goes whole if the job does not end.
    """

    def __init__(self, name: str, keep: int, provisional: bool) -> None:
        _clear_abandoned(prefix := f"umfast-{''.join(filter(str.isalnum, name))}-")
        self.root, self._keep, self.kept = Path(tempfile.mkdtemp(prefix=prefix)), keep, 0
        self._running = self.root / "running"
        self._running.mkdir()
        self._disposable = self.root if provisional else self._running
        self._family, self._marker = Family(self._disposable), (self._disposable / _IN_USE).open("w")
        if _lock(self._marker):
            self._marker.write(self._family.variable)
            self._marker.flush()
        self._numbers, self._turn, self._closed = itertools.count(1), threading.Lock(), False

    @contextmanager
    def _while_open(self) -> Iterator[None]:
        with self._turn:
            if self._closed:
                raise Closed
            yield

    @contextmanager
    def folder(self) -> Iterator[Path]:
        with self._while_open():
            (folder := self._running / str(next(self._numbers))).mkdir()
        try:
            yield folder
        finally:
            shutil.rmtree(folder, ignore_errors=True)

    def run(self, command: list[str], folder: Path, timeout: float | None) -> int | None:
        """Return the command's exit code, or None if its time ran out. Nothing that it has started outlives it."""
        environment = self._family.environment(folder.name) | {"PWD": str(folder)}
        out, error = folder / STANDARD_OUTPUT, folder / STANDARD_ERROR
        with self._while_open(), out.open("wb") as stdout, error.open("wb") as stderr:
            streams: dict[str, Any] = {"stdin": subprocess.DEVNULL, "stdout": stdout, "stderr": stderr}
            process = subprocess.Popen(command, cwd=folder, env=environment, start_new_session=True, **streams)
        try:
            with self._family.time_limit(folder.name, process.pid, timeout) as expired:
                process.wait()
        finally:
            if process.returncode != 0:
                self._family.end(folder.name)
            end_group(process.pid)
            process.wait()
        return None if expired.is_set() else process.returncode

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
        with self._marker:
            (self._disposable / _IN_USE).unlink(missing_ok=True)
        shutil.rmtree(self._disposable if interrupted else self._running, ignore_errors=True)
        with suppress(OSError):
            self.root.rmdir()
        self._family.dismiss()
