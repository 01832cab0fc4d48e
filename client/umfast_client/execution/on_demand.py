"""Single runs for clients that are waiting, through the same dispatch and journal as a job's."""

import tempfile
import threading
import time
import warnings
from collections import deque
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from umfast_surrogate.common import Array, UmfastError, UmfastWarning, shown
from umfast_surrogate.protocol.calls import NOT_FINITE, FinalFailure, Request, Unavailable
from umfast_surrogate.runs import Outcome, Runs, first_orders
from umfast_surrogate.runs.matching import find_points
from umfast_surrogate.workers.processes import current_demand

from ..faults import Fault, Impossible, ModelChanged, NoAnswer, SourceLost, Unseen
from ..reporter import Reporter
from ..settings import JobSettings
from ..store.journal import OUTDATED, WHOLE_JACOBIAN, Journal
from ..store.resuming import opened_stores
from ..store.run_store import RunStore
from .dispatch import Dispatch, Shared
from .policy import Policy, Tries
from .source import Source
from .verifier import SourceVerifier
from .workload import Workload

_TIMED_RUNS = 1000  # The time of a run is taken from so many of the latest.


class Run(NamedTuple):
    """`value` and `jacobian` are as the model gave them, finite or not. `error` says why it gave none.

    It has `failed` if there is no value, and the model did not itself call the point impossible.
    """

    value: Array
    jacobian: Array | None
    error: BaseException | None
    failed: bool


def _as_the_model_would(reason: str, is_impossible: bool) -> Exception:
    """Return the exception that a server reports as the model's own error was reported."""
    return UmfastError(reason) if is_impossible and reason != NOT_FINITE else FinalFailure(reason)


def _runs_in(store: RunStore, shape: tuple[int, int]) -> Runs:
    values, jacobians = store.values, store.jacobians(WHOLE_JACOBIAN, shape[0] * shape[1])
    orders = first_orders(shape[1], bool(len(jacobians.points)))
    data = np.full((len(values.points), len(orders), shape[0]), np.nan)
    data[:, 0], rows = values.results, find_points(jacobians.points, values.points)
    if len(orders) > 1:
        data[rows[rows >= 0], 1:] = jacobians.results[rows >= 0].reshape(-1, *shape).transpose(0, 2, 1)
    return Runs(values.points, data, orders)


