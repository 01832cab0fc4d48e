"""The library's function for Bayesian inference."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from umfast_surrogate.common import Array, UmfastError, UmfastWarning
from umfast_surrogate.files.kinds import Kind
from umfast_surrogate.given_inputs import given_inputs, read_inputs
from umfast_surrogate.inference.on_surrogate.sampled import posterior_on
from umfast_surrogate.inference.search.multistart import design_points
from umfast_surrogate.inference.target import Target, require_budget
from umfast_surrogate.inputs.joint import Inputs
from umfast_surrogate.inputs.merging import merged
from umfast_surrogate.inputs.points import checked
from umfast_surrogate.inputs.spec import named_inputs
from umfast_surrogate.learners.posterior import PosteriorLearner, runs_of
from umfast_surrogate.learning import Study
from umfast_surrogate.posterior import Posterior
from umfast_surrogate.surrogate import Surrogate

from ..data.evidence import Evidence
from ..jobs.frame import open_job, require_destination
from ..jobs.growth import Growth
from ..jobs.options import RunOptions, takes_run_options
from ..jobs.progress import notes, reporting
from ..jobs.requests import require_same_model
from ..sources.saved import fitted_table, saved_surrogate

_MOST_JACOBIAN_CALLS = 64  # With more outputs, a Jacobian from one Gradient call for each costs more than it saves.
_FIRST_DESIGN_POINTS = 5  # The first design has this many points whatever the budget.


def _guesses(start: Any, inputs: Inputs) -> Array:
    """Return the points to climb from, (points, inputs)."""
    return np.zeros((0, len(inputs))) if start is None else checked(inputs, start)


def _prior_on(surrogate: Surrogate, given: Inputs | None) -> Inputs:
    """Return the surrogate's inputs with the given distributions, and with none of them only guessed."""
    own = surrogate.inputs
    prior = own if given is None else merged(own, given)
    if prior is not own and own.held:
        laws = {name: value for _, name, value in (*own.held, *prior.held)} | dict(zip(prior.names, prior.marginals))
        prior = replace(
            named_inputs([(name, laws[name]) for name in own.all_names]), copula=prior.copula, samples=prior.samples
        )
    return replace(prior, inferred=frozenset())


def _on_a_surrogate(surrogate: Surrogate, target: Target, seed: int, options: RunOptions) -> Posterior:
    with reporting(options.progress) as reporter:
        reporter.begin("Sampling the posterior on the surrogate")
        posterior = Posterior.of(posterior_on(surrogate, target, seed, reporter.step))
    if options.save_to is not None:
        posterior.save(options.save_to)
    return posterior


def warned(posterior: Posterior) -> Posterior:
    if posterior.warning:
        warnings.warn(posterior.warning, UmfastWarning, stacklevel=3)
    return posterior


@takes_run_options(without=["max_failures"])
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
    gradients: bool = True,
    seed: int = 0,
    **run: Any,
) -> Posterior:
    """Find a Bayesian posterior from few runs of a model. The job stops early once it has converged.

    The model gives what was `observed`, or a log-likelihood, or by default a log-posterior. Minus infinity, -1e30 and
    NaN mark a region as impossible. A failed run is tried again, and is listed if it keeps failing.

    Parameters
    ----------
    source : str, list of str, umbridge.Model, callable, Surrogate or data frame
        The model, in any form that `fit` takes. A surrogate, its file or a table of runs needs no model, and its error
        is added to the noise.
    inputs : str, list or dict, optional
        The prior, in any form that `fit` takes but samples. For a log-posterior it is the region to search: bounds are
        hard, and a normal distribution is a first guess. A surrogate keeps its own for the inputs that are not given.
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
    correlation, gradients, seed
        These are as for `fit`.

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
        If the posterior has not converged, or a surrogate's error limits it. The message says why.
    """
    options = RunOptions.given_to(infer, run)
    require_destination(options, Kind.POSTERIOR, source, inputs, observed, noise, start)
    surrogate = saved_surrogate(source)
    evidence = Evidence(likelihood, observed, noise, outputs)
    if surrogate and inputs is not None and correlation is None:
        inputs = read_inputs(inputs, surrogate.inputs)
    inputs = given_inputs(inputs, correlation)
    fitting = {"failed": options.failed, "seed": seed, "progress": options.progress}
    if surrogate := surrogate or fitted_table(source, inputs, observed, **fitting):
        prior = _prior_on(surrogate, inputs)
        evidence.check(prior, None)
        note = notes(options.progress).note
        if inputs is None and surrogate.inputs.inferred:
            note(f"The prior is the table's ranges: {prior}. Give another with --inputs.")
        return warned(_on_a_surrogate(surrogate, evidence.target(surrogate.origin, prior, note), seed, options))
    if inputs is not None:  # A plain function is run as soon as it is opened.
        evidence.check(inputs, runs)

    def first_points(inputs: Inputs) -> Array:
        return np.vstack([_guesses(start, inputs), design_points(inputs, _FIRST_DESIGN_POINTS, seed)])

    with open_job(source, inputs, options, Kind.POSTERIOR, first=first_points) as job:
        evidence.check(job.inputs, runs)
        target = evidence.target(job.origin, job.inputs, job.note)
        signature = job.source.signature
        affordable = signature.apply_jacobian or (signature.gradient and signature.outputs <= _MOST_JACOBIAN_CALLS)
        study = job.study(job.origin, runs, gradients and affordable, seed)
        posterior = job.learn(PosteriorLearner(study, target, _guesses(start, job.inputs)))
    return warned(posterior)


def _again_on(surrogate: Surrogate, previous: Posterior, options: RunOptions) -> Posterior:
    """Sample a posterior again on a surrogate, which may have grown since."""
    require_destination(options, Kind.POSTERIOR)
    target = previous.estimate.target
    if len(surrogate.output_names) != sum(previous.origin.output_sizes):
        raise UmfastError(f"That surrogate lacks the outputs of the posterior's model '{previous.origin.name}'.")
    target = replace(target, inputs=_prior_on(surrogate, target.inputs))
    return _on_a_surrogate(surrogate, target, previous.seed, options)


def further(previous: Posterior, source: Any, growth: Growth, options: RunOptions) -> Posterior:
    """Do what `grow` does for a posterior."""
    if surrogate := saved_surrogate(source):
        return warned(_again_on(surrogate, previous, options))
    target = previous.estimate.target
    runs = growth.total("A posterior", previous.total_runs if previous.rounds else 0)
    require_budget(runs, len(target.inputs))
    gradients = previous.estimate.runs.has_derivatives
    marks = [*previous.failure_marks, *options.failure_marks]
    with open_job(source, previous.inputs, options, Kind.POSTERIOR, known=previous.origin) as job:
        require_same_model(job.source, previous.origin, gradients)
        if previous.estimate.surrogate:  # The model itself takes over, from the surrogate's mode.
            study = Study(target.inputs, job.origin, runs, False, previous.seed, marks)
            learner = PosteriorLearner(study, target.among(previous.origin.chosen), previous.mode[None])
        else:
            study = Study(target.inputs, previous.origin, runs, gradients, previous.seed, marks, runs_of(previous))
            learner = PosteriorLearner(study, target, previous.guesses)
        return warned(job.learn(learner))
