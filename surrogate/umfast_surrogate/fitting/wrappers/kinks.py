"""Outputs that bend or jump, where regimes and networks may do better than a smooth fit."""

from collections import defaultdict
from dataclasses import replace
from functools import partial

import numpy as np

from ...common import Array
from ...gp.classifier import MOST_INPUTS
from ...gp.linalg.threads import serial_blas
from ...runs import values_or_leading_gradient
from ..gradient_faults import GradientFaults, gradient_faults
from ..regressors.network import committee_candidate
from ..regressors.regimes import RegimeSearch
from ..regressors.sorting import Sorting
from ..selection.averaging import averaged_by_output
from ..task import Candidate, Fitter, Task
from .bounded import is_stochastic

_ROUGH = 2e-3  # No fit across a jump has a smaller error, and networks seldom reach one.
_WORTH_REGIMES = 2e-4  # Regimes often get far under that, but from here on their search is not worth the wait.
_OBSERVATIONS_AN_INPUT, _FEWEST_MEASURED = 10, 20  # With fewer, a kink cannot be told from a lack of runs.
_MANY_MEASURED, _NORMAL_KURTOSIS = 200, 3.6  # So many misses with tails this light are noise. A kink's are heavier.
_AT_A_SPIKE = 5  # The misses at so few runs cannot tell which regressor is better.
_NEAR_ZERO = 0.03
_HELPED = 0.6  # If shared layers have cut an output's error to this share, networks of its own add little.
_GAIN = 0.8  # Rivals that leave more than this share of the error say nothing about the gradients.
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
    may_gain = np.where(is_smooth, touches_zero & (errors > _ROUGH), errors > _WORTH_REGIMES)
    is_rough = may_gain & (np.ptp(values, axis=0) > 0) & ~is_noise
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
        self._sortings: dict[int, dict[str, Sorting]] = defaultdict(dict)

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

    def _still_rough(self, outputs: Array) -> Array:
        return _errors_without_a_spike(self._task, self.best)[outputs] > _ROUGH

    def _shares_left(self, before: Candidate) -> Array:
        """Return each output's error, as a share of an earlier fit's."""
        now, then = (np.linalg.norm(self._task.misses(own.predicted), axis=0) for own in (self.best, before))
        return now / then

    def _enter_regimes(self, seen: Task, output: int, guide: Candidate) -> None:
        outputs = np.array([output])
        if seen.resting.any():
            return
        seen.progress("looking for regimes")
        to_beat = self.best.predicted[:, outputs], self.best.variance[:, outputs]
        search = RegimeSearch(seen, to_beat, partial(_gradient_of, guide, output), self._sortings[output])
        self._enter(outputs, search.at_kinks())
        if self._still_rough(outputs).any():
            self._enter(outputs, search.at_a_jump())

    def _enter_networks(self, seen: Task, outputs: Array) -> None:
        if not all(seen.is_smooth.get(name, True) for name in seen.output_names):
            self._enter(outputs, committee_candidate(seen, self.best.predicted[:, outputs]))

    def enter(self, seen: Task, outputs: Array) -> Array:
        """Enter the rivals that learn these outputs as the task `seen` has them. Return the shares of error left."""
        before = self.best
        alone = [seen.for_outputs(np.array([place])) for place in range(len(outputs))]
        for own, output in zip(alone, outputs):
            self._enter_regimes(own, output, before)
        by_regimes, places = self.best, np.flatnonzero(self._still_rough(outputs))
        if len(places) > 1:
            self._enter_networks(seen.for_outputs(places), outputs[places])
        for place in np.flatnonzero(self._still_rough(outputs) & (self._shares_left(by_regimes)[outputs] >= _HELPED)):
            self._enter_networks(alone[place], outputs[[place]])
        return self._shares_left(before)[outputs]


def _faults(own: Task, best: Candidate, output: int) -> GradientFaults:
    """Compare the gradients of one output, whose task is `own`, with the slopes of the best fit."""
    misses = own.misses(best.predicted[:, [output]])
    return gradient_faults(
        own.runs, lambda t: best.emulator.slopes(t)[:, [output]], own.holdout.rows, misses, own.inputs.names
    )


def _audit(task: Task, challenge: _Challenge, rough: Array, as_given: Array) -> None:
    """Let rivals compete that see the values alone, and then mended gradients, and correct the record of faults.

    The first audit judged by smooth fits. At a kink, their slopes can hide a fault, or accuse exact gradients.
    `as_given` has the shares of error that were left by the rivals that saw the gradients as given.
    """
    alone = challenge.enter(task.for_outputs(rough).values_only(), rough)
    for output, left_as_given, left_alone in zip(rough, as_given, alone):
        own, name = task.for_outputs(np.array([output])), task.output_names[output]
        faults = task.gradient_faults.pop(name, None)
        values_lead = left_alone < _GAIN and own.runs.complete.any()
        if values_lead:
            faults = _faults(own, challenge.best, output)
        if not (faults or values_lead):
            continue
        mended = own.mended(faults) if faults else own  # Sound gradients may do better in the regimes now known.
        gradients_help = mended.runs.complete.any() and challenge.enter(mended, np.array([output]))[0] < _GAIN
        if faults and (gradients_help or values_lead):
            task.gradient_faults[name] = replace(faults, set_aside=not gradients_help)
        elif faults and left_as_given >= _HELPED:
            task.gradient_faults[name] = faults


def with_kinks(fitter: Fitter) -> Fitter:
    """Let regimes and networks compete for the outputs that smooth regressors fit badly."""

    @np.errstate(over="ignore", invalid="ignore", divide="ignore")
    def fit(task: Task) -> Candidate:
        inner = replace(task, gradient_faults={})  # Another task's findings may be about other runs.
        smooth = fitter(inner)
        rough, challenge = _rough_outputs(task, smooth), _Challenge(task, smooth)
        if len(rough):
            with serial_blas():
                as_given = challenge.enter(task.for_outputs(rough), rough)
                if task.runs.has_derivatives and not task.has_too_few_values:
                    _audit(inner, challenge, rough, as_given)
        task.gradient_faults.update(inner.gradient_faults)
        return challenge.best

    return fit
