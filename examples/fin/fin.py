"""The tutorial's model: a cooling fin on a hot chip, solved by finite volumes."""

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import solve_banded

import umfast

LENGTH, SECTION, PERIMETER, AIR, CELLS = 0.08, 1e-4, 0.1, 25.0, 201  # The units are metres and degrees Celsius.


def temperatures(x: NDArray) -> NDArray:
    """Return the temperatures at the base, the middle and the tip."""
    conductivity, cooling, power = x
    along, across = conductivity * SECTION * CELLS / LENGTH, cooling * PERIMETER * LENGTH / CELLS
    bands = np.tile([[-along], [2 * along + across], [-along]], CELLS)
    bands[1, [0, -1]] -= along
    heat = np.zeros(CELLS)
    heat[0] = power
    return AIR + solve_banded((1, 1), bands, heat)[[0, CELLS // 2, -1]]


INPUTS = "conductivity=uniform(120,240), cooling=lognormal(3.4,0.2), power=normal(10,0.8)"
model = umfast.model(temperatures, INPUTS, outputs=["base", "middle", "tip"], name="fin")
