"""Plain warnings about a fit, each with what to try."""

from ..methods import METHODS
from .result import Fit

POOR = 0.1
_LOST = 0.7


def _remedies(fit: Fit) -> list[str]:
    remedies, method = ["more runs (umfast grow keeps those made)"], METHODS[fit.design.method]
    if fit.options.named and not (method.any_points or method.suits(fit.inputs.bounded)):
        remedies.append("the method auto")
    if not fit.uses_gradients:
        remedies.append("a model that offers gradients")
    if fit.reduction:
        remedies.append("more components, leading inputs or interactions")
    return [*remedies, "narrower input ranges"]


def advice(fit: Fit) -> list[str]:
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
