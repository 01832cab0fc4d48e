"""Which of two runs is the better one to search on from."""

import numpy as np

from ..common import Array

_PRECISION = 1e-5  # A gain under this share of the objective is not worth a run.
_ANY_EXCESS = 3e-6  # Breaking a limit by rounding alone costs this much, which is more than staying just inside it.


class Ranking:
    """A merit is the objective plus `penalty` times the limits' excesses. Each is in units of its `spreads`."""

    def __init__(self, responses: Array) -> None:
        deviations = abs(responses - np.median(responses, axis=0))
        sizes = np.array([np.median(deviations, axis=0), deviations.max(axis=0), abs(responses).max(axis=0)])
        self.spreads = np.array([next(filter(None, column), 1.0) for column in sizes.T])
        self.penalty = 2.0

    def excess(self, responses: Array) -> Array:
        return np.maximum(responses[..., 1:] / self.spreads[1:], 0).sum(axis=-1)

    def merits(self, responses: Array) -> Array:
        """Return them. That of a failed run is infinite."""
        excess = self.excess(responses)
        merits = responses[..., 0] / self.spreads[0] + self.penalty * excess + _ANY_EXCESS * (excess > 0)
        return np.nan_to_num(merits, nan=np.inf, posinf=np.inf)

    def tolerance(self, responses: Array) -> float:
        return _PRECISION * float(np.clip(abs(responses[0]) / self.spreads[0], 1e-3, 1.0))

    def make_feasibility_pay(self, current: Array, predicted: Array) -> None:
        """Raise the penalty until a step that gives up some of the objective for less excess is a gain."""
        relief = self.excess(current) - self.excess(predicted)
        if relief > max(0.1 * self.excess(current), _PRECISION):
            self.penalty = min(max(self.penalty, 2 * (predicted[0] - current[0]) / self.spreads[0] / relief), 1e8)

    def best(self, responses: Array) -> int:
        """Return the best feasible run or, if there is none, the nearest."""
        excess = np.nan_to_num(self.excess(responses) + 0 * responses[:, 0], nan=np.inf)
        return int(np.lexsort((responses[:, 0], excess))[0])
