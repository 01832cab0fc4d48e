"""Surrogate and posterior files: named arrays and one JSON document in an `.npz`. See docs/files.md."""

import json
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from ..common import Array, UmfastError
from ..fitting.result import Fit
from ..inference.conclusion import Conclusion
from . import posterior_trees, version_1, version_2
from .archive import read_archive, write_archive
from .atomic import PathLike
from .checks import Tree

_SURROGATE, _POSTERIOR = "umfast-surrogate", "umfast-posterior"
_READERS: dict[str, dict[int, Callable[[Tree], Fit | Conclusion]]] = {
    _SURROGATE: {1: version_1.read, 2: version_2.read, 3: version_2.read},
    _POSTERIOR: {1: posterior_trees.read},
}
T = TypeVar("T")


def write(result: Fit | Conclusion, path: PathLike) -> None:
    arrays: dict[str, Array] = {}

    def by_reference(value: Any) -> Any:
        if isinstance(value, np.generic):
            return value.item()
        name = f"array{len(arrays)}"
        arrays[name] = np.asarray(value)
        return {"$array": name}

    kind, fields = (
        (_SURROGATE, version_2.tree_of(result))
        if isinstance(result, Fit)
        else (_POSTERIOR, posterior_trees.tree_of(result))
    )
    tree = {"format": kind, "format_version": max(_READERS[kind]), **fields}
    text = json.dumps(tree, default=by_reference)
    write_archive(path, {"metadata": np.frombuffer(text.encode(), np.uint8), **arrays})


def read(path: PathLike, finish: Callable[[Fit | Conclusion], T]) -> T:
    """Nothing in the file is run. What `finish` trips over counts as damage too."""
    arrays = read_archive(path)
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
