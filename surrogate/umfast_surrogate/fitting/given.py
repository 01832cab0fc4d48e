"""Fitting runs that were made elsewhere."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from ..common import Array, UmfastError, listed
from ..designs import random_stream
from ..designs.base import Design, Scattered
from ..inputs.joint import Inputs
from ..inputs.marginals import marginal
from ..methods import DENSE, METHODS
from ..runs import Runs, values_or_whole_gradient
from ..runs.matching import find_points
from .fit import Problem, fit_runs, with_failures, with_warnings
from .options import POLYNOMIAL, Options
from .recognition import recognise, recognise_filling
from .result import Fit
from .validation.coverage import coverage_warnings
from .validation.failure_values import suspect_warnings


def _roundest(value: float, doubt: float) -> float:
    rounded = (float(f"{value:.{digits}g}") for digits in range(1, 18))
    return 0.0 if abs(value) <= doubt else next(number for number in rounded if abs(number - value) <= doubt)


def inferred_inputs(points: Array, names: list[str], options: Options) -> Inputs:
    """Return uniform inputs over the points' ranges, or over those for which their design was made."""
    for name, column in zip(names, points.T):
        if not 0 < np.ptp(column) < np.inf:
            raise UmfastError(f"Input '{name}' has no finite range in the data. Drop it, or give the inputs.")
    safe_names = tuple(name.translate({ord(character): "_" for character in "=,()"}) for name in names)
    bounds = np.column_stack([points.min(axis=0), points.max(axis=0)])
    inputs = Inputs(safe_names, tuple(marginal("uniform", pair) for pair in bounds))
    if found := recognise(points, inputs, options, loosely=True):
        _, design, rows = found
        t, x = inputs.to_standard(design.points(inputs))[rows >= 0], points[rows[rows >= 0]]
        for j, (low, high) in enumerate(bounds):
            width, centre = np.polyfit(t[:, j], x[:, j], 1)
            doubt = np.std(centre + width * t[:, j] - x[:, j]) + 1e-12 * max(abs(low), abs(high))
            bounds[j] = min(low, _roundest(centre - width, doubt)), max(high, _roundest(centre + width, doubt))
    return Inputs(safe_names, tuple(marginal("uniform", pair) for pair in bounds))


def _used_kinds(runs: Runs, options: Options, notify: Callable[[str], None]) -> Runs:
    if not options.gradients:
        return runs.values_only()
    filled = np.asarray(np.isfinite(runs.data).any(axis=(0, 2)))
    if filled[0] and not filled.all():
        notify("Derivatives that hold no numbers are left out.")
        return replace(runs, data=runs.data[:, filled], orders=runs.orders[filled])
    return runs


def _in_a_fixed_order(runs: Runs, seed: int) -> Runs:
    """Shuffle the runs the same way whatever their order, and drop rows that only copy another."""
    rows = np.hstack([runs.points, np.nan_to_num(runs.data, nan=np.inf).reshape(len(runs), -1)])
    runs = runs[np.unique(rows, axis=0, return_index=True)[1]]
    return runs[random_stream(seed, "holdout").permutation(len(runs))]


def _on_design(design: Design, inputs: Inputs, runs: Runs, rows: Array) -> Runs:
    """Return the design's runs at its exact nodes, with NaN for one that is absent, and then the other runs."""
    nodes = design.points(inputs)
    others = runs[np.setdiff1d(np.arange(len(runs)), rows)]
    repeated = find_points(others.points, runs.points[rows[rows >= 0]])
    points = np.where(repeated[:, None] >= 0, nodes[rows >= 0][repeated], others.points)
    on_nodes = Runs(nodes, np.where(rows[:, None, None] >= 0, runs.data[rows], np.nan), runs.orders)
    return on_nodes.joined(replace(others, points=points))


def _with_noise_by_row(problem: Problem, runs: Runs) -> Problem:
    assert runs.noise is not None
    options, levels = problem.options, runs.noise[runs.valued]
    if not (np.isfinite(levels) & (levels >= 0)).all():
        raise UmfastError("The noise must be a standard deviation, 0 or more, in every row that has a result.")
    if problem.reduces(len(runs)) or not (options.named or DENSE).any_points or options.kernel == POLYNOMIAL:
        raise UmfastError(
            "A noise for each row needs a dense Gaussian process, with no reduction of inputs or outputs."
        )
    level = float(np.sqrt(np.mean(levels**2))) if levels.size else 0.0
    return replace(problem, options=replace(options, noise=replace(options.noise, values=level)))


def _on_its_design(problem: Problem, runs: Runs, notify: Callable[[str], None]) -> tuple[Problem, Design, Runs]:
    """Place the runs on one of our designs if they hold one, so that its fast method is a candidate."""
    inputs, options = problem.inputs, problem.options
    design: Design = Scattered(DENSE.name, len(runs), runs.points)
    if runs.noise is not None:
        return _with_noise_by_row(problem, runs), design, runs
    if found := recognise(runs.points, inputs, options):
        maker, design, rows = found
        runs, problem = (
            _on_design(design, inputs, runs, rows),
            replace(problem, options=replace(options, seed=maker.seed)),
        )
        notify(f"Recognised a {design.method} design of {design.size} nodes, and {len(runs) - design.size} other rows.")
        if runs.orders.any() and not METHODS[design.method].gradients:
            design = replace(design, method=DENSE.name)
    elif (options.named or DENSE).any_points:
        if filled := recognise_filling(runs.points, inputs, options):
            design, runs = filled[0], _on_design(filled[0], inputs, runs, filled[1])
    else:
        raise UmfastError(
            f"These points are not a {options.method} design for these inputs, or were rounded to under three "
            "digits. Pass the inputs and seed that made the design, or use the method dense."
        )
    return problem, design, runs


def fit_data(problem: Problem, given: Runs, notify: Callable[[str], None], rows: Array | None = None) -> Fit:
    """Every run is fitted. `rows` are the numbers by which the user knows the runs: by default, from 0."""
    runs = _used_kinds(problem.options.unmarked(given), problem.options, notify)
    problem, design, runs = _on_its_design(problem, _in_a_fixed_order(runs, problem.options.seed), notify)
    if METHODS[design.method].whole_gradient and not values_or_whole_gradient(runs.orders) and runs.has_values:
        notify(f"The method {design.method} needs the whole gradient, so it uses the values only.")
        runs = runs.values_only()
    failed = ~runs.valued | (~runs.complete & (np.arange(len(runs)) < design.size))
    failures = [{"input": x.tolist(), "reason": "no result in the data"} for x in runs.points[failed]]

    def where(points: Array) -> str:
        found = np.unique(KDTree(problem.inputs.to_standard(given.points)).query(problem.inputs.to_standard(points))[1])
        return f"row{'s' * (len(found) > 1)} {listed(found if rows is None else rows[found])}"

    fit = fit_runs(problem, design, runs)
    return with_failures(with_warnings(fit, [*suspect_warnings(fit, where), *coverage_warnings(fit)]), failures)
