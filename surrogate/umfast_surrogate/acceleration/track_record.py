"""How an emulator's stated errors have compared with its true ones, on runs that it had not yet seen."""

from collections import deque

import numpy as np

_FEWEST, _LATEST = 8, 60  # No answer rests on fewer tests than the first, and older ones than the second are dropped.
_HELD = 0.95  # The margin would have held this share of the tests. Most answers are far inside it, so 99 % hold.
_LEAST_MARGIN = 2.5  # Even true normal errors need this many standard deviations to hold 99 %.
_EXACT = 100.0  # A stated error counts as at least the tolerance over this, so that misses by rounding do no harm.
_TELLING = 3.0  # A test says little about sure answers if its stated error was more tolerances than this.


class TrackRecord:
    """An answer is sure if its standard deviation, times the `margin`, is within the tolerance."""

    def __init__(self) -> None:
        self._ratios: deque[float] = deque(maxlen=_LATEST)
        self.margin = np.inf

    def add(self, stated: float, miss: float) -> None:
        """Record a test. Both its standard deviation and its true error are in units of the tolerance."""
        if stated < _TELLING:
            self._ratios.append(miss / max(stated, 1 / _EXACT))
            if len(self._ratios) >= _FEWEST:
                self.margin = max(_LEAST_MARGIN, float(np.quantile(self._ratios, _HELD)))

    def is_sure(self, stated: float) -> bool:
        return self.margin * max(stated, 1 / _EXACT) <= 1
