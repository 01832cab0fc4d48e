"""Write docs/reference.md from the public docstrings, which are in NumPy's style. A test keeps the page current."""

import inspect
import re
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from typing import Any

import umfast
from umfast.api.serve import Server
from umfast_client.calibration.bound import Bound
from umfast_server.models.stand_in import StandIn
from umfast_surrogate.failure import Reliability
from umfast_surrogate.optimum import Optimum

PAGE = Path(__file__).parent.parent / "docs" / "reference.md"
FUNCTIONS = (
    "fit fit_data design evaluate grow accelerate infer reliability optimize calibrate load analyze plot model "
    "program serve"
)
CLASSES = (
    umfast.Surrogate,
    umfast.Accelerator,
    umfast.Posterior,
    Reliability,
    Optimum,
    umfast.Risk,
    Bound,
    umfast.Regressor,
    Server,
)
EXCEPTIONS = umfast.UmfastError, umfast.UmfastWarning
_OPENING = """# Python reference

This page lists the public Python interface. Everything else in the packages may change. `umfast COMMAND --help`
describes the commands. The page is generated from the docstrings by `python tools/reference.py`."""


def sections(thing: Any) -> tuple[str, dict[str, list[tuple[str, str, str]]]]:
    """Return a docstring's prose, and the name, type and description of each entry in each of its sections."""
    prose, *parts = re.split(r"\n\n(\w+)\n-+\n", inspect.cleandoc(thing.__doc__ or ""))
    entries = {
        title: [
            (*head.partition(" : ")[::2], " ".join(text.split()))
            for head, text in re.findall(r"^(\S.*)\n((?:    .*\n?)+)", body, re.MULTILINE)
        ]
        for title, body in zip(parts[::2], parts[1::2])
    }
    return prose, entries


def members(cls: type) -> dict[str, Any]:
    """Return the public methods and properties that the class defines, except those of any served model."""
    kinds = property, cached_property, type(members)
    own = {name: member for name, member in vars(cls).items() if isinstance(member, kinds) and name[0] != "_"}
    return {
        name: member
        for name, member in own.items()
        if not name.startswith("set_")
        and not hasattr(StandIn, name)
        and "not part of the public" not in (member.__doc__ or "")
    }


def _call(name: str, function: Any) -> str:
    signature = inspect.signature(function)
    bare = [own.replace(annotation=own.empty) for own in signature.parameters.values() if own.name != "self"]
    return f"`{name}{signature.replace(parameters=bare, return_annotation=signature.empty)}`"


def _entry(thing: Any) -> Iterator[str]:
    prose, entries = sections(thing)
    yield prose
    for title, rows in entries.items():
        if title in ("Parameters", "Attributes"):
            names = (", ".join(f"`{own}`" for own in name.split(", ")) for name, _, _ in rows)
            lines = (f"| {name} | {kind} | {text} |" for name, (_, kind, text) in zip(names, rows))
            yield "\n".join([f"| {title[:-1].lower()} | type | meaning |", "| --- | --- | --- |", *lines])
        else:
            yield from (f"**{title}** `{name}`. {text}" for name, _, text in rows)


def _blocks() -> Iterator[str]:
    yield _OPENING
    yield " · ".join(f"[{name}](#{name.lower()})" for name in [*FUNCTIONS.split(), *(cls.__name__ for cls in CLASSES)])
    for name in FUNCTIONS.split():
        yield from (f"## `{name}`", _call(f"umfast.{name}", getattr(umfast, name)), *_entry(getattr(umfast, name)))
    for cls in (*CLASSES, *EXCEPTIONS):
        yield f"## `{cls.__name__}`"
        if "Parameters" in sections(cls)[1]:
            yield _call(f"umfast.{cls.__name__}", cls)
        yield from _entry(cls)
        for name, member in members(cls).items():
            called = (
                _call(f"{cls.__name__}.{name}", member) if inspect.isfunction(member) else f"`{cls.__name__}.{name}`"
            )
            yield from (f"### {called}", *_entry(member))


def page() -> str:
    return "\n\n".join(_blocks()) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), "utf-8")
