"""The base of our own models: array methods on flat points, offered as a `umbridge.Model`."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import umbridge

from umfast_surrogate.common import Array, UmfastError
from umfast_surrogate.protocol.calls import Batch, Config, Request, plain_config, spans

Vectors = list[list[float]]


@dataclass(frozen=True)
class Setting:
    """A config key. Its type is that of its default."""

    default: float
    low: float = -math.inf
    high: float = math.inf

    def read(self, key: str, value: Any) -> float:
        whole, is_switch = isinstance(self.default, int), isinstance(self.default, bool)
        in_range = isinstance(value, int | float) and self.low <= value <= self.high
        if not in_range or (whole and value % 1) or (is_switch and value not in (0, 1)):
            kind = "true or false" if is_switch else "a whole number" if whole else "a number"
            limits = f" from {self.low:g} to {self.high:g}" if math.isfinite(self.low) else ""
            raise UmfastError(f"Config '{key}' must be {kind}{limits}, not {value!r:.40}.")
        return type(self.default)(value)


class ArrayModel(umbridge.Model, ABC):
    """Subclasses get points x (points, inputs) and settings s, the config with its defaults filled in.

    `features` lists the derivatives offered. `instant` models answer in microseconds, so the
    server runs them on its event loop.
    """

    keys: Mapping[str, Setting] = {}
    features: Sequence[str] = ("Gradient", "ApplyJacobian")
    output_names: Sequence[str] = ()
    made_by_umfast = True  # for the client, which cannot import this class
    thread_safe = True
    instant = False

    @abstractmethod
    def sizes(self, s: Config) -> tuple[Sequence[int], Sequence[int]]:
        """Of the input vectors and of the output vectors."""

    @abstractmethod
    def spec(self, s: Config) -> str:
        """The inputs' names and distributions."""

    @abstractmethod
    def values(self, x: Array, s: Config) -> Array:
        """(points, outputs)."""

    def jacobians(self, x: Array, s: Config, sens: Array | None) -> Array:
        """(points, rows, inputs): of sens @ outputs, or of the outputs. Define this or `linearise`."""
        return self.linearise(x, s, sens)[1]

    def linearise(self, x: Array, s: Config, sens: Array | None) -> tuple[Array, Array]:
        """`values` and `jacobians`, for models in which the two share work."""
        if not self.features:
            raise UmfastError(f"Model '{self.name}' has no derivatives.")
        return self.values(x, s), self.jacobians(x, s, sens)

    def tangent(self, x: Array, s: Config, vec: Array) -> Array:
        """The Jacobian at one point times `vec`."""
        return self.jacobians(x, s, None)[0] @ vec

    def curvature(self, x: Array, s: Config, sens: Array, vec: Array) -> Array:
        """The Hessian of sens @ outputs at one point times `vec`."""
        raise UmfastError(f"Model '{self.name}' has no second derivatives.")

    def settings(self, config: Config | None) -> Config:
        settings = {key: setting.default for key, setting in self.keys.items()}
        for key, value in (config or {}).items():
            if key not in settings:
                known = f"The known keys are {', '.join(settings)}" if settings else "It takes no config"
                raise UmfastError(f"Model '{self.name}' has no config key {key!r:.40}. {known}.")
            settings[key] = self.keys[key].read(key, plain_config(value))
        return settings

    def describe(self, config: Config | None = None) -> dict[str, Any]:
        """What the route /InputDescription reports."""
        settings = self.settings(config)
        named = {"outputs": list(self.output_names)} if self.output_names else {}
        return {"inputs": self.spec(settings), "config": settings, **named}

    def run_batch(self, points: Array, config: Config, request: Request) -> Batch:
        s = self.settings(config)
        if request.jacobian:
            values, jacobians = self.linearise(points, s, request.sens)
            return Batch(values if request.values else values[:, :0], jacobians)
        return Batch(self.values(points, s), np.empty((len(points), 0, points.shape[1])))

    def get_input_sizes(self, config: Config | None = None) -> list[int]:
        return list(self.sizes(self.settings(config))[0])

    def get_output_sizes(self, config: Config | None = None) -> list[int]:
        return list(self.sizes(self.settings(config))[1])

    def supports_evaluate(self) -> bool:
        return True

    def supports_gradient(self) -> bool:
        return "Gradient" in self.features

    def supports_apply_jacobian(self) -> bool:
        return "ApplyJacobian" in self.features

    def supports_apply_hessian(self) -> bool:
        return "ApplyHessian" in self.features

    def _prepare(self, parameters: Vectors, config: Config | None) -> tuple[Array, Config, list[slice], list[slice]]:
        s = self.settings(config)
        inputs, outputs = self.sizes(s)
        if [len(vector) for vector in parameters] != list(inputs):
            raise UmfastError(f"Model '{self.name}' takes input vectors of sizes {list(inputs)}.")
        point = parameters if len(parameters) == 1 else [sum(map(list, parameters), [])]
        return np.array(point, dtype=float), s, spans(inputs), spans(outputs)

    def __call__(self, parameters: Vectors, config: Config | None = None) -> Vectors:
        x, s, _, outs = self._prepare(parameters, config)
        values = self.values(x, s)[0].tolist()
        return [values[span] for span in outs]

    def gradient(
        self, out_wrt: int, in_wrt: int, parameters: Vectors, sens: list[float], config: Config | None = None
    ) -> list[float]:
        x, s, ins, outs = self._prepare(parameters, config)
        return self.jacobians(x, s, _padded(sens, outs, out_wrt)[None])[0, 0, ins[in_wrt]].tolist()

    def apply_jacobian(
        self, out_wrt: int, in_wrt: int, parameters: Vectors, vec: list[float], config: Config | None = None
    ) -> list[float]:
        x, s, ins, outs = self._prepare(parameters, config)
        return self.tangent(x, s, _padded(vec, ins, in_wrt))[outs[out_wrt]].tolist()

    def apply_hessian(
        self,
        out_wrt: int,
        in_wrt1: int,
        in_wrt2: int,
        parameters: Vectors,
        sens: list[float],
        vec: list[float],
        config: Config | None = None,
    ) -> list[float]:
        x, s, ins, outs = self._prepare(parameters, config)
        return self.curvature(x, s, _padded(sens, outs, out_wrt), _padded(vec, ins, in_wrt2))[ins[in_wrt1]].tolist()


def _padded(vector: list[float], places: list[slice], index: int) -> Array:
    whole = np.zeros(places[-1].stop)
    whole[places[index]] = vector
    return whole


def scalar_jacobians(gradients: Array, sens: Array | None) -> Array:
    """The Jacobians that `linearise` returns, from the gradients (points, inputs) of a single output."""
    return gradients[:, None, :] * (1.0 if sens is None else sens)
