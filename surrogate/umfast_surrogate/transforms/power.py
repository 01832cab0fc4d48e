"""A power or the logarithm of outputs that keep their sign (Box and Cox, 1964)."""

from dataclasses import dataclass

import numpy as np
from scipy.special import exprel

from .. import graph
from ..common import Array
from ..graph import Node
from ..inputs.joint import Inputs
from ..runs import Runs
from .base import Learnable, OutputMap, Search

_KEEPS_SIGN = 0.5  # Up to this power a prediction never reaches 0. A nearly linear output may cross it.
_BELOW_THE_RUNS = 0.5  # Such a power turns into the logarithm at this share of the smallest run.
_LARGEST_EXPONENT = 600  # The exponential of a larger number would soon overflow or vanish.
_LOGARITHM = 1e-12  # stands in for a power of 0, which the formulas divide by


@dataclass(frozen=True)
class Power(OutputMap, Learnable):
    """z = ((y / reference)^p - 1) / (p spread), which is log(y / reference) / spread for p = 0.

    A power that keeps the sign goes on as a logarithm, with the same slope, where log(y / reference) is under `knee`.
    """

    reference: Array
    spread: Array
    knee: Array

    kind = "power"
    stored = {"parameters": 1, "reference": "outputs", "spread": "outputs", "knee": "outputs"}
    added_later = {"knee": -_LARGEST_EXPONENT}

    @staticmethod
    def suits(runs: Runs) -> Array:
        """Say for each output whether all its values have one sign."""
        values = runs.values[runs.valued]
        return np.asarray((values > 0).all(axis=0) | (values < 0).all(axis=0))

    @classmethod
    def of(cls, runs: Runs, power: float) -> "Power":
        """The reference is the median, but no smaller than a thousandth of the largest value."""
        values = runs.values[runs.valued]
        size = np.maximum(np.median(abs(values), axis=0), 1e-3 * abs(values).max(axis=0))
        spread = np.log(abs(values)).std(axis=0)
        spread, knee = np.where(spread > 0, np.minimum(spread, 1), 1.0), np.log(abs(values).min(axis=0) / size)
        return cls(np.array([power]), np.sign(values[0]) * size, spread, knee + np.log(_BELOW_THE_RUNS))

    def keeps_sign(self, inner: Array) -> Array:
        return np.full(len(inner), self.parameters[0] <= _KEEPS_SIGN)

    @property
    def _power(self) -> float:
        return float(self.parameters[0]) or _LOGARITHM

    def forward(self, t: Array, y: Array) -> Array:
        logarithm = np.log(y / self.reference)
        bent = np.maximum(logarithm, self.knee) if self._power <= _KEEPS_SIGN else logarithm
        return (bent * exprel(self._power * bent) + (logarithm - bent) * np.exp(self._power * bent)) / self.spread

    def _logarithms(self, z: Array) -> tuple[Array, Array, Array | float]:
        """Return the logarithm of |y / reference|, the same but no lower than the knee, and the sign of that ratio."""
        power, step = self._power, self._power * self.spread * z
        edge = np.expm1(power * self.knee) if power <= _KEEPS_SIGN else -1.0
        beyond = step.real <= edge
        if step.dtype == float and not beyond.any():  # This is the usual case, and a served point must be quick.
            logarithm = np.minimum(np.log1p(step) / power, _LARGEST_EXPONENT)
            return logarithm, logarithm, 1.0
        inner = np.log1p(np.where(beyond, 0.0, step.real))
        if power > _KEEPS_SIGN:
            inner = np.where(beyond, np.log(np.maximum(-1 - step.real, 1e-300)), inner)
        if np.iscomplexobj(z):
            inner = inner + 1j * step.imag / np.where(step.real == -1, np.inf, 1 + step.real)
        logarithm = np.where(inner.real < power * _LARGEST_EXPONENT, inner / power, _LARGEST_EXPONENT)
        if power > _KEEPS_SIGN:
            return logarithm, logarithm, np.where(beyond, -1.0, 1.0)
        tail = self.knee + (step - edge) / (power * np.exp(power * self.knee))
        tail = np.where(tail.real > -_LARGEST_EXPONENT, tail, -_LARGEST_EXPONENT)
        return np.where(beyond, tail, logarithm), np.where(beyond, self.knee, logarithm), 1.0

    def inverse(self, t: Array, z: Array) -> Array:
        logarithm, _, sign = self._logarithms(z)
        return self.reference * sign * np.exp(logarithm)

    def lowered(self, t: Node, z: Node) -> Node:
        power, step = self._power, self._power * self.spread * z
        if power > _KEEPS_SIGN:
            logarithm = graph.log(graph.maximum(graph.absolute(1 + step), 1e-300)) / power
            return (
                self.reference * (2 * graph.step(1 + step) - 1) * graph.exp(graph.minimum(logarithm, _LARGEST_EXPONENT))
            )
        edge = np.maximum(np.expm1(power * self.knee), np.nextafter(-1, 0))
        above = graph.maximum(step, edge)
        logarithm = graph.log1p(above) / power + (step - above) / (power * np.exp(power * self.knee))
        return self.reference * graph.exp(graph.clip(logarithm, -_LARGEST_EXPONENT, _LARGEST_EXPONENT))

    def slope(self, t: Array, z: Array) -> Array:
        logarithm, bent, _ = self._logarithms(z)
        return self.reference * self.spread * np.exp(logarithm - self._power * bent)

    def apply(self, runs: Runs) -> Runs:
        """Transform the runs from y itself, because z may have lost the digits of a very small value."""
        data = (
            runs.data * ((runs.values / self.reference) ** (self._power - 1) / (self.reference * self.spread))[:, None]
        )
        data[:, 0] = self.forward(runs.points, runs.values)
        return Runs(runs.points, data, runs.orders)

    def log_jacobian(self, runs: Runs) -> float:
        slopes = (self._power - 1) * np.log(runs.values / self.reference) - np.log(abs(self.reference) * self.spread)
        return float(np.nansum(np.isfinite(runs.data).sum(axis=1) * slopes))

    def search(self) -> Search:
        return Search([(0.0, 2.0)], np.ones(1), np.full(1, 10.0))

    def describe(self, inputs: Inputs) -> list[str]:
        if self._power < 0.005:
            return ["The logarithm of the output is fitted."]
        return (
            [f"The output has a Box-Cox transform, with the power {self._power:.2f}."]
            if abs(self._power - 1) > 0.05
            else []
        )
