"""The library's function that puts a learning stand-in in front of a model."""

import math
import os
from contextlib import ExitStack, closing, suppress
from dataclasses import replace
from numbers import Integral
from typing import Any

from umfast_client.execution.on_demand import OnDemand
from umfast_client.execution.source import Source
from umfast_surrogate.acceleration.tolerance import Tolerance
from umfast_surrogate.common import Array, UmfastError
from umfast_surrogate.designs import validation_points
from umfast_surrogate.files.kinds import Kind
from umfast_surrogate.fitting.options import Options
from umfast_surrogate.fitting.problem import Problem
from umfast_surrogate.inputs.families import marginal
from umfast_surrogate.inputs.joint import Inputs
from umfast_surrogate.inputs.spec import as_inputs, default_names
from umfast_surrogate.loading import load_emulated
from umfast_surrogate.surrogate import Surrogate

from ..acceleration.accelerator import Accelerator
from ..acceleration.answering import Answerer
from ..jobs.frame import job_settings, require_destination
from ..jobs.options import RunOptions, takes_run_options
from ..jobs.progress import notes
from ..jobs.requests import origin_of, require_same_model
from ..sources.local import is_plain_function
from ..sources.opening import described_inputs, open_source

_FIRST_POINTS = 8  # A plain function is tried at up to so many points, to learn the number of its outputs.


def _any_numbers(names: tuple[str, ...]) -> Inputs:
    """Return inputs that rule out no point. A fit takes their ranges from its runs."""
    return Inputs(names, (marginal("normal", (0, 1)),) * len(names), inferred=frozenset(names))


def _surrogate_to_start_from(start: Any) -> Surrogate | None:
    found = load_emulated(start) if isinstance(start, str | os.PathLike) else start
    if found is not None and not isinstance(found, Surrogate):
        raise UmfastError(f"To start from, give a surrogate or its file, not {found!r:.60}.")
    if found is not None and found.origin.chosen:
        raise UmfastError("The surrogate to start from has only some of the model's outputs, and needs them all.")
    return found


def _inputs_of(start: Surrogate) -> Inputs:
    inputs = start.inputs
    return _any_numbers(inputs.all_names) if inputs.inferred and not inputs.categories else inputs


def _require_suitable(start: Surrogate, source: Source, inputs: Inputs) -> None:
    require_same_model(source, start.origin, gradients=False)
    fixed = [(held.place, held.value) for held in start.inputs.held if held.name not in start.inputs.inferred]
    if fixed != [(held.place, held.value) for held in inputs.held]:
        raise UmfastError(f"The surrogate to start from fixes other inputs than these do: it has {start.inputs}.")


@takes_run_options(without=["max_failures"])
def accelerate(
    source: Any,
    inputs: Any = None,
    *,
    atol: Any = 0.0,
    rtol: Any = 0.0,
    log_density: bool = False,
    start: Any = None,
    runs: int | None = None,
    wait: bool = False,
    gradients: bool = True,
    **run: Any,
) -> Accelerator:
    """Put a stand-in in front of a model. It answers where it is sure, and runs the model and learns where it is not.

    Its `close` writes a surrogate to `save_to`.

    Parameters
    ----------
    source : str, list of str, umbridge.Model or callable
        The model, in any form that `fit` takes.
    inputs : str, list or dict, optional
        The inputs, as for `fit`. A point outside their ranges goes to the model. By default they are the model's own,
        or those of `start`, or any numbers.
    atol, rtol : float or list of float
        An emulated output should be within atol + rtol * |value|. Each may be given for each output.
    log_density : bool, default False
        Whether the output is a log-density. Far below its top, the tolerance then widens by a tenth of the depth.
    start : Surrogate or path, optional
        A surrogate of the model, whose runs and predictions are used from the first query on.
    runs : int, optional
        The most runs to make, those in the journal included. After that, a query that is not sure is refused.
    wait : bool, default False
        Whether to refit before answering, so that the same queries in the same order get the same answers.
    gradients : bool, default True
        Whether to learn from the model's derivatives. If not, every query for one goes to the model.

    Returns
    -------
    Accelerator
        A `umbridge.Model` with the model's name, sizes and derivatives.

    Raises
    ------
    UmfastError
        If there is no tolerance, the model cannot be reached, or the inputs or `start` do not suit it.

    Warns
    -----
    UmfastWarning
        While it is in use: if audits find answers wrong, or the model changes.
    """
    if runs is not None and not (isinstance(runs, Integral) and runs >= 0):
        raise UmfastError(f"The most runs must be a whole number, 0 or more, not {runs!r}.")
    Tolerance.require_given(atol, rtol)
    options = RunOptions.given_to(accelerate, run)
    require_destination(options, Kind.SURROGATE, source, start)
    settings = job_settings(options, notes(options.progress))
    earlier = _surrogate_to_start_from(start)
    is_function = is_plain_function(source)
    inputs = as_inputs(inputs) if inputs is not None else _inputs_of(earlier) if earlier and is_function else None

    def first(inputs: Inputs) -> Array:
        return validation_points(inputs, _FIRST_POINTS, 0)

    with ExitStack() as cleanup:
        known = earlier.origin if earlier else None
        if known and options.config is None:
            options = replace(options, config=known.config)
        opened = cleanup.enter_context(
            open_source(options, source, inputs, settings.reporter.note, known=known, first=first)
        )
        if inputs is None and opened.description.inputs:
            inputs = described_inputs(opened)
        inputs = inputs or (_inputs_of(earlier) if earlier else _any_numbers(default_names(opened.signature.inputs)))
        marks = [*options.failure_marks, math.nan]  # A stand-in gives what the model gives, however odd that looks.
        problem = Problem(inputs, Options(gradients=gradients, failed=marks), origin_of(opened, inputs))
        tolerance = Tolerance.of(atol, rtol, log_density, opened.signature.shape)
        if earlier is not None:
            _require_suitable(earlier, opened, inputs)
        on_demand = cleanup.enter_context(closing(OnDemand(opened, settings, runs)))
        answerer = cleanup.enter_context(closing(Answerer(on_demand, problem, tolerance, earlier, wait)))
        if is_function and known is None:
            with suppress(Exception):  # The run that told the number of outputs is kept, and so not made again.
                answerer.answer(inputs.whole(first(inputs))[0], derivative=False)
        return Accelerator(answerer, options.save_to, cleanup.pop_all())
