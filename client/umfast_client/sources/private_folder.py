"""A worker's own copy of the current folder, in which it can read what is there and write without meeting others."""

import os
import shutil
from collections import deque
from contextlib import suppress
from pathlib import Path

_COPIED_BYTES = 64 * 2**20  # So much is copied in a moment. What is left over is linked, and so stays shared.
_ENTRY_COST = 32 * 2**10  # Each entry of a folder counts as this many bytes, which bounds their number at 2048.


def _cost(path: Path) -> float:
    """Return what a copy takes of the allowance. Reading a journal would release our lock on it, so it gets none."""
    with suppress(OSError):
        if not (path.name.startswith(".") or path.is_symlink() or ".journal" in path.name) and os.access(path, os.R_OK):
            if path.is_dir():
                return _ENTRY_COST * len(os.listdir(path))
            if path.is_file():
                return path.stat().st_size
    return float("inf")


def mirror(source: Path, target: Path, skipped: Path) -> Path:
    """Fill the folder `target` with copies of what `source` holds, the nearest and smallest first, and return it."""
    pending, allowance = deque([(source, target)]), float(_COPIED_BYTES)
    while pending:
        here, there = pending.popleft()
        for cost, path in sorted((_cost(path), path) for path in here.iterdir() if path != skipped):
            if cost > allowance:
                (there / path.name).symlink_to(path)
                continue
            allowance -= cost
            if path.is_dir():
                (there / path.name).mkdir()
                pending.append((path, there / path.name))
            else:
                with suppress(FileNotFoundError):  # Another program may have removed it meanwhile.
                    shutil.copy2(path, there / path.name)
    return target
