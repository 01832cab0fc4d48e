"""Turning a TARGET into models: a built-in name, a saved file, a program's description, or a name in Python code."""

import copy
import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from umfast_surrogate.common import UmfastError

from .models import BUILT_IN, built_in
from .named_code import NamedCode, names_code
from .service import Offering


def pinned(source: Any) -> Any:
    """Return named code in a form that means the same in another folder and at a later time, and all else as it is."""
    return NamedCode.of(source) if names_code(source) else source


def resolve(source: Any) -> Any:
    """Return the model, function or surrogate that a TARGET names. Anything but text or a path is returned as it is."""
    if isinstance(source, NamedCode):
        return source.load()
    if not isinstance(source, str | os.PathLike):
        return source
    text = os.fspath(source)
    if text in BUILT_IN:
        return built_in(text)
    if names_code(text):
        return NamedCode.of(text).load()
    if text.endswith(".py"):
        raise UmfastError(f"Name the model in the file too, as in {text}:model.")
    if text.lower().endswith(".toml"):
        from .models.program.description import described_program
        from .models.program.model import ProgramModel

        return ProgramModel(described_program(text, {}))
    if os.path.isfile(text) or text.endswith(".npz"):
        from umfast_surrogate.loading import load_emulated

        return load_emulated(text)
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
        recipe = replace(self, source=pinned(self.source))
        models = recipe()
        return Offering(models, recipe, isolate=names_code(self.source) and not is_program(models[0]))
