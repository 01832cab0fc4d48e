"""Fitting runs that were made elsewhere."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..common import Array, UmfastError
from ..designs import random_stream
from ..designs.base import Design, Scattered
from ..inputs.joint import Inputs
from ..inputs.marginals import marginal
from ..runs import Runs, values_or_whole_gradient
from ..surrogate import Surrogate
from .fit import Problem, fit_runs, with_failures
from .options import Options
from .recognition import recognise


def _roundest(value: float, doubt: float) -> float:
    rounded = (float(f"{value:.{digits}g}") for digits in range(1, 18))
    return 0.0 if abs(value) <= doubt else next(number for number in rounded if abs(number - value) <= doubt)


def inferred_inputs(points: Array, names: list[str], options: Options) -> Inputs:
    """Uniform inputs over the points' ranges; if the points are a design, over the ranges that it was made for."""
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


def _on_design(design: Design, inputs: Inputs, runs: Runs, rows: Array) -> Runs:
    """The runs in the design's order, at its exact nodes. An absent node is a hole."""
    data = np.where(rows[:, None, None] >= 0, runs.data[rows], np.nan)
    return Runs(design.points(inputs), data, runs.orders)


def fit_data(problem: Problem, runs: Runs, notify: Callable[[str], None]) -> Surrogate:
    """Use a fast method where the points are one of our designs, and the other rows to validate it."""
    inputs, options = problem.inputs, problem.options
    if not options.gradients:
        runs = Runs.of_values(runs.points, runs.values)
    filled = np.asarray(np.isfinite(runs.data).any(axis=(0, 2)))
    if filled[0] and not filled.all():
        notify("Derivatives that hold no numbers are left out.")
        runs = Runs(runs.points, runs.data[:, filled], runs.orders[filled])
    runs = runs[np.lexsort(runs.points.T)]  # the result does not depend on the order of the rows
    runs = runs[random_stream(options.seed, "holdout").permutation(len(runs))]
    design: Design = Scattered("dense", len(runs), runs.points)
    validation = Runs.of_values(runs.points[:0], runs.values[:0])
    if found := recognise(runs.points, inputs, options):
        maker, design, rows = found
        spare = np.setdiff1d(np.arange(len(runs)), rows) if runs.has_values else rows[:0]
        labels = runs.point_labels()
        repeats = np.isin(labels[spare], labels[rows[rows >= 0]])
        if repeats.any():
            notify(f"{repeats.sum()} rows repeat a node, and are left out: they cannot validate it.")
        validation = Runs.of_values(runs.points, runs.values)[spare[~repeats]]
        runs, problem = (
            _on_design(design, inputs, runs, rows),
            replace(problem, options=replace(options, seed=maker.seed)),
        )
        notify(f"Recognised a {design.method} design of {design.size} nodes; {len(validation)} other rows validate it.")
        if design.method == "digital" and runs.orders.any():
            design = replace(design, method="dense")
    elif options.method not in ("auto", "dense"):
        raise UmfastError(
            f"These points are not a {options.method} design for these inputs, or were rounded to under three "
            "digits. Pass the inputs and seed that made the design, or use the method dense."
        )
    else:
        notify(f"The {len(runs)} points are not a design of umfast for these inputs, so the method is dense.")
    if design.method in ("polar", "dense") and not values_or_whole_gradient(runs.orders) and runs.has_values:
        notify(f"The method {design.method} needs the whole gradient, so it uses the values only.")
        runs = Runs.of_values(runs.points, runs.values)
    surrogate = fit_runs(problem, design, runs, validation)
    failures = [{"input": x.tolist(), "reason": "no result in the data"} for x in runs.points[~runs.complete]]
    return with_failures(surrogate, failures)
