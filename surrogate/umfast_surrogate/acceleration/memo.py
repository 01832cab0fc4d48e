"""The latest answers by their points, in memory that does not grow, so that a point keeps its answer."""

import threading

import numpy as np

from ..common import Array

_MOST_ANSWERS, _MOST_NUMBERS = 2**17, 2**20  # At least so many answers are kept, unless they hold more numbers.


class _Table:
    """A hash table with linear probing, far smaller than a dictionary. Half of its slots always stay empty."""

    def __init__(self, room: int, shape: tuple[int, ...]) -> None:
        self.keys, self.answers, self.room = np.zeros(2 * room, np.int64), np.empty((2 * room, *shape)), room

    def slot(self, key: int) -> int:
        slot = key % len(self.keys)
        while self.keys[slot] not in (0, key):
            slot = (slot + 1) % len(self.keys)
        return slot


class Memo:
    """A point is known by a hash of 64 bits. When the newer of two tables is full, the older one is dropped."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self._room, self._shape = min(_MOST_ANSWERS, _MOST_NUMBERS // int(np.prod(shape)) + 1), shape
        self._tables, self._lock = [_Table(self._room, shape)], threading.Lock()

    def get(self, point: Array) -> Array | None:
        key = hash(point.tobytes()) or 1
        with self._lock:
            found = [table.answers[slot] for table in self._tables if table.keys[slot := table.slot(key)]]
            return found[0].copy() if found else None

    def keep(self, point: Array, answer: Array) -> Array:
        """Keep an answer, unless another thread has just kept one for the point. Return the one that stands."""
        key = hash(point.tobytes()) or 1
        with self._lock:
            if not self._tables[0].room:
                self._tables = [_Table(self._room, self._shape), self._tables[0]]
            table = self._tables[0]
            if not table.keys[slot := table.slot(key)]:
                table.keys[slot], table.answers[slot], table.room = key, answer, table.room - 1
            return table.answers[slot].copy()
