"""Inputs that were under way when a server, a worker or this process died. Each such death is a strike."""

from collections.abc import Iterator
from contextlib import contextmanager
from threading import Lock

import numpy as np

from umfast_surrogate.common import Array

from .journal import Journal

BANNED = 2  # An input is not run again after this many strikes: one among other runs, and one alone.
_UNDER_WAY = b"!"  # This follows the key of a point that is being run in this process.


def _key(point: Array) -> bytes:
    return np.asarray(point, "<f8").tobytes()


class CrashRecord:
    """With a journal, strikes are remembered from one job to the next.

    The runs that were under way when the last job died each get one, unless it was `stopped_from_outside`.
    """

    def __init__(self, journal: Journal | None, stopped_from_outside: bool) -> None:
        self._journal = journal
        self._strikes: dict[bytes, int] = journal.strikes() if journal else {}
        for marked in [key for key in self._strikes if len(key) % 8]:
            self._set(marked, 0)
            if not stopped_from_outside:
                key = marked.removesuffix(_UNDER_WAY)
                self._set(key, self._strikes.get(key, 0) + 1)

    def _set(self, key: bytes, strikes: int) -> None:
        if self._strikes.get(key, 0) == strikes:
            return
        if strikes:
            self._strikes[key] = strikes
        else:
            del self._strikes[key]
        if self._journal is not None:
            self._journal.set_strikes(key, strikes)

    def set_strikes(self, point: Array, strikes: int) -> None:
        self._set(_key(point), strikes)

    def strikes_among(self, points: Array) -> dict[int, int]:
        """Return the strikes against those of these points that have any, by row."""
        keys = (_key(point) for point in points) if self._strikes else ()
        return {row: self._strikes[key] for row, key in enumerate(keys) if key in self._strikes}

    @contextmanager
    def under_way(self, point: Array, lock: Lock) -> Iterator[None]:
        """Mark a point while it is run in this process, so that the next job knows of it if this one dies."""
        with lock:
            self._set(_key(point) + _UNDER_WAY, 1)
        try:
            yield
        finally:
            with lock:
                self._set(_key(point) + _UNDER_WAY, 0)
