"""Workers' own copies of the current folder, in which each reads what is there and writes without meeting others."""

import json
import os
import shutil
import tempfile
import time
from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

_COPIED_BYTES = 256 * 2**20  # So much is copied in a moment. What is left over is linked.
_ENTRY_BYTES = 32 * 2**10  # Each entry of a folder counts as this many bytes, which bounds their number at 8192.
_KEPT_PREFIX = "umfast-workers-"
_CACHES = "__pycache__"

Stamp = tuple[int, int]


def stamp(path: Path) -> Stamp | None:
    """Return what changes when a file is written, or None if there is no such file."""
    with suppress(OSError):
        status = path.stat()
        return status.st_size, status.st_mtime_ns
    return None


def is_journal(path: Path) -> bool:
    """Say whether a file is a journal or belongs to one. Reading it would release our lock on it."""
    return path.suffix in (".journal", ".journal-wal", ".stopped")


def is_tooling(folder: Path) -> bool:
    """Say whether a folder belongs to a tool, such as Git or a Python environment, and not to a model."""
    if folder.name in (".git", _CACHES) or folder.name.startswith(_KEPT_PREFIX):
        return True
    return any(os.path.exists(folder / sign) for sign in ("pyvenv.cfg", "conda-meta"))


def _cost(path: Path) -> float:
    """Return what a copy of a file, or a folder's first level, takes of the allowance."""
    with suppress(OSError):
        if path.is_file() and os.access(path, os.R_OK):
            return path.stat().st_size
        if path.is_dir() and not path.is_symlink() and not is_tooling(path):
            return _ENTRY_BYTES * len(os.listdir(path))
    return float("inf")


def _link(source: Path, target: Path) -> bool:
    """Say whether a link could be made, which on Windows takes a privilege."""
    try:
        target.symlink_to(source, source.is_dir())
    except OSError:
        return False
    return True


def _prune(area: Path) -> None:
    """Remove from a worker's area the links, the caches, the unchanged copies, and the folders that are then empty."""
    record = area.with_suffix(".json")
    try:
        copies = {Path(path): tuple(first or ()) for path, first in json.loads(record.read_text()).items()}
    except (OSError, ValueError):  # The folder was never finished, so no model has worked in it.
        shutil.rmtree(area, ignore_errors=True)
        return
    finally:
        record.unlink(missing_ok=True)
    for place, folders, files in os.walk(area, topdown=False):
        for path in (Path(place, name) for name in [*folders, *files]):
            if path.is_symlink() or path.parent.name == _CACHES or copies.get(path, ()) == stamp(path):
                with suppress(OSError):
                    path.unlink()
        with suppress(OSError):
            os.rmdir(place)


class PrivateFolders:
    """The folders of one pool's workers. They lie in the system's temporary folder while they are in use.

    A file that is too large to copy is linked, until some run writes to it. From then on each worker has a copy.
    """

    def __init__(self) -> None:
        self._home = Path.cwd()
        self._root = Path(tempfile.mkdtemp(prefix=_KEPT_PREFIX))
        self._count = 0
        self._linked: dict[Path, Stamp | None] = {}  # It has the linked files' relative paths and first stamps.

    def new(self) -> Path:
        """Make a worker's folder. Links beside it lead to the current folder's neighbours, so `../data` is found."""
        self._count += 1
        area = self._root / str(self._count)
        folder = area / (self._home.name or "root")
        folder.mkdir(parents=True)
        copies = {str(path): stamp(path) for path in self._fill(folder)}
        with suppress(OSError):
            for neighbour in self._home.parent.iterdir():
                _link(neighbour, area / neighbour.name)
        area.with_suffix(".json").write_text(json.dumps(copies))  # It is a file, so that the watchdog can read it too.
        return folder

    def _fill(self, folder: Path) -> Iterator[Path]:
        """Copy what the current folder holds, the nearest and smallest first. Yield each file's copy."""
        pending = deque([self._home])
        allowance = float(_COPIED_BYTES)
        while pending:
            entries = [path for path in pending.popleft().iterdir() if path != self._root and not is_journal(path)]
            for cost, source in sorted((_cost(path), path) for path in entries):
                relative = source.relative_to(self._home)
                if cost > allowance and _link(source, folder / relative):
                    if source.is_file():
                        self._linked.setdefault(relative, stamp(source))
                elif cost < float("inf"):
                    allowance -= cost
                    if source.is_dir():
                        (folder / relative).mkdir()
                        pending.append(source)
                    else:
                        with suppress(FileNotFoundError):  # Another program may have removed it meanwhile.
                            yield Path(shutil.copy2(source, folder / relative))

    def unshare_written(self, folder: Path) -> bool:
        """Replace a worker's links to files that have been written by copies. Say whether there were any."""
        changed = [path for path, first in self._linked.copy().items() if stamp(self._home / path) != first]
        shared = [path for path in changed if (folder / path).is_symlink()]
        for path in shared:
            (folder / path).unlink()
            with suppress(FileNotFoundError):
                shutil.copy2(self._home / path, folder / path)
        return bool(shared)

    def keep_written(self) -> Path | None:
        """Remove the copies, and move what the model has written into the current folder. Return where it is."""
        if not self._root.is_dir():
            return None
        for area in [path for path in self._root.iterdir() if path.is_dir()]:
            _prune(area)
        if not any(self._root.iterdir()):
            self._root.rmdir()
            return None
        name = time.strftime("%Y%m%d-%H%M%S-") + self._root.name.removeprefix(_KEPT_PREFIX)
        try:
            return Path(shutil.move(self._root, self._home / f"{_KEPT_PREFIX}{name}"))
        except OSError:  # The current folder cannot be written, or its disk is full.
            return self._root
