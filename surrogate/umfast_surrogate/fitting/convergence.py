"""How a fit's error falls as its design grows."""

from dataclasses import replace

import numpy as np

from ..designs.sobol import Net
from ..methods import AUTO, METHODS
from .pipeline import fit_runs
from .problem import Problem, nodes_of
from .result import Fit

_SMALLER_SIZES = 3  # So many smaller designs show the rate at which the error falls.
_EFFORT = 0.25  # A picture needs no more than this share of the usual tuning.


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
        if size not in errors and (runs := own[node < size]).answered.any():
            errors[size] = fit_runs(problem, design.resized(size), runs).error or np.nan
    return {size: error for size, error in sorted(errors.items()) if np.isfinite(error)}
