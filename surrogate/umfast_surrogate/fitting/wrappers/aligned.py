"""Curves as paths of equal steps in length. A front that moves then changes every step's place, and only smoothly."""

from dataclasses import replace

import numpy as np
from scipy.interpolate import CubicSpline

from ...common import Array
from ...emulators.aligned import Aligned, Paths
from ...runs import Runs
from ..options import Noise
from ..task import Candidate, Fitter, Task

_FEWEST_OUTPUTS, _FEWEST_RUNS = 16, 16  # With fewer, a front is not resolved, or the held-out curves cannot judge.
_NEIGHBOURS_CORRELATE = 0.5  # Outputs are a curve if each correlates this much with the next.
_VARIATION_SHARE = 0.7  # The total variation makes up this share of a path's length, and the position the rest.
_STEPS, _FINE = 256, 2048  # A path has so many steps, and its length is measured at so many points at least.
_MOST_COMPONENTS, _RUNS_A_COMPONENT = 16, 3  # Later components are too rough for the runs to predict.
_NEGLIGIBLE = 1e-6  # A component with less than this share of the first one's size is rounding.


def is_a_curve(runs: Runs) -> bool:
    """Say whether the outputs, in their order, could be the samples of one curve."""
    if not runs.has_values or runs.data.shape[2] < _FEWEST_OUTPUTS:
        return False
    values = np.ma.masked_invalid(runs.values)
    centred = (values - values.mean(axis=0)).filled(0.0)
    return bool((centred[:, 1:] * centred[:, :-1]).sum() > _NEIGHBOURS_CORRELATE * (centred**2).sum())


def can_be_aligned(task: Task) -> bool:
    fixes_units = task.noise.in_users_units or task.transform_options.fixes_output
    return len(task.holdout.rows) >= _FEWEST_RUNS and not fixes_units and is_a_curve(task.runs)


def _path(curve: Array) -> Array:
    """Return the curve's positions and heights at equal steps of its length, (2, steps)."""
    fine = np.linspace(0, 1, max(_FINE, len(curve)))
    heights = CubicSpline(np.linspace(0, 1, len(curve)), curve)(fine)
    variation = np.append(0, np.cumsum(abs(np.diff(heights))))
    length = _VARIATION_SHARE * variation / (variation[-1] or 1.0) + (1 - _VARIATION_SHARE) * fine
    positions = np.interp(np.linspace(0, length[-1], _STEPS), length, fine)
    return np.array([positions, np.interp(positions, fine, heights)])


def _principal_paths(curves: Array) -> tuple[Paths, Array]:
    """Return the principal components of the curves' paths, and each curve's coefficients."""
    paths = np.array([_path(curve) for curve in curves])
    centre, slope = paths.mean(axis=0), np.sqrt(np.mean(np.diff(curves) ** 2)) * curves.shape[1]
    worth = np.array([[slope or 1.0], [1.0]])  # An error in position costs the slope times as much as one in height.
    left, sizes, directions = np.linalg.svd(((paths - centre) * worth).reshape(len(paths), -1), full_matrices=False)
    count = min(_MOST_COMPONENTS, len(curves) // _RUNS_A_COMPONENT, int((sizes >= _NEGLIGIBLE * sizes[0]).sum()))
    basis = (sizes[:count, None] * directions[:count]).reshape(count, *centre.shape) / worth
    return Paths(centre, basis, curves.shape[1]), left[:, :count]


def aligned(fitter: Fitter) -> Fitter:
    """Fit the principal components of the curves' paths. That uses the values alone."""

    def fit(task: Task) -> Candidate:
        task, known = task.values_only(), task.runs.valued
        paths, coefficients = _principal_paths(task.runs.values[known])
        truncation = np.mean((paths.curves(coefficients) - task.runs.values[known]) ** 2, axis=0)
        values = np.full((len(known), len(paths.basis)), np.nan)
        values[known] = coefficients
        inner = fitter(
            replace(
                task,
                runs=Runs.of_values(task.runs.points, values),
                allowed=replace(task.allowed, noise_model=False, thresholds=False, most_alone=_MOST_COMPONENTS),
                noise=Noise(starting=task.noise.starting),
                output_names=[f"component {k + 1}" for k in range(len(paths.basis))],
            )
        )
        variance = paths.variance(inner.predicted, inner.variance) + truncation
        return Candidate(Aligned(inner.emulator, paths, truncation), paths.curves(inner.predicted), variance)

    return fit
