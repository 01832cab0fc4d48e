"""A model run in this process, or wherever an executor runs it."""

import threading
import uuid
from collections.abc import Callable, Sequence
from concurrent.futures import BrokenExecutor, CancelledError, Executor, ThreadPoolExecutor
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import Any
from weakref import WeakValueDictionary

from umfast_surrogate.common import Array, UmfastError
from umfast_surrogate.protocol.calls import Batch, Config, Request, Signature, describe_error, run_batch

from ..execution.source import Description, Source
from ..faults import Killed, SourceLost, as_fault

Loader = Callable[[], Sequence[Any]]
_MODELS_KEPT = 4  # in a worker process


def takes_concurrent_calls(model: Any) -> bool:
    return bool(getattr(model, "thread_safe", False) or getattr(model, "stateless", False))


class _Host:
    """A model gets one run at a time unless it says otherwise: many keep the point that they are solving in `self`."""

    def __init__(self, model: Any) -> None:
        self.model = model
        self._turn: AbstractContextManager[Any] = nullcontext() if takes_concurrent_calls(model) else threading.Lock()

    def run(self, description: Description, points: Array, request: Request) -> Batch:
        with self._turn:
            batch = run_batch(self.model, description.signature, points, description.config, request)
        batch.errors = {k: as_fault(error) for k, error in batch.errors.items()}  # which can always be pickled
        return batch


_hosts_by_instance: "WeakValueDictionary[int, _Host]" = WeakValueDictionary()
_own_hosts: "WeakValueDictionary[str, _Host]" = WeakValueDictionary()  # by ticket, for workers that share our memory
_loaded_hosts: dict[str, _Host] = {}
_loading = threading.Lock()


@dataclass(frozen=True)
class _Errand:
    """What goes to an executor. Each process loads the model of a ticket once."""

    ticket: str
    load: Loader

    def __call__(self, description: Description, points: Array, request: Request) -> Batch:
        with _loading:
            host = _own_hosts.get(self.ticket) or _loaded_hosts.get(self.ticket)
            if host is None:
                host = _loaded_hosts[self.ticket] = _Host(self.load()[0])
                for old in list(_loaded_hosts)[:-_MODELS_KEPT]:
                    del _loaded_hosts[old]
        return host.run(description, points, request)


class LocalSource(Source):
    """`load` gives the model again, as a list of one, in an executor's other processes."""

    def __init__(
        self,
        model: Any,
        load: Loader,
        config: Config,
        *,
        pinned: str,
        executor: Executor | None,
        slots: Callable[[], int],
    ) -> None:
        self.name, self.pinned, self._executor, self._slots = model.name, pinned, executor, slots
        self._host = _hosts_by_instance.setdefault(id(model), _Host(model))
        self._errand = _Errand(uuid.uuid4().hex, load)
        _own_hosts[self._errand.ticket] = self._host
        self.description = self.describe(config)
        # Only vectorised models get batches, so that every other run is journalled as it ends.
        vectorised = getattr(model, "made_by_umfast", False) and model.thread_safe
        self.largest_batch = 16_384 if vectorised else 1
        self.in_this_process = not vectorised and (executor is None or isinstance(executor, ThreadPoolExecutor))
        self.serial = self.in_this_process and not takes_concurrent_calls(model)

    def slots(self) -> int:
        return 1 if self.serial else self._slots()

    def describe(self, config: Config) -> Description:
        model = self._host.model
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
        if self._executor is None:
            return self._host.run(self.description, points, request)
        try:
            future = self._executor.submit(self._errand, self.description, points, request)
        except RuntimeError as error:
            raise SourceLost(f"The executor has stopped: {describe_error(error)}") from None
        try:
            return future.result()
        except CancelledError:
            raise SourceLost("The executor has stopped: it cancelled a run.") from None
        except BrokenExecutor:
            raise Killed("A worker process died.") from None