class OnDemand:
    """Any thread may ask for a run, within a `turn`. Points are as the model takes them.

    A run is tried once, since its client decides about retries. It stays in the journal, and not in memory. `budget`
    bounds the runs that are `made` together with those that an `earlier` process journalled.
    """

    def __init__(self, source: Source, settings: JobSettings, budget: int | None) -> None:
        self.source = source
        self.budget = budget
        self.made = self.earlier = self._turns = self._running = 0
        self.is_unreachable = False
        self.is_deterministic = False  # Whether opening the journal has shown that.
        self._settings = settings
        self._durations: deque[float] = deque(maxlen=_TIMED_RUNS)
        self._is_opening = False
        self._policy = Policy(retries=False)
        self._free = threading.Condition()
        self._journals = ExitStack()
        self._store = RunStore(source.signature.shape)

    def open(self) -> Runs:
        """Open the journal that the model still bears out, and return its runs. One that was open is outdated.

        Raise ModelFails or Unavailable if the model gives nothing to check the journal by.
        """
        verifier = SourceVerifier(self.source, self._policy)
        with self._free:
            self._is_opening = True
            try:
                self._free.wait_for(lambda: not self._running)
                if self._store.journal is not None:
                    self._store.remember(OUTDATED, True)
                    self._settings = replace(self._settings, reuse=False)
                self.close()
                self.source.reference_run = None
                opened = opened_stores([verifier], self._settings, keep_impossible=True)
                with self._reaching_the_model():
                    (self._store,) = self._journals.enter_context(opened)
            finally:
                self._is_opening = False
                self._free.notify_all()
            if self._store.journal is not None:
                self._store.journal.outlasts_faults = True
            self.is_deterministic = bool(self.source.pinned) or verifier.is_deterministic
            self.earlier += len(self._store.values.points)
            return _runs_in(self._store, self.source.signature.shape)

    def remember(self, key: str, fact: Any) -> None:
        with self._store.lock:
            self._store.remember(key, fact)

    @property
    def journal_fault(self) -> str | None:
        """Why the latest runs are only in memory, if they are."""
        journal = self._store.journal
        return journal.fault if journal and journal.unwritten else None

    @property
    def seconds_a_run(self) -> float:
        """The median time of the runs that gave a result. A mean would count a worker's start, or an outage."""
        return float(np.median(self._durations.copy())) if self._durations else 0.0

    def _rescue(self, journal: Journal) -> None:
        """Put the runs that a journal could not take in the system's temporary folder, which may have room."""
        copy = Path(tempfile.mkdtemp(prefix="umfast-journal-"), journal.path.name)
        journal.copy_to(copy)
        warnings.warn(
            f"{journal.path} lacks {len(journal.unwritten)} runs, for which there was no room. The whole journal is "
            f"{copy}: move it in the other's place.",
            UmfastWarning,
            stacklevel=2,
        )

    def close(self) -> None:
        with self._store.lock:
            if (journal := self._store.journal) and journal.unwritten:
                journal.store([])
            if journal and journal.unwritten:
                try:
                    self._rescue(journal)
                except (OSError, SourceLost):
                    text = f"{len(journal.unwritten)} runs could not be stored anywhere. {journal.fault}"
                    warnings.warn(text, UmfastWarning, stacklevel=2)
        self._journals.close()
        self._store = RunStore(self.source.signature.shape)

    @property
    def is_spent(self) -> bool:
        return self.budget is not None and self.made + self.earlier >= self.budget

    @contextmanager
    def turn(self) -> Iterator[None]:
        """Wait until the model has room for another run."""
        with self._free:
            self._free.wait_for(lambda: self._turns < max(self.source.slots(), 1))
            self._turns += 1
        try:
            yield
        finally:
            with self._free:
                self._turns -= 1
                self._free.notify_all()

    @contextmanager
    def _reaching_the_model(self) -> Iterator[None]:
        """A model that is down is waited for once. Until it answers again, each query tries it and does not wait."""
        try:
            yield
        except NoAnswer as silence:
            self.is_unreachable = True
            self._policy.patience = 0.0
            raise Unavailable(str(silence)) from None
        self.is_unreachable = False
        self._policy.patience = Policy().patience

    @contextmanager
    def _counted(self) -> Iterator[None]:
        """Count a run. One that never reached the model costs nothing."""
        with self._free:
            self._free.wait_for(lambda: not self._is_opening)
            if self.is_spent:
                raise Unavailable(
                    f"This query needs a run of the model, and all {self.budget} that --runs allows are spent. Start "
                    "again with more runs, or with a wider tolerance."
                )
            self.made += 1
            self._running += 1
        is_refunded = False
        try:
            with self._reaching_the_model():
                yield
        except (SourceLost, Unavailable) as lost:
            demand = current_demand.get()
            is_refunded = not (demand and demand.is_withdrawn)
            raise lost if isinstance(lost, ModelChanged) else Unavailable(str(lost)) from None
        finally:
            with self._free:
                self.made -= is_refunded
                self._running -= 1
                self._free.notify_all()

    def run(self, point: Array, jacobian: bool = False, value: Array | None = None, journalled: bool = True) -> Run:
        """Run the model at a point. A `value` that is known already is not computed again."""
        shape = self.source.signature.shape
        with self._counted():
            store = self._store.blank() if journalled else RunStore(shape)
            if value is not None:
                store.values.learn(point[None], value[None])
            workload = Workload(store, point[None], Request(jacobian=jacobian), shape)
            started = time.perf_counter()
            Dispatch(Shared(self.source, store, self._policy, Reporter(), shown), [workload], None).run(None)
        if not workload.missing():
            self._durations.append(time.perf_counter() - started)
        why, error = workload.missing().get(0), None
        if why is not None and (why.final or why.reason != NOT_FINITE):
            error = why.cause or _as_the_model_would(why.reason, why.outcome == Outcome.IMPOSSIBLE)
        slopes = store.jacobians(WHOLE_JACOBIAN, shape[0] * shape[1]).results[0].reshape(shape) if jacobian else None
        return Run(store.values.results[0], slopes, error, bool(workload.outcomes()[0] == Outcome.FAILED))

    def forward(self, method: str, arguments: tuple[Any, ...]) -> Any:
        """Pass on a call from which nothing can be learned. It counts as a run."""
        tries = Tries(self._policy)
        with self.turn(), self._counted():
            while True:
                try:
                    return self.source.call(method, arguments)
                except Unseen as fault:
                    tries.after(fault)
                except Fault as fault:
                    raise _as_the_model_would(str(fault), isinstance(fault, Impossible)) from None
