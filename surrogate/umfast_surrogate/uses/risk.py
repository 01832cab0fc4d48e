"""The confidence that an output keeps to a threshold, as a function of one control input.

Mean and std are tabulated once along the control, so further questions cost no more predictions. A confidence near 0 or
1 is beyond those points, and gets a sample of its own tail.
"""

import math
import warnings
from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.optimize import brentq

from ..common import Array, UmfastError, UmfastWarning, by_chunks, listed
from ..designs import random_stream
from ..emulators.predictor import Predictor, threshold_std
from ..emulators.restated import Restated
from ..fitting.result import Fit
from ..reliability.sampling import SMALLEST
from ..reports import statistics
from ..reports.blocks import Report
from .analysis import select_outputs
from .chances import NO_STD, chance, uncertain_points
from .scenario import Scenario
from .tails import Tail

_POINTS = 8192
_STD_WORK = 6e10  # operations spent on exact standard deviations
_FEWEST_EXACT = 128  # standard deviations behind a regression
_TAIL = 0.005  # Under this probability, fewer than 40 of the tabulated points lie in a tail.
_TAIL_DRAWS, _SETTING_DRAWS = 8000, 32_000  # These give relative errors of about 4 and 2 %.
_RESOLVED = 1e3 * SMALLEST  # A setting is found for a tail of at least this probability.
_NORMAL_REACH = 4.0  # an unbounded control is covered to this normal score


def _logarithm(std: Array) -> Array:
    return np.log(np.maximum(std, NO_STD))


def check_confidence(confidence: float) -> None:
    if not 0 < confidence < 1:
        raise UmfastError(f"The confidence must lie between 0 and 1, like 0.9, not {confidence:g}.")


