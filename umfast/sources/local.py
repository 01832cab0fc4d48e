"""Opening a model that is not behind a URL, and choosing where its runs are made."""

import os
import warnings
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from typing import Any

from umfast_client.execution.source import Source
from umfast_client.sources.connection import without_credentials
from umfast_client.sources.local import Loader, LocalSource, Place
from umfast_server.models import BUILT_IN
from umfast_server.models.function import (
    ConfiguredFunction,
    Function,
    FunctionModel,
    Gradient,
    first_result,
    require_keywords,
)
from umfast_server.named_code import NamedCode, names_code
from umfast_server.targets import Recipe, is_model, is_program, pinned, resolve
from umfast_surrogate import __version__
from umfast_surrogate.common import Array, UmfastError, UmfastWarning, listed
from umfast_surrogate.fitting.result import Origin
from umfast_surrogate.inputs.joint import Inputs
from umfast_surrogate.inputs.named import name_key
from umfast_surrogate.protocol.calls import Config, is_vectorised
from umfast_surrogate.workers.pool import Resident, Workers

from ..jobs.options import RunOptions
from .cluster import DaskExecutor

FirstPoints = Callable[[Inputs], Array]
Note = Callable[[str], None]

URL_SCHEMES = ("http://", "https://")
_CANNOT_BE_ENDED = (
    "The time-out has no effect here, because a run on the caller's own thread cannot be ended. Give workers=1 to run "
    "the model in a process of its own."
)


@dataclass(frozen=True)
class Wanted:
    """The model that a job names, with the arguments of `open_source`."""

    source: Any
    config: Config
    inputs: Inputs | None
    known: Origin | None
    first: FirstPoints


@dataclass(frozen=True)
class _FunctionRecipe:
    """It makes a model of a plain function. One that is named by text is imported by each worker for itself."""

    source: Any
    name: str
    inputs: Inputs
    gradient: Gradient
    outputs: int
    made: dict[bytes, Any]

    def __call__(self) -> list[FunctionModel]:
        return [
            ConfiguredFunction(self.name, resolve(self.source), self.inputs, self.gradient, self.outputs, self.made)
        ]


def _pinned(source: Any) -> Any:
    if names_code(source) and source.rpartition(":")[2].isdigit():
        raise UmfastError(f"A server's address needs its scheme: http://{without_credentials(source)}.")
    return pinned(source)


def _is_function(found: Any) -> bool:
    return callable(found) and not is_model(found)


def is_plain_function(source: Any) -> bool:
    """Say whether a SOURCE is, or names, a function that does not describe its own inputs."""
    only = source[0] if isinstance(source, list | tuple) and len(source) == 1 else source
    is_url = isinstance(only, str) and only.startswith(URL_SCHEMES)
    return not is_url and _is_function(resolve(_pinned(only)))


def _on_threads_or_executor(options: RunOptions, note: Note) -> Place:
    executor = options.executor
    if DaskExecutor.fits(executor):
        cluster = DaskExecutor(executor, options.timeout, note)
        return Place(lambda: options.concurrency or cluster.slots(), executor=cluster)
    available = getattr(executor, "_max_workers", os.cpu_count() or 1) if executor else 1
    return Place(lambda: options.workers or options.concurrency or available, executor=executor)


def _place_of_python(options: RunOptions, source: Any, found: Any, note: Note) -> Place:
    """Choose where a Python model is run.

    Named code gets private processes whenever its runs overlap. An object stays in this process unless asked, as it
    may keep state here.
    """
    place = _on_threads_or_executor(options, note)
    is_code = isinstance(source, NamedCode)
    if options.executor is not None and not isinstance(options.executor, ThreadPoolExecutor):
        return replace(place, timeout=options.timeout, private_folders=is_code)
    overlaps = place.slots() > 1
    is_named = is_code or isinstance(source, str | os.PathLike)
    if not (options.workers or (is_code and overlaps) or (is_named and options.timeout)):
        if options.timeout:
            warnings.warn(_CANNOT_BE_ENDED, UmfastWarning, stacklevel=5)
        return place
    workers = Workers(options.timeout, private_folders=overlaps and not is_vectorised(found))

    def close(interrupted: bool) -> None:
        if kept := workers.close():
            note(kept)

    return Place(place.slots, workers, close=close)


