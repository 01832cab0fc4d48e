"""Design problems: public ones from engineering, and generated ones. All take complex numbers, for their gradients."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.optimize import minimize

from umfast_surrogate.common import Array

Responses = Callable[[Array], list]
FAMILIES = "smooth", "valley", "basins", "kinked", "crashing"


@dataclass(frozen=True)
class DesignProblem:
    """`responses` gives the objective, and then excesses that must be at most 0.

    The model reports only the largest excess if it is `kinked`. If it `crashes`, it has no result past the last limit.
    """

    name: str
    bounds: Array
    responses: Responses
    kinked: bool = False
    crashes: bool = False

    def _smooth(self, u: Array) -> Array:
        low, high = self.bounds.T
        return np.array(self.responses(low + u * (high - low)))

    def __call__(self, u: Array) -> Array:
        """Run the model at a point of the unit cube."""
        y = self._smooth(np.asarray(u))
        if self.crashes:
            return y[:-1] * (np.nan if y[-1].real > 0 else 1)
        return y[[0, 1 + y[1:].real.argmax()]] if self.kinked else y

    def jacobian(self, u: Array) -> Array:
        return np.transpose([self(u + 1e-20j * step).imag / 1e-20 for step in np.eye(len(u))])

    @cached_property
    def optimum(self) -> float:
        """The best of many descents that see every limit as a smooth one."""
        size, found = len(self.bounds), []
        for start in np.random.default_rng(0).random((60, size)):
            unit = abs(self._smooth(start)[0]) + 1
            limits = {"type": "ineq", "fun": lambda u: -self._smooth(u)[1:]}
            ended = minimize(
                lambda u, unit=unit: self._smooth(u)[0] / unit,
                start,
                bounds=[(0, 1)] * size,
                constraints=limits,
                tol=1e-12,
            )
            objective, *excesses = self._smooth(ended.x)
            if max(excesses) < 1e-7:
                found.append(objective)
        return min(found)

    def is_solved_by(self, y: Array) -> bool:
        return bool(y[0] <= self.optimum + 1e-3 * abs(self.optimum) and (y[1:] <= 1e-4).all())


def generated(seed: int) -> DesignProblem:
    """The family takes turns with the seed. The limits are curved, and cut off the objective's own minimum."""
    rng = np.random.default_rng(seed)
    family = FAMILIES[seed % len(FAMILIES)]
    size = int(rng.choice({"smooth": (4, 8, 12, 20), "basins": (2, 3, 4, 5)}.get(family, (2, 3, 4, 6))))
    rotation = np.linalg.qr(rng.normal(size=(size, size)))[0]
    lowest, weights = rng.uniform(-0.5, 0.5, size), np.geomspace(1, 0.1, size)
    wells, depths = rng.uniform(-0.8, 0.8, (4, size)), rng.uniform(0.5, 1.2, 4)
    count = {"kinked": 3, "crashing": 2}.get(family, int(rng.integers(1, 4)))
    shared = rng.normal(size=size)
    normals = shared + 0.8 * rng.normal(size=(count, size))
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    bends, offsets = rng.uniform(-0.1, 0.4, (count, size)), rng.uniform(0.05, 0.3, count)
    to_a_feasible_point = np.clip(lowest - shared / np.linalg.norm(shared), -1, 1) - lowest
    offsets = np.minimum(offsets, -0.05 - normals @ to_a_feasible_point - bends @ np.sin(to_a_feasible_point) ** 2)

    def responses(x: Array) -> list:
        z = (x - lowest) @ rotation
        objective = 1 + weights @ (z**2 + 0.3 * z**3 + 0.2 * z**4)
        if family == "valley":
            objective = 1 + 15 * ((z[1:] - 0.8 * z[:-1] ** 2) ** 2).sum() + 0.5 * z[0] ** 2
        if family == "basins":
            objective = 3 + 0.1 * x @ x - depths @ np.exp(-((x - wells) ** 2).sum(axis=1) / (0.08 * size))
        excesses = normals @ (x - lowest) + bends @ np.sin(x - lowest) ** 2 + offsets
        return [objective, *(excesses - 0.6 * (family == "basins"))]

    return DesignProblem(family, np.tile([-1.0, 1.0], (size, 1)), responses, family == "kinked", family == "crashing")


def _vessel(x: Array) -> list:
    shell, head, radius, length = x
    cost = 0.6224 * shell * radius * length + 1.7781 * head * radius**2 + (3.1661 * length + 19.84 * radius) * shell**2
    volume = np.pi * radius**2 * (length + 4 / 3 * radius)
    return [cost, 0.0193 * radius / shell - 1, 0.00954 * radius / head - 1, 1 - volume / 1_296_000]


