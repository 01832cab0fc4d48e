"""Outputs with gaps: those that lack the same runs are fitted together, on every run that they have."""

from dataclasses import replace

import numpy as np

from ...common import Array, listed
from ...runs import Runs
from ..task import Candidate, Fitter, Task, measured_on, stacked

_FEWEST = 5  # With fewer values than folds, an output gets only a constant.
_FULL_FITS = 16  # With more groups than this, each gets one kernel. A curve that ends early has a group for each end.


def outputs_by_gaps(runs: Runs) -> list[Array]:
    """Return the groups of outputs that have values in the same runs, the fullest first."""
    known = np.isfinite(runs.values)
    if (known == known[:, :1]).all():
        return [np.arange(known.shape[1])]
    patterns, group = np.unique(known, axis=1, return_inverse=True)
    return [np.flatnonzero(group.ravel() == k) for k in np.argsort(-patterns.sum(axis=0), kind="stable")]


def task_for(task: Task, outputs: Array) -> Task:
    """Return the task for one group of outputs, to which a run without their values is a failed one."""
    own = task.for_outputs(outputs)
    runs = own.runs.without_gaps()
    return replace(own, runs=runs, holdout=task.holdout.among(runs.valued))


def _constants(values: Array) -> Array:
    """Return each output's mean, or that of its neighbours if it has no value."""
    counts, outputs = np.isfinite(values).sum(axis=0), np.arange(values.shape[1])
    return np.interp(outputs, outputs[counts > 0], np.nanmean(values[:, counts > 0], axis=0))


def by_gaps(fitter: Fitter) -> Fitter:
    """Let each output use every value that it has."""

    def fit(task: Task) -> Candidate:
        groups, parts = outputs_by_gaps(task.runs), []
        if len(groups) == 1:
            return fitter(task_for(task, groups[0]))
        constants = _constants(task.runs.values)
        for number, outputs in enumerate(groups):
            own = task_for(task, outputs)
            if own.runs.valued.sum() < _FEWEST:
                continue
            if number and len(groups) > _FULL_FITS:
                own = replace(own, allowed=own.allowed.with_one_kernel())
            parts.append((outputs, measured_on(task, own.holdout, fitter(own))))
            constants[outputs] = 0.0
        return stacked(task, parts, constants)

    return fit


def are_too_sparse(runs: Runs) -> Array:
    """Say which outputs got a constant for lack of values that other outputs have."""
    counts = np.isfinite(runs.values).sum(axis=0)
    return np.asarray((counts < _FEWEST) & (len(outputs_by_gaps(runs)) > 1))


def gap_warnings(runs: Runs, names: list[str]) -> list[str]:
    gaps, sparse = ~np.isfinite(runs.values[runs.answered]), are_too_sparse(runs)
    gappy, constant = (listed((repr(names[k]) for k in np.flatnonzero(own)), 4) for own in (gaps.any(axis=0), sparse))
    warnings = [
        f"{gaps.any(axis=1).sum()} of the runs have no value of {gappy}. Each output uses the values that it has, and "
        "is a guess where it has none."
    ]
    too_few = [f"There are fewer than {_FEWEST} values of {constant}, for which the surrogate gives a constant."]
    return warnings * bool(gaps.any()) + too_few * bool(sparse.any())
