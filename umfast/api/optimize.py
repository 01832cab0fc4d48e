"""The library's function for the best design."""

import os
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from numbers import Integral
from typing import Any

import numpy as np

from umfast_surrogate.common import Array, UmfastError
from umfast_surrogate.designs import random_stream
from umfast_surrogate.files.kinds import Kind
from umfast_surrogate.files.tables.points import read_points
from umfast_surrogate.files.tables.text import read_table
from umfast_surrogate.given_inputs import given_inputs
from umfast_surrogate.inputs.joint import Inputs
from umfast_surrogate.inputs.points import checked
from umfast_surrogate.learners.optimization import DesignLearner
from umfast_surrogate.learning import Earlier, Study
from umfast_surrogate.optimization.answer import forecast_design
from umfast_surrogate.optimization.forecast import Forecast
from umfast_surrogate.optimization.goal import Goal, parsed_limits
from umfast_surrogate.optimum import Optimum, warned
from umfast_surrogate.surrogate import Surrogate

from ..jobs.frame import OpenJob, open_job, require_destination
from ..jobs.growth import Growth
from ..jobs.options import RunOptions, takes_run_options
from ..jobs.requests import require_same_model
from ..sources.saved import saved_surrogate

_RUNS = 4, 2000  # With more, each step's search among the runs would take seconds.
_MOST_OUTPUTS = 16  # Of a model with more, only those that the goal names are kept.
_MOST_INPUTS = 100


def _checked_runs(runs: Any) -> int:
    if not (isinstance(runs, Integral) and _RUNS[0] <= int(runs) <= _RUNS[1]):
        raise UmfastError(f"A search for a design takes {_RUNS[0]} to {_RUNS[1]} runs, not {runs!r}.")
    return int(runs)


def _guesses(start: Any, inputs: Inputs, goal: Goal) -> Array:
    """Return the designs to run first, with any uncertain inputs at their medians."""
    if start is None:
        return np.zeros((0, len(inputs)))
    own = inputs.chosen(np.array(goal.design)) if goal.confidence else inputs
    is_a_file = isinstance(start, str | os.PathLike)
    designs = read_points(read_table(start, labels=bool(own.categories)), own) if is_a_file else checked(own, start)
    x = inputs.quantile(np.full((len(designs), len(inputs)), 0.5))
    x[:, goal.design] = designs
    return x


def _with_runs_of(start: Surrogate, study: Study, job: OpenJob) -> Study:
    """Return the study with those of a surrogate's runs that lie in its ranges. They come on top of the budget."""
    require_same_model(job.source, start.origin, gradients=False)
    inputs, wanted = study.inputs, study.origin.names(study.inputs)
    if start.inputs.names != inputs.names or start.inputs.held != inputs.held or not {*wanted} <= {*start.output_names}:
        raise UmfastError(
            f"The surrogate to start from needs the model's inputs and outputs by name, but has {start.inputs}, and "
            f"gives {', '.join(start.output_names)}."
        )
    runs = start.runs.outputs(np.array([start.output_names.index(name) for name in wanted])).to_first_order()
    runs = runs[runs.answered & inputs.contains(runs.points).all(axis=1)]
    gradients = study.gradients and bool(runs.has_derivatives and runs.complete.all())
    earlier = Earlier(runs if gradients else runs.values_only(), 0)
    return replace(study, runs=study.runs + len(runs), gradients=gradients, earlier=earlier)


def _on_a_surrogate(surrogate: Surrogate, goal: Goal, seed: int) -> Optimum:
    forecast = Forecast(goal, surrogate, random_stream(seed, "integration"))
    known = forecast.space.inputs.to_standard(surrogate.runs.points[:100, goal.design])
    found = forecast_design(forecast, forecast.polished(forecast.best(known)), doubts=[], confirmations=0)
    return Optimum(replace(surrogate, optimum=found))


