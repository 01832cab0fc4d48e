"""Turning what the user names as a SOURCE into something that the client can run."""

import json
import os
import warnings
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

from umfast_client.execution.source import Source
from umfast_client.sources.connection import without_credentials
from umfast_client.sources.handshake import remote_source
from umfast_client.sources.local import Loader, LocalSource
from umfast_server.models import BUILT_IN
from umfast_server.models.function import ConfiguredFunction, Function, FunctionModel, first_result
from umfast_server.targets import Recipe, is_model, names_code, resolve
from umfast_surrogate import __version__
from umfast_surrogate.common import Array, UmfastError, UmfastWarning
from umfast_surrogate.designs import validation_points
from umfast_surrogate.fitting.result import Origin
from umfast_surrogate.inputs.joint import Inputs
from umfast_surrogate.inputs.spec import parse_spec
from umfast_surrogate.protocol.calls import Config

from .cluster import DaskExecutor

FirstPoints = Callable[[Inputs], Array]


def _some_points(inputs: Inputs) -> Array:
    return validation_points(inputs, 8, 0)


def _is_url(source: Any) -> bool:
    return isinstance(source, str) and source.startswith(("http://", "https://"))


def checked_config(config: Any) -> Config:
    try:
        config = json.loads(json.dumps(config or {}, allow_nan=False, default=lambda value: value.tolist()))
    except (AttributeError, RecursionError, TypeError, ValueError) as error:
        raise UmfastError(f"The config must hold JSON values only: {error}.") from None
    if not isinstance(config, dict):
        raise UmfastError('The config must be an object, like {"terms": 8}.')
    return config


def described_inputs(source: Source) -> Inputs:
    if source.description.inputs is None:
        raise UmfastError(
            f"Model '{source.name}' does not describe its {source.signature.inputs} inputs. "
            f"Give them, like --inputs 'uniform(0,1)*{source.signature.inputs}'."
        )
    return parse_spec(source.description.inputs)


@dataclass(frozen=True)
class _FunctionRecipe:
    """How to make a model of a plain function. One that is named by text is imported by each worker for itself."""

    source: Any
    name: str
    inputs: Inputs
    gradient: Function | None
    outputs: int
    made: dict[bytes, Array]

    def __call__(self) -> list[FunctionModel]:
        return [
            ConfiguredFunction(self.name, resolve(self.source), self.inputs, self.gradient, self.outputs, self.made)
        ]


@dataclass(frozen=True)
class Access:
    """How to reach a model. See `umfast.fit`."""

    model: str | None = None
    gradient: Function | None = None
    executor: Executor | None = None
    concurrency: int | None = None
    token: str | None = None
    timeout: float | None = None

    def __post_init__(self) -> None:
        if self.concurrency is not None and not 1 <= self.concurrency <= 1024:
            raise UmfastError(f"The concurrency must be from 1 to 1024, not {self.concurrency}.")
        if self.timeout is not None and not 0 < self.timeout < 1e9:
            raise UmfastError(f"The time-out must be a number of seconds above 0, not {self.timeout}.")

    def open(
        self,
        source: Any,
        config: Any,
        inputs: Inputs | None,
        note: Callable[[str], None],
        *,
        known: Origin | None = None,
        first: FirstPoints = _some_points,
    ) -> Source:
        """`known` is what an earlier fit learnt of the model. Without it, a function is tried at `first`."""
        sources = list(source) if isinstance(source, list | tuple) else [source]
        config = checked_config(config)
        if sources and all(map(_is_url, sources)):
            if self.executor is not None or self.gradient is not None:
                raise UmfastError("An executor or a gradient function is for a model run in process, not for URLs.")
            token = self.token or os.environ.get("UMFAST_TOKEN")
            return remote_source(
                sources,
                config,
                name=self.model,
                likely_name=known.name if known else None,
                token=token,
                timeout=self.timeout,
                concurrency=self.concurrency,
                note=note,
            )
        if len(sources) != 1:
            raise UmfastError("Give one model to run in process, or the URLs of one model's replicas.")
        return self._in_process(sources[0], config, inputs, known, first, note)

    def _in_process(
        self,
        source: Any,
        config: Config,
        inputs: Inputs | None,
        known: Origin | None,
        first: FirstPoints,
        note: Callable[[str], None],
    ) -> Source:
        if isinstance(source, str) and names_code(source):
            place, _, attribute = source.rpartition(":")
            if attribute.isdigit():
                raise UmfastError(f"A server's address needs its scheme: http://{without_credentials(source)}.")
            if place.endswith(".py"):  # an executor's workers may have another working directory
                source = f"{os.path.abspath(place)}:{attribute}"
        found = resolve(source)
        recipe: Loader = Recipe(source)
        if callable(found) and not is_model(found):
            if inputs is None:
                raise UmfastError("A plain function needs its inputs, like 'a=uniform(0,1), normal(0,1)*2'.")
            name = self.model or getattr(found, "__name__", "model").strip("<>")
            outputs, made = (
                (known.all_outputs, {}) if known else first_result(found, inputs.whole(first(inputs)), config)
            )
            recipe = _FunctionRecipe(source, name, inputs, self.gradient, outputs, made)
            (found,) = recipe()
        elif self.gradient is not None:
            raise UmfastError("A gradient function goes with a plain function, not with a model.")
        (model, *_) = Recipe(found)()
        if self.model not in (None, model.name):
            raise UmfastError(f"The model is named '{model.name}', not '{self.model}'.")
        executor, workers = self.executor, getattr(self.executor, "_max_workers", os.cpu_count() or 1)
        if DaskExecutor.fits(executor):
            executor = DaskExecutor(executor, self.timeout, note)

        def slots() -> int:
            available = executor.slots() if isinstance(executor, DaskExecutor) else workers if executor else 1
            return self.concurrency or available

        pinned = f"umfast {__version__}" if isinstance(source, str) and source in BUILT_IN else ""
        opened = LocalSource(model, recipe, config, pinned=pinned, executor=executor, slots=slots)
        if opened.serial and slots() > 1:
            warnings.warn(
                f"Model '{model.name}' is run one call at a time, because it does not say that it is thread-safe. "
                "If it is, give it the attribute thread_safe = True. Otherwise use processes.",
                UmfastWarning,
                stacklevel=4,
            )
        return opened
