"""Outputs that bend or jump, where regimes and networks may do better than a smooth fit."""

from functools import partial

import numpy as np

from ...common import Array
from ...gp.classifier import MOST_INPUTS
from ...gp.linalg.threads import serial_blas
from ...runs import values_or_leading_gradient
from ..regressors.network import committee_candidate
from ..regressors.regimes import RegimeSearch
from ..selection.averaging import averaged_by_output
from ..task import Candidate, Fitter, Task
from .bounded import is_stochastic

_ROUGH = 2e-3  # No fit across a kink has a smaller error, and networks seldom reach one.
_OBSERVATIONS_AN_INPUT, _FEWEST_MEASURED = 10, 20  # With fewer, a kink cannot be told from a lack of runs.
_MANY_MEASURED, _NORMAL_KURTOSIS = 200, 3.6  # So many misses with tails this light are noise. A kink's are heavier.
_AT_A_SPIKE = 5  # The misses at so few runs cannot tell which regressor is better.
_NEAR_ZERO = 0.03
_HELPED = 0.6  # If shared layers have cut an output's error to this share, regimes and networks of its own add little.
_MOST_SHARING = 8  # No more outputs share a network, since a step of its training costs the cube of its size.


def _errors_without_a_spike(task: Task, candidate: Candidate) -> Array:
    """Return each output's RMS error. Among many runs, a threshold spoils dozens, but a spike only the worst few."""
    squares = np.sort(task.misses(candidate.predicted) ** 2, axis=0)
    return np.sqrt(squares[: -_AT_A_SPIKE if len(squares) >= _MANY_MEASURED else None].mean(axis=0))


def _rough_outputs(task: Task, candidate: Candidate) -> Array:
    """Return the outputs that other regressors may fit better, the worst first."""
    is_tried = (
        task.allowed.thresholds
        and values_or_leading_gradient(task.runs.orders)
        and len(task.holdout.rows) >= _FEWEST_MEASURED
        and len(task.inputs) <= min(MOST_INPUTS, task.observations / _OBSERVATIONS_AN_INPUT)
    )
    if not is_tried:
        return np.zeros(0, int)
    squares, errors = task.misses(candidate.predicted) ** 2, _errors_without_a_spike(task, candidate)
    kurtosis = np.mean(squares**2, axis=0) / squares.mean(axis=0) ** 2
    # Inexact gradients leave light tails too, although the values are exact.
    is_noise = (len(squares) >= _MANY_MEASURED and not task.runs.has_derivatives) & (kurtosis < _NORMAL_KURTOSIS)
    values = task.runs.values[task.runs.valued]
    is_smooth = np.array([task.is_smooth.get(name, True) for name in task.output_names])
    # The size of a response that changes sign has a kink, which a learned square hides from the kernels.
    touches_zero = (values.min(axis=0) > 0) & (values.min(axis=0) < _NEAR_ZERO * np.median(values, axis=0))
    is_rough = (errors > _ROUGH) & (np.ptp(values, axis=0) > 0) & ~is_noise & (touches_zero | ~is_smooth)
    return np.array([k for k in np.argsort(-errors) if is_rough[k]], int)[:_MOST_SHARING]


def _gradient_of(candidate: Candidate, output: int, t: Array) -> Array:
    return candidate.emulator.slopes(t)[:, output]


def _is_better(task: Task, outputs: Array, candidate: Candidate, rival: Candidate) -> bool:
    """Judge by the RMS error times the mean absolute one. Squares alone would trade all the runs for luck at a few."""
    own, theirs = (task.misses(one.predicted)[:, outputs] for one in (candidate, rival))
    return bool(np.linalg.norm(own) * abs(own).sum() < np.linalg.norm(theirs) * abs(theirs).sum())


class _Challenge:
    """Rivals challenge a smooth fit. Each joins the average, which is `best`, only if that gets better."""

    def __init__(self, task: Task, smooth: Candidate) -> None:
        self._task, self._smooth, self.best = task, smooth, smooth
        self._rivals: list[tuple[Array, Candidate]] = []

    def _enter(self, outputs: Array, rival: Candidate | None) -> None:
        if rival is None:
            return
        task, smooth = self._task, self._smooth
        own = Candidate(smooth.emulator.serving(outputs), smooth.predicted[:, outputs], smooth.variance[:, outputs])
        if is_stochastic(task.for_outputs(outputs), [own, rival]):
            return
        joined = averaged_by_output(task, smooth, [*self._rivals, (outputs, rival)])
        if _is_better(task, outputs, joined, self.best):
            self._rivals.append((outputs, rival))
            self.best = joined

    def _is_still_rough(self, outputs: Array) -> bool:
        return bool((_errors_without_a_spike(self._task, self.best)[outputs] > _ROUGH).any())

    def helped(self) -> Array:
        """Say for each output whether the rivals so far have cut its error much."""
        now, before = (np.linalg.norm(self._task.misses(own.predicted), axis=0) for own in (self.best, self._smooth))
        return now < _HELPED * before

    def enter_regimes(self, output: int) -> None:
        task, outputs = self._task, np.array([output])
        if task.resting[:, output].any():
            return
        task.progress("looking for regimes")
        to_beat = self.best.predicted[:, outputs], self.best.variance[:, outputs]
        search = RegimeSearch(task.for_outputs(outputs), to_beat, partial(_gradient_of, self._smooth, output))
        self._enter(outputs, search.at_kinks())
        if self._is_still_rough(outputs):
            self._enter(outputs, search.at_a_jump())

    def enter_networks(self, outputs: Array) -> None:
        task = self._task
        if all(task.is_smooth.get(task.output_names[k], True) for k in outputs) or not self._is_still_rough(outputs):
            return
        own, before = task.for_outputs(outputs), self.best.predicted[:, outputs]
        self._enter(outputs, committee_candidate(own, before))
        errors = [np.linalg.norm(own.misses(predicted)) for predicted in (self.best.predicted[:, outputs], before)]
        # The audit of the gradients judges by smooth fits, so at a kink it can overlook a fault.
        if own.runs.has_derivatives and not own.has_too_few_values and errors[0] > _HELPED * errors[1]:
            self._enter(outputs, committee_candidate(own.values_only(), before))


def with_kinks(fitter: Fitter) -> Fitter:
    """Let regimes and networks compete for the outputs that smooth regressors fit badly."""

    @np.errstate(over="ignore", invalid="ignore", divide="ignore")
    def fit(task: Task) -> Candidate:
        smooth = fitter(task)
        rough, challenge = _rough_outputs(task, smooth), _Challenge(task, smooth)
        with serial_blas():
            if len(rough) > 1:
                challenge.enter_networks(rough)
            for output in rough[~challenge.helped()[rough]]:
                challenge.enter_regimes(output)
                challenge.enter_networks(np.array([output]))
        return challenge.best

    return fit
