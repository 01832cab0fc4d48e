"""Turning a TARGET into models: a built-in name, a saved file, a program's description, or a name in Python code."""

import copy
import importlib
import importlib.util
import os
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any

from umfast_surrogate.common import UmfastError
from umfast_surrogate.protocol.calls import describe_error

from .models import BUILT_IN, built_in
from .service import Offering


@cache
def _import_file(path: Path, modified: int) -> ModuleType:
    name = path.stem if path.stem not in sys.modules else f"{path.stem}_{modified}"
    spec = importlib.util.spec_from_file_location(name, path)
    assert spec is not None and spec.loader is not None
    sys.path.insert(0, str(path.parent))  # as for a script, so that its neighbours can be imported
    sys.modules[name] = module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def _import_object(text: str) -> Any:
    place, _, attribute = text.rpartition(":")
    if place.endswith(".py") and not os.path.isfile(place):
        raise UmfastError(f"There is no file {place}.")
    try:
        if place.endswith(".py"):
            module = _import_file(Path(place).resolve(), os.stat(place).st_mtime_ns)
        else:
            sys.path.append(os.getcwd())
            module = importlib.import_module(place)
        if not hasattr(module, attribute):
            raise UmfastError(f"it defines no '{attribute}'")
        found = getattr(module, attribute)
        return found() if isinstance(found, type) else found
    except (Exception, SystemExit) as error:
        raise UmfastError(f"Cannot load {text}: {describe_error(error).rstrip('.')}.") from None


def names_code(source: Any) -> bool:
    return isinstance(source, str) and ":" in source and not (os.path.isfile(source) or source.endswith(".toml"))


def resolve(source: Any) -> Any:
    """Return the model, function or surrogate that a TARGET names. Anything but text or a path is returned as it is."""
    if not isinstance(source, str | os.PathLike):
        return source
    text = os.fspath(source)
    if text in BUILT_IN:
        return built_in(text)
    if names_code(text):
        return _import_object(text)
    if text.endswith(".py"):
        raise UmfastError(f"Name the model in the file too, as in {text}:model.")
    if text.lower().endswith(".toml"):
        from .models.program.description import described_program
        from .models.program.model import ProgramModel

        return ProgramModel(described_program(text, {}))
    if os.path.isfile(text) or text.endswith(".npz"):
        from umfast_surrogate.loading import load

        return load(text)
    raise UmfastError(
        f"'{text}' is not a built-in model ({', '.join(BUILT_IN)}), a surrogate file, a program's TOML file, "
        "file.py:object or module:object."
    )


def is_program(thing: Any) -> bool:
    return bool(getattr(thing, "ends_own_runs", False))


def is_model(thing: Any) -> bool:
    return hasattr(thing, "get_input_sizes") and hasattr(thing, "supports_evaluate")


@dataclass(frozen=True)
class Recipe:
    """How to make the models of one source. It is sent to worker processes, which call it there."""

    source: Any
    name: str | None = None
    outside: str | float = "error"
    control: str | None = None
    output: str | None = None
    ignored: Sequence[str] = ()

    def __call__(self) -> list[Any]:
        found = resolve(self.source)
        if is_model(found):
            if self.name:
                found = copy.copy(found)
                found.name = self.name
            if not hasattr(found, "name"):
                raise UmfastError(f"{type(found).__name__} has no name: call super().__init__(name) in it.")
            return [found]
        if hasattr(found, "log_evidence"):
            from .models.posterior import LogPosterior

            return [LogPosterior(self.name or found.origin.name, found, self.ignored)]
        if not hasattr(found, "predictor"):
            fix = " Wrap a plain function: umfast.model(function, inputs)." if callable(found) else ""
            raise UmfastError(f"{self.source!r:.80} is not a umbridge.Model or a surrogate.{fix}")
        from .models.surrogate import Confidence, SurrogateMean, SurrogateStd

        name = self.name or found.origin.name
        models = [
            SurrogateMean(name, found, self.outside, self.ignored),
            SurrogateStd(f"{name}-std", found, self.outside, self.ignored),
        ]
        confidence = [Confidence(f"{name}-confidence", found, self.control, self.output)] if self.control else []
        return [*models, *confidence]

    def target(self) -> Offering:
        """The user's code is isolated when it can be imported again, so that a crash spares the server."""
        models = self()
        return Offering(models, self, isolate=names_code(self.source) and not is_program(models[0]))
