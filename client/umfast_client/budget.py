"""The one place where runs are counted against a budget. A run is a point, however often it has to be tried."""

from collections.abc import Sequence

import numpy as np

from umfast_surrogate.common import Array
from umfast_surrogate.runs.matching import find_points
from umfast_surrogate.strategies.base import Budget

from .store.run_store import RunStore

_NO_LIMIT = 2**62
_ROUNDING = 1e-6  # Costs are real numbers, and a split that spends them exactly may overshoot by this.


class Account:
    """The points that one job has asked for, in a store for each level. Points are as the model takes them."""

    def __init__(self, stores: Sequence[RunStore]) -> None:
        self._stores = stores

    def spent(self, budget: Budget, level: int) -> int:
        return int(self._stores[level].values.counted.sum()) + budget.spent_before[level]

    def left(self, budget: Budget, level: int) -> int:
        left = min(budget.runs[level] - self.spent(budget, level), _NO_LIMIT)
        if budget.costs is not None:
            cost = sum(price * self.spent(budget, own) for own, price in enumerate(budget.costs))
            left = min(left, (budget.total - cost) / budget.costs[level] + _ROUNDING)
        return max(int(left), 0)

    def count(self, level: int, points: Array) -> None:
        """Count points that have been paid for, whatever the budget."""
        table = self._stores[level].values
        rows = table.rows(points)
        table.counted[rows] = True

    def admit(self, budget: Budget, level: int, points: Array, keep_stored: bool = True) -> Array:
        """Say which of these points may be run, and count them.

        With `keep_stored`, those that an interrupted job has run come first, and are never turned away.
        """
        store = self._stores[level]
        rows = find_points(points, store.values.points)
        admitted = np.append(store.values.counted | (store.answered() & keep_stored), False)[rows]
        self.count(level, points if admitted.all() else points[admitted])
        admitted |= np.cumsum(~admitted) <= self.left(budget, level)
        self.count(level, points if admitted.all() else points[admitted])
        return admitted
