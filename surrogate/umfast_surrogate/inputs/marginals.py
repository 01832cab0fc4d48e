"""One input's distribution, and its smooth map to a standard coordinate.

A bounded input maps to [-1, 1] and any other to a standard normal score. Design nodes are
placed, and kernels evaluated, in these coordinates.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from ..common import Array, UmfastError

BUILT_IN = ("uniform", "loguniform", "normal", "lognormal")
SCIPY_PREFIX = "scipy."


def normal_density(z: Array) -> Array:
    return np.exp(-0.5 * z * z) / math.sqrt(2 * math.pi)


@dataclass(frozen=True)
class Marginal:
    """uniform(a, b), loguniform(a, b), normal(mean, sd) or lognormal(mu, sigma)."""

    kind: str
    parameters: tuple[float, ...]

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
        return f"{self.kind}({','.join(repr(p).removesuffix('.0') for p in self.parameters)})"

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

    def to_standard(self, x: Array) -> Array:
        centre, width = self.centre_and_width
        return ((x if self.linear else np.log(x)) - centre) / width

    def from_standard(self, t: Array) -> Array:
        centre, width = self.centre_and_width
        return centre + width * t if self.linear else np.exp(centre + width * t)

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
        import scipy.stats

        family = getattr(scipy.stats, self.kind.removeprefix(SCIPY_PREFIX), None)
        if not isinstance(family, scipy.stats.rv_continuous):
            raise UmfastError(f"{self.kind} is not a continuous distribution of scipy.stats.")
        if len(self.parameters) != family.numargs + 2 or not np.less(*self.frozen.support()):
            raise UmfastError(f"{self} needs {family.numargs} valid shape parameters, then loc and scale.")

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


def marginal(kind: str, parameters: Any) -> Marginal:
    numbers = tuple(float(p) for p in parameters)
    if kind.startswith(SCIPY_PREFIX):
        return ScipyMarginal(kind, numbers)
    if kind not in BUILT_IN:
        raise UmfastError(f"Unknown distribution '{kind}'. Use {', '.join(BUILT_IN)}, fixed or scipy.NAME.")
    return Marginal(kind, numbers)


def from_scipy(frozen: Any) -> Marginal:
    """The marginal of a frozen distribution such as `scipy.stats.uniform(-3, 6)`."""
    family = getattr(frozen, "dist", None)
    if not hasattr(family, "pdf"):
        raise UmfastError(
            f"An input must be a frozen continuous distribution, like scipy.stats.norm(0, 1), not {frozen!r}."
        )
    assert family is not None
    names = [*(family.shapes or "").replace(",", " ").split(), "loc", "scale"]
    given = {"loc": 0.0, "scale": 1.0, **dict(zip(names, frozen.args)), **frozen.kwds}
    if any(np.ndim(value) for value in given.values()):
        raise UmfastError("Give one distribution for each input, not one with arrays for parameters.")
    *shapes, loc, scale = (float(given[name]) for name in names)
    if family.name == "uniform":
        return marginal("uniform", (loc, loc + scale))
    if family.name == "norm":
        return marginal("normal", (loc, scale))
    if family.name == "lognorm" and loc == 0 and scale > 0:
        return marginal("lognormal", (math.log(scale), shapes[0]))
    if family.name in ("loguniform", "reciprocal") and loc == 0:
        return marginal("loguniform", (shapes[0] * scale, shapes[1] * scale))
    return marginal(SCIPY_PREFIX + family.name, (*shapes, loc, scale))
