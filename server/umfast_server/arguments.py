"""Checking the body of a request, in the forms that real UM-Bridge clients send."""

from typing import Any

import numpy as np
import orjson

from umfast_surrogate.common import Array, UmfastError
from umfast_surrogate.protocol.calls import Config, Request, Signature

from . import limits
from .calls import Call

Body = dict[str, Any]
_NUMBERS = {int, float}


def parse_body(raw: bytes) -> Body:
    try:
        body = orjson.loads(raw.removeprefix(b"\xef\xbb\xbf") or b"{}")
    except orjson.JSONDecodeError as error:
        raise UmfastError(f"The body is not valid JSON, which has no NaN or Infinity: {error}.") from None
    if not isinstance(body, dict):
        raise UmfastError("The body must be a JSON object.")
    return body


def unboxed(value: Any) -> Any:
    """R sends a scalar as a list of one."""
    return value[0] if isinstance(value, list) and len(value) == 1 else value


def read_config(body: Body) -> Config:
    config = body.get("config")
    if config in (None, [], {}):  # R and MATLAB write an empty config as []
        return {}
    if not isinstance(config, dict):
        raise UmfastError("'config' must be a JSON object.")
    level: list[Any] = [config]
    for _ in range(limits.CONFIG_DEPTH):
        children = (part.values() if isinstance(part, dict) else part for part in level)
        level = [child for part in children for child in part if isinstance(child, dict | list)]
        if not level:
            return config
    raise UmfastError(f"'config' is nested more than {limits.CONFIG_DEPTH} deep.")


def _vector(value: Any, size: int, what: str) -> list[float]:
    if type(value) in _NUMBERS:  # MATLAB sends a vector of one as a scalar
        value = [value]
    if not isinstance(value, list):
        raise UmfastError(f"{what} must be a list of {size} numbers.")
    if len(value) != size:
        raise UmfastError(f"{what} has length {len(value)}, but the model takes {size}.")
    if not _NUMBERS.issuperset(map(type, value)):
        k = next(k for k, entry in enumerate(value) if type(entry) not in _NUMBERS)
        problem = "null, as NaN and infinity are sent" if value[k] is None else "not a number"
        raise UmfastError(f"{what}: entry {k} is {problem}. Only finite numbers are allowed.")
    return list(map(float, value))


def _input(body: Body, signature: Signature) -> list[list[float]]:
    vectors, sizes = body.get("input"), signature.input_sizes
    flat = type(vectors) in _NUMBERS or (isinstance(vectors, list) and vectors and type(vectors[0]) is not list)
    if flat and len(sizes) == 1:  # MATLAB's cell array
        vectors = [vectors]
    if not isinstance(vectors, list) or len(vectors) != len(sizes):
        raise UmfastError(f"'input' must be a list of {len(sizes)} vectors, of sizes {list(sizes)}.")
    return [_vector(vector, size, f"Input vector {k}") for k, (vector, size) in enumerate(zip(vectors, sizes))]


def _index(body: Body, key: str, sizes: tuple[int, ...]) -> int:
    index = unboxed(body.get(key))
    if type(index) not in _NUMBERS or index not in range(len(sizes)):
        given = "is missing" if index is None else f"is {str(index)[:20]}"
        raise UmfastError(f"'{key}' {given}, but must be from 0 to {len(sizes) - 1}: indices start at 0.")
    return int(index)


def evaluate(body: Body, signature: Signature, config: Config) -> Call:
    return Call("__call__", (_input(body, signature), config), signature)


def gradient(body: Body, signature: Signature, config: Config) -> Call:
    ins, outs = signature.input_sizes, signature.output_sizes
    o, i, vectors = _index(body, "outWrt", outs), _index(body, "inWrt", ins), _input(body, signature)
    return Call("gradient", (o, i, vectors, _vector(body.get("sens"), outs[o], "'sens'"), config), signature, ins[i])


def apply_jacobian(body: Body, signature: Signature, config: Config) -> Call:
    ins, outs = signature.input_sizes, signature.output_sizes
    o, i, vectors = _index(body, "outWrt", outs), _index(body, "inWrt", ins), _input(body, signature)
    vec = _vector(body.get("vec"), ins[i], "'vec'")
    return Call("apply_jacobian", (o, i, vectors, vec, config), signature, outs[o])


def apply_hessian(body: Body, signature: Signature, config: Config) -> Call:
    ins, outs = signature.input_sizes, signature.output_sizes
    o, first, second = _index(body, "outWrt", outs), _index(body, "inWrt1", ins), _index(body, "inWrt2", ins)
    vectors = _input(body, signature)
    sens, vec = _vector(body.get("sens"), outs[o], "'sens'"), _vector(body.get("vec"), ins[second], "'vec'")
    return Call("apply_hessian", (o, first, second, vectors, sens, vec, config), signature, ins[first])


def _matrix(body: Body, key: str, columns: int) -> Array:
    rows = body.get(key)
    if not isinstance(rows, list) or not 1 <= len(rows) <= limits.BATCH_POINTS:
        raise UmfastError(f"'{key}' must be a list of 1 to {limits.BATCH_POINTS} vectors.")
    return np.array([_vector(row, columns, f"Row {k} of '{key}'") for k, row in enumerate(rows)])


def batch(body: Body, signature: Signature, config: Config) -> Call:
    values, jacobians = body.get("values", True), body.get("jacobians", False)
    if not (isinstance(values, bool) and isinstance(jacobians, bool) and (values or jacobians)):
        raise UmfastError("'values' and 'jacobians' must be true or false, and not both false.")
    points = _matrix(body, "points", signature.inputs)
    sens = None if body.get("sens") is None else _matrix(body, "sens", signature.outputs)
    request = Request(values, jacobians, sens)
    numbers = len(points) * (signature.outputs + request.rows(signature.outputs) * signature.inputs)
    if numbers > limits.BATCH_NUMBERS:
        raise UmfastError(f"The reply would hold {numbers} numbers, over {limits.BATCH_NUMBERS}. Send fewer points.")
    return Call("batch", (points, config, request), signature)
