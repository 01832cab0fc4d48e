"""Which sure queries go to the model all the same, and what their results say."""

import threading

import numpy as np
from scipy.special import bdtrc

_GAP = 4.0  # After n answers, about this multiple of √n lie between two audits. So 10,000 answers take 50 audits.
_FIRST, _AFTER_A_MISS = 2, 8  # So many audits in a row must hold before the first answer, and after one that did not.
_PROMISED_MISSES, _CHANCE = 0.01, 0.05  # It is a cause for alarm if this share of misses would seldom give so many.
_GROSS = 3.0  # So is one miss by this many tolerances.


class Audits:
    """While it is on `probation`, every sure query is an audit, and so gets the model's own answer."""

    def __init__(self) -> None:
        self.made = self.missed = self._answers = 0
        self.worst, self.probation = 0.0, _FIRST
        self._until_next, self._chosen = _GAP, b""
        self._luck, self._lock = np.random.default_rng(0), threading.Lock()

    def wants(self, key: bytes) -> bool:
        """Say whether the sure query with this key is an audit. The gaps vary, so as to miss no client's rhythm."""
        with self._lock:
            if self.probation or key == self._chosen:
                return True
            self._answers, self._until_next = self._answers + 1, self._until_next - 1
            if self._until_next <= 0:
                self._until_next, self._chosen = _GAP * self._answers**0.5 * self._luck.uniform(0.5, 1.5), key
            return key == self._chosen

    def add(self, miss: float) -> bool:
        """Record an audit's error, in tolerances. Say whether the user should be told of it."""
        with self._lock:
            self.made, self.worst = self.made + 1, max(self.worst, miss)
            if miss <= 1:
                self.probation = max(self.probation - 1, 0)
                return False
            self.missed, self.probation = self.missed + 1, _AFTER_A_MISS
            if is_alarming := miss > _GROSS or bdtrc(self.missed - 1, self.made, _PROMISED_MISSES) < _CHANCE:
                self._answers //= 4  # That doubles the rate of audits.
                self._until_next = min(self._until_next, _GAP * self._answers**0.5)
            return bool(is_alarming)
