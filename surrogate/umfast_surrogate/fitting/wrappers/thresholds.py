"""Outputs with thresholds: those that rest on a value, jump away from one, or bend."""

from dataclasses import replace
from functools import partial

import numpy as np

from ...common import Array
from ...emulators.gated import Gated, constant, gated_moments, share_on
from ...gp.classifier import MOST_INPUTS, classify
from ...gp.linalg.threads import serial_blas
from ...runs import values_or_leading_gradient
from ..regressors.network import committee_candidate
from ..regressors.regimes import RegimeSearch
from ..selection.averaging import averaged_by_output
from ..shared_values import Plateau, is_a_share, plateaus
from ..task import Candidate, Fitter, Task, stacked
from .bounded import FEWEST_INSIDE, clipped, is_stochastic, on_rows

_ROUGH = 2e-3  # No fit across a kink has a smaller error, and no network reaches one.
_OBSERVATIONS_AN_INPUT, _FEWEST_MEASURED = 10, 20  # With fewer, a kink cannot be told from a lack of runs.
_MANY_MEASURED, _NORMAL_KURTOSIS = 200, 3.6  # So many misses with tails this light are noise. A kink's are heavier.
_AT_A_SPIKE = 5  # The misses at so few runs cannot tell which regressor is better.
_NEAR_ZERO = 0.03
_QUICK_FIT_TRAILS = 1.5  # A full fit seldom gains more than this factor on a quick one.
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


def with_kinks(fitter: Fitter) -> Fitter:
    """Let regimes and networks compete for the outputs that smooth regressors fit badly."""

    @np.errstate(over="ignore", invalid="ignore", divide="ignore")
    def fit(task: Task) -> Candidate:
        smooth = fitter(task)
        rough = _rough_outputs(task, smooth)
        rivals: list[tuple[Array, Candidate]] = []
        best = smooth

        def enter(outputs: Array, candidate: Candidate | None) -> None:
            nonlocal best
            if candidate is None:
                return
            own = Candidate(smooth.emulator.serving(outputs), smooth.predicted[:, outputs], smooth.variance[:, outputs])
            if is_stochastic(task.for_outputs(outputs), [own, candidate]):
                return
            joined = averaged_by_output(task, smooth, [*rivals, (outputs, candidate)])
            if _is_better(task, outputs, joined, best):
                rivals.append((outputs, candidate))
                best = joined

        def is_still_rough(outputs: Array) -> bool:
            return bool((_errors_without_a_spike(task, best)[outputs] > _ROUGH).any())

        def enter_networks(outputs: Array) -> None:
            if all(task.is_smooth.get(task.output_names[k], True) for k in outputs) or not is_still_rough(outputs):
                return
            own, before = task.for_outputs(outputs), best.predicted[:, outputs]
            enter(outputs, committee_candidate(own, before))
            errors = [np.linalg.norm(own.misses(predicted)) for predicted in (best.predicted[:, outputs], before)]
            # The audit of the gradients judges by smooth fits, so at a kink it can overlook a fault.
            if own.runs.has_derivatives and not own.has_too_few_values and errors[0] > _HELPED * errors[1]:
                enter(outputs, committee_candidate(own.values_only(), before))

        with serial_blas():
            if len(rough) > 1:
                enter_networks(rough)
            errors = [np.linalg.norm(task.misses(own.predicted), axis=0) for own in (best, smooth)]
            sharing_helps = errors[0] < _HELPED * errors[1]
            for k in rough[~sharing_helps[rough], None]:
                if not task.resting[:, k].any():
                    task.progress("looking for regimes")
                    rival = best.predicted[:, k], best.variance[:, k]
                    search = RegimeSearch(task.for_outputs(k), rival, partial(_gradient_of, smooth, k[0]))
                    enter(k, search.at_kinks())
                    if is_still_rough(k):
                        enter(k, search.at_a_jump())
                enter_networks(k)
        return best

    return fit


def _gated(task: Task, fitter: Fitter, plateau: Plateau) -> Candidate:
    """Learn where the task's one output has the plateau's value, and fit the other runs on their own."""
    task.progress("learning where the output jumps")
    valued = np.flatnonzero(task.runs.valued)
    gate, scores = classify(task.runs.points[valued], np.isin(valued, plateau.rows))
    data = task.runs.data.copy()
    data[plateau.rows] = np.nan
    rest = on_rows(replace(task, allowed=replace(task.allowed, fast=None)), fitter, data)
    held_out = scores[np.searchsorted(valued, task.holdout.rows)]
    means = np.array([rest.predicted, np.full_like(rest.predicted, plateau.value)])
    variances = np.array([rest.variance, np.zeros_like(rest.variance)])
    moments = gated_moments(share_on(held_out, 0.0), held_out, means, variances)
    return Candidate(Gated(rest.emulator, constant(plateau.value), gate), *moments)


def _with_floors(task: Task, found: list[list[Plateau]]) -> Task:
    """Add to the declared bounds the floors and ceilings that were found."""
    bounds = np.outer([-np.inf, np.inf], np.ones(len(found))) if task.bounds is None else task.bounds.copy()
    resting = task.resting.copy()
    for k, own in enumerate(found):
        if np.isinf(bounds[:, k]).all() and is_a_share(task.runs.values[:, k]):
            bounds[:, k] = 0, 1
        for plateau in (plateau for plateau in own if plateau.side):
            bounds[int(plateau.side > 0), k] = plateau.value
            resting[plateau.rows, k] = plateau.side
    return replace(task, bounds=bounds, found_resting=resting) if np.isfinite(bounds).any() else task


def _mean_miss(task: Task, predicted: Array) -> float:
    """Return the mean absolute error. Squares would favour a fit that blurs a jump, and gives neither side's value."""
    return float(abs(task.misses(predicted)).mean())


def with_plateaus(fitter: Fitter) -> Fitter:
    """Find the values that many runs share. An output is kept within a floor or a ceiling, or else jumps from it."""

    def within_bounds(task: Task) -> Candidate:
        return clipped(task, fitter(task))

    def fit(task: Task) -> Candidate:
        if not (task.allowed.thresholds and task.runs.has_values and len(task.holdout.rows)):
            return within_bounds(task)
        found = [plateaus(values, task.labels) for values in task.runs.values.T]
        floored = _with_floors(task, found)
        parts = [(np.arange(len(found)), within_bounds(floored))]
        for k, own in enumerate(found):
            inside = task.runs.valued.sum() - sum(len(plateau.rows) for plateau in own)
            jumping = [plateau for plateau in own if plateau.may_jump or inside < FEWEST_INSIDE]
            if jumping and len(task.inputs) <= MOST_INPUTS:
                outputs = np.array([k])
                alone = floored.for_outputs(outputs)
                to_beat = _mean_miss(alone, parts[0][1].predicted[:, outputs])
                first_try = _gated(task.for_outputs(outputs).quick(), fitter, jumping[0])
                if _mean_miss(alone, first_try.predicted) <= _QUICK_FIT_TRAILS * to_beat or len(jumping) > 1:
                    gated = _gated(task.for_outputs(outputs), fit, jumping[0])
                    if _mean_miss(alone, gated.predicted) <= to_beat:
                        parts.append((outputs, gated))
        return stacked(task, parts) if len(parts) > 1 else parts[0][1]

    return fit
