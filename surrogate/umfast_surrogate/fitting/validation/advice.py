"""Plain warnings about a fit, each with what to try."""

import numpy as np

from ...methods import METHODS
from ...runs import IMPOSSIBLE
from ..result import Fit

POOR = 0.1
_LOST = 0.7
_DEEP, _HARMLESS_NATS = 5.0, 0.5


def _remedies(fit: Fit) -> list[str]:
    remedies, method = ["more runs (umfast grow keeps those made)"], METHODS[fit.design.method]
    if fit.options.named and not (method.any_points or method.suits(fit.inputs.bounded)):
        remedies.append("the method auto")
    if not fit.uses_gradients:
        remedies.append("a model that offers gradients")
    if fit.reduction:
        remedies.append("more components, leading inputs or interactions")
    return [*remedies, "narrower input ranges"]


def _as_log_density(fit: Fit) -> list[str]:
    """Warn if one output that is mostly far below 0, and so may be a log-density, is off near its top."""
    values, rows = fit.runs.values[:, 0], fit.assessment.rows
    if fit.runs.values.shape[1] > 1 or not len(rows):
        return []
    if marked := int((values <= IMPOSSIBLE).sum()):
        return [
            f"{marked} runs gave {np.nanmin(values):g} or the like, which a log-density uses for 'impossible', and "
            "which no surrogate can follow. For a posterior, use umfast infer."
        ]
    top, middle = np.nanmax(values), np.nanmedian(values)
    if middle > -_DEEP or top > -middle / 4 or top - middle < _DEEP:
        return []
    highest = np.argsort(-values[rows])[: max(5, len(rows) // 20)]
    nats = float(np.sqrt(np.mean((fit.assessment.predicted[highest, 0] - values[rows[highest]]) ** 2)))
    if nats < _HARMLESS_NATS:
        return []
    return [
        f"If this output is a log-density, the surrogate is off by {nats:.2g} nats near its top, and MCMC on it "
        "would give a wrong posterior. Use umfast infer for that."
    ]


def advice(fit: Fit) -> list[str]:
    density = _as_log_density(fit)
    return density if density and np.nanmin(fit.runs.values) <= IMPOSSIBLE else [*_on_accuracy(fit), *density]


def _on_accuracy(fit: Fit) -> list[str]:
    if fit.error is None:
        return ["There are too few runs to measure the error, and the standard deviation is not calibrated."]
    if fit.predictor.constant and fit.error == 0:
        return ["Every run gave the same result, so the surrogate is constant. A narrow peak may have been missed."]
    if fit.error > POOR:
        return [
            f"Poor fit: the error is {fit.error:.0%} of the output's standard deviation. The model may be noisy, "
            f"discontinuous or too wiggly for {len(fit.runs)} runs. Try {', or '.join(_remedies(fit))}."
        ]
    if lost := int((fit.assessment.errors > _LOST).sum()):
        return [
            f"The field as a whole fits, but {lost} of its outputs have errors over {_LOST:.0%} of their own "
            "standard deviation. Small outputs drown beside large ones: scale them alike, or use more components."
        ]
    return []
