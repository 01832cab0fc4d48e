"""What the sampler needs of a model, and a model run in process or on an executor."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from concurrent.futures import BrokenExecutor, CancelledError, Executor
from dataclasses import dataclass, replace
from typing import Any, Self

from umfast_surrogate.common import Array, UmfastError
from umfast_surrogate.protocol.calls import Batch, Config, Request, Signature, describe_error, run_batch

from .faults import SourceLost


@dataclass(frozen=True)
class Description:
    """A model under one config. `inputs` is a SPEC and `full_config` has the defaults, where the model tells."""

    config: Config
    signature: Signature
    inputs: str | None
    full_config: Config


@dataclass(frozen=True)
class Source(ABC):
    """`identity` names where the model comes from, or is empty. With `pinned`, it fixes the results too."""

    name: str
    description: Description
    identity: str
    pinned: bool
    concurrency: int
    largest_batch: int

    @abstractmethod
    def describe(self, config: Config) -> Description: ...

    @abstractmethod
    def run(self, points: Array, request: Request) -> Batch: ...

    @property
    def signature(self) -> Signature:
        return self.description.signature

    def with_config(self, config: Config) -> Self:
        return replace(self, description=self.describe(config))


def _describe(model: Any, config: Config) -> Description:
    try:
        if not model.supports_evaluate():
            raise UmfastError(f"Model '{model.name}' does not support Evaluate: make supports_evaluate return True.")
        told = model.describe(config) if getattr(model, "made_by_umfast", False) else {}
        return Description(config, Signature.of(model, config), told.get("inputs"), told.get("config", config))
    except UmfastError:
        raise
    except Exception as error:
        raise UmfastError(f"Model '{model.name}' did not give its sizes: {describe_error(error)}") from error


def _run_elsewhere(
    load: Callable[[], Sequence[Any]], description: Description, points: Array, request: Request
) -> Batch:
    batch = run_batch(load()[0], description.signature, points, description.config, request)
    batch.errors = {k: Exception(describe_error(error)) for k, error in batch.errors.items()}  # always picklable
    return batch


@dataclass(frozen=True)
class LocalSource(Source):
    """`load` gives the model again, as a list of one, wherever `executor` runs it."""

    model: Any
    load: Callable[[], Sequence[Any]]
    executor: Executor | None

    def describe(self, config: Config) -> Description:
        return _describe(self.model, config)

    def run(self, points: Array, request: Request) -> Batch:
        if self.executor is None:
            return run_batch(self.model, self.signature, points, self.description.config, request)
        try:
            return self.executor.submit(_run_elsewhere, self.load, self.description, points, request).result()
        except (BrokenExecutor, CancelledError) as error:
            raise SourceLost(f"The executor has stopped: {describe_error(error)}") from None


def local_source(
    model: Any,
    load: Callable[[], Sequence[Any]],
    config: Config,
    *,
    identity: str,
    pinned: bool,
    executor: Executor | None,
    concurrency: int,
) -> LocalSource:
    """Only vectorised models get batches, so that every other run is journalled as it ends."""
    vectorised = getattr(model, "made_by_umfast", False) and model.thread_safe
    batch = 16_384 if vectorised else 1
    description = _describe(model, config)
    return LocalSource(model.name, description, identity, pinned, concurrency, batch, model, load, executor)
