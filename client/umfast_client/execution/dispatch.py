"""One batch of runs: threads take items from the workloads until none is left or something stops them."""

import threading
import time
from collections import deque
from collections.abc import Callable
from contextlib import nullcontext
from contextvars import copy_context
from dataclasses import dataclass

import numpy as np

from umfast_surrogate.common import Array, listed
from umfast_surrogate.protocol.calls import NOT_FINITE, Batch, Request
from umfast_surrogate.runs import Outcome

from ..faults import Fatal, Fault, Impossible, Refused, SourceLost, Unseen, as_fault
from ..reporter import Reporter
from ..store.crashes import BANNED
from ..store.journal import StoredRun
from ..store.run_store import Missing, RunStore
from .policy import Policy, Tries, Verdict
from .source import Source
from .workload import Workload, require_few_failures

_BATCH_SECONDS = 0.25  # the most work that an interruption should lose in one request
_BATCH_NUMBERS = 2**20
_LOOK_FOR_SLOTS = 0.2  # seconds between looks at a source that may have grown
_KILLS = Missing(Outcome.FAILED, "It killed the server or worker twice, the second time alone, and is not tried again.")
_NOT_FINITE = Missing(Outcome.IMPOSSIBLE, NOT_FINITE)


def _missing(fault: Fault, tries: int = 0) -> Missing:
    outcome = Outcome.IMPOSSIBLE if isinstance(fault, Impossible) else Outcome.FAILED
    return Missing(outcome, f"{fault} ({tries} tries)" if tries else str(fault), isinstance(fault, Refused))


@dataclass(frozen=True)
class Shared:
    """What all the batches of a job share. `shown` formats a point for a message."""

    source: Source
    store: RunStore
    policy: Policy
    reporter: Reporter
    shown: Callable[[Array], str]


