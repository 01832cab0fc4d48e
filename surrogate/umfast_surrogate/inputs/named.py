"""How names are matched; and data frames, series, mappings and structured arrays as columns with names."""

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from ..common import Array, UmfastError, listed

_UNIT = re.compile(r"(\s+\(.*\)|\s*\[[^0-9].*\]|\s+\[.*\])$")  # Neither Cd(f) nor u[0] ends in a unit.


def safe_name(name: str) -> str:
    """Return a column's name as an input's, without the characters that a SPEC uses."""
    return " ".join(name.translate({ord(character): "_" for character in "=,()"}).split())


def name_key(name: str) -> str:
    """Return what names are compared by."""
    return safe_name(name).casefold().lstrip("'")


def matches(wanted: Iterable[str], names: Sequence[str]) -> dict[str, list[int]]:
    """Return the places among `names` of each wanted name that is there. More than one place means a doubt.

    A name may differ in case, be followed by a unit in brackets, or have a comment mark. The closest form counts.
    """
    keys = [name_key(name) for name in names]
    bare = [_UNIT.sub("", name) for name in names]
    alike = _places(keys)
    found: dict[str, list[int]] = {}
    missing = list(wanted)
    for form, written in ((safe_name, names), (safe_name, bare), (_unmarked, names), (_unmarked, bare)):
        if not missing:
            break
        taken = {place for own in found.values() for place in own}
        places = _places(list(map(form, written)))
        for name in missing:
            if own := [place for place in places.get(form(name), []) if place not in taken]:
                found[name] = sorted({twin for place in own for twin in alike[keys[place]]})
        missing = [name for name in missing if name not in found]
    return found


def _unmarked(name: str) -> str:
    return name_key(name).lstrip("%# ")


def _places(names: Sequence[str]) -> dict[str, list[int]]:
    places: dict[str, list[int]] = {}
    for place, name in enumerate(names):
        if name:
            places.setdefault(name, []).append(place)
    return places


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


def keyed_by(columns: Mapping[str, Any], names: Iterable[str]) -> dict[str, Any]:
    """Return the columns that have these names, under them."""
    given = list(columns)
    found = {}
    for name, places in matches(names, given).items():
        if len(places) > 1:
            raise UmfastError(f"There is more than one column for {name}: {listed(given[k] for k in places)}.")
        found[name] = columns[given[places[0]]]
    return found


def by_name(data: Any, names: Sequence[str]) -> Any:
    """Return the named columns, in this order. Data that use none of the names are returned to be read by position."""
    columns = named_columns(data)
    if columns is None or not ((found := keyed_by(columns, names)) or isinstance(data, Mapping)):
        return data
    if absent := [name for name in names if name not in found]:
        raise UmfastError(f"There is no column for {listed(absent)}. The columns are {listed(columns)}.")
    return column_stack({name: found[name] for name in names})
