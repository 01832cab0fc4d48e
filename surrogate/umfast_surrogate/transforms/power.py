"""A power or the logarithm of outputs that keep their sign (Box and Cox, 1964)."""

from dataclasses import dataclass

import numpy as np
from scipy.special import exprel

from ..common import Array
from ..inputs.joint import Inputs
from ..runs import Runs
from .base import Learnable, OutputMap, Search

_KEEPS_SIGN = 0.5  # up to this power a prediction stops at 0; a nearly linear output may cross it
_LOGARITHM = 1e-12  # stands in for a power of 0, which the formulas divide by


@dataclass(frozen=True)
class Power(OutputMap, Learnable):
    """z = ((y / reference)^p - 1) / (p spread), which is log(y / reference) / spread for p = 0."""

    reference: Array
    spread: Array

    kind = "power"
    stored = {"parameters": 1, "reference": "outputs", "spread": "outputs"}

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
        return cls(np.array([power]), np.sign(values[0]) * size, np.where(spread > 0, np.minimum(spread, 1), 1.0))

    def keeps_sign(self, inner: Array) -> Array:
        return np.full(len(inner), self.parameters[0] <= _KEEPS_SIGN)

    @property
    def _power(self) -> float:
        return float(self.parameters[0]) or _LOGARITHM

    def forward(self, t: Array, y: Array) -> Array:
        logarithm = np.log(y / self.reference)
        return logarithm * exprel(self._power * logarithm) / self.spread

    def _logarithm(self, z: Array) -> tuple[Array, Array | float]:
        """Return the logarithm of |y / reference|, and the sign of that ratio."""
        step = self._power * self.spread * z
        crossed = step.real <= -1
        if step.dtype == float and not crossed.any():  # the usual case, which a served point should not wait long for
            return np.minimum(np.log1p(step) / self._power, 600), 1.0
        beyond = np.maximum(-1 - step.real, 1e-300) if self._power > _KEEPS_SIGN else 1e-300
        inner = np.where(crossed, np.log(beyond), np.log1p(np.where(crossed, 0.0, step.real)))
        if np.iscomplexobj(z):
            inner = inner + 1j * step.imag / np.where(step.real == -1, np.inf, 1 + step.real)
        logarithm = inner / self._power
        return np.where(logarithm.real < 600, logarithm, 600), np.where(crossed, -1.0, 1.0)

    def inverse(self, t: Array, z: Array) -> Array:
        logarithm, sign = self._logarithm(z)
        return self.reference * sign * np.exp(logarithm)

    def slope(self, t: Array, z: Array) -> Array:
        return self.reference * self.spread * np.exp((1 - self._power) * self._logarithm(z)[0])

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