class Risk:
    """The probability that an output keeps to a threshold, as a function of one input that can be set.

    Parameters
    ----------
    surrogate : Surrogate
        The surrogate to sample. The other inputs keep their distributions.
    control : str
        The name of the input that can be set.
    output : str, optional
        The name of the output, where there are several.
    seed : int, default 0
        The seed of the quasi-Monte Carlo points.
    inputs : str, path, data frame, Posterior, list or dict, optional
        Other distributions or samples of some or all inputs, as for `analyze`.
    at_least : bool, default False
        Whether the output must be at least the threshold, and not at most that.

    Raises
    ------
    UmfastError
        If there is no such input or output, or the control is discrete.
    """

    def __init__(
        self,
        surrogate: Fit,
        control: str,
        output: str | None = None,
        seed: int = 0,
        *,
        inputs: Any = None,
        at_least: bool = False,
    ) -> None:
        self._at_least = at_least
        if output is None and len(surrogate.output_names) > 1:
            raise UmfastError(f"Name the output to keep under the threshold: {listed(surrogate.output_names)}.")
        scenario = Scenario.of(surrogate, inputs)
        self._surrogate, self._seed, inputs = surrogate, seed, scenario.inputs
        self._other_inputs = None if inputs is surrogate.inputs else inputs
        (self._output,) = select_outputs(surrogate, [output] if output else None, 1)
        self._notes, self._warnings = scenario.notes, scenario.warnings(self._output)
        for text in self._warnings:
            warnings.warn(text, UmfastWarning, stacklevel=2)
        self._index, own = inputs.index(control), surrogate.inputs
        if (j := own.index(control)) in own.categories or (own.discrete[j] and own.names[j] not in own.inferred):
            raise UmfastError(f"A control must be continuous, but '{control}' is {own.marginals[j]}.")
        self.control, self._marginal = inputs.names[self._index], inputs.marginals[self._index]
        self._reach = 1.0 if self._marginal.bounded else _NORMAL_REACH
        self.range = tuple(self._controls(np.array([-1.0, 1.0])).tolist())
        if self._marginal.bounded:
            self.range = self._marginal.support
        stored = surrogate.record.discretisation_variance
        self.discretisation_variance = stored[self._output] if stored else None
        rng = random_stream(seed, "integration")
        points = uncertain_points(inputs, _POINTS, rng)
        self._points = points
        grid = self._grid(points[:64])
        means = np.array([self._predict(points, c) for c in grid])
        self.output_range = (float(means.min()), float(means.max()) if np.ptp(means) else float(means.min()) + 1)
        self._mean = CubicSpline(grid, means)
        self._log_std = CubicSpline(grid, self._tabulate_log_std(points, grid))

    @property
    def _predictor(self) -> Predictor:
        """It is not kept, since only a whole surrogate can be pickled."""
        own = self._surrogate.predictor
        return own if self._other_inputs is None else Restated.of(own, self._other_inputs)

    def _controls(self, grid: Array) -> Array:
        return np.clip(self._marginal.from_standard(self._reach * grid), *self._marginal.support)

    def _at(self, points: Array, grid: Any) -> Array:
        points = points.copy()
        points[:, self._index] = self._controls(np.asarray(grid))
        return points

    def _predict(self, points: Array, place: float) -> Array:
        return self._predictor.mean(self._at(points, place))[:, self._output]

    def _grid(self, points: Array) -> Array:
        """Return enough Chebyshev points in [-1, 1] for a spline to be well within the surrogate's error."""
        for intervals in (4, 8, 16, 32, 64, 128):
            finer = -np.cos(np.linspace(0, np.pi, 2 * intervals + 1))
            means = np.array([self._predict(points, c) for c in finer])
            miss = np.sqrt(np.mean((CubicSpline(finer[::2], means[::2])(finer[1::2]) - means[1::2]) ** 2))
            if miss <= np.fmax(0.1 * self._surrogate.assessment.rms[self._output], 1e-5 * means.std()):
                break
        return finer[::2]

    def _log_std_at(self, points: Array) -> Array:
        return _logarithm(by_chunks(lambda x: self._predictor.std(x)[:, self._output], 1024, points))

    def _tabulate_log_std(self, points: Array, grid: Array) -> Array:
        """Tabulate the log std: exactly if that is affordable, and else by regression on the inputs.

        The regression uses the values stored for the measured runs, which spares a factorisation.
        """
        surrogate, measured, inputs = self._surrogate, self._surrogate.measured, self._predictor.inputs
        if len(points) * len(grid) * self._predictor.emulator.work.variance <= _STD_WORK:
            return np.array([self._log_std_at(self._at(points, place)) for place in grid])
        if len(measured) >= _FEWEST_EXACT and inputs is surrogate.inputs:
            known, exact = measured.points, _logarithm(surrogate.assessment.std[:, self._output])
        else:
            known, exact = points[:256], self._log_std_at(points[:256])
        kept = min(surrogate.reduction.kept, len(inputs)) if surrogate.reduction else len(inputs)
        t, features = inputs.to_standard(known), min(kept, len(known) // 3)
        squared = [j for j in range(features) if j != self._index]
        by_control = np.vander(t[:, self._index] / self._reach, 5)
        fit = np.linalg.lstsq(np.hstack([by_control, t[:, squared] ** 2]), exact)[0]
        by_point = inputs.to_standard(points)[:, squared] ** 2 @ fit[5:]
        return np.clip(np.add.outer(np.vander(grid, 5) @ fit[:5], by_point), exact.min(), exact.max())

    def _margins(self, place: float, threshold: float) -> tuple[Array, Array]:
        """Return the mean and std of each point's margin under the threshold. Tables cannot hold an output's atoms."""
        predictor, output = self._predictor, self._output
        if predictor.has_atoms[output]:
            margins, stds = predictor.margins_below(
                self._at(self._points, place), np.array([output]), np.array([threshold])
            )
            return margins[:, 0], stds[:, 0]
        mean = self._mean(place)
        return threshold - mean, threshold_std(
            mean, np.exp(self._log_std(place)), threshold, predictor.keeps_sign[output]
        )

    def _tabulated(self, control: float, threshold: float, error_aware: bool) -> tuple[float, float]:
        """Return the confidence and its standard error, from the tabulated points."""
        low, high = self.range
        if not low - 1e-12 * (high - low) <= control <= high + 1e-12 * (high - low):
            raise UmfastError(f"Control '{self.control}' is {control:g}, outside its range [{low:g}, {high:g}].")
        if not math.isfinite(threshold):
            raise UmfastError(f"The threshold must be a finite number, not {threshold}.")
        place = self._marginal.to_standard(np.array(control)) / self._reach
        margin, std = self._margins(place, self._just_under(threshold))
        if error_aware and self.discretisation_variance:
            std = np.sqrt(std**2 + self.discretisation_variance)
        value, error = chance(margin, std, self._predictor.inputs)
        return 1 - value if self._at_least else value, error

    def _just_under(self, threshold: float) -> float:
        """An output that rests on the threshold is both at most and at least that."""
        return threshold - max(math.ulp(threshold), 1e-290) if self._at_least else threshold

    def _tail(self, control: float, sign: float, error_aware: bool) -> Tail:
        """Return the tail that breaks the limit if `sign` is 1, and the one that keeps to it if that is -1."""
        at_control = partial(self._at, grid=self._marginal.to_standard(np.array(control)) / self._reach)
        extra = self.discretisation_variance if error_aware else None
        return Tail(self._predictor, self._output, -sign if self._at_least else sign, at_control, extra or 0.0)

    def _estimate(self, control: float, threshold: float, error_aware: bool) -> tuple[float, float]:
        """Return the confidence and its standard error."""
        value, error = self._tabulated(control, threshold, error_aware)
        if _TAIL <= value <= 1 - _TAIL or self._predictor.inputs.samples:
            return value, error
        tail = self._tail(control, 1.0 if value > 0.5 else -1.0, error_aware)
        threshold = self._just_under(threshold)
        sample = tail.sample(threshold, _TAIL_DRAWS, random_stream(self._seed, "integration"))
        beyond, error = tail.probability(sample, threshold)
        return 1 - beyond if value > 0.5 else beyond, error

    def _bracket(
        self, surplus: Callable[[float], float], intervals: int, largest: bool
    ) -> tuple[float | None, float | None]:
        """On a grid of controls, return the one before the first that is safe, and that one. Either may be missing."""
        inner = np.clip(self._controls(np.linspace(-1, 1, intervals + 1)[1:-1]), *self.range)
        controls = [self.range[0], *inner.tolist(), self.range[1]]
        unsafe = None
        for control in reversed(controls) if largest else controls:
            if surplus(control) >= 0:
                return unsafe, control
            unsafe = control
        return unsafe, None

    def _setting_in_a_tail(self, threshold: float, confidence: float, error_aware: bool, largest: bool) -> float | None:
        """Bracket the setting on 8 intervals, narrow that down, and then solve on one large sample of the tail."""
        if (share := min(confidence, 1 - confidence)) < _RESOLVED * (1 - 1e-6):
            raise UmfastError(f"A confidence within {_RESOLVED:g} of 0 or 1 cannot be resolved on a surrogate.")
        sign = 1.0 if confidence > 0.5 else -1.0

        def surplus(beyond: float) -> float:
            return sign * math.log(share / max(beyond, SMALLEST))

        def rough_surplus(control: float) -> float:
            value = self.confidence(control, threshold, error_aware)
            return surplus(1 - value if sign > 0 else value)

        unsafe, safe = self._bracket(rough_surplus, 8, largest)
        if unsafe is None or safe is None:
            return safe
        width = abs(safe - unsafe)
        rough = brentq(rough_surplus, unsafe, safe, xtol=1e-3 * width)
        rng = random_stream(self._seed, "integration")
        sample = self._tail(rough, sign, error_aware).sample(self._just_under(threshold), _SETTING_DRAWS, rng)

        @cache
        def fine_surplus(control: float) -> float:
            return surplus(self._tail(control, sign, error_aware).probability(sample, self._just_under(threshold))[0])

        low, high = np.clip([rough - width / 8, rough + width / 8], *self.range)
        return (
            brentq(fine_surplus, low, high, xtol=1e-4 * width) if fine_surplus(low) * fine_surplus(high) <= 0 else rough
        )

    def confidence(self, control: float, threshold: float, error_aware: bool = False) -> float:
        """Give the probability that the output keeps to the threshold.

        Parameters
        ----------
        control : float
            The control's value.
        threshold : float
            The value that the output must not pass.
        error_aware : bool, default False
            Whether the stored discretisation error counts too.

        Returns
        -------
        float
            The probability, which allows for the surrogate's own error.

        Raises
        ------
        UmfastError
            If the control's value is outside its range.
        """
        return self._estimate(control, threshold, error_aware)[0]

    def setting(
        self, threshold: float, confidence: float, error_aware: bool = False, *, largest: bool = False
    ) -> float | None:
        """Find the smallest value of the control, or the largest, that is safe enough.

        The control's range is searched on 64 intervals, or on 8 for a confidence within 0.005 of 0 or 1.

        Parameters
        ----------
        threshold : float
            The value that the output must not pass.
        confidence : float
            The probability that is wanted.
        error_aware : bool, default False
            Whether the stored discretisation error counts too.
        largest : bool, default False
            Whether to find the largest safe value.

        Returns
        -------
        float or None
            The value, or None if none in the range reaches the confidence.

        Raises
        ------
        UmfastError
            If the confidence is not between 0 and 1, or is within 1e-9 of either, or within one sample's share.
        """
        check_confidence(confidence)
        if (samples := self._predictor.inputs.samples) and min(confidence, 1 - confidence) * len(samples) < 1 - 1e-9:
            raise UmfastError(
                f"{len(samples):,} samples cannot show a confidence of {confidence:.10g}. Give more samples, or the "
                "inputs' distributions with --inputs."
            )
        if not (samples or _TAIL <= confidence <= 1 - _TAIL):
            return self._setting_in_a_tail(threshold, confidence, error_aware, largest)

        def surplus(control: float) -> float:
            return self._tabulated(control, threshold, error_aware)[0] - confidence

        unsafe, safe = self._bracket(surplus, 64, largest)
        if unsafe is None or safe is None:
            return safe
        step = 1e-9 * (safe - unsafe)
        return float(
            np.clip(brentq(surplus, unsafe, safe, xtol=abs(step)) + 2 * step, min(unsafe, safe), max(unsafe, safe))
        )

    def report(self, threshold: float, confidence: float = 0.9, at: Sequence[float] | None = None) -> dict[str, Any]:
        """Give the confidence along the control, and the smallest and the largest safe setting.

        The curve's tails are sampled if `at` is given, or if the wanted confidence lies in a tail.

        Parameters
        ----------
        threshold : float
            The value that the output must not pass.
        confidence : float, default 0.9
            The probability that is wanted.
        at : list of float, optional
            The values of the control for the curve. By default there are 21.

        Returns
        -------
        dict
            What `umfast risk --json` prints.

        Raises
        ------
        UmfastError
            As for `confidence` and `setting`.
        """
        curve, has_bound = [], self.discretisation_variance is not None
        in_tails = at is not None or not _TAIL <= confidence <= 1 - _TAIL
        estimate, least_error = (self._estimate, 0.0) if in_tails else (self._tabulated, 1 / _POINTS)
        setting = self.setting(threshold, confidence)
        largest = self.setting(threshold, confidence, largest=True)
        for control in np.clip(self._controls(np.linspace(-1, 1, 21)), *self.range) if at is None else at:
            own, own_error = estimate(control, threshold, False)
            aware, aware_error = estimate(control, threshold, True) if has_bound else (own, own_error)
            curve.append(
                {
                    "control": float(control),
                    "confidence": own,
                    "error_aware_confidence": aware,
                    "sampling_error": max(own_error, aware_error, least_error),
                }
            )
        notes = list(self._notes)
        if self.discretisation_variance is None:
            notes.append(
                "No discretisation variance is stored, so the two confidences are equal. "
                "Run umfast calibrate, and fit with --calibration, to add one."
            )
        result = {
            "control": self.control,
            "threshold": threshold,
            "wanted_confidence": confidence,
            "setting": setting,
            "error_aware_setting": self.setting(threshold, confidence, True) if has_bound else setting,
            "largest_setting": largest,
            "error_aware_largest_setting": self.setting(threshold, confidence, True, largest=True)
            if has_bound
            else largest,
            "range": list(self.range),
            "at_least": self._at_least,
            "discretisation_variance": self.discretisation_variance,
            "curve": curve,
            "notes": notes,
            "warnings": [*self._warnings, *self._surrogate.record.warnings],
        }
        return Report(result, statistics.risk)


class QuickRisk(Risk):
    """It answers from the tabulated points alone, to about 1e-4. That is enough for a figure, and far quicker."""

    def coarse_confidence(self, control: float, threshold: float, error_aware: bool = False) -> float:
        return self._tabulated(control, threshold, error_aware)[0]
