"""Standard test functions of uncertainty quantification, on their standard ranges."""

from typing import Any

import numpy as np

from umfast_surrogate.common import Array

from .formula import Formula


class Ishigami(Formula):
    ranges = dict.fromkeys(("x1", "x2", "x3"), (-np.pi, np.pi))

    def formula(self, *x: Any, **settings: Any) -> Array:
        return np.sin(x[0]) * (1 + 0.1 * x[2] ** 4) + 7 * np.sin(x[1]) ** 2


class Borehole(Formula):
    """The flow through a borehole between two aquifers, in m^3 a year."""

    ranges = {
        "rw": (0.05, 0.15),
        "r": (100, 50000),
        "Tu": (63070, 115600),
        "Hu": (990, 1110),
        "Tl": (63.1, 116),
        "Hl": (700, 820),
        "L": (1120, 1680),
        "Kw": (9855, 12045),
    }

    def formula(self, *x: Any, **settings: Any) -> Array:
        radius, reach, upper, upper_head, lower, lower_head, length, conductivity = x
        resistance = np.log(reach / radius) * (1 / upper + 1 / lower) + 2 * length / (radius**2 * conductivity)
        return 2 * np.pi * (upper_head - lower_head) / resistance


class Piston(Formula):
    """The time that a piston takes for one cycle, in seconds."""

    ranges = {
        "M": (30, 60),
        "S": (0.005, 0.02),
        "V0": (0.002, 0.01),
        "k": (1000, 5000),
        "P0": (90000, 110000),
        "Ta": (290, 296),
        "T0": (340, 360),
    }

    def formula(self, *x: Any, **settings: Any) -> Array:
        mass, area, initial_volume, spring, pressure, ambient, filling = x
        gas = pressure * initial_volume * ambient / filling
        force = pressure * area + 19.62 * mass - spring * initial_volume / area
        volume = area / (2 * spring) * (np.sqrt(force**2 + 4 * spring * gas) - force)
        return 2 * np.pi * np.sqrt(mass / (spring + area**2 * gas / volume**2))