def _spring(x: Array) -> list:
    wire, coil, turns = x
    shear = (4 * coil**2 - wire * coil) / (12_566 * (coil * wire**3 - wire**4)) + 1 / (5108 * wire**2)
    surge = 1 - 140.45 * wire / (coil**2 * turns)
    deflection = 1 - coil**3 * turns / (71_785 * wire**4)
    return [(turns + 2) * coil * wire**2, deflection, shear - 1, surge, (wire + coil) / 1.5 - 1]


def _welded_beam(x: Array) -> list:
    weld, length, height, width = x
    direct = 6000 / (2**0.5 * weld * length)
    arm = (length**2 / 4 + (weld + height) ** 2 / 4) ** 0.5
    twist = 6000 * (14 + length / 2) * arm / (2 * 2**0.5 * weld * length * (length**2 / 12 + (weld + height) ** 2 / 4))
    shear = (direct**2 + direct * twist * length / arm + twist**2) ** 0.5
    buckling = 4.013 * 30e6 * height * width**3 / 6 / 14**2 * (1 - height / 28 * (30 / 48) ** 0.5)
    cost = 1.10471 * weld**2 * length + 0.04811 * height * width * (14 + length)
    bending, sag = 504_000 / (width * height**2), 2.1952 / (height**3 * width)
    return [cost, shear / 13_600 - 1, bending / 30_000 - 1, weld - width, sag / 0.25 - 1, 1 - buckling / 6000]


def _speed_reducer(x: Array) -> list:
    face, module, teeth, first, second, thin, thick = x
    weight = 0.7854 * face * module**2 * (3.3333 * teeth**2 + 14.9334 * teeth - 43.0934)
    weight += 7.4777 * (thin**3 + thick**3) - 1.508 * face * (thin**2 + thick**2)
    weight += 0.7854 * (first * thin**2 + second * thick**2)
    pitch = module * teeth
    ratios = [
        27 / (face * module * pitch),
        397.5 / (face * pitch**2),
        1.93 * first**3 / (pitch * thin**4),
        1.93 * second**3 / (pitch * thick**4),
        ((745 * first / pitch) ** 2 + 16.9e6) ** 0.5 / (110 * thin**3),
        ((745 * second / pitch) ** 2 + 157.5e6) ** 0.5 / (85 * thick**3),
        5 * module / face,
        (1.5 * thin + 1.9) / first,
        (1.1 * thick + 1.9) / second,
    ]
    return [weight, *(ratio - 1 for ratio in ratios)]


def _truss(x: Array) -> list:
    outer, middle = x
    stiffness = 2**0.5 * outer**2 + 2 * outer * middle
    stresses = (2**0.5 * outer + middle) / stiffness, middle / stiffness, 1 / (2**0.5 * middle + outer)
    return [100 * (8**0.5 * outer + middle), *(stress - 1 for stress in stresses)]


def _cantilever(x: Array) -> list:
    return [0.0624 * x.sum(), np.array([61, 37, 19, 7, 1]) @ x**-3 - 1]


def _column(x: Array) -> list:
    diameter, wall = x
    buckling = 8 * 2500 * 250**2 / (np.pi**3 * 0.85e6 * diameter * wall * (diameter**2 + wall**2))
    return [9.82 * diameter * wall + 2 * diameter, 2500 / (np.pi * diameter * wall * 500) - 1, buckling - 1]


def _himmelblau(x: Array) -> list:
    a, b, c, d, e = x
    first = 85.334407 + 0.0056858 * b * e + 0.0006262 * a * d - 0.0022053 * c * e
    second = 80.51249 + 0.0071317 * b * e + 0.0029955 * a * b + 0.0021813 * c**2
    third = 9.300961 + 0.0047026 * c * e + 0.0012547 * a * c + 0.0019085 * c * d
    cost = 5.3578547 * c**2 + 0.8356891 * a * e + 37.293239 * a - 40_792.141
    return [cost, first / 92 - 1, second / 110 - 1, 1 - second / 90, third / 25 - 1, 1 - third / 20]


PUBLIC = [
    DesignProblem(name, np.array(bounds, float), responses)
    for name, responses, bounds in (
        ("pressure vessel", _vessel, [(0.0625, 6.1875)] * 2 + [(10, 200)] * 2),
        ("spring", _spring, [(0.05, 0.2), (0.25, 1.3), (2, 15)]),
        ("welded beam", _welded_beam, [(0.125, 2), (0.1, 10), (0.1, 10), (0.1, 2)]),
        ("speed reducer", _speed_reducer, [(2.6, 3.6), (0.7, 0.8), (17, 28), *[(7.3, 8.3)] * 2, (2.9, 3.9), (5, 5.5)]),
        ("three-bar truss", _truss, [(0.01, 1)] * 2),
        ("stepped cantilever", _cantilever, [(1, 10)] * 5),
        ("tubular column", _column, [(2, 14), (0.2, 0.8)]),
        ("Himmelblau's process", _himmelblau, [(78, 102), (33, 45), *[(27, 45)] * 3]),
    )
]
