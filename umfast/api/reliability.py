"""The library's function for failure probabilities."""

from collections.abc import Sequence
from functools import partial
from numbers import Integral
from typing import Any

import numpy as np

from umfast_surrogate.common import UmfastError
from umfast_surrogate.designs import random_stream
from umfast_surrogate.failure import Reliability, warned
from umfast_surrogate.files.kinds import Kind
from umfast_surrogate.fitting.failure_probability import FailureProbability
from umfast_surrogate.fitting.result import output_indices
from umfast_surrogate.given_inputs import given_inputs
from umfast_surrogate.inputs.joint import Inputs
from umfast_surrogate.learners.reliability import LimitLearner
from umfast_surrogate.learning import Earlier, Study
from umfast_surrogate.reliability.answer import answer, contradictions
from umfast_surrogate.reliability.learning import first_points, nearer_to_a_failed_run
from umfast_surrogate.reliability.limit import Limit, Margins
from umfast_surrogate.surrogate import Surrogate
from umfast_surrogate.uses.scenario import Scenario

from ..jobs.frame import open_job
from ..jobs.growth import Growth
from ..jobs.options import RunOptions, takes_run_options
from ..jobs.requests import require_same_model
from ..sources.saved import saved_surrogate

_RUNS = 12, 2000  # Fewer runs cannot find a limit, and with more each round's dense fit would take minutes.
_MOST_CHECKED = 2000  # So many of a surrogate's runs are compared with its verdicts.
_MOST_INPUTS, _MOST_OUTPUTS = 256, 16  # Each output gets its own process, with a length scale for each input.


def _checked_runs(runs: Any) -> int:
    if not (isinstance(runs, Integral) and _RUNS[0] <= int(runs) <= _RUNS[1]):
        raise UmfastError(f"A failure probability takes {_RUNS[0]} to {_RUNS[1]} runs, not {runs!r}.")
    return int(runs)


def _require_few_outputs(count: int) -> None:
    if count > _MOST_OUTPUTS:
        raise UmfastError(f"A system has at most {_MOST_OUTPUTS} outputs, not {count}. Name them with --output.")


def _require_suitable(inputs: Inputs) -> None:
    inputs.require_continuous(
        "The search for a limit state", "Make a surrogate with umfast fit, and give its file to umfast reliability."
    )
    if len(inputs) > _MOST_INPUTS:
        raise UmfastError(
            f"A limit can be sought in at most {_MOST_INPUTS} inputs, not {len(inputs)}. Make a surrogate with umfast "
            "fit, and give its file to umfast reliability."
        )


def _on_a_surrogate(scenario: Scenario, below: Any, above: Any, outputs: Any, seed: int) -> FailureProbability:
    fit, inputs, names = scenario.fit, scenario.inputs, scenario.fit.output_names
    chosen = np.arange(len(names)) if outputs is None else output_indices(names, outputs)
    _require_few_outputs(len(chosen))
    limit, spreads = Limit.of(below, above, len(chosen)), np.nanstd(fit.runs.values[:, chosen], axis=0)
    margins = Margins.of_surrogate(scenario.predictor, chosen, limit, np.where(spreads > 0, spreads, 1.0))
    unknown = None
    if not fit.runs.valued.all():
        unknown = nearer_to_a_failed_run(fit.inputs, fit.runs, lambda z: scenario.as_fitted(inputs.from_scores(z)))
    found = answer(margins, inputs, limit, [names[k] for k in chosen], unknown, random_stream(seed, "integration"))
    found["notes"], found["doubts"] = scenario.notes, [*scenario.warnings(chosen), *found["doubts"]]
    finds_none = found["is_bound"] and not scenario.has_other_inputs
    found["doubts"] += contradictions(fit.predictor, fit.runs[:_MOST_CHECKED], chosen, limit, finds_none)
    found["converged"] = not found["doubts"]
    for branch in found["branches"]:
        point = scenario.as_fitted(np.array([list(branch["point"].values())]))[0]
        branch["point"] = dict(zip(fit.inputs.names, point.tolist()))
    return found


@takes_run_options(without=["max_failures"])
def reliability(
    source: Any,
    inputs: Any = None,
    runs: int = 200,
    *,
    below: float | Sequence[float] | None = None,
    above: float | Sequence[float] | None = None,
    outputs: str | Sequence[str | int] | None = None,
    correlation: Any = None,
    gradients: bool = True,
    seed: int = 0,
    **run: Any,
) -> Reliability:
    """Estimate the probability that an output passes a threshold, by active learning of the limit state.

    Parameters
    ----------
    source : str, list of str, umbridge.Model, callable or Surrogate
        The model, in any form that `fit` takes. A surrogate or its file needs no runs.
    inputs : str, path, data frame, Posterior, list or dict, optional
        The inputs' distributions or samples, as for `fit`. A surrogate keeps its own for those that are not given.
    runs : int, default 200
        The most model runs, from 12 to 2000. The job stops early once it has converged.
    below, above : float or list of float
        Failure is an output under, or over, this threshold. Give one of the two. Each output may have its own.
    outputs : str or list, optional
        The names or indices of the outputs to watch, by default all. The system fails if any one of them does.
    correlation, gradients, seed
        These are as for `fit`.

    Returns
    -------
    Reliability
        The probability, its interval, and the surrogate behind it.

    Raises
    ------
    UmfastError
        If an argument is invalid, a model's input is discrete, or too few of the first runs give a result.

    Warns
    -----
    UmfastWarning
        If the estimate has not converged. Its interval still holds.
    """
    options = RunOptions.given_to(reliability, run)
    Limit.check(below, above)
    if surrogate := saved_surrogate(source):
        if options.save_to is not None:
            raise UmfastError("A saved surrogate stays as it is, so it takes no -o.")
        scenario = Scenario.of(surrogate, inputs if correlation is None else given_inputs(inputs, correlation))
        return warned(Reliability(surrogate, _on_a_surrogate(scenario, below, above, outputs, seed)))
    inputs, runs = given_inputs(inputs, correlation), _checked_runs(runs)
    if inputs is not None:
        _require_suitable(inputs)
    first = partial(first_points, gradients=True, seed=seed)
    with open_job(source, inputs, options, Kind.SURROGATE, first=first) as job:
        _require_suitable(job.inputs)
        origin = job.origin.with_outputs(outputs, job.inputs)
        count = sum(origin.output_sizes)
        _require_few_outputs(count)
        study = job.study(origin, runs, gradients, seed)
        return warned(job.learn(LimitLearner(study, Limit.of(below, above, count))))


def further(previous: Surrogate | Reliability, source: Any, growth: Growth, options: RunOptions) -> Any:
    """Do what `grow` does for a failure probability, or for the surrogate that its file holds."""
    fit = previous.surrogate if isinstance(previous, Reliability) else previous
    assert fit.reliability is not None
    runs = _checked_runs(growth.total("A failure probability", fit.total_runs))
    gradients = fit.runs.has_derivatives
    marks = [*fit.options.failed, *options.failure_marks]
    study = Study(
        fit.inputs, fit.origin, runs, gradients, fit.options.seed, marks, Earlier(fit.runs, fit.record.other_runs)
    )
    with open_job(source, fit.inputs, options, Kind.SURROGATE, known=fit.origin) as job:
        require_same_model(job.source, fit.origin, gradients)
        found = warned(job.learn(LimitLearner(study, Limit.of_answer(fit.reliability), fit.reliability["history"])))
    return found if isinstance(previous, Reliability) else found.surrogate
