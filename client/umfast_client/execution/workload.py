"""One request at some points, and how much of it the store holds. An *item* is the index of one of the points."""

from collections import Counter
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from umfast_surrogate.common import Array, UmfastError
from umfast_surrogate.protocol.calls import Batch, Request
from umfast_surrogate.runs import Outcome

from ..store.journal import StoredRun
from ..store.run_store import Missing, RunStore, jacobian_name

_FEWEST_TO_GIVE_UP = 8  # After this many failures, a job stops early if they are most of the runs tried.


class Workload:
    """`shape` is the model's (outputs, inputs)."""

    def __init__(self, store: RunStore, points: Array, request: Request, shape: tuple[int, int]) -> None:
        self.points, self.request, self._name = points, request, jacobian_name(request.sens)
        self._jacobian_shape = request.rows(shape[0]), shape[1]
        self.numbers = sum(shape) + shape[1] * request.rows(shape[0])  # These are sent and received for each point.
        self._tables = [store.values]
        if request.jacobian:
            self._tables.append(store.jacobians(self._name, shape[1] * request.rows(shape[0])))
        self._rows = [table.rows(points) for table in self._tables]

    def has_value(self, items: Array) -> Array:
        return self._tables[0].known(self._rows[0][items])

    def done(self, items: Array) -> Array:
        return self.has_value(items) & self._tables[-1].known(self._rows[-1][items])

    def missing(self) -> dict[int, Missing]:
        """Return why each item that has been given up has no result."""
        found: dict[int, Missing] = {}
        for table, rows in zip(self._tables, self._rows):
            items = np.flatnonzero(np.isin(rows, list(table.missing))).tolist()
            found |= {item: table.missing[rows[item]] for item in items}
        return found

    def open_items(self) -> Array:
        items = np.arange(len(self.points))
        return items[~self.done(items) & ~np.isin(items, list(self.missing()))]

    def needs(self, items: Array) -> list[tuple[Array, Request]]:
        """Return what to ask for these unfinished items, so that no value is computed twice."""
        valued = self.has_value(items)
        parts = [(items[~valued], self.request), (items[valued], replace(self.request, values=False))]
        return [(part, request) for part, request in parts if len(part)]

    def record(self, items: Array, batch: Batch) -> None:
        if batch.values.size:
            self._tables[0].results[self._rows[0][items]] = batch.values
        if self.request.jacobian:
            self._tables[1].results[self._rows[1][items]] = batch.jacobians.reshape(len(items), -1)

    def to_store(self, items: Array) -> list[StoredRun]:
        """Return those of the items that have a value, as the journal keeps them."""
        items = items[self.has_value(items)]
        values, nothing = self._tables[0].results[self._rows[0][items]], np.zeros(0)
        jacobians = self._tables[-1].results[self._rows[-1][items]]
        whole = self.done(items) & self.request.jacobian
        return [
            StoredRun(point, self._name, value, jacobian if known else nothing)
            for point, value, jacobian, known in zip(self.points[items], values, jacobians, whole)
        ]

    def give_up(self, item: int, why: Missing) -> None:
        """Record why an item has no result. A point that has a value is not impossible, whatever its gradient does."""
        which = -1 if self.has_value(np.array([item]))[0] else 0
        self._tables[which].missing[int(self._rows[which][item])] = (
            why._replace(outcome=Outcome.FAILED) if which else why
        )

    def outcomes(self) -> Array:
        """Return the `Outcome` of each item's value."""
        outcomes = np.where(self.has_value(np.arange(len(self.points))), Outcome.OK, Outcome.FAILED)
        outcomes[[item for item, why in self.missing().items() if why.outcome == Outcome.IMPOSSIBLE]] = (
            Outcome.IMPOSSIBLE
        )
        return outcomes

    def results(self) -> Batch:
        values, *jacobians = (table.results[rows] for table, rows in zip(self._tables, self._rows))
        values[~np.isfinite(values)] = np.nan
        flat = np.where(np.isfinite(jacobians[0]), jacobians[0], np.nan) if jacobians else np.zeros(0)
        return Batch(values, flat.reshape(len(values), *self._jacobian_shape))


def require_few_failures(
    workloads: list[Workload], unfinished: int, share: float, shown: Callable[[Array], str]
) -> None:
    """Raise once more than this share of the points has no result, or most of those that were tried."""
    failures = [(own, item, why.reason) for own in workloads for item, why in own.missing().items()]
    total = sum(len(workload.points) for workload in workloads)
    failed, tried = len(failures), total - unfinished
    without_value = sum(not own.has_value(np.array([item]))[0] for own, item, _ in failures)
    no_gradients = failed == tried >= _FEWEST_TO_GIVE_UP  # A gradient that fails only in places is a gap.
    hopeless = without_value >= _FEWEST_TO_GIVE_UP and without_value > max(0.5, 2 * share) * tried
    if not (without_value > np.ceil(share * total) or without_value == total or hopeless or no_gradients):
        return
    reason = Counter(why for _, _, why in failures).most_common(1)[0][0]
    workload, item, _ = next(failure for failure in failures if failure[2] == reason)
    fix = "Mend the model, narrow the inputs, or raise --max-failures"
    if workload.has_value(np.array([item]))[0]:
        fix = "Only the gradient failed there: mend it, or use --no-gradients"
    place = "" if (point := shown(workload.points[item])) in reason else f", as at {point}"
    raise UmfastError(
        f"Stopped: {failed} of the {tried} runs tried have failed, and at most {share:.0%} may. {fix}. "
        f"The commonest reason{place}: {reason.rstrip('.')}."
    )
