"""Generated tables of the kinds that real ensembles have, each with its truth."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import stats

from umfast_surrogate.common import Array

Function = Callable[[Array], Array]
ALLOYS = np.array(["brass", "iron", "steel"])


def error(predicted: Array, true: Array) -> float:
    return float(np.sqrt(np.mean((predicted.ravel() - true.ravel()) ** 2)) / true.std())


def smooth(rng: np.random.Generator, size: int, wiggle: float = 2.0) -> Function:
    """Return a sum of three plane waves and a product, on the unit cube."""
    rates, phases, slopes = rng.normal(size=(size, 3)) * wiggle / size**0.5, rng.uniform(0, 6, 3), rng.normal(size=size)
    return lambda x: np.sin(x @ rates + phases).sum(axis=1) + 0.5 * (x @ slopes) * x[:, 0]


def with_a_category(seed: int) -> Function:
    """Return a smooth model of two or three numbers and then a category's index, which sets its constants."""
    rng = np.random.default_rng([1, seed])
    first, second = smooth(rng, 3, 4.0), smooth(rng, 3, 3.0)
    scales, shifts, places = 1 + 0.5 * rng.random(3), rng.normal(size=3), rng.random(3)

    def function(x: Array) -> Array:
        level = x[:, -1].astype(int)
        if seed % 3 == 0:
            return scales[level] * first(x[:, :3]) + shifts[level]
        if seed % 3 == 1:
            return first(np.column_stack([x[:, :2], x[:, 2] / 2 + places[level]]))
        return first(x[:, :3]) + shifts[level] * second(x[:, :3]) / 2

    return function


def epidemic(x: Array, rng: np.random.Generator) -> Array:
    """Return the final size of a chain-binomial epidemic among 300 people, from one case, after 12 steps."""
    rate, cases, healthy = (0.6 + 1.6 * x[:, 0]) * (1 - x[:, 1] / 2), np.ones(len(x), int), np.full(len(x), 299)
    for _ in range(12):
        cases = rng.binomial(healthy, 1 - np.exp(-rate * cases / 300))
        healthy = healthy - cases
    return 300.0 - healthy


def ripple(x: Array) -> Array:
    return np.sin(40 * x[:, 0]) * np.cos(33 * x[:, 1])


def rings(x: Array) -> Array:
    """It is as fine as the ripple, but no product, and ignores any inputs after the second."""
    return np.sin(30 * np.hypot(x[:, 0] - 0.2, x[:, 1] - 0.3)) * 0.7


def two_fidelities(seed: int) -> tuple[int, Function, Function]:
    """Return the number of inputs, and a coarse and a fine model that differ by a factor and a gentle bias."""
    rng, size = np.random.default_rng([2, seed]), 2 + seed % 3
    fine, bias, factor = smooth(rng, size, 5.0), smooth(rng, size, 1.0), rng.uniform(0.6, 1.2)
    return size, lambda x: factor * fine(x) + 0.3 * bias(x), fine


@dataclass(frozen=True)
class Case:
    inputs: list
    function: Function
    runs: int

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        return np.column_stack([law.rvs(count, random_state=rng) for law in self.inputs])


def with_a_jump(seed: int) -> Case:
    """The jump lies along one input, or across a plane, and may change in height."""
    rng, size = np.random.default_rng([3, seed]), 2 + seed % 4
    base, height, place = smooth(rng, size), rng.uniform(0.7, 4), rng.uniform(0.25, 0.75)
    normal = np.eye(size)[rng.integers(size)] if seed % 3 else rng.dirichlet(np.ones(size))
    slope = rng.uniform(0, 0.7) * (seed % 2)
    edge = 0.5 + (place - 0.5) * np.linalg.norm(normal)
    return Case(
        [stats.uniform()] * size,
        lambda x: base(x) + height * (1 + slope * x[:, -1]) * (x @ normal > edge),
        int(rng.choice([50, 100, 200])),
    )


def with_a_heavy_tail(seed: int) -> Case:
    """A power of a long-tailed input, alone or with a term that no polynomial fits exactly."""
    rng = np.random.default_rng([4, seed])
    law = [stats.weibull_min(rng.uniform(0.6, 0.9)), stats.lognorm(rng.uniform(0.7, 1.0)), stats.gamma(0.5)][seed % 3]
    power, wave = rng.choice([2, 2.5, 3, 4]), seed % 2

    def function(x: Array) -> Array:
        return x[:, 0] ** power - x[:, 0] * x[:, 1] + (np.sin(3 * x[:, 1]) if wave else x[:, 1])

    return Case([law, stats.uniform()], function, int(rng.choice([30, 60, 100])))


def clean(seed: int) -> Case:
    """A smooth model of uniform, normal, mildly lognormal and beta inputs."""
    rng, size = np.random.default_rng([5, seed]), 1 + seed % 6
    laws = [stats.uniform(), stats.norm(0.5, 0.25), stats.lognorm(0.3, scale=0.5), stats.beta(2, 3)]
    base, inputs = smooth(rng, size), [laws[k] for k in rng.integers(4 if seed % 2 else 1, size=size)]
    function = base if seed % 4 < 2 else (lambda x: np.exp(base(x) / 2))
    return Case(inputs, function, int(rng.choice([20, 30, 40]) * size))


def _currin(x: Array) -> Array:
    a, b = x[:, 0], np.maximum(x[:, 1], 1e-9)
    return (1 - np.exp(-0.5 / b)) * np.polyval([2300, 1900, 2092, 60], a) / np.polyval([100, 500, 4, 20], a)


def _park(x: Array) -> Array:
    a, b, c, d = 0.01 + 0.99 * x.T
    return a / 2 * (np.sqrt(1 + (b + c**2) * d / a**2) - 1) + (a + 3 * d) * np.exp(1 + np.sin(c))


def _coarse_park(x: Array) -> Array:
    a, b, c, _ = 0.01 + 0.99 * x.T
    return (1 + np.sin(a) / 10) * _park(x) - 2 * a + b**2 + c**2 + 0.5


def _borehole(x: Array, factor: float = 2 * np.pi, offset: float = 1.0) -> Array:
    low, high = np.array(
        [[0.05, 100, 63070, 990, 63.1, 700, 1120, 9855], [0.15, 5e4, 115600, 1110, 116, 820, 1680, 12045]]
    )
    radius, reach, upper, head, lower, foot, length, conductivity = (low + x * (high - low)).T
    logarithm = np.log(reach / radius)
    resistance = offset + 2 * length * upper / (logarithm * radius**2 * conductivity) + upper / lower
    return factor * upper * (head - foot) / (logarithm * resistance)


# These pairs of a coarse and a fine model are from Xiong, Qian and Wu (2013).
PUBLISHED_PAIRS: dict[str, tuple[int, Function, Function]] = {
    "Currin": (2, lambda x: sum(_currin(x + [a, b]) for a in (-0.05, 0.05) for b in (-0.05, 0.05)) / 4, _currin),
    "Park": (4, _coarse_park, _park),
    "borehole": (8, lambda x: _borehole(x, 5, 1.5), _borehole),
}
