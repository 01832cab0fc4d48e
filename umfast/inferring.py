"""The library's function for Bayesian inference."""

import warnings
from collections.abc import Sequence
from concurrent.futures import Executor
from typing import Any

import numpy as np

from umfast_client.execution.source import Source
from umfast_client.loop import JobSettings, run_job
from umfast_server.models.function import Gradient
from umfast_surrogate.common import Array, UmfastError, UmfastWarning
from umfast_surrogate.files.atomic import PathLike, require_writable
from umfast_surrogate.fitting.options import failure_marks
from umfast_surrogate.fitting.validation.failure_values import suspects_among
from umfast_surrogate.given_inputs import given_inputs
from umfast_surrogate.inference.search.multistart import design_points
from umfast_surrogate.inference.target import require_budget
from umfast_surrogate.inputs.joint import Inputs
from umfast_surrogate.inputs.points import checked
from umfast_surrogate.posterior import Posterior
from umfast_surrogate.strategies.posterior import Inference, InferenceRequest

from .access import Access
from .evidence import Evidence
from .jobs import origin_of, require_same_model
from .progress import reporting
from .sources import described_inputs, open_source

_MOST_JACOBIAN_CALLS = 64  # With more outputs, a Jacobian from one Gradient call for each costs more than it saves.
_FIRST_DESIGN_POINTS = 5  # The first design has this many points whatever the budget.


def _guesses(start: Any, inputs: Inputs) -> Array:
    """Return the points to climb from, (points, inputs)."""
    return np.zeros((0, len(inputs))) if start is None else checked(inputs, start)


def warned(posterior: Posterior) -> Posterior:
    inputs = posterior.inputs
    for text in suspects_among(inputs, posterior.estimate.runs, posterior.origin.names(inputs)):
        warnings.warn(text, UmfastWarning, stacklevel=3)
    if posterior.warning:
        warnings.warn(posterior.warning, UmfastWarning, stacklevel=3)
    return posterior


def infer(
    source: Any,
    inputs: Any = None,
    runs: int = 200,
    *,
    correlation: Any = None,
    likelihood: bool = False,
    observed: Any = None,
    noise: Any = None,
    start: Any = None,
    outputs: str | Sequence[str | int] | None = None,
    failed: float | Sequence[float] | None = None,
    model: str | None = None,
    config: dict[str, Any] | None = None,
    gradients: bool = True,
    gradient: Gradient = None,
    seed: int = 0,
    save_to: PathLike | None = None,
    journal: PathLike | None = None,
    workers: int | None = None,
    executor: Executor | None = None,
    concurrency: int | None = None,
    token: str | None = None,
    timeout: float | None = None,
    progress: bool | None = None,
) -> Posterior:
    """Find a Bayesian posterior from few runs of a model. The job stops early once it has converged.

    The model gives what was `observed`, or a log-likelihood, or by default a log-posterior. Minus infinity, -1e30 and
    NaN mark a region as impossible. A failed run is tried again, and is listed if it keeps failing.

    Parameters
    ----------
    source : str, list of str, umbridge.Model or callable
        The model, in any form that `fit` takes.
    inputs : str, list or dict, optional
        The prior, in any form that `fit` takes. For a log-posterior it is the region to search: bounds are hard, and a
        normal distribution is a first guess.
    runs : int, default 200
        The most model runs.
    likelihood : bool, default False
        Whether the model gives a log-likelihood.
    observed : array_like or dict, optional
        The data of a forward model: one value for each output, or a row for each repeat. NaN and masked entries are
        gaps.
    noise : float, array_like or str, optional
        The data's normal noise: one standard deviation, one for each output, a covariance matrix, or a share of each
        output's observed mean, such as "5%". By default one standard deviation is inferred.
    start : array_like, optional
        One or more guesses of the inputs, from which the search starts.
    outputs : str or list, optional
        The names or indices of the outputs that were observed, or of the one that is the log-density.
    save_to : path, optional
        The posterior file to write. The same call resumes, and with more `runs` it goes on.
    correlation, failed, model, config, gradients, gradient, seed
        These are as for `fit`.
    journal, workers, executor, concurrency, token, timeout, progress
        These are as for `fit` too.

    Returns
    -------
    Posterior
        The posterior, with its verdict.

    Raises
    ------
    UmfastError
        If an argument is invalid, an input is discrete, the data do not match the outputs, or the model cannot be run.

    Warns
    -----
    UmfastWarning
        If the posterior has not converged. The message says why.
    """
    inputs, evidence = given_inputs(inputs, correlation), Evidence(likelihood, observed, noise, outputs)
    if inputs is not None:  # A plain function is run as soon as it is opened.
        evidence.check(inputs, runs)
    if save_to is not None:
        require_writable(save_to)

    def first_points(inputs: Inputs) -> Array:
        return np.vstack([_guesses(start, inputs), design_points(inputs, _FIRST_DESIGN_POINTS, seed)])

    access = Access(model, gradient, executor, concurrency, token, timeout, workers)
    marks = failure_marks(failed)
    with (
        reporting(progress) as reporter,
        open_source(access, source, config, inputs, reporter.note, first=first_points) as opened,
    ):
        inputs, signature = inputs or described_inputs(opened), opened.signature
        evidence.check(inputs, runs)
        origin = origin_of(opened, inputs)
        target = evidence.target(origin, inputs, reporter.note)
        affordable = signature.apply_jacobian or (signature.gradient and signature.outputs <= _MOST_JACOBIAN_CALLS)
        request = InferenceRequest(target, origin, runs, gradients and affordable, seed, _guesses(start, inputs), marks)
        posterior = run_job(Inference(request), [opened], JobSettings(reporter, save_to, journal))
    return warned(posterior)


def infer_further(
    previous: Posterior, source: Source, runs: int | None, marks: list[float], settings: JobSettings
) -> Posterior:
    """Do what `grow` does for a posterior."""
    target, gradients = previous.estimate.target, previous.estimate.runs.has_derivatives
    if runs is None or require_budget(runs, len(target.inputs)) < previous.total_runs:
        raise UmfastError(
            f"A posterior grows by --runs, the total of old and new. It has {previous.total_runs} already."
        )
    require_same_model(source, previous.origin, gradients)
    request = InferenceRequest(
        target,
        previous.origin,
        runs,
        gradients,
        previous.seed,
        previous.guesses,
        [*previous.failure_marks, *marks],
        previous,
    )
    return run_job(Inference(request), [source], settings)
