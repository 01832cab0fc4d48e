"""A model of your own: a function of one point, and its gradient if you have it."""

import numpy as np
from numpy.typing import NDArray

import umfast


def throw(x: NDArray) -> float:
    speed, angle = x
    return speed**2 * np.sin(2 * angle) / 9.81


def slopes(x: NDArray) -> list[float]:
    speed, angle = x
    return [2 * speed * np.sin(2 * angle) / 9.81, 2 * speed**2 * np.cos(2 * angle) / 9.81]


model = umfast.model(throw, "speed=normal(20,1), angle=uniform(0.1,1.2)", slopes, name="throw")
