"""Single runs for clients that are waiting, through the same dispatch and journal as a job's."""

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from umfast_surrogate.common import Array, UmfastError, shown
from umfast_surrogate.protocol.calls import NOT_FINITE, FinalFailure, Request, Unavailable
from umfast_surrogate.runs import Outcome, Runs, first_orders
from umfast_surrogate.runs.matching import find_points

from ..faults import Fault, Impossible, ModelChanged, SourceLost, Unseen
from ..reporter import Reporter
from ..store.journal import OUTDATED, WHOLE_JACOBIAN
from ..store.resuming import opened_stores
from ..store.run_store import RunStore
from .dispatch import Dispatch, Shared
from .policy import Policy, Tries
from .source import Source
from .verifier import SourceVerifier
from .workload import Workload


class Run(NamedTuple):
    """`value` and `jacobian` are as the model gave them, finite or not. `error` says why it gave none."""

    value: Array
    jacobian: Array | None
    error: BaseException | None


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

    def __init__(self, source: Source, stem: Path | None, budget: int | None, note: Callable[[str], None]) -> None:
        self.source, self.budget, self._stem, self._note = source, budget, stem, note
        self.made = self.earlier = self._turns = self._running = 0
        self.seconds, self._is_opening = 0.0, False
        self._policy, self._free, self._journals = Policy(retries=False), threading.Condition(), ExitStack()
        self._store = RunStore(source.signature.shape)

    def open(self, facts: dict[str, Any]) -> Runs:
        """Open the journal that the model still bears out, and return its runs. One that was open is outdated."""
        with self._free:
            self._is_opening = True
            try:
                self._free.wait_for(lambda: not self._running)
                if self._store.journal is not None:
                    self._store.remember(OUTDATED, True)
                self._journals.close()
                self.source.reference_run = None
                opened = opened_stores([SourceVerifier(self.source)], self._stem, self._note, keep_impossible=True)
                (self._store,) = self._journals.enter_context(opened)
            finally:
                self._is_opening = False
                self._free.notify_all()
            for key, fact in facts.items():
                self._store.remember(key, fact)
            self.earlier += len(self._store.values.points)
            return _runs_in(self._store, self.source.signature.shape)

    def close(self) -> None:
        self._journals.close()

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
    def _counted(self) -> Iterator[None]:
        """Count and time a run. One that never reached the model costs nothing."""
        with self._free:
            self._free.wait_for(lambda: not self._is_opening)
            if self.is_spent:
                raise Unavailable(
                    f"This query needs a run of the model, and all {self.budget} that --runs allows are spent. Start "
                    "again with more runs, or with a wider tolerance."
                )
            self.made, self._running = self.made + 1, self._running + 1
        started = time.perf_counter()
        try:
            yield
        except SourceLost as lost:
            with self._free:
                self.made -= 1
            raise lost if isinstance(lost, ModelChanged) else Unavailable(str(lost)) from None
        finally:
            with self._free:
                self.seconds, self._running = self.seconds + time.perf_counter() - started, self._running - 1
                self._free.notify_all()

    def run(self, point: Array, jacobian: bool = False, value: Array | None = None, journalled: bool = True) -> Run:
        """Run the model at a point. A `value` that is known already is not computed again."""
        shape = self.source.signature.shape
        with self._counted():
            store = self._store.blank() if journalled else RunStore(shape)
            if value is not None:
                store.values.learn(point[None], value[None])
            workload = Workload(store, point[None], Request(jacobian=jacobian), shape)
            Dispatch(Shared(self.source, store, self._policy, Reporter(), shown, None), [workload], None).run(None)
        why, error = workload.missing().get(0), None
        if why is not None and (why.final or why.reason != NOT_FINITE):
            error = why.cause or _as_the_model_would(why.reason, why.outcome == Outcome.IMPOSSIBLE)
        slopes = store.jacobians(WHOLE_JACOBIAN, shape[0] * shape[1]).results[0].reshape(shape) if jacobian else None
        return Run(store.values.results[0], slopes, error)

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