class Dispatch:
    """`max_failures` is the share of the workloads' points that may fail, or None for any."""

    def __init__(self, shared: Shared, workloads: list[Workload], max_failures: float | None) -> None:
        self._source, self._store, self._policy = shared.source, shared.store, shared.policy
        self._reporter, self._format = shared.reporter, shared.shown
        self._workloads, self._max_failures = workloads, max_failures
        self._queue: deque[tuple[Workload, Array]] = deque()
        self._suspects: list[tuple[Workload, int]] = []
        for workload in workloads:
            self._sort_out(workload)
        self._waiting = sum(len(items) for _, items in self._queue)
        self._unfinished = self._waiting + len(self._suspects)
        self._slots, self._shown = 1, False
        self._stop: BaseException | None = None

    def _sort_out(self, workload: Workload) -> None:
        items = workload.open_items()
        strikes = self._store.crashes.strikes_among(workload.points[items])
        for row, count in strikes.items():
            if count >= BANNED:
                workload.give_up(int(items[row]), _KILLS)
            else:
                self._suspects.append((workload, int(items[row])))
        if len(items := np.delete(items, list(strikes))):
            self._queue.append((workload, items))

    def run(self, title: str | None) -> None:
        if title and self._unfinished:
            self._shown = True
            self._reporter.begin(title, self._unfinished)
        try:
            self._work_in_threads()
            # The first to be sent is the likeliest killer. It comes last, when there is least to lose.
            self._suspects.sort(key=lambda suspect: (self._workloads.index(suspect[0]), suspect[1]))
            while self._suspects and self._stop is None:
                workload, item = self._suspects[-1]
                self._complete(workload, np.array([item]), alone=True)
                self._suspects.pop()
        except BaseException as error:
            self._stop = error
        if isinstance(self._stop, SourceLost) and self._suspects:
            points = listed((f"({self._format(workload.points[item])})" for workload, item in self._suspects), 4)
            later = " When the command is repeated, they come last and alone." if self._store.journal else ""
            raise type(self._stop)(f"{self._stop} These inputs were under way when it died: {points}.{later}")
        if self._stop is not None:
            raise self._stop

    def _work_in_threads(self) -> None:
        """The threads are daemons, so that Ctrl-C does not wait for runs of hours. Other stops wait for the results."""
        threads: list[threading.Thread] = []
        if self._source.in_this_process and self._source.slots() == 1:
            self._work()  # on the user's own thread, which some models need
        while threads or (self._queue and self._stop is None):
            self._slots = self._source.slots()
            for _ in range(min(self._slots - len(threads), self._waiting) if self._stop is None else 0):
                threads.append(threading.Thread(target=copy_context().run, args=(self._work,), daemon=True))
                threads[-1].start()
            until = time.monotonic() + _LOOK_FOR_SLOTS
            for thread in threads:
                thread.join(max(0.0, until - time.monotonic()))
            threads = [thread for thread in threads if thread.is_alive()]

    def _take(self, size: int) -> tuple[Workload, Array] | None:
        with self._store.lock:
            if not self._queue:
                return None
            workload, items = self._queue.popleft()
            fair = -(-self._waiting // self._slots)
            size = max(1, min(size, fair, self._source.largest_batch, _BATCH_NUMBERS // workload.numbers))
            if len(items) > size:
                self._queue.appendleft((workload, items[size:]))
            self._waiting -= len(items[:size])
            return workload, items[:size]

    def _work(self) -> None:
        size = 1
        try:
            while self._stop is None and (parcel := self._take(size)):
                started, count = time.monotonic(), len(parcel[1])
                self._complete(*parcel)
                size = int(min(count * _BATCH_SECONDS / max(time.monotonic() - started, 1e-6), 4 * count))
        except BaseException as error:
            self._stop = self._stop or error

    def _attempt(self, workload: Workload, items: Array, request: Request) -> dict[int, Fault]:
        """Try these items once, store what comes back, and return the fault of each that has one."""
        points, store = workload.points[items], self._store
        could_kill_us = self._source.in_this_process and store.journal is not None
        with store.crashes.under_way(points[0], store.lock) if could_kill_us else nullcontext():
            try:
                with self._policy.attempt():
                    batch = self._source.run(points, request)
            except Exception as error:
                return dict.fromkeys(items.tolist(), as_fault(error))
            with store.lock:
                workload.record(items, batch)
                if store.journal is not None and (runs := workload.to_store(items)):
                    store.journal.store(runs)
                self._choose_reference_run(points[0], batch)
        return {int(items[k]): as_fault(error) for k, error in batch.errors.items()}

    def _choose_reference_run(self, point: Array, batch: Batch) -> None:
        """Any finite value will do, but a 0 survives too many changes to keep."""
        reference_run, values = self._source.reference_run, batch.values[0]
        if np.isfinite(values).any() and (reference_run is None or not np.nan_to_num(reference_run[1]).any()):
            self._source.reference_run = point, values.copy()

    def _complete(self, workload: Workload, items: Array, alone: bool = False) -> None:
        """Try until the policy says otherwise. A fault in a batch is tried again point by point."""
        tries = Tries(self._policy)
        while self._stop is None:
            faults = {k: f for part in workload.needs(items) for k, f in self._attempt(workload, *part).items()}
            unseen = [fault for fault in faults.values() if isinstance(fault, Unseen)]
            if not faults:
                tries.succeeded()
                return self._finish(workload, items, _NOT_FINITE)
            if len(items) > 1 and len(unseen) < len(items):
                return self._split(workload, items, faults)
            fault = next(iter(faults.values()))
            verdict = tries.after(fault)
            if verdict is Verdict.LAST_AND_ALONE:
                return self._suspect(workload, int(items[0]), alone or isinstance(fault, Fatal))
            if verdict is Verdict.GIVE_UP:
                cause = None if self._policy.retries else fault.__cause__
                return self._finish(workload, items, _missing(fault, tries.failed)._replace(cause=cause))

    def _split(self, workload: Workload, items: Array, faults: dict[int, Fault]) -> None:
        self._finish(workload, np.setdiff1d(items, list(faults)), _NOT_FINITE)
        shared = len(set(map(id, faults.values()))) < len(faults)  # then it tells nothing about any one point
        for item, fault in faults.items():
            if isinstance(fault, Refused) and not shared:
                self._finish(workload, np.array([item]), _missing(fault))
            else:
                self._complete(workload, np.array([item]))

    def _suspect(self, workload: Workload, item: int, alone: bool) -> None:
        with self._store.lock:
            self._store.crashes.set_strikes(workload.points[item], BANNED if alone else 1)
            if not alone:
                self._suspects.append((workload, item))
        if alone:
            self._finish(workload, np.array([item]), _KILLS)

    def _finish(self, workload: Workload, items: Array, reason: Missing) -> None:
        """Close these items. Those that have no result get the `reason`."""
        with self._store.lock:
            failed = items[~workload.done(items)].tolist()
            for item in failed:
                workload.give_up(item, reason)
            if self._store.journal and reason.outcome == Outcome.IMPOSSIBLE and failed:
                valueless = workload.points[items[~workload.has_value(items)]]
                self._store.journal.store([StoredRun.impossible(point) for point in valueless])
            if len(items) == 1 and reason != _KILLS:
                self._store.crashes.set_strikes(workload.points[items[0]], 0)
            self._unfinished -= len(items)
            if self._shown and len(items):
                self._reporter.advance(len(items))
            if failed and self._max_failures is not None:
                require_few_failures(self._workloads, self._unfinished, self._max_failures, self._format)