def _in_a_worker(workers: Workers, source: Any) -> Function:
    def load() -> Function:
        function = resolve(source)
        return lambda point, config: function(point, **config)

    resident = Resident(load)
    return lambda point, **config: workers.call(resident, 1, point, config)


def _function_recipe(options: RunOptions, wanted: Wanted, function: Any, place: Place) -> _FunctionRecipe:
    """Make a first run if the number of outputs is not known. It is kept, and is made where it can be ended."""
    if (inputs := wanted.inputs) is None:
        raise UmfastError("A plain function needs its inputs, like 'a=uniform(0,1), normal(0,1)*2'.")
    name = options.model or getattr(function, "__name__", "model").strip("<>")
    if wanted.known:
        return _FunctionRecipe(wanted.source, name, inputs, options.gradient, wanted.known.all_outputs, {})
    require_keywords(function, wanted.config)
    workers = place.workers or (Workers(place.timeout) if place.timeout else None)
    try:
        run = _in_a_worker(workers, wanted.source) if workers else function
        outputs, made = first_result(run, inputs.whole(wanted.first(inputs)), wanted.config, options.gradient is True)
    finally:
        if workers and not place.workers:
            workers.close()
    return _FunctionRecipe(wanted.source, name, inputs, options.gradient, outputs, made)


def _require_described_order(given: Inputs, described: Inputs) -> None:
    """Raise if other distributions would fill a deck wrongly. Inputs and labels reach it by their places."""
    ours, theirs = (list(map(name_key, inputs.all_names)) for inputs in (given, described))
    if any(name in theirs and theirs.index(name) != place for place, name in enumerate(ours)):
        raise UmfastError(f"The program takes its inputs in the order {listed(described.all_names)}. Give them so.")
    labels = {described.varying[j]: law.labels for j, law in described.categories.items()}
    for j, law in given.categories.items():
        if law.labels != (known := labels.get(given.varying[j], ()))[: len(law.labels)]:
            fix = f"Its description has {listed(known)}, in that order" if known else "Declare them in its description"
            raise UmfastError(f"The program does not take these labels for '{given.names[j]}'. {fix}.")


def _program_source(options: RunOptions, wanted: Wanted, described: Any, note: Note) -> LocalSource:
    """A program's runs are processes already, which it ends itself. So threads serve as its workers."""
    if wanted.inputs is not None:
        _require_described_order(wanted.inputs, described.program.inputs)
        described.program.require_digits(wanted.inputs)
    model = described.for_one_user(options.timeout, provisional=True)

    def close(interrupted: bool) -> None:
        if kept := model.close(interrupted):
            note(kept)

    opened = LocalSource(
        model, Recipe(model), wanted.config, replace(_on_threads_or_executor(options, note), close=close)
    )
    opened.parts = model.parts
    if model.program.read is not None and isinstance(wanted.source, NamedCode):
        opened.parts = model.parts | wanted.source.parts()
    return opened


def _python_source(options: RunOptions, wanted: Wanted, found: Any, note: Note) -> LocalSource:
    place, source = _place_of_python(options, wanted.source, found, note), wanted.source
    try:
        recipe: Loader = Recipe(source)
        if _is_function(found):
            recipe = _function_recipe(options, wanted, found, place)
            (found,) = recipe()
        opened = LocalSource(Recipe(found)()[0], recipe, wanted.config, place)
        if isinstance(source, NamedCode):
            opened.parts = source.parts()
        elif isinstance(source, str) and source in BUILT_IN:
            opened.pinned = f"umfast {__version__}"
        return opened
    except BaseException:
        place.close(True)
        raise


def local_source(options: RunOptions, wanted: Wanted, note: Note) -> Source:
    wanted = replace(wanted, source=_pinned(wanted.source))
    found = resolve(wanted.source)
    if options.gradient and not _is_function(found):
        raise UmfastError("A gradient function, or gradient=True, goes with a plain function and not with a model.")
    opened = (_program_source if is_program(found) else _python_source)(options, wanted, found, note)
    if options.model not in (None, opened.name):
        opened.close(interrupted=True)
        raise UmfastError(f"The model is named '{opened.name}', not '{options.model}'.")
    if opened.serial and (options.concurrency or getattr(options.executor, "_max_workers", 1)) > 1:
        warnings.warn(
            f"Model '{opened.name}' is run one call at a time, because it does not say that it is thread-safe. "
            "If it is, give it the attribute thread_safe = True. Otherwise use --workers.",
            UmfastWarning,
            stacklevel=4,
        )
    return opened
