"""Telling what a file holds, so that a result never replaces a file of another kind."""

import json
import os
import zipfile
from collections.abc import Iterable
from contextlib import suppress
from enum import StrEnum
from pathlib import Path
from typing import Any

from numpy.lib import format as npy

from ..common import UmfastError
from .atomic import PathLike, require_writable

_PNG = b"\x89PNG"
_LARGEST_JSON = 2**26  # No calibration file comes near this many bytes, so a larger file is not read.


class Kind(StrEnum):
    """Each value but the last two is the word after "umfast-" in a file's own record of its format."""

    SURROGATE = "surrogate"
    POSTERIOR = "posterior"
    CALIBRATION = "calibration"
    PICTURE = "picture"
    TABLE = "table"  # A table cannot be told by its format, so whoever writes one checks its content.


def kind_of(path: Path) -> Kind | None:
    """Return the kind of a file that umfast may have written, and None for a table or any other."""
    with suppress(OSError, LookupError, RecursionError, TypeError, ValueError, AttributeError, zipfile.BadZipFile):
        with path.open("rb") as stream:
            start = stream.read(len(_PNG))
        if start == _PNG:
            return Kind.PICTURE
        if zipfile.is_zipfile(path):
            with zipfile.ZipFile(path) as archive, archive.open("metadata.npy") as member:
                text = npy.read_array(member, allow_pickle=False).tobytes()
        else:
            text = path.read_bytes() if start.startswith(b"{") and path.stat().st_size < _LARGEST_JSON else b""
        return Kind(json.loads(text)["format"].removeprefix("umfast-"))
    return None


def holds_a_result(path: Path) -> bool:
    return path.suffix == ".npz" and kind_of(path) in (Kind.SURROGATE, Kind.POSTERIOR)


def _files_among(things: Iterable[Any]) -> Iterable[PathLike]:
    for thing in things:
        if isinstance(thing, list | tuple):
            yield from _files_among(thing)
        elif isinstance(thing, str | os.PathLike) and os.path.isfile(thing):
            yield thing


def require_replaceable(path: PathLike, kind: Kind, read: Iterable[Any] = ()) -> None:
    """Raise unless a result of this kind can be written there, and nothing is lost by that.

    `read` has the command's arguments, some of which may name files.
    """
    require_writable(path)
    if not os.path.exists(path) or not os.path.getsize(path):
        return
    if any(os.path.samefile(file, path) for file in _files_among(read)):
        raise UmfastError(f"{path} is read by this command, and would be lost. Choose another name for the {kind}.")
    found = kind_of(Path(path))
    if found != (None if kind is Kind.TABLE else kind):
        holds = f"holds a {found}" if found else f"exists and is no {kind}"
        raise UmfastError(
            f"{path} {holds}, and would be lost. Choose another name for the {kind}, or remove that file."
        )
