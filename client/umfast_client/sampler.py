"""Running a model at many points: concurrently, never twice, and through faults."""

import threading
from collections.abc import Sequence

from umfast_surrogate.common import Array, UmfastError
from umfast_surrogate.protocol.calls import Batch, Request

from .dispatch import Dispatch
from .journal import Journal
from .ledger import Ledger
from .order import Order
from .reporter import Reporter
from .source import Source

MAX_FAILURES = 0.05


class Sampler:
    """Holds what one job knows of its model. Without a journal that lives in memory only."""

    def __init__(self, source: Source, reporter: Reporter, max_failures: float = MAX_FAILURES) -> None:
        if not 0 <= max_failures < 1:
            raise UmfastError(f"The share of runs that may fail must be from 0 to under 1, not {max_failures}.")
        self.source, self.reporter, self.max_failures = source, reporter, max_failures
        self.ledger = Ledger(source.signature.shape)
        self.journal: Journal | None = None
        self.lock = threading.Lock()

    def run_together(self, wanted: Sequence[tuple[Array, Request]], task: str | None = None) -> list[Batch]:
        """Results for each set of points, NaN where a run failed. All go out in one round.

        With a `task`, progress is shown under that title, and too many failures are an error.
        """
        orders = [Order(self.ledger, points, request, self.source.signature.shape) for points, request in wanted]
        share = self.max_failures if task else None
        Dispatch(self.source, orders, self.journal, self.lock, self.reporter, share).run(task)
        return [order.results() for order in orders]

    def run(self, points: Array, request: Request, task: str | None = None) -> Batch:
        return self.run_together([(points, request)], task)[0]

    @property
    def asked(self) -> int:
        """The points at which this job has wanted a run, be it made now or stored."""
        return int(self.ledger.values.asked.sum())
