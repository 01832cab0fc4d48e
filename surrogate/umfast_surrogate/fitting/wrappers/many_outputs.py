"""Many outputs can be fitted as they are, as principal components or as aligned curves. Each takes what suits it."""

from dataclasses import replace

import numpy as np

from ...common import Array
from ..task import Candidate, Fitter, Task, stacked
from .aligned import can_be_aligned

_EXACT = 1e-6  # An output with a smaller error needs no other fit.
_CLEARLY = 0.5  # An output leaves the fit that is best on the whole only for this share of its squared error.
_PATHS_FLOOR = 1e-3  # Reading curves off their paths errs by about this much, so better fits are not aligned.
_MOST_DIRECT = 500  # Of a larger field, only so many of the worst outputs are also fitted as they are.


def _squares(task: Task, candidate: Candidate) -> Array:
    """Return each output's sum of squared errors on the held-out runs, in its own units."""
    squares = task.weights[task.holdout.rows] @ (candidate.predicted - task.held_out_values) ** 2
    return np.nan_to_num(squares, nan=np.inf)


def _errors(task: Task, candidate: Candidate) -> Array:
    variance = np.nanvar(task.runs.values, axis=0) * task.weights[task.holdout.rows].sum()
    return np.sqrt(_squares(task, candidate) / np.where(variance > 0, variance, np.inf))


def _pooled_error(task: Task, candidate: Candidate) -> float:
    variance = np.nanvar(task.runs.values, axis=0).sum() * task.weights[task.holdout.rows].sum()
    return float(np.sqrt(_squares(task, candidate).sum() / variance))


def _best_for_each(task: Task, usual: Candidate, rival: Candidate) -> Candidate:
    """Give every output to the fit that is better on the whole, unless the other is clearly better for that output."""
    first, second = sorted(
        (usual, rival), key=lambda own: _squares(task, own).sum() / (1 if own is usual else _CLEARLY)
    )
    moved = (_squares(task, second) < _CLEARLY * _squares(task, first)) & (_errors(task, first) > _EXACT)
    if not moved.any() or moved.all():
        return second if moved.all() else first
    everything = np.arange(len(moved))
    return stacked(task, [(everything, first), (everything, second)], owners=1 * moved)


def with_direct_fits(components: Fitter, direct: Fitter) -> Fitter:
    """Fit the components, which mix easy outputs with hard ones, and let fits of the outputs themselves compete."""

    def fit(task: Task) -> Candidate:
        usual = components(task)
        if not len(task.holdout.rows) or (errors := _errors(task, usual)).max() < _EXACT:
            return usual
        worst = np.sort(np.argsort(-errors)[:_MOST_DIRECT])
        allowed = replace(task.allowed.with_one_kernel(), noise_model=False)  # Easy outputs need no more.
        rival = direct(replace(task.for_outputs(worst), allowed=allowed))
        if len(worst) < len(errors):
            rival = stacked(task, [(np.arange(len(errors)), usual), (worst, rival)])
        return _best_for_each(task, usual, rival)

    return fit


def with_alignment(fitter: Fitter, aligned: Fitter) -> Fitter:
    """Let aligned curves compete, if the outputs are a curve and a quick try shows that it may pay."""

    def fit(task: Task) -> Candidate:
        usual = fitter(task)
        if not can_be_aligned(task) or _pooled_error(task, usual) < _PATHS_FLOOR:
            return usual
        task.progress("aligning the curves")
        if not _squares(task, aligned(task.quick())).sum() < _squares(task, usual).sum():
            return usual
        return _best_for_each(task, usual, aligned(task))

    return fit
