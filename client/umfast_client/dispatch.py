"""One round of runs: threads take items from the orders until none is left or something stops them."""

import threading
import time
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from umfast_surrogate.common import Array, listed
from umfast_surrogate.protocol.calls import NOT_FINITE, Batch, Request

from .books import Books
from .faults import Fault, Refused, SourceLost, Unseen, as_fault
from .order import Order, require_few_failures, shown
from .policy import Tries, Verdict
from .reporter import Reporter
from .source import Source
from .suspects import CONVICTED

_BATCH_SECONDS = 0.25  # the most work that an interruption should lose in one request
_BATCH_NUMBERS = 2**20
_LOOK_FOR_SLOTS = 0.2  # seconds between looks at a source that may have grown
KILLS = "It killed the server or worker twice, the second time alone, and is not tried again."


class Dispatch:
    """`max_failures` is the share of the orders' points that may fail, or None for any."""

    def __init__(
        self, source: Source, orders: list[Order], books: Books, reporter: Reporter, max_failures: float | None
    ) -> None:
        self._source, self._orders, self._books = source, orders, books
        self._reporter, self._max_failures = reporter, max_failures
        self._queue: deque[tuple[Order, Array]] = deque()
        self._suspects: list[tuple[Order, int]] = []
        for order in orders:
            self._sort_out(order)
        self._waiting = sum(len(items) for _, items in self._queue)
        self._unfinished = self._waiting + len(self._suspects)
        self._slots, self._shown = 1, False
        self._stop: BaseException | None = None

    def _sort_out(self, order: Order) -> None:
        items = order.open_items()
        strikes = self._books.suspects.among(order.points[items])
        for row, count in strikes.items():
            if count >= CONVICTED:
                order.fail(int(items[row]), KILLS)
            else:
                self._suspects.append((order, int(items[row])))
        if len(items := np.delete(items, list(strikes))):
            self._queue.append((order, items))

    def run(self, task: str | None) -> None:
        if task and self._unfinished:
            self._shown = True
            self._reporter.begin(task, self._unfinished)
        try:
            self._work_in_threads()
            # The first to be sent is the likeliest killer. It comes last, when there is least to lose.
            self._suspects.sort(key=lambda suspect: (self._orders.index(suspect[0]), suspect[1]))
            while self._suspects and self._stop is None:
                order, item = self._suspects[-1]
                self._complete(order, np.array([item]), alone=True)
                self._suspects.pop()
        except BaseException as error:
            self._stop = error
        if isinstance(self._stop, SourceLost) and self._suspects:
            points = listed((shown(order.points[item]) for order, item in self._suspects), 4)
            later = " When the command is repeated, they come last and alone." if self._books.journal else ""
            raise SourceLost(f"{self._stop} These inputs were under way when it died: {points}.{later}")
        if self._stop is not None:
            raise self._stop

    def _work_in_threads(self) -> None:
        """Daemons, so that Ctrl-C does not wait for runs of hours. Other stops do wait, and keep the results."""
        threads: list[threading.Thread] = []
        if self._source.in_this_process and self._source.slots() == 1:
            self._work()  # on the user's own thread, which some models need
        while threads or (self._queue and self._stop is None):
            self._slots = self._source.slots()
            for _ in range(min(self._slots - len(threads), self._waiting) if self._stop is None else 0):
                threads.append(threading.Thread(target=self._work, daemon=True))
                threads[-1].start()
            until = time.monotonic() + _LOOK_FOR_SLOTS
            for thread in threads:
                thread.join(max(0.0, until - time.monotonic()))
            threads = [thread for thread in threads if thread.is_alive()]

    def _take(self, size: int) -> tuple[Order, Array] | None:
        with self._books.lock:
            if not self._queue:
                return None
            order, items = self._queue.popleft()
            fair = -(-self._waiting // self._slots)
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

    @contextmanager
    def _at_our_own_risk(self, point: Array) -> Iterator[None]:
        """A model in this process takes us with it, so its input has a strike against it until it returns."""
        books = self._books
        if not (self._source.in_this_process and books.journal):
            yield
            return
        with books.lock:
            before = books.suspects.against(point)
            books.suspects.set(point, before + 1)
        try:
            yield
        finally:
            with books.lock:
                books.suspects.set(point, before)

    def _attempt(self, order: Order, items: Array, request: Request) -> dict[int, Fault]:
        points, books = order.points[items], self._books
        with self._at_our_own_risk(points[0]):
            try:
                with books.policy.attempt():
                    batch = self._source.run(points, request)
            except Exception as error:
                return dict.fromkeys(items.tolist(), as_fault(error))
            with books.lock:
                order.record(items, batch)
                if books.journal is not None and (entries := order.entries(items)):
                    books.journal.store(entries)
                self._choose_witness(points[0], batch)
        return {int(items[k]): as_fault(error) for k, error in batch.errors.items()}

    def _choose_witness(self, point: Array, batch: Batch) -> None:
        """Any finite value will do, but a 0 survives too many changes to keep."""
        witness, values = self._source.witness, batch.values[0]
        if values.size and np.isfinite(values).all() and (witness is None or not witness[1].any()):
            self._source.witness = point, values.copy()

    def _complete(self, order: Order, items: Array, alone: bool = False) -> None:
        """Attempts go on until the policy says otherwise. A fault in a batch is tried again point by point."""
        tries = Tries(self._books.policy)
        while self._stop is None:
            faults = {k: f for part in order.needs(items) for k, f in self._attempt(order, *part).items()}
            unseen = [fault for fault in faults.values() if isinstance(fault, Unseen)]
            if not faults:
                tries.succeeded()
                return self._finish(order, items, NOT_FINITE)
            if len(items) > 1 and len(unseen) < len(items):
                return self._split(order, items, faults)
            fault = next(iter(faults.values()))
            verdict = tries.after(fault)
            if verdict is Verdict.LAST_AND_ALONE:
                return self._suspect(order, int(items[0]), alone)
            if verdict is Verdict.GIVE_UP:
                return self._finish(order, items, f"{fault} ({tries.failed} tries)" if tries.failed else str(fault))

    def _split(self, order: Order, items: Array, faults: dict[int, Fault]) -> None:
        self._finish(order, np.setdiff1d(items, list(faults)), NOT_FINITE)
        shared = len(set(map(id, faults.values()))) < len(faults)  # then it tells nothing about any one point
        for item, fault in faults.items():
            if isinstance(fault, Refused) and not shared:
                self._finish(order, np.array([item]), str(fault))
            else:
                self._complete(order, np.array([item]))

    def _suspect(self, order: Order, item: int, alone: bool) -> None:
        with self._books.lock:
            self._books.suspects.set(order.points[item], CONVICTED if alone else 1)
            if not alone:
                self._suspects.append((order, item))
        if alone:
            self._finish(order, np.array([item]), KILLS)

    def _finish(self, order: Order, items: Array, reason: str) -> None:
        """`reason` is for those that are not done."""
        with self._books.lock:
            failed = items[~order.done(items)].tolist()
            for item in failed:
                order.fail(item, reason)
            if len(items) == 1 and reason != KILLS:
                self._books.suspects.set(order.points[items[0]], 0)
            self._unfinished -= len(items)
            if self._shown and len(items):
                self._reporter.advance(len(items))
            if failed and self._max_failures is not None:
                require_few_failures(self._orders, self._unfinished, self._max_failures)
