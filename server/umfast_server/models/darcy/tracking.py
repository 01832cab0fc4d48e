"""Pollock's particle tracking from the centre of the unit square to its right edge.

Each velocity component is linear across a cell between its values on the faces, so the path
through a cell has a closed form. Lengths here are in cells.
"""

import numpy as np

from umfast_surrogate.common import Array
from umfast_surrogate.gp.linalg.threads import compiled


@compiled
def _time_to(target: float, position: float, low: float, high: float) -> float:
    """The time to move to `target` along one axis, or infinity if the flow does not get there."""
    speed, final = low + (high - low) * position, low + (high - low) * target
    if not speed.real * final.real > 0:
        return np.inf
    z = final / speed - 1
    return (target - position) / speed * (np.log(1 + z) / z if abs(z) > 1e-4 else 1 - z / 2 + z * z / 3)


@compiled
def _cross_cell(state: Array) -> tuple[int, int]:
    """Turn (x, y, u_low, v_low, u_high, v_high) into (x, y, time) in the next cell; may be complex.

    Returns the axis and direction of the step, the direction being 0 if there is no way out.
    """
    axis, direction, time = 0, 0, state[0] * 0 + np.inf
    for a in range(2):
        forward = (state[2 + a] + (state[4 + a] - state[2 + a]) * state[a]).real > 0
        needed = _time_to(1.0 * forward, state[a], state[2 + a], state[4 + a])
        if needed.real < time.real:
            axis, direction, time = a, 1 if forward else -1, needed
    other = 1 - axis
    rate = state[4 + other] - state[2 + other]
    z = rate * time
    growth = (np.exp(z) - 1) / z if abs(z) > 1e-4 else 1 + z / 2 + z * z / 6
    state[other] += (state[2 + other] + rate * state[other]) * time * growth
    state[axis], state[2] = 1.0 * (direction < 0), time
    return axis, direction


@compiled
def _follow(u: Array, v: Array) -> tuple[float, Array]:
    size = len(v)
    steps, state = np.empty((size * size, 8)), np.empty(6)
    state[:2] = size % 2 / 2
    i, j, time = size // 2, size // 2, 0.0
    for count in range(len(steps)):
        state[2], state[3], state[4], state[5] = u[i, j], v[i, j], u[i + 1, j], v[i, j + 1]
        for k in range(6):
            steps[count, k] = state[k]
        steps[count, 6], steps[count, 7] = i, j
        axis, direction = _cross_cell(state)
        i, j, time = i + direction * (axis == 0), j + direction * (axis == 1), time + state[2]
        if i == size:
            return time, steps[: count + 1]
        if direction == 0 or i < 0 or not 0 <= j < size:
            break
    return np.nan, steps[:0]


@compiled
def _reverse(steps: Array, by_u: Array, by_v: Array) -> None:
    """Chain each cell's Jacobian, found by complex steps, from the last cell to the first."""
    by_x = by_y = 0.0
    state, by_state = np.empty(6, np.complex128), np.empty(6)
    for count in range(len(steps) - 1, -1, -1):
        for k in range(6):
            for other in range(6):
                state[other] = steps[count, other] + 1e-30j * (other == k)
            _cross_cell(state)
            by_state[k] = (by_x * state[0] + by_y * state[1] + state[2]).imag * 1e30
        i, j = int(steps[count, 6]), int(steps[count, 7])
        by_x, by_y = by_state[0], by_state[1]
        by_u[i, j] += by_state[2]
        by_v[i, j] += by_state[3]
        by_u[i + 1, j] += by_state[4]
        by_v[i, j + 1] += by_state[5]


class Path:
    """A particle's way through fluxes (size + 1, size) and (size, size + 1), at porosity 1.

    `time` is NaN if it never arrives, which can happen only where the fluxes do not conserve mass.
    """

    def __init__(self, flux_x: Array, flux_y: Array) -> None:
        self._size = len(flux_y)
        time, self._steps = _follow(flux_x, flux_y)
        self.time = time / self._size**2

    @property
    def points(self) -> Array:
        """Where it enters each cell, (cells, 2)."""
        return (self._steps[:, 6:] + self._steps[:, :2]) / self._size

    def gradient(self) -> tuple[Array, Array]:
        """Of the time, by the two fluxes."""
        by_x, by_y = np.zeros((self._size + 1, self._size)), np.zeros((self._size, self._size + 1))
        _reverse(self._steps, by_x, by_y)
        return by_x / self._size**2, by_y / self._size**2
