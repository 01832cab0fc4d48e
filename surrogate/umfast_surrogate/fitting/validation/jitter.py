"""How far rounding moves a surrogate's mean between points that are almost the same."""

import numpy as np

from ...designs import validation_points
from ..result import Fit

_USUAL_STEP = 1.5e-8  # of optimisers' finite differences
_HARMLESS = 1e-3  # error in a slope, over the output's standard deviation for each standard coordinate


def jitter(fit: Fit) -> dict[str, float] | None:
    """Its `size` in the worst output's units, and the least safe `step`. None where usual steps are safe."""
    if not fit.predictor.differentiable:
        return None
    inputs = fit.inputs
    t = 0.99 * inputs.to_standard(validation_points(inputs, 8, 0))
    behind, here, ahead = (fit.predictor.emulator.mean(t + step) for step in (-_USUAL_STEP, 0, _USUAL_STEP))
    sizes = np.sqrt(np.mean((behind - 2 * here + ahead) ** 2, axis=0) / 6)
    shares = sizes / np.maximum(here.std(axis=0), 1e-300)
    if not shares.max() > _HARMLESS * _USUAL_STEP:
        return None
    return {"size": float(sizes[shares.argmax()]), "step": float(min(shares.max() / _HARMLESS / 2, 0.01))}
