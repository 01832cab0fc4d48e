"""The library's function for Bayesian inference."""

import re
import warnings
from collections.abc import Sequence
from concurrent.futures import Executor
from typing import Any

import numpy as np

from umfast_client.execution.source import Source
from umfast_client.loop import JobSettings, run_job
from umfast_server.models.function import Function
from umfast_surrogate.common import Array, UmfastError, UmfastWarning
from umfast_surrogate.files.atomic import PathLike, require_writable
from umfast_surrogate.fitting.result import default_output_names, output_indices
from umfast_surrogate.inference.rounds import Planner, require_budget
from umfast_surrogate.inference.target import Data, Target
from umfast_surrogate.inputs.joint import Inputs
from umfast_surrogate.inputs.named import by_name, named_columns, side_by_side
from umfast_surrogate.inputs.spec import given_inputs
from umfast_surrogate.posterior import Posterior
from umfast_surrogate.strategies.posterior import Inference

from .jobs import origin_of, require_same_model
from .progress import reporting
from .sources import Access, described_inputs

_MOST_JACOBIAN_CALLS = 64


def _target(source: Source, inputs: Inputs, likelihood: bool, observed: Any, noise: Any, wanted: Any) -> Target:
    names = default_output_names(source.signature.outputs, inputs)
    outputs = np.arange(len(names)) if wanted is None else output_indices(names, wanted)
    if observed is not None:
        return Target(inputs, prior=True, data=Data.checked(outputs, observed, noise))
    if len(outputs) != 1:
        raise UmfastError(
            f"Model '{source.name}' has {len(outputs)} outputs, but a log-density is one number. "
            "For a forward model give --observed and --noise; else name the log-density with --output."
        )
    return Target(inputs, prior=likelihood, output=int(outputs[0]))


def _check_beforehand(inputs: Inputs, runs: int, likelihood: bool, observed: Any, noise: Any) -> None:
    """Raise what can be known without the model."""
    Target(inputs, likelihood)
    require_budget(runs, len(inputs))
    if observed is None and noise is not None:
        raise UmfastError("A noise level goes with observed data: give --observed too.")
    if observed is not None and likelihood:
        raise UmfastError("A model is either a log-likelihood or a forward model with observed data, not both.")
    if observed is not None:
        Data.checked(np.arange(np.size(observed)), observed, noise)


def _by_output_names(columns: dict[str, Any], outputs: Any, noise: Any) -> tuple[Array, Any, Any]:
    """Data that are named y1, y2 and so on are of those outputs, and others go by position. The noise follows."""
    names = list(columns)
    if all(re.fullmatch(r"[yY][0-9]+", name) for name in names):
        outputs = names if outputs is None else [outputs] if isinstance(outputs, str) else outputs
        names = list(outputs) if all(isinstance(name, str) for name in outputs) else names
    if (levels := named_columns(noise)) and set(names) <= set(levels):
        noise = by_name(levels, names)
        if len(noise) == len(levels) > 1:  # a covariance, whose rows are in the order of its columns
            noise = noise[[list(levels).index(name) for name in names]]
    return by_name(columns, names).ravel(), outputs, noise


def warned(posterior: Posterior) -> Posterior:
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
    outputs: str | Sequence[str | int] | None = None,
    model: str | None = None,
    config: dict[str, Any] | None = None,
    gradients: bool = True,
    gradient: Function | None = None,
    seed: int = 0,
    save_to: PathLike | None = None,
    journal: PathLike | None = None,
    executor: Executor | None = None,
    concurrency: int | None = None,
    token: str | None = None,
    timeout: float | None = None,
    progress: bool = False,
) -> Posterior:
    """A posterior from at most `runs` runs of a model. It stops early once it has converged.

    By default the model gives a log-posterior, and `inputs` is the region to search: bounds are hard, and a
    normal distribution is a first guess.

    likelihood: the model gives a log-likelihood, and `inputs` is the prior.
    observed, noise: the model gives what was observed, and `inputs` is the prior. The noise is normal: one
        standard deviation, one for each observation, or their covariance matrix.
    outputs: the names (y1, y2, ...) or indices of the outputs that were observed, or that is the log-density.
    save_to: the posterior file to write. The same call resumes, and with more `runs` goes on.

    The other arguments are those of `fit`. Minus infinity, -1e30 and failed runs mark a region as impossible.
    """
    inputs = given_inputs(inputs, correlation)
    if columns := named_columns(observed):
        observed, outputs, noise = _by_output_names(columns, outputs, noise)
    if levels := named_columns(noise):
        noise = side_by_side(levels)
    if inputs is not None:  # a plain function is run as soon as it is opened
        _check_beforehand(inputs, runs, likelihood, observed, noise)
    if save_to is not None:
        require_writable(save_to)

    def first_points(inputs: Inputs) -> Array:
        return Planner(Target(inputs, likelihood), runs, 1, seed).first_points()

    with reporting(progress) as reporter:
        access = Access(
            model=model, gradient=gradient, executor=executor, concurrency=concurrency, token=token, timeout=timeout
        )
        opened = access.open(source, config, inputs, reporter.note, first=first_points)
        inputs, signature = inputs or described_inputs(opened), opened.signature
        _check_beforehand(inputs, runs, likelihood, observed, noise)
        origin, target = origin_of(opened, inputs), _target(opened, inputs, likelihood, observed, noise, outputs)
        affordable = signature.apply_jacobian or (signature.gradient and signature.outputs <= _MOST_JACOBIAN_CALLS)
        strategy = Inference(target, origin, runs, gradients and affordable, seed)
        posterior = run_job(strategy, [opened], JobSettings(reporter, save_to, journal))
    return warned(posterior)


def infer_further(previous: Posterior, source: Source, runs: int | None, settings: JobSettings) -> Posterior:
    """What `grow` does for a posterior."""
    target, gradients = previous.estimate.target, len(previous.estimate.runs.orders) > 1
    if runs is None or require_budget(runs, len(target.inputs)) < previous.total_runs:
        raise UmfastError(
            f"A posterior grows by --runs, the total of old and new. It has {previous.total_runs} already."
        )
    require_same_model(source, previous.origin, gradients)
    strategy = Inference(target, previous.origin, runs, gradients, previous.seed, previous)
    return run_job(strategy, [source], settings)
