"""The surrogate that a stand-in leaves behind, and where that one is accurate."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..common import UmfastError, listed
from ..surrogate import Surrogate
from .learner import Learner, fit_of

_ENDS = 0.005, 0.995  # The region reaches these quantiles of the latest queries, which leaves out the strays.


def final_surrogate(learner: Learner, account: dict[str, Any]) -> Surrogate:
    """Fit the runs. The record gets the `account` of the stand-in's work, with the region and the accuracy there."""
    experience, inputs = learner.experience, learner.problem.inputs
    if not len(runs := experience.runs()):
        raise UmfastError("No run has given a result.")
    surrogate = fit_of(learner.problem, runs)
    low, high = np.quantile(experience.queries(), _ENDS, axis=0)
    region = {name: [float(low[j]), float(high[j])] for j, name in enumerate(inputs.names)}
    measured = surrogate.measured
    points = surrogate.inputs.whole(measured.points)[:, inputs.varying]
    inside = ((points >= low) & (points <= high)).all(axis=1)
    misses = abs(surrogate.assessment.predicted - measured.values) / learner.allowed(measured.values)
    share = float((misses[inside] <= 1).all(axis=1).mean()) if inside.any() else None
    warnings = list(surrogate.record.warnings)
    if inputs.inferred or learner.queries_are_narrow():
        spans = listed(f"{name} from {ends[0]:.4g} to {ends[1]:.4g}" for name, ends in region.items())
        warnings.insert(0, f"It is accurate only where the queries were: {spans}. Its error does not hold elsewhere.")
    account = account | {"region": region, "within_tolerance": share}
    return Surrogate.of(replace(surrogate, record=replace(surrogate.record, warnings=warnings, acceleration=account)))
