"""Outputs that rest on a floor or a ceiling, or jump away from a value."""

from dataclasses import replace

import numpy as np

from ...common import Array
from ...emulators.gated import Gated, constant, gated_moments, share_on
from ...gp.classifier import MOST_INPUTS, classify
from ..shared_values import Plateau, is_a_share, plateaus
from ..task import Candidate, Fitter, Task, stacked
from .bounded import FEWEST_INSIDE, clipped, on_rows

_QUICK_FIT_TRAILS = 1.5  # A full fit seldom gains more than this factor on a quick one.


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
