"""Inputs that were under way when a server or worker died."""

import numpy as np

from umfast_surrogate.common import Array

from .journal import Journal

CONVICTED = 2  # strikes: one in company, and one alone


class Suspects:
    """With a journal, they are remembered from one job to the next."""

    def __init__(self, journal: Journal | None = None) -> None:
        self._journal = journal
        self._strikes: dict[bytes, int] = journal.strikes() if journal else {}

    def among(self, points: Array) -> dict[int, int]:
        """The strikes against those of these points that have any, by row."""
        keys = (_key(point) for point in points) if self._strikes else ()
        return {row: self._strikes[key] for row, key in enumerate(keys) if key in self._strikes}

    def against(self, point: Array) -> int:
        return self._strikes.get(_key(point), 0)

    def set(self, point: Array, strikes: int) -> None:
        key = _key(point)
        if self._strikes.get(key, 0) == strikes:
            return
        if strikes:
            self._strikes[key] = strikes
        else:
            del self._strikes[key]
        if self._journal is not None:
            self._journal.set_strikes(key, strikes)


def _key(point: Array) -> bytes:
    return np.asarray(point, "<f8").tobytes()
