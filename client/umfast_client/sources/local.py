"""A model that is run in this process, in workers of our own, or wherever an executor runs it."""

import threading
import uuid
from collections.abc import Callable, Sequence
from concurrent.futures import BrokenExecutor, CancelledError, Executor, ThreadPoolExecutor
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from functools import partial
from operator import methodcaller
from typing import Any
from weakref import WeakValueDictionary, finalize

from umfast_surrogate.common import Array, UmfastError
from umfast_surrogate.protocol.calls import Batch, Config, Request, Signature, describe_error, is_vectorised, run_batch
from umfast_surrogate.workers.pool import Resident, WorkerDied, Workers

from ..execution.source import Description, Source
from ..faults import Fatal, Killed, Lost, Refused, SourceLost, as_fault

Loader = Callable[[], Sequence[Any]]
Work = Callable[[Any], Any]  # It is given the model, wherever that lives.
_MODELS_KEPT = 4  # An executor's process keeps so many loaded.
_MOST_LOSSES = 4  # A run that has lost so many machines may well be their undoing, as by using up their memory.


def takes_concurrent_calls(model: Any) -> bool:
    return bool(getattr(model, "thread_safe", False) or getattr(model, "stateless", False))


class _Host:
    """A model gets one run at a time unless it says otherwise: many keep the point that they are solving in `self`."""

    def __init__(self, model: Any) -> None:
        self.model = model
        self._turn: AbstractContextManager[Any] = nullcontext() if takes_concurrent_calls(model) else threading.Lock()

    def __call__(self, work: Work, runs: int) -> Any:
        with self._turn:
            return work(self.model)


def _run(description: Description, points: Array, request: Request, model: Any) -> Batch:
    batch = run_batch(model, description.signature, points, description.config, request)
    batch.errors = {k: as_fault(error) for k, error in batch.errors.items()}  # A fault can always be pickled.
    return batch


def _host_of(load: Loader) -> _Host:
    return _Host(load()[0])


class _HostInWorkers:
    """It passes each call on to a worker, which has its own copy of the model."""

    def __init__(self, load: Loader, workers: Workers) -> None:
        self._resident, self._workers = Resident(partial(_host_of, load)), workers

    def __call__(self, work: Work, runs: int) -> Any:
        return self._workers.call(self._resident, runs, work, runs)


Host = _Host | _HostInWorkers
_hosts_by_instance: "WeakValueDictionary[int, _Host]" = WeakValueDictionary()
_own_hosts: "WeakValueDictionary[str, Host]" = WeakValueDictionary()  # An executor that shares our memory uses these.
_loaded_hosts: dict[str, Host] = {}
_loading = threading.Lock()


@dataclass(frozen=True)
class _RemoteHost:
    """It goes to an executor, each of whose processes loads the model of a ticket once.

    If it is `isolated`, they run it in workers of their own, which can be ended and can crash without harm.
    """

    ticket: str
    load: Loader
    timeout: float | None
    isolated: bool
    private_folders: bool

    def _new_host(self) -> Host:
        if not self.isolated:
            return _host_of(self.load)
        workers = Workers(self.timeout, self.private_folders)
        host = _HostInWorkers(self.load, workers)
        finalize(host, workers.close)
        return host

    def __call__(self, work: Work, runs: int) -> Any:
        with _loading:
            host = _own_hosts.get(self.ticket) or _loaded_hosts.get(self.ticket)
            if host is None:
                host = _loaded_hosts[self.ticket] = self._new_host()
                for old in list(_loaded_hosts)[:-_MODELS_KEPT]:
                    del _loaded_hosts[old]
        return host(work, runs)


@dataclass(frozen=True)
class Place:
    """Where a model's runs are made: in our `workers`, on an `executor`, or else on our own threads.

    `slots` says how many may be under way. `timeout` and `private_folders` are for an executor's processes to keep.
    `close` ends what has been started, and is told whether the job was interrupted.
    """

    slots: Callable[[], int]
    workers: Workers | None = None
    executor: Executor | None = None
    timeout: float | None = None
    private_folders: bool = False
    close: Callable[[bool], None] = lambda interrupted: None


class LocalSource(Source):
    """`load` gives the model again, as a list of one, in other processes."""

    def __init__(self, model: Any, load: Loader, config: Config, place: Place) -> None:
        self.name = model.name
        self._model = model
        self._place = place
        self._host: Host = (
            _HostInWorkers(load, place.workers)
            if place.workers
            else _hosts_by_instance.setdefault(id(model), _Host(model))
        )
        isolated = place.timeout is not None or place.private_folders
        self._remote_host = _RemoteHost(uuid.uuid4().hex, load, place.timeout, isolated, place.private_folders)
        if not isolated:
            _own_hosts[self._remote_host.ticket] = self._host
        self.description = self.describe(config)
        # Only vectorised models get batches, so that every other run is journalled as it ends.
        self.largest_batch = 16_384 if is_vectorised(model) else 1
        can_crash = not (is_vectorised(model) or getattr(model, "ends_own_runs", False))
        on_our_threads = place.executor is None or isinstance(place.executor, ThreadPoolExecutor)
        self.in_this_process = can_crash and on_our_threads and not (place.workers or isolated)
        self.serial = self.in_this_process and not takes_concurrent_calls(model)

    def slots(self) -> int:
        return 1 if self.serial else self._place.slots()

    def close(self, interrupted: bool) -> None:
        self._place.close(interrupted)

    def describe(self, config: Config) -> Description:
        model = self._model
        try:
            if not model.supports_evaluate():
                raise UmfastError(
                    f"Model '{model.name}' does not support Evaluate: make supports_evaluate return True."
                )
            told = model.describe(config) if getattr(model, "made_by_umfast", False) else {}
            return Description.of(config, Signature.of(model, config), told)
        except UmfastError:
            raise
        except Exception as error:
            raise UmfastError(f"Model '{model.name}' did not give its sizes: {describe_error(error)}") from error

    def run(self, points: Array, request: Request) -> Batch:
        return self._perform(partial(_run, self.description, points, request), len(points))

    def call(self, method: str, arguments: tuple[Any, ...]) -> Any:
        return self._perform(methodcaller(method, *arguments), 1)

    def _perform(self, work: Work, runs: int) -> Any:
        if self._place.executor is None:
            return self._host(work, runs)
        try:
            return self._on_executor(self._remote_host, work, runs)
        except Lost:
            return self._after_a_loss(work, runs)

    def _after_a_loss(self, work: Work, runs: int) -> Any:
        """Make the run again in a process of its own, which tells an input that crashes from a machine that is lost."""
        isolated = replace(self._remote_host, ticket=f"{self._remote_host.ticket} isolated", isolated=True)
        for _ in range(_MOST_LOSSES - 1):
            try:
                return self._on_executor(isolated, work, runs)
            except Lost:
                continue
            except (Killed, WorkerDied) as crash:
                raise Fatal(str(crash)) from None
        raise Refused(f"The cluster lost {_MOST_LOSSES} workers in a row while they held this run.")

    def _on_executor(self, host: _RemoteHost, work: Work, runs: int) -> Any:
        assert self._place.executor is not None
        try:
            future = self._place.executor.submit(host, work, runs)
        except RuntimeError as error:
            raise SourceLost(f"The executor has stopped: {describe_error(error)}") from None
        try:
            return future.result()
        except CancelledError:
            raise SourceLost("The executor has stopped: it cancelled a run.") from None
        except BrokenExecutor:
            raise Killed("A worker process died.") from None
