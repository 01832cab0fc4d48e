"""Writing a file so that it is either whole or untouched."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from ..common import UmfastError

PathLike = str | os.PathLike[str]


@contextmanager
def _scratch_beside(path: Path) -> Iterator[Path]:
    scratch = path.parent / f".{secrets.token_hex(6)}.part"
    try:
        if path.is_dir():
            raise IsADirectoryError(0, "it is a folder")
        try:
            yield scratch
        finally:
            if scratch.exists():
                scratch.unlink()
    except OSError as error:
        reason = "its folder does not exist" if isinstance(error, FileNotFoundError) else error.strerror
        raise UmfastError(f"Cannot write {path}: {reason}.") from None


@contextmanager
def atomic_write(path: PathLike) -> Iterator[BinaryIO]:
    with _scratch_beside(Path(path)) as scratch:
        with scratch.open("xb") as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        scratch.replace(path)


def require_writable(path: PathLike) -> None:
    """Fail now rather than after the work."""
    with _scratch_beside(Path(path)) as scratch:
        scratch.write_bytes(b"0")
