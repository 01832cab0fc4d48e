"""The best design as it is reported: from one run, from replicates, or from a forecast."""

from typing import Any, cast

import numpy as np

from ..common import Array
from ..fitting.best_design import BestDesign, LimitAtDesign
from ..inputs.joint import Inputs
from .forecast import Forecast
from .goal import Goal

_BINDS = 1e-3  # A limit binds within this share of its quantity's spread.
_PRECISE_CHANCE = 0.1  # A confidence is settled if its error is this share of its distance from 0 or 1,
_PRECISE_MEAN = 0.05  # and a mean if its error is this share of the objective's spread over the runs.


def best_design(
    goal: Goal, inputs: Inputs, names: list[str], x: Array, outputs: Array, limits: list[LimitAtDesign], **rest: Any
) -> BestDesign:
    """x has all inputs that vary. The `rest` are the entries that differ from those of one exact run."""
    named = inputs.by_name(inputs.whole(x[None])[0])
    found = {
        "objective": goal.objective.name,
        "maximize": goal.sign < 0,
        "value": float((x if goal.objective.is_input else outputs)[goal.objective.index]),
        "design": {inputs.names[j]: named[inputs.names[j]] for j in goal.design},
        "x": x[list(goal.design)].tolist(),
        "outputs": dict(zip(names, outputs.tolist())),
        "errors": None,
        "limits": limits,
        "wanted_confidence": goal.confidence,
        "feasible": all(limit["holds"] for limit in limits),
        "converged": not rest["doubts"],
        "is_noisy": False,
        "confirmations": 1,
    }
    return cast(BestDesign, found | rest)


def measured_limits(goal: Goal, x: Array, outputs: Array, spreads: Array, slack: Array) -> list[LimitAtDesign]:
    """Judge the limits by the model's own results. One binds within the outputs' `slack`, or next to its bound."""
    found = []
    for limit, spread in zip(goal.limits, spreads[1:]):
        index, is_input = limit.quantity.index, limit.quantity.is_input
        value = (x if is_input else outputs)[index]
        margin = limit.sign * (limit.bound - value)
        found.append(limit.at_design(value, margin >= 0, margin <= _BINDS * spread + (0 if is_input else slack[index])))
    return found


def imprecision(forecast: Forecast, u: Array) -> float:
    """Return the largest error that matters, as a multiple of the one that a converged search may have."""
    goal = forecast.goal
    ratios = [0.0]
    if not goal.objective.is_input:
        ratios.append(forecast.outputs(u)[1][goal.objective.index] / forecast.spreads[0] / _PRECISE_MEAN)
    if goal.confidence:
        allowed = _PRECISE_CHANCE * min(goal.confidence, 1 - goal.confidence)
        ratios += [doubt / allowed for doubt in forecast.doubts(u)]
    return float(max(ratios))


def forecast_design(forecast: Forecast, u: Array, doubts: list[str], confirmations: int) -> BestDesign:
    fit = forecast.fit
    means, errors = forecast.outputs(u)
    x = forecast.at(u, fit.runs.points[:1])[0]
    named_errors = dict(zip(fit.output_names, np.asarray(errors).tolist()))
    rest = {"errors": named_errors, "doubts": doubts, "confirmations": confirmations}
    return best_design(forecast.goal, fit.inputs, fit.output_names, x, means, forecast.limits(u), **rest)
