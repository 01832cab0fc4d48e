"""How a fit's error falls as its design grows."""

from ..designs.sobol import Net
from ..methods import METHODS
from .pipeline import fit_runs
from .problem import Problem, nodes_of
from .result import Fit


def convergence(fit: Fit) -> dict[int, float]:
    """Return the error against nodes. Sizes that were never fitted are fitted now, roughly, on the first nodes."""
    errors = {nodes: error for nodes, error in fit.record.growth if error is not None}
    if fit.is_large or fit.levels:  # a trend needs the model, and each level has its own size
        return errors
    design, node = fit.design, nodes_of(fit.design, fit.inputs, fit.runs)
    problem = Problem(fit.inputs, fit.options, fit.origin, effort=0.25)
    any_size = METHODS[design.method].any_points and not isinstance(design, Net)
    sizes = [design.size >> halvings for halvings in range(4, 0, -1)] if any_size else design.sizes()
    for size in [size for size in sizes if 8 <= size < design.size and size not in errors][-4:]:
        runs = fit.runs[node < size]
        if runs.answered.any() and (error := fit_runs(problem, design.resized(size), runs).error) is not None:
            errors[size] = error
    return dict(sorted(errors.items()))
