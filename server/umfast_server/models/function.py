"""A plain Python function as a model."""

import inspect
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from umfast_surrogate.common import Array, UmfastError
from umfast_surrogate.inputs.joint import Inputs
from umfast_surrogate.protocol.calls import Batch, Config, Request, WrongShape, as_vector

from .base import ArrayModel

Function = Callable[[Array], Any]


def _stateless(function: Function) -> bool:
    """A plain function has no instance to keep a point in. An object, or its method, must say that it is safe."""
    if isinstance(function, partial):
        return _stateless(function.func)
    owner = function.__self__ if inspect.ismethod(function) else function
    return bool(getattr(owner, "thread_safe", inspect.isroutine(owner) or isinstance(owner, np.ufunc)))


def first_result(function: Function, points: Array) -> tuple[int, dict[bytes, Array]]:
    """Run the points until one works. Return the number of outputs, and that run for a `FunctionModel` to keep."""
    for point in points:
        try:
            value = np.array(function(point.copy()), dtype=float).ravel()
        except (Exception, SystemExit) as error:
            failure = error
        else:
            return len(value), {point.tobytes(): value}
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

    def _value(self, point: Array) -> Array:
        known = self._known.pop(point.tobytes(), None)
        return as_vector(np.ravel(self._function(point.copy())), self.outputs).copy() if known is None else known

    def _rows(self, point: Array, sens: Array | None) -> Array:
        assert self._jacobian is not None
        jacobian, shape = np.array(self._jacobian(point.copy()), dtype=float), (self.outputs, len(point))
        if jacobian.shape != shape and (min(shape) > 1 or jacobian.size != max(shape)):
            raise WrongShape(f"The gradient must have shape {shape}, not {jacobian.shape}.")
        return jacobian.reshape(shape) if sens is None else sens @ jacobian.reshape(shape)

    def values(self, x: Array, s: Config) -> Array:
        return np.array([self._value(point) for point in x])

    def jacobians(self, x: Array, s: Config, sens: Array | None) -> Array:
        return np.array([self._rows(point, sens) for point in x])

    def run_batch(self, points: Array, config: Config, request: Request) -> Batch:
        self.settings(config)
        shape = (self.outputs, points.shape[1])
        return Batch.point_by_point(points, shape, request, self._value, lambda x: self._rows(x, request.sens))
