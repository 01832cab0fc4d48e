"""Arrays that are computed once and kept in the user's cache folder."""

import os
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import numpy as np

from umfast_surrogate.common import Array, UmfastError
from umfast_surrogate.files.archive import read_archive_file, write_archive_file


def cached(name: str, shape: tuple[int, ...], compute: Callable[[], Array]) -> Array:
    """A damaged entry is computed again, and a cache that cannot be written is done without."""
    path = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")) / "umfast" / f"{name}.npz"
    with suppress(UmfastError, KeyError):
        array = read_archive_file(path)["array"]
        if array.shape == shape and array.dtype == np.float64:
            return array
    array = compute()
    with suppress(UmfastError, OSError):
        path.parent.mkdir(parents=True, exist_ok=True)
        write_archive_file(path, {"array": array})
    return array
