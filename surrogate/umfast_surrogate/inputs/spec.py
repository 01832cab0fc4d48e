"""Inputs from a SPEC, or from SciPy's distributions."""

import re
from collections.abc import Iterable, Mapping
from typing import Any

from ..common import UmfastError
from .joint import MAX_INPUTS, Inputs
from .marginals import Marginal, from_scipy, marginal

_ITEM = re.compile(
    r"\s*(?:(?P<name>[^=,()]+)=\s*)?(?P<kind>[\w.]+)\s*\((?P<numbers>[^()]*)\)"
    r"\s*(?:\*\s*(?P<count>[0-9]{1,9})\s*)?(?:,|\Z)"
)


def default_names(count: int) -> tuple[str, ...]:
    return tuple(f"x{j + 1}" for j in range(count))


def _named(pairs: list[tuple[str | None, Marginal]]) -> Inputs:
    names = tuple(name or default for (name, _), default in zip(pairs, default_names(len(pairs))))
    return Inputs(names, tuple(m for _, m in pairs))


def parse_spec(spec: str) -> Inputs:
    """Read 'rate=uniform(0,0.03), z=normal(0,1)*8'. A repeated name is numbered: z1 ... z8."""
    pairs: list[tuple[str | None, Marginal]] = []
    position, spec = 0, " ".join(spec.split())
    while position < len(spec):
        item = _ITEM.match(spec, position)
        if item is None:
            raise UmfastError(
                f"Cannot read the inputs at '{spec[position : position + 40].strip()}'. "
                "Write them like 'rate=uniform(0,0.03), normal(0,1)*8'."
            )
        position = item.end()
        try:
            numbers = [float(text) for text in item["numbers"].split(",")]
        except ValueError:
            raise UmfastError(f"'{item[0].strip(' ,')}' needs numbers between its brackets.") from None
        law, name = marginal(item["kind"].lower(), numbers), (item["name"] or "").strip()
        count = int(item["count"] or 1)
        if not 1 <= count <= MAX_INPUTS - len(pairs):
            raise UmfastError(f"'*{count}' is out of range: there may be 1 to {MAX_INPUTS} inputs in all.")
        pairs += [(f"{name}{k + 1}" if name and item["count"] else name, law) for k in range(count)]
    return _named(pairs)


def as_inputs(inputs: Any) -> Inputs:
    """Take a SPEC, a list of frozen SciPy distributions, or a mapping from names to them."""
    if isinstance(inputs, Inputs):
        return inputs
    if isinstance(inputs, str):
        return parse_spec(inputs)
    if isinstance(inputs, Mapping):
        for name in inputs:
            if not re.fullmatch(r"[^=,()\s]+( [^=,()\s]+)*", str(name)):
                raise UmfastError(f"The input name '{name}' must not hold = , ( ) or stray white space.")
        return _named([(str(name), from_scipy(law)) for name, law in inputs.items()])
    laws = inputs if isinstance(inputs, Iterable) else [inputs]
    return _named([(None, from_scipy(law)) for law in laws])
