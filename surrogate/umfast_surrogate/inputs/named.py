"""Data frames, series, mappings and structured arrays as columns with names."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..common import Array, UmfastError, listed


def safe_name(name: str) -> str:
    """Return a column's name as an input's, without the characters that a SPEC uses."""
    return " ".join(name.translate({ord(character): "_" for character in "=,()"}).split())


def name_key(name: str) -> str:
    """Return what names are compared by."""
    return safe_name(name).casefold().lstrip("'")


def named_columns(data: Any) -> dict[str, Any] | None:
    """None for anything whose columns have no names."""
    if isinstance(data, np.ndarray):
        keys = data.dtype.names
    elif hasattr(data, "columns"):
        keys = data.columns
    else:
        keys = data.keys() if isinstance(data, Mapping) or hasattr(data, "iloc") else None
    if keys is None or not all(isinstance(key, str) for key in keys):
        return None
    names = list(keys)
    if len({name.casefold() for name in names}) < len(names):
        raise UmfastError(f"A name is used twice among the columns {listed(names)}.")
    return {name: data[name] for name in names}


def column_stack(columns: Mapping[str, Any]) -> Array:
    """A single number stands for a whole column."""
    arrays = []
    for name, column in columns.items():
        try:
            arrays.append(np.atleast_1d(np.asarray(column, dtype=float)))
        except (TypeError, ValueError) as error:
            raise UmfastError(f"Column '{name}' must hold numbers: {error}") from None
    if not arrays or any(array.ndim > 1 for array in arrays) or len({len(array) for array in arrays} - {1}) > 1:
        raise UmfastError(f"The columns {listed(columns)} must be lists of one length.")
    return np.column_stack(np.broadcast_arrays(*arrays))


def by_name(data: Any, names: Sequence[str], optional: Mapping[str, float] | None = None) -> Any:
    """The named columns, in this order. Data that use none of the names are returned to be read by position."""
    columns = named_columns(data)
    folded = {name_key(name): column for name, column in (columns or {}).items()}
    if columns is None or not (isinstance(data, Mapping) or any(name_key(name) in folded for name in names)):
        return data
    folded = {name_key(name): value for name, value in (optional or {}).items()} | folded
    if absent := [name for name in names if name_key(name) not in folded]:
        raise UmfastError(f"There is no column for {listed(absent)}. The columns are {listed(columns)}.")
    return column_stack({name: folded[name_key(name)] for name in names})
