"""Inputs from a SPEC, or from SciPy's distributions."""

import csv
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np

from ..common import UmfastError
from .copula import require_few_enough
from .discrete import Choice
from .families import from_scipy, is_family, marginal
from .joint import MAX_INPUTS, Held, Inputs
from .marginals import Marginal
from .named import name_key, safe_name

_END = r"\s*(?:\*\s*(?P<count>[0-9]{1,9})\s*)?(?:,|\Z)"
_ITEM = re.compile(r'\s*(?:(?P<name>[^=,()]+)=\s*)?(?P<kind>[\w.]+)\s*\((?P<numbers>(?:"[^"]*"|[^()"])*)\)' + _END)
_BARE_NAME = re.compile(r"\s*(?P<name>(?:[^=,()]|\([^=,()]*\))+?)\s*(?:,|\Z)")
_OTHER_KINDS = ("choice", "fixed", "correlation")
_UNKNOWN = Marginal("uniform", (0.0, 1.0))  # It stands in for a distribution that a table's column will give.
Law = Marginal | float | None  # A number holds its input still, and None leaves the distribution to the data.


def default_names(count: int) -> tuple[str, ...]:
    return tuple(f"x{j + 1}" for j in range(count))


def has_default_names(inputs: Inputs) -> bool:
    return tuple(map(name_key, inputs.all_names)) == default_names(len(inputs.all_names))


def named_inputs(pairs: list[tuple[str | None, Law]], others: Sequence[str] = ()) -> Inputs:
    """Return the inputs with these names and laws. One with no name gets x1, x2 and so on.

    If all are fixed, any `others` are added with no law, since some input must vary.
    """
    named = [(name or default, law) for (name, law), default in zip(pairs, default_names(len(pairs)))]
    if all(isinstance(law, float) for _, law in named):
        named += [(other, None) for other in others if name_key(other) not in [name_key(name) for name, _ in named]]
    varying = {place: (name, law or _UNKNOWN) for place, (name, law) in enumerate(named) if not isinstance(law, float)}
    held = tuple(Held(place, name, law) for place, (name, law) in enumerate(named) if isinstance(law, float))
    inputs = Inputs(tuple(name for name, _ in varying.values()), tuple(law for _, law in varying.values()), held)
    return replace(inputs, inferred=frozenset(name for name, law in named if law is None))


def _numbers(texts: list[str], item: re.Match) -> list[float]:
    try:
        return [float(text) for text in texts]
    except ValueError:
        raise UmfastError(f"'{item[0].strip(' ,')}' needs numbers between its brackets.") from None


def _fixed(numbers: list[float]) -> float:
    if len(numbers) != 1 or not math.isfinite(numbers[0]):
        raise UmfastError("A fixed input takes one finite number, like fixed(0.5).")
    return numbers[0]


def _with_correlations(inputs: Inputs, items: list[re.Match]) -> Inputs:
    if not items:
        return inputs
    require_few_enough(len(inputs))  # before the matrix is allocated
    matrix = np.eye(len(inputs))
    for item in items:
        *names, number = (text.strip() for text in item["numbers"].split(","))
        if len(places := {inputs.index(name) for name in names}) != 2:
            raise UmfastError(f"'{item[0].strip(' ,')}' must name two inputs, like correlation(a,b,0.9).")
        i, j = places
        matrix[i, j] = matrix[j, i] = _numbers([number], item)[0]
    return inputs.correlated(matrix)


def _is_distribution(item: re.Match) -> bool:
    """Tell 'normal(0,1)' from the name of a column with a unit, such as 'depth (m)'."""
    kind = item["kind"].lower()
    return bool(item["name"] or item["count"] or is_family(kind) or kind in _OTHER_KINDS or "," in item["numbers"])


def _item_law(item: re.Match) -> Law:
    kind, text = item["kind"].lower(), item["numbers"]
    if kind == "choice":
        labels = next(csv.reader([text], skipinitialspace=True))
        return Choice.of(re.sub(r"^'(.*)'$", r"\1", label.strip()) for label in labels)
    numbers = _numbers(text.split(",") if text.strip() else [], item)
    return _fixed(numbers) if kind == "fixed" else marginal(kind, numbers)


def parse_spec(spec: str, bare_names: bool = False, others: Sequence[str] = ()) -> Inputs:
    """Read 'rate=uniform(0,0.03), z=normal(0,1)*8, g=fixed(9.8), correlation(z1,z2,0.5)'. z is named z1 ... z8.

    With `bare_names`, an item may be only the name of a table's column.
    """
    pairs: list[tuple[str | None, Law]] = []
    position, spec, correlations = 0, " ".join(spec.split()), []
    while position < len(spec):
        item, bare = _ITEM.match(spec, position), _BARE_NAME.match(spec, position)
        if bare_names and bare and not (item and _is_distribution(item)):
            position = bare.end()
            pairs.append((safe_name(bare["name"]), None))
            continue
        if item is None:
            raise UmfastError(
                f"Cannot read the inputs at '{spec[position : position + 40].strip()}'. "
                "Write them like 'rate=uniform(0,0.03), normal(0,1)*8'."
                + " Only a table's inputs can do without a distribution."
                * bool(bare)
            )
        position, name, count = item.end(), (item["name"] or "").strip(), int(item["count"] or 1)
        if item["kind"].lower() == "correlation":
            correlations.append(item)
            continue
        law = _item_law(item)
        if not 1 <= count <= MAX_INPUTS - len(pairs):
            raise UmfastError(f"'*{count}' is out of range: there may be 1 to {MAX_INPUTS} inputs in all.")
        pairs += [(f"{name}{k + 1}" if name and item["count"] else name, law) for k in range(count)]
    return _with_correlations(named_inputs(pairs, others), correlations)


def _law(given: Any) -> Law:
    if isinstance(given, list | tuple) and all(isinstance(label, str) for label in given):
        return Choice.of(given)
    return _fixed([float(given)]) if isinstance(given, Real) else from_scipy(given)


def _from_multivariate_normal(joint: Any) -> Inputs:
    widths = np.sqrt(np.diagonal(joint.cov))
    inputs = named_inputs([(None, marginal("normal", pair)) for pair in zip(joint.mean, widths)])
    return inputs.correlated(joint.cov / np.outer(widths, widths))


def as_inputs(inputs: Any, bare_names: bool = False, others: Sequence[str] = ()) -> Inputs:
    """Take a SPEC, SciPy's multivariate normal, or a list or mapping of frozen distributions, numbers and labels.

    With `bare_names`, a SPEC or a list may name a table's columns and give them no distribution. `others` are as for
    `named_inputs`.
    """
    if isinstance(inputs, Inputs):
        return inputs
    if isinstance(inputs, str):
        return parse_spec(inputs, bare_names, others)
    if type(inputs).__name__ == "multivariate_normal_frozen":
        return _from_multivariate_normal(inputs)
    if isinstance(inputs, Mapping):
        for name in inputs:
            if not re.fullmatch(r"[^=,()\s]+( [^=,()\s]+)*", str(name)):
                raise UmfastError(f"The input name '{name}' must not hold = , ( ) or stray white space.")
        return named_inputs([(str(name), _law(law)) for name, law in inputs.items()], others)
    laws = inputs if isinstance(inputs, Iterable) else [inputs]
    return named_inputs(
        [(safe_name(law), None) if bare_names and isinstance(law, str) else (None, _law(law)) for law in laws]
    )
