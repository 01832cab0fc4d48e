"""The library's function that runs a model at given points."""

import os
import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from umfast_client.reporter import Reporter
from umfast_surrogate.common import Array, UmfastError, UmfastWarning, listed
from umfast_surrogate.files.kinds import Kind
from umfast_surrogate.files.tables.columns import columns_of, is_a_tools_key
from umfast_surrogate.files.tables.points import read_points
from umfast_surrogate.files.tables.text import read_table
from umfast_surrogate.fitting.shared_values import plain_marks
from umfast_surrogate.inputs.families import marginal
from umfast_surrogate.inputs.joint import Inputs
from umfast_surrogate.inputs.named import named_columns, safe_name
from umfast_surrogate.inputs.points import checked
from umfast_surrogate.inputs.spec import as_inputs, default_names
from umfast_surrogate.strategies.at_points import AtPoints, Evaluation

from ..data.own_tables import require_own_points, require_own_table, writing_alone
from ..jobs.frame import job_settings, open_job, require_destination
from ..jobs.options import RunOptions, takes_run_options
from ..jobs.requests import origin_of
from ..sources.local import is_plain_function

_ANY_NUMBER = marginal("normal", (0, 1))
_FIRST_POINTS = 8  # A plain function is tried at up to so many points, to learn the number of its outputs.


def _is_table(points: Any) -> bool:
    return isinstance(points, str | os.PathLike)


def _inputs_of_columns(points: Any) -> Inputs:
    """Return an input for each column of the points, under its name if it has one."""
    if _is_table(points):
        names = [column.name for column in columns_of(read_table(points))]
    elif (columns := named_columns(points)) is not None:
        names = list(columns)
    else:
        names = [""] * np.atleast_2d(np.asarray(points, dtype=object)).shape[1]
    names = [name for name in names if not is_a_tools_key(name)]
    own = tuple(map(safe_name, names)) if all(names) else default_names(len(names))
    return Inputs(own, (_ANY_NUMBER,) * len(own))


def _checked_points(inputs: Inputs, points: Any) -> Array:
    """Return the points as numbers. They need not lie in the inputs' ranges, which are there for a fit."""
    laws = tuple(law if law.discrete else _ANY_NUMBER for law in inputs.marginals)
    anywhere = replace(inputs, marginals=laws, copula=None)
    if _is_table(points):
        return read_points(read_table(points, labels=bool(inputs.categories)), anywhere)
    if not len(x := checked(anywhere, points)):
        raise UmfastError("There are no points to run.")
    return x


def _warn(found: Evaluation, declared: list[float]) -> None:
    runs = found.runs
    if lacking := int((~runs.complete).sum()):
        reason = "The model called their inputs impossible, or its result was not finite"
        for failure in found.failures[:1]:
            point = found.inputs.shown(failure["input"])
            reason = f"The first failed{f' at {point}' * (point not in failure['reason'])}: {failure['reason']}"
        text = f"{lacking} of {len(runs)} runs lack a result. {reason.rstrip('.')}."
        warnings.warn(text, UmfastWarning, stacklevel=3)
    if marks := plain_marks(runs, declared):
        text = f"Some runs gave {listed(f'{mark:g}' for mark in marks)}, which a fit will take for a mark of failure."
        warnings.warn(text, UmfastWarning, stacklevel=3)


@takes_run_options(without=["max_failures"])
def evaluate(
    source: Any,
    points: Any,
    *,
    inputs: Any = None,
    gradients: bool = False,
    outputs: str | Sequence[str | int] | None = None,
    **run: Any,
) -> Any:
    """Run a model at given points, in parallel and through faults.

    The file `save_to` is a CSV table, which `fit_data` reads.

    Parameters
    ----------
    source : str, list of str, umbridge.Model or callable
        The model, in any form that `fit` takes.
    points : array_like, DataFrame, dict or path
        The points, with shape (points, inputs), by the inputs' names, or as a table. They may lie outside the inputs'
        ranges.
    inputs : str, list or dict, optional
        The inputs, as for `fit`, which give the columns their names and the categories their labels. By default they
        are the model's own, or else the points' columns.
    gradients : bool, default False
        Whether to return the derivatives too.
    outputs : str or list, optional
        The names or indices of the outputs to keep. By default all are kept.

    Returns
    -------
    ndarray, shape (points, outputs)
        The outputs, with NaN for a run that failed. With `gradients`, it is a pair of those and the derivatives, of
        shape (points, outputs, inputs).

    Raises
    ------
    UmfastError
        If the points do not suit the model, or the model cannot be reached or has no derivatives to give.

    Warns
    -----
    UmfastWarning
        If runs failed, or gave a value that looks like a mark of failure.
    """
    options = RunOptions.given_to(evaluate, run)
    require_destination(options, Kind.TABLE, points, inputs)
    if inputs is not None:
        inputs = as_inputs(inputs)
    elif is_plain_function(source):
        inputs = _inputs_of_columns(points)

    def first(inputs: Inputs) -> Array:
        x = _checked_points(inputs, points)
        require_own_points(options.save_to, inputs, x)
        return x[:_FIRST_POINTS]

    with (
        writing_alone(job_settings(options, Reporter()).stem),
        open_job(source, inputs, options, Kind.TABLE, first=first) as job,
    ):
        inputs = inputs or (job.inputs if job.source.description.inputs else _inputs_of_columns(points))
        if gradients and not job.source.signature.differentiable:
            raise UmfastError(f"Model '{job.source.name}' offers no derivatives.")
        origin = origin_of(job.source, inputs).with_outputs(outputs, inputs)
        strategy = AtPoints(inputs, origin, _checked_points(inputs, points), gradients, options.failure_marks)
        require_own_table(job, strategy)
        found = job.run(strategy)
    _warn(found, options.failure_marks)
    return (found.runs.values, found.runs.data[:, 1:].transpose(0, 2, 1)) if gradients else found.runs.values
