"""A plain Python function as a model."""

import inspect
import json
from abc import abstractmethod
from collections import Counter
from collections.abc import Callable, Iterable
from copy import deepcopy
from functools import partial
from numbers import Integral
from typing import Any

import numpy as np

from umfast_surrogate.common import Array, UmfastError
from umfast_surrogate.inputs.joint import Inputs
from umfast_surrogate.inputs.named import name_key
from umfast_surrogate.protocol.calls import (
    Batch,
    Config,
    FinalFailure,
    Request,
    WrongShape,
    as_vector,
    describe_error,
    is_final,
    weighted,
)

from .base import ArrayModel

Function = Callable[..., Any]  # It takes one point, and maybe the keys of a config.
Gradient = Function | bool | None  # True says that the model's own function returns (value, gradient).

_RECENT_JACOBIANS = 256  # A server has at most so many calls waiting, between a point's value and its gradient.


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


def value_and_gradient(result: Any) -> tuple[Any, Any]:
    if not (isinstance(result, tuple | list) and len(result) == 2):
        raise WrongShape(f"With gradient=True, the function must return (value, gradient), not {str(result)[:60]}.")
    return result[0], result[1]


def first_result(
    function: Function, points: Array, config: Config, paired: bool = False
) -> tuple[int, dict[bytes, Any]]:
    """Run the points until one works. Return the number of outputs, and what a `FunctionModel` need not run again.

    A `paired` function returns its value and its gradient.
    """
    made: dict[bytes, Any] = {}
    for point in points:
        try:
            result = deepcopy(function(point.copy(), **config))
            size = np.array(value_and_gradient(result)[0] if paired else result, dtype=float).size
        except WrongShape as error:
            raise UmfastError(str(error)) from None
        except (Exception, SystemExit) as error:
            failure = error
            if is_final(error):
                made[_run_key(point, config)] = FinalFailure(describe_error(error))
        else:
            return size, made | {_run_key(point, config): result}
    advice = f" It must take one point, an array of {points.shape[1]} numbers." * (not made)
    raise UmfastError(
        f"The function failed at each of {len(points)} points, last with {describe_error(failure).rstrip('.')}.{advice}"
    ) from failure


def counted_outputs(given: Any, inputs: Inputs) -> tuple[int, list[str]]:
    """Return the number of outputs and their names, from a number or a list of names."""
    if isinstance(given, Integral) and int(given) > 0:
        return int(given), []
    names = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else []
    if not names or not all(isinstance(name, str) and name.strip() for name in names):
        raise UmfastError(f"The outputs must be a whole number above 0, or a list of names, not {given!r}.")
    keys = Counter(map(name_key, [*inputs.all_names, *names]))
    if repeated := [name for name in names if keys[name_key(name)] > 1]:
        raise UmfastError(f"The name '{repeated[0]}' is used twice. Give each input and output its own.")
    return len(names), list(map(str, names))


class RecentJacobians:
    """The Jacobians that came with the latest values, so that asking for one costs no second run."""

    def __init__(self) -> None:
        self._kept: dict[bytes, Any] = {}

    def keep(self, point: Array, config: Config, jacobian: Any) -> None:
        self._kept[_run_key(point, config)] = jacobian
        for key in list(self._kept)[:-_RECENT_JACOBIANS]:
            self._kept.pop(key, None)

    def get(self, point: Array, config: Config) -> Any:
        return self._kept.get(_run_key(point, config))


def as_jacobian(result: Any, shape: tuple[int, int]) -> Array:
    """Return a gradient as (outputs, inputs). A vector will do if there is one output or one input."""
    try:
        jacobian = np.array(result, dtype=float)
    except (TypeError, ValueError):
        raise WrongShape(f"The gradient must be numbers of shape {shape}, not {str(result)[:60]}.") from None
    if jacobian.shape != shape and (min(shape) > 1 or jacobian.size != max(shape)):
        raise WrongShape(f"The gradient must have shape {shape}, not {jacobian.shape}.")
    return jacobian.reshape(shape)


