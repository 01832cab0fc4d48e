"""How a fit's error falls as its design grows."""

from dataclasses import replace

import numpy as np

from ..designs.base import Design
from ..designs.sobol import Net
from ..methods import AUTO, METHODS
from ..runs import Runs
from .pipeline import fit_runs
from .problem import Problem, nodes_of
from .result import Fit

_SMALLER_SIZES = 3  # So many smaller designs show the rate at which the error falls.
_EFFORT = 0.25  # A picture needs no more than this share of the usual tuning.
_MOST_UNSEEN = 1000  # So many runs measure an error closely enough for a picture.


def _error_on_unseen_runs(problem: Problem, design: Design, seen: Runs, unseen: Runs) -> float:
    """Runs that a fit has not seen measure it better than its own few could, and spare it the cross-validation."""
    predictor, unseen = fit_runs(problem, design, seen, blind=False).predictor, unseen[-_MOST_UNSEEN:]
    misses = predictor.mean(predictor.checked(unseen.points)) - unseen.values
    spread = np.nanstd(np.vstack([seen.values, unseen.values]))
    return float(np.sqrt(np.mean(misses**2)) / spread) if spread > 0 else np.nan


def convergence(fit: Fit, output: int) -> dict[int, float]:
    """Return one output's error against nodes. Smaller sizes are fitted now, roughly, unless the job measured them."""
    is_alone, design = len(fit.output_names) == 1, fit.design
    errors = {nodes: error for nodes, error in fit.record.growth if error is not None and is_alone}
    errors[design.size] = float(fit.assessment.errors[output])
    if fit.options.kept_inputs(len(fit.inputs), design.size) < len(fit.inputs) or fit.levels:
        return errors  # A trend needs the model, and each level has its own size.
    options = fit.options if is_alone else replace(fit.options, components=None, transform=AUTO)
    problem = Problem(fit.inputs, options, fit.origin.with_outputs(output, fit.inputs), effort=_EFFORT)
    any_size = METHODS[design.method].any_points and not isinstance(design, Net)
    sizes = [design.size >> halvings for halvings in range(_SMALLER_SIZES, 0, -1)] if any_size else design.sizes()
    own, node = fit.runs.outputs(np.array([output])), nodes_of(design, fit.inputs, fit.runs)
    for size in [size for size in sizes if 8 <= size < design.size][-_SMALLER_SIZES:]:
        seen, unseen = own[node < size], own[(node >= size) & own.answered]
        if size in errors or not seen.answered.any():
            continue
        if any_size and len(unseen):
            errors[size] = _error_on_unseen_runs(problem, design.resized(size), seen, unseen)
        else:  # A lattice's other nodes are untypical points, so its validation runs measure it.
            errors[size] = fit_runs(problem, design.resized(size), seen).error or np.nan
    return {size: error for size, error in sorted(errors.items()) if np.isfinite(error)}
