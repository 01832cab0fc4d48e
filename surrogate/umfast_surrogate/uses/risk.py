"""The expected confidence P(output <= threshold) as a function of one control input.

It is the average over the other inputs of Phi((threshold - mean) / std), by randomised
quasi-Monte Carlo (Sorokin and others, 2023, equation 23). Mean and std are tabulated once along
the control, so further questions cost no more predictions.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.optimize import brentq
from scipy.special import ndtr

from ..common import Array, UmfastError, listed
from ..designs import random_stream
from ..designs.sobol import scrambled_sobol
from ..fitting.result import Fit
from .analysis import REPLICATES, replicated, select_outputs

_POINTS = 1024  # in each replicate
_STD_WORK = 6e10  # operations spent on exact standard deviations
_FEWEST_EXACT = 128  # standard deviations behind a regression
_NO_STD = 1e-300
_NORMAL_REACH = 4.0  # an unbounded control is covered to this normal score


def _logarithm(std: Array) -> Array:
    return np.log(np.maximum(std, _NO_STD))


class Risk:
    """Confidence along the input named `control`, for the only output or the one named."""

    def __init__(self, surrogate: Fit, control: str, output: str | None = None, seed: int = 0) -> None:
        if output is None and len(surrogate.output_names) > 1:
            raise UmfastError(f"Name the output to keep under the threshold: {listed(surrogate.output_names)}.")
        self._surrogate, inputs = surrogate, surrogate.inputs
        (self._output,) = select_outputs(surrogate, [output] if output else None, 1)
        self._index = inputs.index(control)
        self.control, self._marginal = inputs.names[self._index], inputs.marginals[self._index]
        self._reach = 1.0 if self._marginal.bounded else _NORMAL_REACH
        self.range = tuple(self._controls(np.array([-1.0, 1.0])).tolist())
        if self._marginal.bounded:
            self.range = self._marginal.support
        stored = surrogate.record.discretisation_variance
        self.discretisation_variance = stored[self._output] if stored else None
        rng = random_stream(seed, "integration")
        points = inputs.quantile(np.vstack([scrambled_sobol(_POINTS, len(inputs), rng) for _ in range(REPLICATES)]))
        grid = self._grid(points[:64])
        means = np.array([self._predict(points, c) for c in grid])
        self.output_range = (float(means.min()), float(means.max()) if np.ptp(means) else float(means.min()) + 1)
        self._mean = CubicSpline(grid, means)
        self._log_std = CubicSpline(grid, self._tabulate_log_std(points, grid))

    def _controls(self, grid: Array) -> Array:
        return np.clip(self._marginal.from_standard(self._reach * grid), *self._marginal.support)

    def _at(self, points: Array, grid: Any) -> Array:
        points = points.copy()
        points[:, self._index] = self._controls(np.asarray(grid))
        return points

    def _predict(self, points: Array, place: float) -> Array:
        return self._surrogate.predictor.mean(self._at(points, place))[:, self._output]

    def _grid(self, points: Array) -> Array:
        """Chebyshev points in [-1, 1], doubled until a spline through them is well within the surrogate's error."""
        for intervals in (4, 8, 16, 32, 64, 128):
            finer = -np.cos(np.linspace(0, np.pi, 2 * intervals + 1))
            means = np.array([self._predict(points, c) for c in finer])
            miss = np.sqrt(np.mean((CubicSpline(finer[::2], means[::2])(finer[1::2]) - means[1::2]) ** 2))
            if miss <= np.fmax(0.1 * self._surrogate.assessment.rms[self._output], 1e-5 * means.std()):
                break
        return finer[::2]

    def _log_std_at(self, points: Array) -> Array:
        pieces = np.array_split(points, 1 + len(points) // 1024)
        return _logarithm(np.concatenate([self._surrogate.predictor.std(piece)[:, self._output] for piece in pieces]))

    def _tabulate_log_std(self, points: Array, grid: Array) -> Array:
        """Exact where that is affordable. Otherwise regressed on the control and the other inputs' squares.

        The regression uses the values stored for the measured runs, which spares a factorisation.
        """
        surrogate, measured = self._surrogate, self._surrogate.measured
        if len(points) * len(grid) * surrogate.predictor.variance_work <= _STD_WORK:
            return np.array([self._log_std_at(self._at(points, place)) for place in grid])
        if len(measured) >= _FEWEST_EXACT:
            known, exact = measured.points, _logarithm(surrogate.assessment.std[:, self._output])
        else:
            known, exact = points[:256], self._log_std_at(points[:256])
        kept = surrogate.reduction.kept if surrogate.reduction else len(surrogate.inputs)
        t, features = surrogate.inputs.to_standard(known), min(kept, len(known) // 3)
        squared = [j for j in range(features) if j != self._index]
        by_control = np.vander(t[:, self._index] / self._reach, 5)
        fit = np.linalg.lstsq(np.hstack([by_control, t[:, squared] ** 2]), exact)[0]
        by_point = surrogate.inputs.to_standard(points)[:, squared] ** 2 @ fit[5:]
        return np.clip(np.add.outer(np.vander(grid, 5) @ fit[:5], by_point), exact.min(), exact.max())

    def _estimate(self, control: float, threshold: float, error_aware: bool) -> tuple[float, float]:
        low, high = self.range
        if not low - 1e-12 * (high - low) <= control <= high + 1e-12 * (high - low):
            raise UmfastError(f"Control '{self.control}' is {control:g}, outside its range [{low:g}, {high:g}].")
        if not math.isfinite(threshold):
            raise UmfastError(f"The threshold must be a finite number, not {threshold}.")
        place = self._marginal.to_standard(np.array(control)) / self._reach
        std = np.exp(self._log_std(place))
        if error_aware and self.discretisation_variance:
            std = np.sqrt(std**2 + self.discretisation_variance)
        with np.errstate(over="ignore"):
            margin = threshold - self._mean(place) + 10 * _NO_STD  # an exact output at the threshold is under it
            shares = ndtr(margin / std).reshape(REPLICATES, -1).mean(axis=1)
        value, error = replicated(shares)
        return float(value), float(error)

    def confidence(self, control: float, threshold: float, error_aware: bool = False) -> float:
        """With `error_aware`, the stored discretisation variance is added to the surrogate's own."""
        return self._estimate(control, threshold, error_aware)[0]

    def setting(self, threshold: float, confidence: float, error_aware: bool = False) -> float | None:
        """The smallest control that reaches `confidence`, or None. Crossings are sought on 64 intervals."""
        if not 0 < confidence < 1:
            raise UmfastError(f"The confidence must lie between 0 and 1, like 0.9, not {confidence:g}.")

        def surplus(control: float) -> float:
            return self.confidence(control, threshold, error_aware) - confidence

        controls = np.clip(self._controls(np.linspace(-1, 1, 65)), *self.range)
        k = next((k for k, control in enumerate(controls) if surplus(control) >= 0), None)
        if not k:
            return None if k is None else self.range[0]
        step = 1e-9 * (controls[k] - controls[k - 1])
        return min(brentq(surplus, controls[k - 1], controls[k], xtol=step) + 2 * step, float(controls[k]))

    def report(self, threshold: float, confidence: float = 0.9, at: Sequence[float] | None = None) -> dict[str, Any]:
        """What `umfast risk --json` prints."""
        curve = []
        for control in np.clip(self._controls(np.linspace(-1, 1, 21)), *self.range) if at is None else at:
            (own, own_error), (aware, aware_error) = (self._estimate(control, threshold, a) for a in (False, True))
            curve.append(
                {
                    "control": float(control),
                    "confidence": own,
                    "error_aware_confidence": aware,
                    "sampling_error": max(own_error, aware_error),
                }
            )
        notes = []
        if self.discretisation_variance is None:
            notes.append(
                "No discretisation variance is stored, so the two confidences are equal. "
                "Run umfast calibrate, and fit with --calibration, to add one."
            )
        return {
            "control": self.control,
            "threshold": threshold,
            "wanted_confidence": confidence,
            "setting": self.setting(threshold, confidence),
            "error_aware_setting": self.setting(threshold, confidence, True),
            "discretisation_variance": self.discretisation_variance,
            "curve": curve,
            "notes": notes,
            "warnings": self._surrogate.record.warnings,
        }