class PointwiseModel(ArrayModel):
    """A model of declared `inputs` that runs one point at a time, so that a failure at one touches no other."""

    thread_safe = False

    def __init__(self, name: str, inputs: Inputs, outputs: int, gradients: bool) -> None:
        super().__init__(name)
        self._inputs, self.outputs = inputs, outputs
        self.features = ("Gradient", "ApplyJacobian") if gradients else ()

    @abstractmethod
    def _value(self, point: Array, s: Config) -> Array:
        """Return the outputs at one point."""

    @abstractmethod
    def _whole_jacobian(self, point: Array, s: Config) -> Array:
        """Return the derivatives at one point, (outputs, inputs)."""

    def sizes(self, s: Config) -> tuple[list[int], list[int]]:
        return [len(self._inputs.all_names)], [self.outputs]

    def spec(self, s: Config) -> str:
        return str(self._inputs)

    def _rows(self, point: Array, s: Config, sens: Array | None) -> Array:
        jacobian = self._whole_jacobian(point, s)
        return jacobian if sens is None else weighted(sens, jacobian)

    def values(self, x: Array, s: Config) -> Array:
        return np.array([self._value(point, s) for point in x])

    def jacobians(self, x: Array, s: Config, sens: Array | None) -> Array:
        return np.array([self._rows(point, s, sens) for point in x])

    def run_batch(self, points: Array, config: Config, request: Request) -> Batch:
        s, shape = self.settings(config), (self.outputs, points.shape[1])
        value, rows = partial(self._value, s=s), partial(self._rows, s=s, sens=request.sens)
        return Batch.point_by_point(points, shape, request, value, rows)


class FunctionModel(PointwiseModel):
    """`function` takes one point, (inputs,). `jacobian` gives (inputs,) or (outputs, inputs) there.

    If `jacobian` is True, `function` returns both. `made` has results that are kept until they are asked for.
    """

    _recent: RecentJacobians | None = None

    def __init__(
        self,
        name: str,
        function: Function,
        inputs: Inputs,
        jacobian: Gradient,
        outputs: int,
        made: dict[bytes, Any] | None = None,
    ) -> None:
        super().__init__(name, inputs, outputs, bool(jacobian))
        if not callable(function) or not (jacobian is None or isinstance(jacobian, bool) or callable(jacobian)):
            raise UmfastError("A model's function must be callable, and its gradient callable or True.")
        self._function, self._jacobian = function, jacobian if callable(jacobian) else None
        self._recent = RecentJacobians() if jacobian is True else None
        self.stateless = _stateless(function) and (self._jacobian is None or _stateless(self._jacobian))
        self._known = dict(made or {})

    def _result(self, point: Array, s: Config) -> Any:
        known = self._known.pop(_run_key(point, s), None)
        if isinstance(known, FinalFailure):
            raise known
        return self._function(point.copy(), **s) if known is None else known

    def _value(self, point: Array, s: Config) -> Array:
        value = self._result(point, s)
        if self._recent is not None:
            value, jacobian = value_and_gradient(value)
            self._recent.keep(point, s, deepcopy(jacobian))
        return as_vector(np.ravel(value), self.outputs).copy()

    def _whole_jacobian(self, point: Array, s: Config) -> Array:
        if self._jacobian is not None:
            return as_jacobian(self._jacobian(point.copy(), **s), (self.outputs, len(point)))
        assert self._recent is not None
        if (jacobian := self._recent.get(point, s)) is None:
            self._recent.keep(point, s, jacobian := deepcopy(value_and_gradient(self._result(point, s))[1]))
        return as_jacobian(jacobian, (self.outputs, len(point)))


class ConfiguredFunction(FunctionModel):
    """A function that gets its config as keywords. It is run in process only, so that no client chooses those."""

    def settings(self, config: Config | None) -> Config:
        for function in filter(None, (self._function, self._jacobian)):
            require_keywords(function, config or {})
        return dict(config or {})
