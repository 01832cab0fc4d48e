"""One round of runs: threads take items from the orders until none is left or something stops them."""

import threading
import time
from collections import Counter, deque

import numpy as np

from umfast_surrogate.common import Array, UmfastError
from umfast_surrogate.protocol.calls import NOT_FINITE, Request, WrongShape, describe_error

from .faults import Attempts, SourceLost
from .journal import Journal
from .order import Order
from .reporter import Reporter
from .source import Source

_BATCH_SECONDS = 0.25  # the most work that an interruption should lose in one request
_BATCH_NUMBERS = 2**20


class Dispatch:
    """`max_failures` is the share of the orders' points that may fail, or None for any."""

    def __init__(
        self,
        source: Source,
        orders: list[Order],
        journal: Journal | None,
        lock: threading.Lock,
        reporter: Reporter,
        max_failures: float | None,
    ) -> None:
        self._source, self._orders, self._journal, self._lock = source, orders, journal, lock
        self._reporter, self._max_failures = reporter, max_failures
        self._queue = deque((order, items) for order in orders if len(items := order.open_items()))
        self._waiting = self._unfinished = sum(len(items) for _, items in self._queue)
        self._stop: BaseException | None = None

    def run(self, task: str | None) -> None:
        if task and self._waiting:
            self._reporter.begin(task, self._waiting)
        count = min(self._source.concurrency, self._waiting)
        # Daemons, so that Ctrl-C does not wait for runs of hours. Other stops do wait, and keep the results.
        threads = [threading.Thread(target=self._work, daemon=True) for _ in range(count if count > 1 else 0)]
        try:
            for thread in threads:
                thread.start()
            for thread in threads:
                thread.join()
            self._work()
        except BaseException as error:
            self._stop = error
        if self._stop is not None:
            raise self._stop

    def _take(self, size: int) -> tuple[Order, Array] | None:
        with self._lock:
            if not self._queue:
                return None
            order, items = self._queue.popleft()
            fair = -(-self._waiting // self._source.concurrency)
            size = max(1, min(size, fair, self._source.largest_batch, _BATCH_NUMBERS // order.numbers))
            if len(items) > size:
                self._queue.appendleft((order, items[size:]))
            self._waiting -= len(items[:size])
            return order, items[:size]

    def _work(self) -> None:
        size = 1
        try:
            while self._stop is None and (parcel := self._take(size)):
                started, count = time.monotonic(), len(parcel[1])
                self._complete(*parcel)
                size = int(min(count * _BATCH_SECONDS / max(time.monotonic() - started, 1e-6), 4 * count))
        except BaseException as error:
            self._stop = self._stop or error

    def _attempt(self, order: Order, items: Array, request: Request) -> dict[int, BaseException]:
        try:
            batch = self._source.run(order.points[items], request)
        except Exception as error:
            return dict.fromkeys(items.tolist(), error)
        with self._lock:
            order.record(items, batch)
            if self._journal is not None and (entries := order.entries(items)):
                self._journal.store(entries)
        return {int(items[k]): error for k, error in batch.errors.items()}

    def _complete(self, order: Order, items: Array) -> None:
        """Try again where the model raised an exception, but not where its answer was final."""
        attempts, open_items = Attempts(), items
        reasons: dict[int, str] = {}
        while True:
            errors = {k: e for part in order.needs(open_items) for k, e in self._attempt(order, *part).items()}
            for k, error in errors.items():
                if isinstance(error, SourceLost):
                    raise error
                reasons[k] = str(error) if type(error) is Exception else describe_error(error)
            open_items = np.array([k for k, e in errors.items() if not isinstance(e, UmfastError | WrongShape)], int)
            if not len(open_items) or not attempts.again(wait=False):
                break
            if self._stop is not None:
                return
        with self._lock:
            failed = items[~order.done(items)].tolist()
            for item in failed:
                order.fail(item, reasons.get(item, NOT_FINITE))
            self._unfinished -= len(items)
            if self._max_failures is not None:
                self._reporter.advance(len(items))
                if failed:
                    self._check_failures(self._max_failures)

    def _check_failures(self, share: float) -> None:
        failures = [(order, item, why) for order in self._orders for item, why in order.failures().items()]
        total = sum(len(order.points) for order in self._orders)
        failed, tried = len(failures), total - self._unfinished
        hopeless = failed >= 8 and failed > max(0.5, 2 * share) * tried
        if not (failed > np.ceil(share * total) or failed == total or hopeless):
            return
        reason = Counter(why for _, _, why in failures).most_common(1)[0][0]
        order, item, _ = next(failure for failure in failures if failure[2] == reason)
        point = np.array2string(order.points[item], separator=", ", threshold=12, max_line_width=500)
        fix = "Mend the model, narrow the inputs, or raise --max-failures"
        if order.has_value(np.array([item]))[0]:
            fix = "Only the gradient failed there: mend it, or use --no-gradients"
        raise UmfastError(
            f"Stopped: {failed} of the {tried} runs tried have failed, and at most {share:.0%} may. "
            f"The commonest reason, as at {point}: {reason.rstrip('.')}. {fix}."
        )
