"""The course of a stand-in's work, for its plot, in memory that does not grow."""

import time
from collections import deque

_MOMENTS, _AUDITS = 200, 500  # A plot has no room for more points on a line, nor for more than these latest audits.


class History:
    """`moments` has [seconds, queries, runs], ever more thinly, and `audits` has [seconds, error in tolerances]."""

    def __init__(self) -> None:
        self._started, self._gap = time.monotonic(), 0.01
        self.moments: list[list[float]] = [[0.0, 0, 0]]
        self.audits: deque[list[float]] = deque(maxlen=_AUDITS)

    @property
    def seconds(self) -> float:
        return round(time.monotonic() - self._started, 3)

    def add(self, queries: int, runs: int) -> None:
        if (seconds := self.seconds) >= self.moments[-1][0] + self._gap:
            self.moments.append([seconds, queries, runs])
            if len(self.moments) > _MOMENTS:
                self.moments, self._gap = self.moments[::2], 2 * self._gap
