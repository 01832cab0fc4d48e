"""Minimising a misfit within bounds, by BFGS.

SciPy's bounded optimisers forget the curvature when they return. Kept, it lets a tuning go on with more
nodes, or without a fold of the runs, in a few steps.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..common import Array

History = list[tuple[int, float]]  # nodes and misfit, for each step
Misfit = Callable[[Array], tuple[float, Array]]

_LONGEST_STEP = 3.0  # in any parameter's own unit
_DAMPINGS = 1e-6 * 3.0 ** np.arange(40)  # The first of these that makes a step short enough is taken.
_BACKTRACKS = 3
_PATIENCE = 4  # steps over which a gain must show


@dataclass(frozen=True)
class Descent:
    """Where a search stands: its parameters, its estimate of the Hessian, and the misfit after each step."""

    parameters: Array
    curvature: Array
    values: tuple[float, ...] = ()

    @classmethod
    def starting_at(cls, parameters: Array, units: Array) -> "Descent":
        """`units` are changes in each parameter that matter about equally."""
        return cls(parameters, np.diag(0.3 / np.sqrt(len(units)) / units**2))


def _updated(curvature: Array, step: Array, change: Array) -> Array:
    """With Powell's damping, which keeps it positive definite where the misfit is not convex."""
    pushed = curvature @ step
    expected, seen = step @ pushed, step @ change
    if not expected > 0:
        return curvature
    if seen < 0.2 * expected:
        share = 0.8 * expected / (expected - seen)
        change = share * change + (1 - share) * pushed
    return curvature - np.outer(pushed, pushed / expected) + np.outer(change, change / (step @ change))


def _direction(curvature: Array, gradient: Array, free: Array, units: Array) -> Array:
    """Newton's step in the free parameters, damped until it is short enough."""
    matrix = (curvature * np.outer(units, units))[np.ix_(free, free)]
    values, vectors = np.linalg.eigh(matrix)
    steps = -vectors @ ((vectors.T @ (gradient * units)[free])[:, None] / (abs(values)[:, None] + _DAMPINGS))
    short = abs(steps).max(axis=0, initial=0.0) <= _LONGEST_STEP
    step = np.zeros(len(gradient))
    step[free] = steps[:, short.argmax() if short.any() else -1]
    return step * units


def descend(misfit: Misfit, start: Descent, bounds: Array, units: Array, evaluations: int, enough: float) -> Descent:
    """Stops after that many evaluations, or once a few steps have gained less than `enough`."""
    low, high = bounds.T
    x, curvature = np.clip(start.parameters, low, high), start.curvature
    value, gradient = misfit(x)
    values, step, failures = [value], None, 0
    for _ in range(evaluations - 1):
        if step is None:
            free = ~(((x <= low) & (gradient >= 0)) | ((x >= high) & (gradient <= 0)))
            step = _direction(curvature, gradient, free, units)
            if not -gradient @ step > 0.1 * enough:
                break
        trial = np.clip(x + step, low, high)
        trial_value, trial_gradient = misfit(trial)
        if trial_value < value and np.isfinite(trial_gradient).all():
            curvature = _updated(curvature, trial - x, trial_gradient - gradient)
            x, value, gradient, step, failures = trial, trial_value, trial_gradient, None, 0
            values.append(value)
            if len(values) > 2 * _PATIENCE and values[-1 - _PATIENCE] - value < enough:
                break
        elif (failures := failures + 1) > _BACKTRACKS:
            break
        else:
            fall = -gradient @ step  # the minimum of a parabola, within reason
            step = step * np.clip(np.nan_to_num(fall / (2 * (trial_value - value + fall))), 0.1, 0.5)
    return Descent(x, curvature, tuple(values))
