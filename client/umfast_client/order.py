"""One request at some points, and how much of it the ledger holds. Items are indices of the points."""

from collections import Counter
from dataclasses import replace

import numpy as np

from umfast_surrogate.common import Array, UmfastError
from umfast_surrogate.protocol.calls import Batch, Request
from umfast_surrogate.runs import Runs, first_orders

from .ledger import Entry, Ledger, jacobian_name


class Order:
    def __init__(self, ledger: Ledger, points: Array, request: Request, shape: tuple[int, int]) -> None:
        self.points, self.request, self._name = points, request, jacobian_name(request.sens)
        self._jacobian_shape = request.rows(shape[0]), shape[1]
        self.numbers = sum(shape) + shape[1] * request.rows(shape[0])  # sent and received for each point
        self._pages = [ledger.values]
        if request.jacobian:
            self._pages.append(ledger.jacobians(self._name, shape[1] * request.rows(shape[0])))
        self._rows = [page.rows(points) for page in self._pages]
        ledger.values.asked[self._rows[0]] = True

    def has_value(self, items: Array) -> Array:
        return self._pages[0].known(self._rows[0][items])

    def done(self, items: Array) -> Array:
        return self.has_value(items) & self._pages[-1].known(self._rows[-1][items])

    def failures(self) -> dict[int, str]:
        """The reason for each item that has failed for good."""
        found: dict[int, str] = {}
        for page, rows in zip(self._pages, self._rows):
            found |= {
                item: page.failures[rows[item]] for item in np.flatnonzero(np.isin(rows, list(page.failures))).tolist()
            }
        return found

    def open_items(self) -> Array:
        items = np.arange(len(self.points))
        return items[~self.done(items) & ~np.isin(items, list(self.failures()))]

    def needs(self, items: Array) -> list[tuple[Array, Request]]:
        """What to ask for these unfinished items, so that no value is computed twice."""
        valued = self.has_value(items)
        parts = [(items[~valued], self.request), (items[valued], replace(self.request, values=False))]
        return [(part, request) for part, request in parts if len(part)]

    def record(self, items: Array, batch: Batch) -> None:
        if batch.values.size:
            self._pages[0].results[self._rows[0][items]] = batch.values
        if self.request.jacobian:
            self._pages[1].results[self._rows[1][items]] = batch.jacobians.reshape(len(items), -1)

    def entries(self, items: Array) -> list[Entry]:
        """Of those items that are worth storing."""
        items = items[self.has_value(items)]
        values, nothing = self._pages[0].results[self._rows[0][items]], np.zeros(0)
        jacobians = self._pages[-1].results[self._rows[-1][items]]
        whole = self.done(items) & self.request.jacobian
        return [
            Entry(point, self._name, value, jacobian if known else nothing)
            for point, value, jacobian, known in zip(self.points[items], values, jacobians, whole)
        ]

    def fail(self, item: int, reason: str) -> None:
        which = -1 if self.has_value(np.array([item]))[0] else 0
        self._pages[which].failures[int(self._rows[which][item])] = reason

    def results(self) -> Batch:
        values, *jacobians = (page.results[rows] for page, rows in zip(self._pages, self._rows))
        values[~np.isfinite(values)] = np.nan
        flat = np.where(np.isfinite(jacobians[0]), jacobians[0], np.nan) if jacobians else np.zeros(0)
        return Batch(values, flat.reshape(len(values), *self._jacobian_shape))


def as_runs(points: Array, batch: Batch) -> Runs:
    """With gradients if the batch has Jacobians."""
    data, gradients = batch.values[:, None], batch.jacobians.shape[1] > 0
    if gradients:
        data = np.concatenate([data, batch.jacobians.transpose(0, 2, 1)], axis=1)
    return Runs(points, data, first_orders(points.shape[1], gradients))


def shown(point: Array) -> str:
    return np.array2string(point, separator=", ", threshold=12, max_line_width=500)


def require_few_failures(orders: list[Order], unfinished: int, share: float) -> None:
    """Stop once more than this share of the points has failed, or most of those tried."""
    failures = [(order, item, why) for order in orders for item, why in order.failures().items()]
    total = sum(len(order.points) for order in orders)
    failed, tried = len(failures), total - unfinished
    hopeless = failed >= 8 and failed > max(0.5, 2 * share) * tried
    if not (failed > np.ceil(share * total) or failed == total or hopeless):
        return
    reason = Counter(why for _, _, why in failures).most_common(1)[0][0]
    order, item, _ = next(failure for failure in failures if failure[2] == reason)
    point = shown(order.points[item])
    fix = "Mend the model, narrow the inputs, or raise --max-failures"
    if order.has_value(np.array([item]))[0]:
        fix = "Only the gradient failed there: mend it, or use --no-gradients"
    raise UmfastError(
        f"Stopped: {failed} of the {tried} runs tried have failed, and at most {share:.0%} may. "
        f"The commonest reason, as at {point}: {reason.rstrip('.')}. {fix}."
    )