@takes_run_options(without=["max_failures"])
def optimize(
    source: Any,
    inputs: Any = None,
    runs: int = 100,
    *,
    minimize: str | None = None,
    maximize: str | None = None,
    subject_to: str | Sequence[str] = (),
    design: str | Sequence[str] | None = None,
    confidence: float | None = None,
    start: Any = None,
    correlation: Any = None,
    gradients: bool = True,
    seed: int = 0,
    **run: Any,
) -> Optimum:
    """Find the design that minimises or maximises an output or an input, under limits, in few runs of the model.

    Parameters
    ----------
    source : str, list of str, umbridge.Model, callable or Surrogate
        The model, in any form that `fit` takes. A surrogate or its file needs no runs, and cannot confirm its answer.
    inputs : str, path, data frame, Posterior, list or dict, optional
        The inputs, as for `fit`. Of a design input, only the range counts.
    runs : int, default 100
        The most model runs, from 4 to 2000. The job stops early once no design has any promise.
    minimize, maximize : str, optional
        The name of an output or of a design input. Give one of the two, unless the only output is to be minimised.
    subject_to : str or list of str, optional
        Limits on outputs or design inputs, like "depth<=1.9" or "20<=pressure<=60".
    design : str or list of str, optional
        The inputs that can be set, by default all. The others stay uncertain, and an output's mean is optimised.
    confidence : float, optional
        The probability with which each limit must hold, where inputs are uncertain. It is then 0.9 by default.
    start : array_like, data frame, path, Surrogate or Optimum, optional
        Designs to run first, or an earlier result of the model, whose runs are used on top of `runs`.
    correlation, gradients, seed
        These are as for `fit`.

    Returns
    -------
    Optimum
        The design, the model's outputs there, and which limits bind.

    Raises
    ------
    UmfastError
        If a name is unknown, a limit cannot be read, a design input has no bounds, or next to no run gives a result.

    Warns
    -----
    UmfastWarning
        If no design meets the limits, or the runs were spent before the search had converged.
    """
    options = RunOptions.given_to(optimize, run)
    parsed_limits(subject_to)
    goal_for = partial(
        Goal.of, minimize=minimize, maximize=maximize, limits=subject_to, design=design, confidence=confidence
    )
    require_destination(options, Kind.SURROGATE, source, start)
    if surrogate := saved_surrogate(source):
        if options.save_to is not None or inputs is not None:
            raise UmfastError("A saved surrogate stays as it is, so it takes no -o and no --inputs.")
        return warned(_on_a_surrogate(surrogate, goal_for(surrogate.inputs, surrogate.output_names), seed))
    earlier = start.surrogate if isinstance(start, Optimum) else saved_surrogate(start)
    inputs, runs = given_inputs(inputs, correlation), _checked_runs(runs)
    if inputs is not None:
        Goal.check_inputs(inputs, design, confidence)
    with open_job(source, inputs, options, Kind.SURROGATE, first=_centre) as job:
        inputs, origin = job.inputs, job.origin
        if len(inputs) > _MOST_INPUTS:
            raise UmfastError(f"A search for a design takes up to {_MOST_INPUTS} inputs, not {len(inputs)}.")
        goal = goal_for(inputs, origin.names(inputs))
        if origin.all_outputs > _MOST_OUTPUTS:
            origin = origin.with_outputs(goal.outputs or [0], inputs)
            goal = goal_for(inputs, origin.names(inputs))
        study = job.study(origin, runs, gradients and not inputs.discrete_inputs, seed)
        if earlier:
            study = _with_runs_of(earlier, study, job)
        return warned(job.learn(DesignLearner(study, goal, _guesses(None if earlier else start, inputs, goal))))


def _centre(inputs: Inputs) -> Array:
    """A plain function shows its outputs by a run, which is made where the search begins. Others follow if it fails."""
    levels = np.random.default_rng(0).random((16, len(inputs)))
    levels[0] = 0.5
    return inputs.quantile(levels)


def further(previous: Surrogate | Optimum, source: Any, growth: Growth, options: RunOptions) -> Optimum:
    """Do what `grow` does for a best design, or for the surrogate that its file holds."""
    fit = previous.surrogate if isinstance(previous, Optimum) else previous
    assert fit.optimum is not None
    runs = _checked_runs(growth.total("A best design", fit.total_runs))
    origin = fit.origin
    gradients = fit.runs.has_derivatives
    marks = [*fit.options.failed, *options.failure_marks]
    earlier = Earlier(fit.runs, fit.record.other_runs, impossible=fit.runs[~fit.runs.answered])
    study = Study(fit.inputs, origin, runs, gradients, fit.options.seed, marks, earlier)
    goal = Goal.of_answer(fit.inputs, fit.output_names, fit.optimum)
    with open_job(source, fit.inputs, options, Kind.SURROGATE, known=origin) as job:
        require_same_model(job.source, origin, gradients)
        return warned(job.learn(DesignLearner(study, goal, _guesses(None, fit.inputs, goal))))
