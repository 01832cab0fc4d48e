"""Surrogate and posterior files: named arrays and one JSON document in an `.npz`. See docs/files.md."""

import io
import json
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from ..common import Array, UmfastError
from ..fitting.result import Fit
from ..inference.conclusion import Conclusion
from ..stored import Tree
from . import posterior_trees, surrogate_trees, version_1
from .archive import read_archive, read_archive_file, write_archive, write_archive_file
from .atomic import PathLike

_SURROGATE, _POSTERIOR = "umfast-surrogate", "umfast-posterior"
_READERS: dict[str, dict[int, Callable[[Tree], Fit | Conclusion]]] = {
    _SURROGATE: {1: version_1.read, **dict.fromkeys((2, 3, 4, 5), surrogate_trees.read)},
    _POSTERIOR: {1: posterior_trees.read_version_1, **dict.fromkeys((2, 3), posterior_trees.read)},
}
T = TypeVar("T")


def _as_arrays(result: Fit | Conclusion) -> dict[str, Array]:
    arrays: dict[str, Array] = {}

    def by_reference(value: Any) -> Any:
        if isinstance(value, np.generic):
            return value.item()
        name = f"array{len(arrays)}"
        arrays[name] = np.asarray(value)
        return {"$array": name}

    kind, fields = (
        (_SURROGATE, surrogate_trees.tree_of(result))
        if isinstance(result, Fit)
        else (_POSTERIOR, posterior_trees.tree_of(result))
    )
    tree = {"format": kind, "format_version": max(_READERS[kind]), **fields}
    text = json.dumps(tree, default=by_reference)
    return {"metadata": np.frombuffer(text.encode(), np.uint8), **arrays}


def write(result: Fit | Conclusion, path: PathLike) -> None:
    write_archive_file(path, _as_arrays(result))


def to_bytes(result: Fit | Conclusion) -> bytes:
    """Return the content of the result's file. A pickle holds that, so later releases read it as they do files."""
    write_archive(stream := io.BytesIO(), _as_arrays(result))
    return stream.getvalue()


def from_bytes(content: bytes) -> Fit | Conclusion:
    return _from_arrays(read_archive(io.BytesIO(content)), "The pickle", lambda result: result)


def read(path: PathLike, finish: Callable[[Fit | Conclusion], T]) -> T:
    """Nothing in the file is run. What `finish` trips over counts as damage too."""
    return _from_arrays(read_archive_file(path), path, finish)


def _from_arrays(arrays: dict[str, Array], path: PathLike, finish: Callable[[Fit | Conclusion], T]) -> T:
    try:
        text = arrays["metadata"].tobytes()
        header = json.loads(text)
        readers, version = _READERS[header["format"]], header["format_version"]
    except (KeyError, TypeError, ValueError, RecursionError):
        version = None
    if not isinstance(version, int):
        raise UmfastError(f"{path} is an archive of arrays, but not a umfast surrogate file.")
    if version > max(readers):
        raise UmfastError(
            f"{path} has format version {version}, from a newer umfast; this one reads up to {max(readers)}. "
            "Upgrade umfast."
        )
    try:
        tree = json.loads(text, object_hook=lambda part: arrays.pop(part["$array"]) if "$array" in part else part)
        with np.errstate(all="ignore"):
            return finish(readers[version](tree))
    except (ArithmeticError, AssertionError, AttributeError, LookupError, RuntimeError, TypeError, ValueError) as error:
        raise UmfastError(f"{path} is damaged: {error}.") from None
