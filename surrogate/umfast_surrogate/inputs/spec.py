"""Inputs from a SPEC, or from SciPy's distributions."""

import math
import re
from collections.abc import Iterable, Mapping
from numbers import Real
from typing import Any

import numpy as np

from ..common import UmfastError
from .copula import require_few_enough
from .joint import MAX_INPUTS, Held, Inputs
from .marginals import Marginal, from_scipy, marginal

_ITEM = re.compile(
    r"\s*(?:(?P<name>[^=,()]+)=\s*)?(?P<kind>[\w.]+)\s*\((?P<numbers>[^()]*)\)"
    r"\s*(?:\*\s*(?P<count>[0-9]{1,9})\s*)?(?:,|\Z)"
)


def default_names(count: int) -> tuple[str, ...]:
    return tuple(f"x{j + 1}" for j in range(count))


def _named(pairs: list[tuple[str | None, Marginal | float]]) -> Inputs:
    """A number in place of a distribution holds its input still."""
    named = [(name or default, law) for (name, law), default in zip(pairs, default_names(len(pairs)))]
    varying = [(name, law) for name, law in named if isinstance(law, Marginal)]
    held = tuple(Held(place, name, law) for place, (name, law) in enumerate(named) if not isinstance(law, Marginal))
    return Inputs(tuple(name for name, _ in varying), tuple(law for _, law in varying), held)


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


def parse_spec(spec: str) -> Inputs:
    """Read 'rate=uniform(0,0.03), z=normal(0,1)*8, g=fixed(9.8), correlation(z1,z2,0.5)'. z is named z1 ... z8."""
    pairs: list[tuple[str | None, Marginal | float]] = []
    position, spec, correlations = 0, " ".join(spec.split()), []
    while position < len(spec):
        item = _ITEM.match(spec, position)
        if item is None:
            raise UmfastError(
                f"Cannot read the inputs at '{spec[position : position + 40].strip()}'. "
                "Write them like 'rate=uniform(0,0.03), normal(0,1)*8'."
            )
        position, kind, name = item.end(), item["kind"].lower(), (item["name"] or "").strip()
        if kind == "correlation":
            correlations.append(item)
            continue
        numbers, count = _numbers(item["numbers"].split(","), item), int(item["count"] or 1)
        law = _fixed(numbers) if kind == "fixed" else marginal(kind, numbers)
        if not 1 <= count <= MAX_INPUTS - len(pairs):
            raise UmfastError(f"'*{count}' is out of range: there may be 1 to {MAX_INPUTS} inputs in all.")
        pairs += [(f"{name}{k + 1}" if name and item["count"] else name, law) for k in range(count)]
    return _with_correlations(_named(pairs), correlations)


def _law(given: Any) -> Marginal | float:
    return _fixed([float(given)]) if isinstance(given, Real) else from_scipy(given)


def _from_multivariate_normal(joint: Any) -> Inputs:
    widths = np.sqrt(np.diagonal(joint.cov))
    inputs = _named([(None, marginal("normal", pair)) for pair in zip(joint.mean, widths)])
    return inputs.correlated(joint.cov / np.outer(widths, widths))


def as_inputs(inputs: Any) -> Inputs:
    """Take a SPEC, SciPy's multivariate normal, or a list or mapping of frozen distributions and fixed numbers."""
    if isinstance(inputs, Inputs):
        return inputs
    if isinstance(inputs, str):
        return parse_spec(inputs)
    if type(inputs).__name__ == "multivariate_normal_frozen":
        return _from_multivariate_normal(inputs)
    if isinstance(inputs, Mapping):
        for name in inputs:
            if not re.fullmatch(r"[^=,()\s]+( [^=,()\s]+)*", str(name)):
                raise UmfastError(f"The input name '{name}' must not hold = , ( ) or stray white space.")
        return _named([(str(name), _law(law)) for name, law in inputs.items()])
    laws = inputs if isinstance(inputs, Iterable) else [inputs]
    return _named([(None, _law(law)) for law in laws])


def given_inputs(inputs: Any, correlation: Any) -> Inputs | None:
    """From the library's two arguments. None leaves the inputs to the model or the data."""
    if inputs is None and correlation is not None:
        raise UmfastError("A correlation matrix goes with the inputs' distributions: give --inputs too.")
    if inputs is None:
        return None
    return as_inputs(inputs) if correlation is None else as_inputs(inputs).correlated(correlation)
