"""Fitting runs that were made elsewhere."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from ..common import Array, UmfastError, listed
from ..designs import random_stream
from ..designs.base import Design, Scattered
from ..inputs.families import marginal
from ..inputs.inferred import with_ranges
from ..inputs.joint import Inputs
from ..methods import AUTO, DENSE, METHODS
from ..runs import Runs, first_orders, values_or_whole_gradient
from ..runs.matching import distinct_rows, find_points
from .levels import fit_levels
from .options import MANY_INPUTS, MANY_OUTPUTS, POLYNOMIAL, Options
from .pipeline import fit_runs
from .problem import Problem
from .recognition import recognise, recognise_filling
from .result import Fit, Level, with_failures, with_warnings
from .shared_values import without_plain_marks
from .task import silent
from .validation.coverage import coverage_warnings


def _roundest(value: float, doubt: float) -> float:
    rounded = (float(f"{value:.{digits}g}") for digits in range(1, 18))
    return 0.0 if abs(value) <= doubt else next(number for number in rounded if abs(number - value) <= doubt)


def _design_bounds(points: Array, inputs: Inputs, options: Options) -> Inputs | None:
    """Return the uniform inputs for which one of our lattices was made, if the points hold one."""
    if not (found := recognise(points, inputs, options, loosely=True)):
        return None
    _, design, rows = found
    t, x = inputs.to_standard(design.points(inputs))[rows >= 0], points[rows[rows >= 0]]
    laws = list(inputs.marginals)
    for j, (low, high) in enumerate(zip(*inputs.support)):
        if inputs.names[j] in inputs.inferred:
            width, centre = np.polyfit(t[:, j], x[:, j], 1)
            doubt = np.std(centre + width * t[:, j] - x[:, j]) + 1e-12 * max(abs(low), abs(high))
            bounds = min(low, _roundest(centre - width, doubt)), max(high, _roundest(centre + width, doubt))
            laws[j] = marginal("uniform", bounds)
    return replace(inputs, marginals=tuple(laws))


def inferred_inputs(inputs: Inputs, tables: list[Runs], options: Options) -> tuple[Inputs, list[Runs]]:
    """Give the inferred inputs their distributions. Return them, and the runs without the columns that are constant."""
    if not inputs.inferred:
        return inputs, tables
    points = np.vstack([runs.points for runs in tables])
    has_slopes = np.any([runs.orders.any(axis=0) for runs in tables], axis=0)
    ranged = with_ranges(inputs, points, ~has_slopes & (options.named or DENSE).any_points)
    varying = np.isin(inputs.names, ranged.names)
    tables = [runs.in_inputs(varying) for runs in tables]
    return (len(tables) == 1 and _design_bounds(tables[0].points, ranged, options)) or ranged, tables


def _with_flat_discrete_inputs(inputs: Inputs, runs: Runs) -> Runs:
    """Complete a gradient that lacks only the discrete inputs. A fit ignores what stands for those."""
    whole = first_orders(len(inputs), True)
    rows = (whole[:, None] == runs.orders).all(axis=2)
    if (
        not inputs.discrete_inputs
        or not runs.has_derivatives
        or not rows[np.append(True, ~inputs.discrete)].any(axis=1).all()
    ):
        return runs
    data = runs.data[:, rows.argmax(axis=1)]
    data[:, np.append(False, inputs.discrete)] = 0.0
    return replace(runs, data=data, orders=whole)


def _used_kinds(runs: Runs, options: Options, notify: Callable[[str], None]) -> Runs:
    if not options.gradients:
        return runs.values_only()
    filled = np.asarray(np.isfinite(runs.data).any(axis=(0, 2)))
    if filled[0] and not filled.all():
        notify("Derivatives that hold no numbers are left out.")
        return replace(runs, data=runs.data[:, filled], orders=runs.orders[filled])
    return runs


def _in_a_fixed_order(runs: Runs, seed: int) -> Runs:
    """Shuffle the runs the same way whatever their order.

    A row that only copies another is dropped, unless repeats differ elsewhere: a stochastic model may well give the
    same result twice.
    """
    ranks = distinct_rows(np.hstack([runs.points, np.nan_to_num(runs.data, nan=np.inf).reshape(len(runs), -1)]))
    valued = runs.answered
    stochastic = len(np.unique(ranks[valued])) > len(np.unique(runs.point_labels()[valued]))
    runs = runs[np.argsort(ranks, kind="stable") if stochastic else np.unique(ranks, return_index=True)[1]]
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
    options, levels = problem.options, runs.noise[np.isfinite(runs.values)]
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
    options.require_suitable(inputs)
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


def _prepared(problem: Problem, given: Runs, notify: Callable[[str], None]) -> tuple[Problem, Design, Runs]:
    runs = _used_kinds(given.unmarked(problem.options.failed), problem.options, notify)
    runs = _with_flat_discrete_inputs(problem.inputs, runs)
    results = without_plain_marks(runs, problem.options.failed)
    for text in problem.transform_options.beyond_bounds(results, problem.output_names):
        raise UmfastError(f"{text} Widen the bounds, or mark those runs with --failed.")
    problem, design, runs = _on_its_design(problem, _in_a_fixed_order(runs, problem.options.seed), notify)
    if METHODS[design.method].whole_gradient and not values_or_whole_gradient(runs.orders) and runs.has_values:
        notify(f"The method {design.method} needs the whole gradient, so it uses the values only.")
        runs = runs.values_only()
    return problem, design, runs


def _with_coarse_tables(problem: Problem, finest: Level, coarse: Sequence[tuple[str, Runs]]) -> Fit:
    options, levels = problem.options, []
    if problem.reduces(len(finest.runs)) or options.noise.in_users_units or not finest.runs.has_values:
        raise UmfastError(
            f"Coarse tables need the outputs' values, a fitted noise, and at most {MANY_INPUTS} inputs and "
            f"{MANY_OUTPUTS} outputs, which are not reduced."
        )
    unbounded = replace(problem, options=replace(options, transform=AUTO))  # A coarse model may break the bounds.
    for name, runs in coarse:
        _, design, runs = _prepared(unbounded, runs, silent)
        levels.append(Level({}, design, runs, None, table=name))
    return fit_levels(problem, [*levels, finest])


def fit_data(
    problem: Problem,
    given: Runs,
    notify: Callable[[str], None],
    rows: Array | None = None,
    coarse: Sequence[tuple[str, Runs]] = (),
) -> Fit:
    """Fit every run. `rows` are the numbers by which the user knows the runs: by default, from 0.

    `coarse` has the name and the runs of each cheaper model, the coarsest first.
    """
    problem, design, runs = _prepared(problem, given, notify)
    failures = [{"input": x.tolist(), "reason": "no result in the data"} for x in runs.points[~runs.answered]]

    def where(inputs: Inputs, points: Array) -> str:
        found = np.unique(KDTree(inputs.to_standard(given.points)).query(inputs.to_standard(points))[1])
        return f"row{'s' * (len(found) > 1)} {listed(found if rows is None else rows[found])}"

    problem = replace(problem, where=where)
    if coarse:
        fit = _with_coarse_tables(problem, Level({}, design, runs, 1.0), coarse)
    else:
        fit = fit_runs(problem, design, runs)
    return with_failures(with_warnings(fit, coverage_warnings(fit)), failures)
