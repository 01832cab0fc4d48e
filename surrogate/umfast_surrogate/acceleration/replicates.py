"""Whether a model gives the same result each time that it is run at a point."""

import numpy as np

from ..common import Array

_NOTICEABLE = 1e-3  # A difference under this share of the tolerance is taken for rounding.
_WHOLE_REPEATS = 12  # Counts and flags often repeat by chance, so it takes this many repeats of them to be sure.


class Replicates:
    """Until a model is known to be deterministic, a query at a point that has been run is run again."""

    def __init__(self, is_deterministic: bool) -> None:
        self.is_deterministic = is_deterministic
        self.is_stochastic = False
        self._whole_repeats = 0

    def differ(self, first: Array, second: Array, allowed: Array) -> bool:
        return bool((abs(first - second) > _NOTICEABLE * allowed).any())

    def add_agreement(self, value: Array) -> None:
        """Record that a second run gave this value again."""
        self._whole_repeats += 1
        is_telling = bool((np.nan_to_num(value) % 1).any()) or self._whole_repeats >= _WHOLE_REPEATS
        self.is_deterministic |= is_telling and not self.is_stochastic
