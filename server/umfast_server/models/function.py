"""A plain Python function as a model."""

import inspect
import json
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from umfast_surrogate.common import Array, UmfastError
from umfast_surrogate.inputs.joint import Inputs
from umfast_surrogate.protocol.calls import Batch, Config, Request, WrongShape, as_vector

from .base import ArrayModel

Function = Callable[..., Any]  # It takes one point, and maybe the keys of a config.


def _stateless(function: Function) -> bool:
    """A plain function has no instance to keep a point in. An object, or its method, must say that it is safe."""
    if isinstance(function, partial):
        return _stateless(function.func)
    owner = function.__self__ if inspect.ismethod(function) else function
    return bool(getattr(owner, "thread_safe", inspect.isroutine(owner) or isinstance(owner, np.ufunc)))


def _run_key(point: Array, config: Config) -> bytes:
    return point.tobytes() + json.dumps(config, sort_keys=True).encode()


def require_keywords(function: Function, config: Config) -> None:
    """Raise unless the function can be called with a point and the config's keys as keywords."""
    try:
        inspect.signature(function).bind(None, **config)
    except TypeError as error:
        if config:
            call = ", ".join(["x", *(f"{key}={value!r}" for key, value in config.items())])
            raise UmfastError(f"A function gets its config as keywords, like f({call}), but: {error}.") from None
    except ValueError:  # Some built-in functions have no signature.
        pass


def first_result(function: Function, points: Array, config: Config) -> tuple[int, dict[bytes, Array]]:
    """Run the points until one works. Return the number of outputs, and that run for a `FunctionModel` to keep."""
    require_keywords(function, config)
    for point in points:
        try:
            value = np.array(function(point.copy(), **config), dtype=float).ravel()
        except (Exception, SystemExit) as error:
            failure = error
        else:
            return len(value), {_run_key(point, config): value}
    raise UmfastError(
        f"The function failed at each of {len(points)} points, last with {type(failure).__name__}: {failure}. "
        f"It must take one point, an array of {points.shape[1]} numbers."
    ) from failure


class FunctionModel(ArrayModel):
    """`function` takes one point, (inputs,). `jacobian` gives (inputs,) or (outputs, inputs) there."""

    thread_safe = False

    def __init__(
        self,
        name: str,
        function: Function,
        inputs: Inputs,
        jacobian: Function | None,
        outputs: int,
        made: dict[bytes, Array] | None = None,
    ) -> None:
        super().__init__(name)
        if not callable(function) or not (jacobian is None or callable(jacobian)):
            raise UmfastError("A model's function and its gradient must be callable.")
        self._function, self._jacobian, self._inputs, self.outputs = function, jacobian, inputs, outputs
        self.features = ("Gradient", "ApplyJacobian") if jacobian else ()
        self.stateless = _stateless(function) and (jacobian is None or _stateless(jacobian))
        self._known = dict(made or {})  # A run that has been made is kept until it is asked for.

    def sizes(self, s: Config) -> tuple[list[int], list[int]]:
        return [len(self._inputs.all_names)], [self.outputs]

    def spec(self, s: Config) -> str:
        return str(self._inputs)

    def _value(self, point: Array, s: Config) -> Array:
        known = self._known.pop(_run_key(point, s), None)
        return as_vector(np.ravel(self._function(point.copy(), **s)), self.outputs).copy() if known is None else known

    def _rows(self, point: Array, s: Config, sens: Array | None) -> Array:
        assert self._jacobian is not None
        jacobian, shape = np.array(self._jacobian(point.copy(), **s), dtype=float), (self.outputs, len(point))
        if jacobian.shape != shape and (min(shape) > 1 or jacobian.size != max(shape)):
            raise WrongShape(f"The gradient must have shape {shape}, not {jacobian.shape}.")
        return jacobian.reshape(shape) if sens is None else sens @ jacobian.reshape(shape)

    def values(self, x: Array, s: Config) -> Array:
        return np.array([self._value(point, s) for point in x])

    def jacobians(self, x: Array, s: Config, sens: Array | None) -> Array:
        return np.array([self._rows(point, s, sens) for point in x])

    def run_batch(self, points: Array, config: Config, request: Request) -> Batch:
        s, shape = self.settings(config), (self.outputs, points.shape[1])
        value, rows = partial(self._value, s=s), partial(self._rows, s=s, sens=request.sens)
        return Batch.point_by_point(points, shape, request, value, rows)


class ConfiguredFunction(FunctionModel):
    """A function that gets its config as keywords. It is run in process only, so that no client chooses those."""

    def settings(self, config: Config | None) -> Config:
        for function in filter(None, (self._function, self._jacobian)):
            require_keywords(function, config or {})
        return dict(config or {})
