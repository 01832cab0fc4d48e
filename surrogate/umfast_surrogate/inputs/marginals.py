"""One input's distribution, and its smooth map to a standard coordinate.

A bounded input maps to [-1, 1] and any other to a standard normal score. Design nodes are
placed, and kernels evaluated, in these coordinates.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from scipy.special import ndtr, ndtri

from .. import graph
from ..common import Array, UmfastError
from ..graph import Node

SCIPY_PREFIX = "scipy."
_TABULATED = 8.0  # A graph follows a SciPy distribution up to this normal score.
_LONG_TAIL = 8.0  # An exponential distribution has a `tail_length` of 6, and a lognormal with a sigma of 0.6 has 9.


def normal_density(z: Array) -> Array:
    return np.exp(-0.5 * z * z) / math.sqrt(2 * math.pi)


def number_text(value: Any) -> str:
    """Return the shortest text that reads back as this number."""
    return repr(float(value)).removesuffix(".0")


@dataclass(frozen=True)
class Marginal:
    """uniform(a, b), loguniform(a, b), normal(mean, sd) or lognormal(mu, sigma)."""

    kind: str
    parameters: tuple[float, ...]
    discrete: ClassVar[bool] = False

    def __post_init__(self) -> None:
        if len(self.parameters) != 2 or not all(map(math.isfinite, self.parameters)):
            raise UmfastError(f"{self} needs two finite numbers.")
        a, b = self.parameters
        if self.bounded and not (a < b and math.isfinite(b - a)):
            raise UmfastError(f"{self} needs its lower bound first, and a finite range above zero.")
        if self.kind == "loguniform" and a <= 0:
            raise UmfastError(f"{self} needs positive bounds.")
        if not self.bounded and b <= 0:
            raise UmfastError(f"{self} needs a positive standard deviation.")
        if self.kind == "lognormal" and abs(a) + 8 * b > 700:
            raise UmfastError(f"{self} overflows: its two numbers are the mean and sd of the logarithm.")

    def __str__(self) -> str:
        return f"{self.kind}({','.join(map(number_text, self.parameters))})"

    @property
    def bounded(self) -> bool:
        return self.kind.endswith("uniform")

    @property
    def linear(self) -> bool:
        """Whether the standard coordinate is (x - centre) / width."""
        return not self.kind.startswith("log")

    @property
    def support(self) -> tuple[float, float]:
        if self.bounded:
            return self.parameters[0], self.parameters[1]
        return (-math.inf if self.linear else math.ulp(0.0)), math.inf

    @cached_property
    def centre_and_width(self) -> tuple[float, float]:
        if not self.bounded:
            return self.parameters[0], self.parameters[1]
        low, high = self.support if self.linear else np.log(self.support)
        return low / 2 + high / 2, (high - low) / 2

    @cached_property
    def tail_length(self) -> float:
        """An unbounded input's range over four normal scores either way, divided by that over one. A normal has 4."""
        far_low, low, high, far_high = self.from_standard(np.array([-4.0, -1, 1, 4]))
        return float((far_high - far_low) / (high - low))

    @property
    def long_tailed(self) -> bool:
        return not self.bounded and self.tail_length > _LONG_TAIL

    def to_standard(self, x: Array) -> Array:
        centre, width = self.centre_and_width
        return ((x if self.linear else np.log(x)) - centre) / width

    def from_standard(self, t: Array) -> Array:
        centre, width = self.centre_and_width
        return centre + width * t if self.linear else np.exp(centre + width * t)

    def lowered_from_standard(self, t: Node) -> Node:
        centre, width = self.centre_and_width
        return centre + width * t if self.linear else graph.exp(centre + width * t)

    def lowered_to_standard(self, x: Node) -> Node:
        centre, width = self.centre_and_width
        return ((x if self.linear else graph.log(x)) - centre) / width

    def slopes(self, x: Array) -> tuple[Array, Array]:
        """The first and second derivatives of `to_standard`."""
        width = self.centre_and_width[1]
        if self.linear:
            return np.full_like(x, 1 / width), np.zeros_like(x)
        return 1 / (width * x), -1 / (width * x * x)

    def log_standard_density(self, t: Array) -> Array:
        """Of a bounded input's standard coordinate."""
        return np.full(t.shape, -math.log(2))

    def quantile(self, u: Array) -> Array:
        return self.from_standard(2 * u - 1 if self.bounded else ndtri(u))

    def level(self, t: Array) -> Array:
        """The share of the distribution below a standard coordinate."""
        return (t + 1) / 2 if self.bounded else ndtr(t)


class ScipyMarginal(Marginal):
    """Any other continuous SciPy distribution; the parameters are its shapes, loc and scale."""

    def __post_init__(self) -> None:
        if not np.less(*self.frozen.support()):
            raise UmfastError(f"{self} needs valid shape parameters, and a scale above 0.")

    @cached_property
    def frozen(self) -> Any:
        import scipy.stats

        return getattr(scipy.stats, self.kind.removeprefix(SCIPY_PREFIX))(*self.parameters)

    @cached_property
    def support(self) -> tuple[float, float]:
        low, high = map(float, self.frozen.support())
        return low, high

    @property
    def bounded(self) -> bool:
        return all(map(math.isfinite, self.support))

    @property
    def linear(self) -> bool:
        return self.bounded

    def to_standard(self, x: Array) -> Array:
        if self.bounded:
            return super().to_standard(x)
        below, above = np.maximum([self.frozen.cdf(x), self.frozen.sf(x)], 1e-300)
        return np.where(below < above, ndtri(below), -ndtri(above))

    def from_standard(self, t: Array) -> Array:
        if self.bounded:
            return super().from_standard(t)
        return np.where(t < 0, self.frozen.ppf(ndtr(t)), self.frozen.isf(ndtr(-t)))

    def lowered_from_standard(self, t: Node) -> Node:
        return super().lowered_from_standard(t) if self.bounded else graph.tabulated(self.from_standard, t, _TABULATED)

    def lowered_to_standard(self, x: Node) -> Node:
        if self.bounded:
            return super().lowered_to_standard(x)
        return graph.tabulated(self.to_standard, x, _TABULATED, self.from_standard)

    def slopes(self, x: Array) -> tuple[Array, Array]:
        if self.bounded:
            return super().slopes(x)
        t = self.to_standard(x)
        first = self.frozen.pdf(x) / normal_density(t)
        step = 1e-5 / first  # SciPy has no derivative of the density
        score = (self.frozen.logpdf(x + step) - self.frozen.logpdf(x - step)) / (2 * step)
        return first, first * (score + t * first)

    def log_standard_density(self, t: Array) -> Array:
        return np.maximum(self.frozen.logpdf(self.from_standard(t)) + math.log(self.centre_and_width[1]), -1e4)

    def quantile(self, u: Array) -> Array:
        return self.frozen.ppf(u)

    def level(self, t: Array) -> Array:
        return self.frozen.cdf(self.from_standard(t)) if self.bounded else ndtr(t)
