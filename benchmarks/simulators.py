"""Generated simulators with exact gradients. A seed fixes the family, the number of inputs and every coefficient."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

import umfast
from umfast_surrogate.common import Array
from umfast_surrogate.inputs.joint import Inputs
from umfast_surrogate.inputs.spec import parse_spec

from .ensembles import Function, error, smooth

FRESH_POINTS = 3000
_COMPLEX_STEP = 1e-30


def _importances(rng: np.random.Generator, size: int) -> Array:
    """Return weights that fall from one input to the next, in a random order, as real models' sensitivities do."""
    return rng.permutation(rng.uniform(0.55, 1.0) ** np.arange(size))


def _waves(rng: np.random.Generator, size: int) -> Function:
    base, weights = smooth(rng, size, rng.uniform(3, 7)), _importances(rng, size)
    return lambda x: base(x * weights)


def _growth(rng: np.random.Generator, size: int) -> Function:
    base = _waves(rng, size)
    return lambda x: np.exp(0.7 * base(x))


def _power_law(rng: np.random.Generator, size: int) -> Function:
    """Return a ratio of monomials in positive quantities, as engineering formulas have them."""
    ranges, powers = rng.uniform(0.3, 4, size), rng.uniform(-1.5, 1.5, (size, 2)) * _importances(rng, size)[:, None]

    def function(x: Array) -> Array:
        above, below = np.exp(np.log(1 + ranges * x**2 / (1 + 0.2 * x**2) + 0.3 * x) @ powers).T
        return above / (1 + below)

    return function


def _peak(rng: np.random.Generator, size: int) -> Function:
    centre, rates = rng.uniform(0.2, 0.8, size), rng.uniform(1.5, 3) * _importances(rng, size)
    return lambda x: 1 / (1 + ((rates * (x - centre)) ** 2).sum(axis=1))


def _front(rng: np.random.Generator, size: int) -> Function:
    normal, base = rng.normal(size=size) * _importances(rng, size), smooth(rng, size)
    return lambda x: np.tanh(3 * (x - 0.5) @ normal / np.linalg.norm(normal)) + 0.3 * base(x)


def _resonance(rng: np.random.Generator, size: int) -> Function:
    """Return the amplitude of a damped oscillator, whose tuning and damping depend on the inputs."""
    tuning, damping = rng.normal(size=(2, size)) * _importances(rng, size) / size**0.5
    return lambda x: ((1 - np.exp((x - 0.4) @ tuning)) ** 2 + 0.3 * np.exp((x - 0.5) @ damping)) ** -0.5


def _kink(rng: np.random.Generator, size: int) -> Function:
    """Return the larger of two smooth responses, which is not smooth where they cross."""
    first, second = smooth(rng, size), smooth(rng, size)
    gap = (first(middle := np.full((1, size), 0.5)) - second(middle))[0]
    return lambda x: np.where((first(x) - second(x)).real > gap, first(x), second(x) + gap)


SMOOTH_FAMILIES = _waves, _growth, _power_law, _peak, _front, _resonance
_LAWS = "uniform(0,1)", "normal(0.5,0.2)", "lognormal(-0.8,0.35)"


@dataclass
class Simulator:
    """A model of one output. Its inputs are uniform if it is `bounded`, and of mixed distributions otherwise."""

    seed: int
    bounded: bool = True
    rough: bool = False
    size: int | None = None

    def __str__(self) -> str:
        return f"{self._family.__name__.strip('_').replace('_', ' ')} {self.seed}, {len(self.inputs)} inputs"

    @property
    def _family(self) -> Callable[[np.random.Generator, int], Function]:
        return _kink if self.rough else SMOOTH_FAMILIES[self.seed % len(SMOOTH_FAMILIES)]

    @cached_property
    def inputs(self) -> Inputs:
        rng = np.random.default_rng([6, self.seed])
        size = self.size or int(rng.integers(2, 11))
        return parse_spec(", ".join(_LAWS[k] for k in rng.integers(1 if self.bounded else len(_LAWS), size=size)))

    @cached_property
    def values(self) -> Function:
        return self._family(np.random.default_rng([7, self.seed]), len(self.inputs))

    def gradient(self, point: Array) -> Array:
        return self.values(point + 1j * _COMPLEX_STEP * np.eye(len(point))).imag / _COMPLEX_STEP

    @cached_property
    def fresh(self) -> tuple[Array, Array]:
        x = self.inputs.quantile(np.random.default_rng(2026).random((FRESH_POINTS, len(self.inputs))))
        return x, self.values(x)[:, None]

    def error(self, predicted: Array) -> float:
        return error(predicted, self.fresh[1])

    def fit(self, seed: int = 0, **options: Any) -> umfast.Surrogate:
        return umfast.fit(lambda x: self.values(x[None]), self.inputs, gradient=self.gradient, seed=seed, **options)
