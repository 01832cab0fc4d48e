"""Running a model at many points: concurrently, never twice, and through faults."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from umfast_surrogate.common import Array, UmfastError
from umfast_surrogate.protocol.calls import Batch, Request
from umfast_surrogate.runs import Runs
from umfast_surrogate.runs.matching import find_points

from .books import Books
from .dispatch import Dispatch
from .ledger import Ledger
from .order import Order
from .reporter import Reporter
from .source import Source
from .view import View
from .witness import reproduces, telling_rows

MAX_FAILURES = 0.05
_WITNESSES_TRIED = 3
Wanted = tuple[Array, Request]


def _where(points: Array, wanted: Array) -> Array:
    return points if wanted.all() else points[wanted]


class Sampler:
    """Holds what one job knows of its model. Without a journal that lives in memory only."""

    def __init__(self, source: Source, reporter: Reporter, max_failures: float = MAX_FAILURES) -> None:
        if not 0 <= max_failures < 1:
            raise UmfastError(f"The share of runs that may fail must be from 0 to under 1, not {max_failures}.")
        self.source, self.reporter, self.max_failures = source, reporter, max_failures
        self.ledger = Ledger(source.signature.shape)
        self.books = Books(self.ledger)
        self.view = View()
        self.earlier: Runs | None = None  # runs that the ledger cannot hold, as they lack some outputs or derivatives

    def run_together(self, wanted: Sequence[Wanted], task: str | None = None, tolerant: bool = False) -> list[Batch]:
        """Results for each set of points, NaN where a run failed. All go out in one round.

        With a `task`, progress is shown under that title, and too many failures are an error, unless `tolerant`.
        """
        view, known = self.view, [self._earlier_rows(*part) for part in wanted]
        orders = [
            Order(self.ledger, view.whole(_where(points, rows < 0)), view.request(request), self.source.signature.shape)
            for (points, request), rows in zip(wanted, known)
        ]
        Dispatch(
            self.source, orders, self.books, self.reporter, self.max_failures if task and not tolerant else None
        ).run(task)
        return [self._with_earlier(view.batch(order.results()), rows) for order, rows in zip(orders, known)]

    def _earlier_rows(self, points: Array, request: Request) -> Array:
        """For each point, the earlier run that answers the request, or -1."""
        earlier = self.earlier
        if earlier is None or request.sens is not None or (request.jacobian and len(earlier.orders) == 1):
            return np.full(len(points), -1)
        rows = find_points(points, earlier.points)
        return np.where((earlier.complete if request.jacobian else earlier.valued)[rows], rows, -1)

    def _with_earlier(self, new: Batch, rows: Array) -> Batch:
        if self.earlier is None or (rows < 0).all():
            return new
        data = self.earlier.data[rows]
        values, jacobians = data[:, 0], np.empty((len(rows), *new.jacobians.shape[1:]))
        if jacobians.size:
            jacobians[:] = data[:, 1:].transpose(0, 2, 1)
        values[rows < 0], jacobians[rows < 0] = new.values, new.jacobians
        return Batch(values, jacobians)

    def run(self, points: Array, request: Request, task: str | None = None, tolerant: bool = False) -> Batch:
        return self.run_together([(points, request)], task, tolerant)[0]

    @property
    def asked(self) -> int:
        """The points at which this job has wanted a run, be it made now or stored."""
        return int(self.ledger.values.asked.sum())

    def _again(self, point: Array, known_value: Array | None = None) -> Array:
        """The value from a run that is not kept; or the Jacobian, for a point whose value is known."""
        scratch = Sampler(self.source, Reporter())
        if known_value is None:
            return scratch.run(point[None], Request()).values[0]
        scratch.ledger.values.learn(point[None], known_value[None])
        return scratch.run(point[None], Request(jacobian=True)).jacobians.ravel()

    def still_gives(
        self, points: Array, values: Array, slack: Array | float = 0.0, outputs: list[int] | None = None
    ) -> int | None:
        """The row of a stored run that the model has just given again, or None if it no longer does.

        `values` hold the model's `outputs`, or by default all.
        """

        def again(point: Array) -> Array:
            return self._again(point)[outputs or slice(None)]

        for row in telling_rows(values)[:_WITNESSES_TRIED]:
            same = reproduces(partial(again, points[row]), values[row], slack)
            self.source.witness = self.source.witness if same else None
            if same is not None:
                return int(row) if same else None
        return None

    def still_gives_jacobian(self, point: Array, value: Array, jacobian: Array) -> bool:
        return reproduces(partial(self._again, point, value), jacobian, 1e-9 * np.abs(jacobian).max()) is not False
