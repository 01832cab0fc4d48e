"""Gradients that must earn their place: where they do not plainly help, they are checked against the values."""

from dataclasses import replace

import numpy as np

from ...runs import values_or_leading_gradient
from ..gradient_faults import GradientFaults, follows_gradients, gradient_faults
from ..selection.averaging import averaged
from ..task import Candidate, Fitter, Task

_FEWEST_RUNS = 8  # Fewer measured runs, or fewer gradients, cannot tell two fits apart.
_EXACT = 1e-7  # Single precision leaves an error of this size, which is no fault.
_PLAIN_HELP = 3.0  # A quick fit of the values is within about this factor of a full one, so gradients must beat that.
_SOME_HELP = 1.5  # A gain of this factor over a quick fit is enough, if that fit's slopes show no fault.
_HARM = 3.0  # Gradients that raise the error by this factor are at fault, even if the values cannot show how.
_CREDIBLE = 0.2  # A fit of the values with a larger error has slopes that are too rough to judge gradients by.
_SET_ASIDE = 1.25  # Gradients that do not lower the values' error by this factor are not worth the risk.


def _error(task: Task, candidate: Candidate) -> float:
    return candidate.squared_error(task) ** 0.5


def _can_be_audited(task: Task) -> bool:
    runs = task.runs
    first_order = runs.has_derivatives and values_or_leading_gradient(runs.orders)
    return first_order and min(len(task.holdout.rows), _FEWEST_RUNS * runs.complete.sum()) >= _FEWEST_RUNS


def _lattice_lacks_gradients(task: Task) -> bool:
    """A series needs a whole lattice to do its best, so the values alone may then do far better."""
    return task.allowed.fast is not None and bool((task.runs.valued & ~task.runs.complete)[task.node >= 0].any())


def _least_harm(faults: GradientFaults, as_given: float, alone: float) -> float:
    """Return the factor by which the gradients as given must trail their rivals, if the faults are to be believed.

    A fit of the values has errors in its own slopes. Those look like faults, most of all where it is the worse fit.
    """
    if alone > _CREDIBLE:
        return _HARM
    if not (faults.inexact or len(faults.rows)):
        return 1.0
    return _SET_ASIDE if alone > _SET_ASIDE * as_given else 0.0


def _faults(task: Task, alone: Candidate) -> GradientFaults:
    misses = task.misses(alone.predicted)
    return gradient_faults(task.runs, alone.emulator.slopes, task.holdout.rows, misses, task.inputs.names)


def _plainly_help(task: Task, fitter: Fitter, error: float) -> bool:
    """Say whether a quick fit of the values alone clears the gradients, whose own fit has this `error`."""
    margin = 1.0 if task.has_too_few_values else _PLAIN_HELP
    alone = fitter(replace(task.values_only().quick(), to_beat=margin * error))
    gain = _error(task, alone) / error
    return gain > margin or (gain > _SOME_HELP and _error(task, alone) < _CREDIBLE and not _faults(task, alone))


def _audit(task: Task, fitter: Fitter, as_given: Candidate) -> Candidate:
    """Let the gradients as given compete with mended ones and with the values alone, and record any fault."""
    task.progress("checking the gradients against the values")
    alone = fitter(task.values_only())
    rough = {name: False for name in task.output_names if not task.is_smooth.get(name, True)}
    faults = _faults(task, alone)
    if not faults and _error(task, as_given) > _HARM * max(_error(task, alone), _EXACT):
        faults = replace(faults, inexact=True)
    mended = task.mended(faults)
    rivals = [alone, *([fitter(mended)] if faults and mended.runs.complete.any() else [])]
    task.is_smooth.update(rough)  # What the values show stands, whatever mended gradients suggest.
    harm = _error(task, as_given) / max(min(_error(task, rival) for rival in rivals), 1e-300)
    if not faults or harm < _least_harm(faults, _error(task, as_given), _error(task, alone)):
        is_as_good = _error(task, as_given) < _SET_ASIDE * _error(task, alone)
        return as_given if is_as_good else averaged(task, [as_given, alone])
    best = averaged(task, [as_given, *rivals])
    set_aside = _SET_ASIDE * _error(task, best) > _error(task, alone)
    task.gradient_faults.update(dict.fromkeys(task.output_names, replace(faults, set_aside=set_aside)))
    return alone if set_aside else best


def audited(fitter: Fitter) -> Fitter:
    """Use the gradients only as far as the held-out runs bear them out."""

    @np.errstate(over="ignore", invalid="ignore")
    def fit(task: Task) -> Candidate:
        as_given = fitter(task)
        if not _can_be_audited(task):
            return as_given
        if (error := _error(task, as_given)) < _EXACT:  # The fit may owe that to the values, and so can judge the rest.
            is_sound = not _lattice_lacks_gradients(task) and follows_gradients(
                task.runs, as_given.emulator.slopes, error
            )
            return as_given if is_sound else _audit(task, fitter, as_given)
        return as_given if _plainly_help(task, fitter, error) else _audit(task, fitter, as_given)

    return fit
