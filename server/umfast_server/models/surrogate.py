"""A fitted surrogate as UM-Bridge models: its mean, its standard deviation, and a confidence."""

import json
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from umfast_surrogate.common import Array, UmfastError
from umfast_surrogate.inputs.points import moved, require_allowed_values, rounded_in
from umfast_surrogate.protocol.calls import Config, plain_config
from umfast_surrogate.surrogate import Surrogate

from .base import ArrayModel, Setting

_INSTANT_WORK = 2**20  # nodes * inputs * outputs that take well under a millisecond


def outside_policy(outside: str | float) -> str | float:
    if outside in ("error", "clamp"):
        return outside
    try:
        if math.isfinite(value := float(outside)):
            return value
    except ValueError:
        pass
    raise UmfastError(f"'outside' must be error, clamp or a finite number such as -1e30, not {outside}.")


def sampled_config(sampled: Config, asked: Config | None, ignored: Sequence[str]) -> Config:
    """A stand-in answers only for the config that its model was run with."""
    for key, value in (asked or {}).items():
        if key not in ignored and (key not in sampled or plain_config(value) != plain_config(sampled[key])):
            raise UmfastError(
                f"Config {key!r:.40} = {value!r:.40} is not what this surrogate was sampled with, which is "
                f"{json.dumps(sampled)}. If the key does not change the result, serve with --ignore-config {key:.40}."
            )
    return sampled


class _FromSurrogate(ArrayModel):
    def __init__(self, name: str, surrogate: Surrogate, outside: str | float, ignored: Sequence[str] = ()) -> None:
        super().__init__(name)
        self._ignored = ignored
        self.output_names = surrogate.output_names if surrogate.origin.named_by_model else ()
        self._surrogate, self._predictor, self._outside = surrogate, surrogate.predictor, outside_policy(outside)

    def settings(self, config: Config | None) -> Config:
        return sampled_config(self._surrogate.origin.config, config, self._ignored)

    def sizes(self, s: Config) -> tuple[list[int], list[int]]:
        return self._surrogate.origin.input_sizes, self._surrogate.origin.output_sizes

    def spec(self, s: Config) -> str:
        return str(self._surrogate.inputs)

    def describe(self, config: Config | None = None) -> dict[str, Any]:
        fit = {name: getattr(self._surrogate, name) for name in ("method", "nodes", "error")}
        return {
            **super().describe(config),
            "surrogate": {**fit, "runs": self._surrogate.total_runs, "warnings": self._surrogate.record.warnings},
        }

    def _admit(self, x: Array) -> tuple[Array, Array | None]:
        """The inputs that vary, inside their ranges, and which entries the result depends on (None for all)."""
        inputs = self._surrogate.inputs
        if self._outside == "error":
            return self._predictor.checked(x), None
        changed = moved(inputs, x).any(axis=1, keepdims=True)
        x, inside = rounded_in(inputs, x[:, inputs.varying])
        if inputs.discrete_inputs:  # The policy is for points outside the ranges, and not between the values.
            require_allowed_values(inputs, np.clip(x, *inputs.support))
        if self._outside != "clamp":
            inside &= inside.all(axis=1, keepdims=True) & ~changed
        return np.clip(x, *np.clip(inputs.support, -1e150, 1e150)), inside


class SurrogateMean(_FromSurrogate):
    """Outside the ranges the result is constant in the inputs that left them, so their derivatives are 0.

    So are those by inputs that were held still.
    """

    def __init__(self, name: str, surrogate: Surrogate, outside: str | float, ignored: Sequence[str] = ()) -> None:
        super().__init__(name, surrogate, outside, ignored)
        self.features = ("Gradient", "ApplyJacobian", "ApplyHessian") if self._predictor.differentiable else ()
        self.instant = surrogate.runs.points.size * surrogate.runs.data.shape[2] <= _INSTANT_WORK
        if self.instant:  # compile now, not on the event loop
            self.values(surrogate.inputs.whole(surrogate.runs.points[:1]), {})
            if self.features:
                self.jacobians(surrogate.inputs.whole(surrogate.runs.points[:1]), {}, None)

    def values(self, x: Array, s: Config) -> Array:
        x, inside = self._admit(x)
        values = self._predictor.mean(x)
        if inside is not None and self._outside != "clamp":
            values[~inside[:, 0]] = self._outside
        return values

    def jacobians(self, x: Array, s: Config, sens: Array | None) -> Array:
        x, inside = self._admit(x)
        jacobians = self._predictor.jacobian(x, sens)
        jacobians = jacobians if inside is None else np.where(inside[:, None], jacobians, 0.0)
        return self._surrogate.inputs.whole_slopes(jacobians)

    def tangent(self, x: Array, s: Config, vec: Array) -> Array:
        (x, inside), vec = self._admit(x), vec[self._surrogate.inputs.varying]
        return self._predictor.tangent(x, vec[None] if inside is None else inside * vec)[0]

    def curvature(self, x: Array, s: Config, sens: Array, vec: Array) -> Array:
        (x, inside), vec = self._admit(x), vec[self._surrogate.inputs.varying]
        inside = np.ones(x.shape, bool) if inside is None else inside
        action = self._predictor.hessian_action(x, inside * vec, sens[None])[0, 0]
        return self._surrogate.inputs.whole_slopes(np.where(inside[0], action, 0.0))


class SurrogateStd(_FromSurrogate):
    """0 where the mean is the fixed value for points outside."""

    features = ()

    def values(self, x: Array, s: Config) -> Array:
        x, inside = self._admit(x)
        std = self._predictor.std(x)
        return std if inside is None or self._outside == "clamp" else std * inside[:, :1]


class Confidence(ArrayModel):
    """(control, threshold) -> P(output <= threshold)."""

    keys = {"error_aware": Setting(False, 0, 1)}
    features = ()
    instant = True

    def __init__(self, name: str, surrogate: Surrogate, control: str, output: str | None) -> None:
        from umfast_surrogate.uses.risk import Risk

        super().__init__(name)
        self._risk = Risk(surrogate, control, output)

    def sizes(self, s: Config) -> tuple[list[int], list[int]]:
        return [2], [1]

    def spec(self, s: Config) -> str:
        ranges = {self._risk.control: self._risk.range, "output_threshold": self._risk.output_range}
        return ", ".join(f"{name}=uniform({low:.6g},{high:.6g})" for name, (low, high) in ranges.items())

    def values(self, x: Array, s: Config) -> Array:
        return np.array([[self._risk.confidence(control, threshold, s["error_aware"])] for control, threshold in x])
