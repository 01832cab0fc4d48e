"""Checked entries of a program's description. Every complaint says where the entry stands."""

import difflib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from os import PathLike, fspath
from pathlib import PurePath
from typing import Any

from umfast_surrogate.common import UmfastError


@dataclass(frozen=True)
class Entries:
    """One table of the description, at the dotted `path` within the file or call that `source` names."""

    table: Mapping[str, Any]
    source: str
    path: tuple[str, ...] = ()

    def place(self, key: str = "") -> str:
        keys = ".".join(filter(None, (*self.path, key)))
        return f"{self.source}, '{keys}'" if keys else self.source

    def mistake(self, key: str, text: str) -> UmfastError:
        return UmfastError(f"{self.place(key)}: {text}")

    def require_only(self, keys: Sequence[str]) -> None:
        for key in (key for key in self.table if key not in keys):
            close = difflib.get_close_matches(str(key), keys, 1)
            fix = f"Did you mean '{close[0]}'?" if close else f"The keys here are {', '.join(keys)}."
            raise self.mistake(str(key), f"there is no such key. {fix}")

    def get(self, key: str, kinds: Any, wanted: str, required: bool = False) -> Any:
        """Return the entry, or None. It must be of these `kinds`, which `wanted` puts in words."""
        value = self.table.get(key)
        if value is None and required:
            raise self.mistake(key, f"this entry is missing. It must be {wanted}.")
        if value is not None and (not isinstance(value, kinds) or isinstance(value, bool) != (kinds is bool)):
            raise self.mistake(key, f"it must be {wanted}, not {value!r:.60}.")
        return value

    def within(self, key: str, wanted: str) -> "Entries":
        return Entries(self.get(key, Mapping, wanted) or {}, self.source, (*self.path, key))

    def paths(self, key: str) -> list[str]:
        """Return one path or a list of them, as a list."""
        given = self.get(key, str | PathLike | list | tuple, 'a list of paths, like ["deck.inp"]') or []
        paths = given if isinstance(given, list | tuple) else [given]
        if not all(isinstance(path, str | PathLike) and fspath(path) for path in paths):
            raise self.mistake(key, f"each entry must be a path, but it is {given!r:.60}.")
        return [fspath(path) for path in paths]


def lies_within(path: str) -> bool:
    """Say whether a path stays inside the folder that it is relative to."""
    return not PurePath(path).is_absolute() and ".." not in PurePath(path).parts
