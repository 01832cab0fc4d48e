"""From runs to a fit: try the candidates, combine them, and measure the error."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..common import Array, UmfastError
from ..designs import Padded
from ..designs.base import Design, Scattered
from ..designs.lattice import Lattice
from ..designs.sobol import Net
from ..emulators.predictor import Predictor
from ..emulators.projected import Projected
from ..inputs.joint import Inputs
from ..methods import METHODS
from ..methods.record import Layout
from ..runs import Runs, values_or_whole_gradient
from ..runs.matching import find_points
from ..transforms.base import in_standard_coordinates
from .candidates.output_groups import fit_outputs
from .candidates.selection import CandidateSet
from .options import Options
from .reduction.active_subspace import along, in_active_directions, rotated_inputs
from .reduction.fields import Reducer, relative_error, trend_points
from .result import Fit, Origin, Record
from .task import Candidate, Holdout, Task
from .transform_options import TransformOptions
from .validation.advice import advice
from .validation.assessment import assess, calibration
from .validation.jumps import jumps

_MOST_PROJECTED = 16  # outputs
_ON_NODES = (
    "With no validation runs, the error was measured on design nodes that were left out in turn. "
    "Between the nodes it can be larger."
)


@dataclass(frozen=True)
class Problem:
    """All that a fit needs besides the runs. `adjoints` are the Jacobians that `trend_request` asks for."""

    inputs: Inputs
    options: Options
    origin: Origin
    adjoints: Array | None = None
    progress: Callable[[str], None] = lambda text: None
    effort: float = 1.0

    def __post_init__(self) -> None:
        if self.transform_options.fixes_output and self.options.reduces_outputs(sum(self.origin.output_sizes)):
            raise UmfastError("An output transform cannot be fixed for outputs that are reduced to components.")
        if self.bounds is not None and self.reduces(1):
            raise UmfastError("Outputs cannot be given bounds where the inputs or the outputs are reduced.")

    @cached_property
    def transform_options(self) -> TransformOptions:
        return self.options.transform_options(self.inputs)

    @property
    def output_names(self) -> list[str]:
        return self.origin.names(self.inputs)

    @property
    def bounds(self) -> Array | None:
        """The outputs' bounds, (2, outputs), if the user has declared any."""
        return self.transform_options.bounds(self.output_names) if self.transform_options.named_bounds else None

    def drops_inputs(self, size: int) -> bool:
        return self.options.kept_inputs(len(self.inputs), size) < len(self.inputs)

    def reduces(self, size: int) -> bool:
        return self.drops_inputs(size) or self.options.reduces_outputs(sum(self.origin.output_sizes))

    def can_project(self, design: Design | None = None) -> bool:
        """Say whether gradients, if there are any, may choose directions in place of leading inputs."""
        options, outputs = self.options, sum(self.origin.output_sizes)
        method = METHODS[design.method] if design else options.named
        asked = options.leading or options.interactions or options.components
        return not asked and outputs <= _MOST_PROJECTED and (method is None or method.any_points)

    def searches(self, size: int, gradients: bool) -> bool:
        """Say whether a tolerance is met by choosing the reduction, not by growing the design."""
        chosen = self.drops_inputs(size) or self.options.components is not None
        return self.options.tolerance is not None and chosen and not gradients


def nodes_of(design: Design, inputs: Inputs, runs: Runs) -> Array:
    """Return each run's node in the design, or -1."""
    rows, node = find_points(design.points(inputs), runs.points), np.full(len(runs), -1)
    node[rows[rows >= 0]] = np.flatnonzero(rows >= 0)
    return node


def task_of(problem: Problem, design: Design, runs: Runs) -> Task:
    if not runs.valued.any():
        raise UmfastError("No run gave a finite result, so there is nothing to fit.")
    inputs, options = problem.inputs, problem.options
    node, labels = nodes_of(design, inputs, runs), runs.point_labels()
    standard = in_standard_coordinates(inputs, runs)
    on_lattice = not METHODS[design.method].any_points
    if problem.drops_inputs(design.size) and len(runs.orders) > 1:  # few of the derivatives will be fitted
        holdout = Holdout.of(standard.values_only(), node, labels, on_lattice).thinned(min(len(runs), 512))
    else:
        holdout = Holdout.of(standard, node, labels, on_lattice, METHODS[design.method].has_series)
    weights = np.where(node >= 0, design.weights(inputs)[node], 1.0)
    return Task(
        inputs=inputs,
        runs=standard,
        node=node,
        labels=labels,
        weights=weights,
        holdout=holdout,
        noise=options.noise,
        transform_options=problem.transform_options,
        bounds=problem.bounds,
        effort=problem.effort,
        progress=problem.progress,
    )


def trend_request(problem: Problem, design: Design, runs: Runs) -> tuple[Array, Array | None]:
    """Return the points, and the weights of the outputs or None, of the Jacobians for a trend in dropped inputs."""
    reducer = Reducer(task_of(problem, design, runs.values_only()), design, problem.options, None)
    return trend_points(problem.inputs, problem.options)[0], reducer.component_weights


def _reduced(problem: Problem, design: Design, task: Task) -> tuple[Candidate, Record]:
    if not task.runs.has_values:
        raise UmfastError("Reducing inputs or outputs needs the values, not only derivatives.")
    if problem.drops_inputs(design.size):
        task = replace(task, runs=task.runs.values_only())
    reducer, tolerance = Reducer(task, design, problem.options, problem.adjoints), problem.options.tolerance
    record = Record(adjoint_solves=reducer.adjoint_solves)
    components, kept = reducer.components, reducer.kept
    if tolerance is not None and problem.searches(design.size, len(task.runs.orders) > 1):
        components, kept, error = reducer.search(tolerance)
        record = replace(record, leave_one_out=error, tolerance_met=error < tolerance)
    candidate = reducer.fit(components, kept)
    if candidate.emulator.basis is not None and len(candidate.predicted):
        record = replace(
            record, relative_error=relative_error(candidate.predicted, task.runs.values[task.holdout.rows])
        )
    return candidate, record


def _measured(task: Task, candidate: Candidate) -> tuple[Predictor, Array]:
    """Return the calibrated predictor, and its standard deviations at the measured runs when they were left out."""
    scale, floor = calibration(candidate.predicted - task.held_out_values, candidate.variance, task.bounds is not None)
    return Predictor(task.inputs, candidate.emulator, scale, floor), np.hypot(
        scale * np.sqrt(candidate.variance), floor
    )


def candidate_of(problem: Problem, design: Design, task: Task) -> Candidate:
    """Of a problem whose outputs are not reduced."""
    allowed = CandidateSet.of(problem.options.layout(design, problem.inputs, task.runs.orders), problem.options)
    if problem.drops_inputs(design.size):
        return in_active_directions(task, allowed)
    allowed = replace(allowed, noise_model=len(task.runs.orders) == 1)
    if not isinstance(design, Lattice) or design.rotation is None:
        return fit_outputs(task, allowed)
    inputs, allowed = (
        rotated_inputs(task.inputs),
        replace(allowed, fast=allowed.fast and _unrotated(allowed.fast, design)),
    )
    candidate = fit_outputs(along(task, design.rotation, inputs), allowed)
    return candidate._replace(emulator=Projected(design.rotation, inputs, candidate.emulator))


def _unrotated(layout: Layout, design: Lattice) -> Layout:
    return replace(layout, design=replace(design, rotation=None))


def fit_runs(problem: Problem, design: Design, runs: Runs) -> Fit:
    """Every run is fitted, whether it is a node of the design or not."""
    task = task_of(problem, design, runs)
    sloped = len(runs.orders) > 1 and values_or_whole_gradient(runs.orders) and runs.complete.sum() > len(runs) / 2
    if (problem.reduces(design.size) or isinstance(design, Padded)) and not (sloped and problem.can_project(design)):
        return finished(problem, design, runs, task, *_reduced(problem, design, task))
    return finished(problem, design, runs, task, candidate_of(problem, design, task), Record())


def finished(problem: Problem, design: Design, runs: Runs, task: Task, candidate: Candidate, record: Record) -> Fit:
    """Calibrate the candidate, measure its error, and add the warnings."""
    rows, (predictor, std) = task.holdout.rows, _measured(task, candidate)
    pooled, even = (
        candidate.emulator.basis is not None,
        bool((task.node[rows] >= 0).any()) and not isinstance(design, Scattered),
    )
    assessment = assess(rows, runs.values[rows], task.weights[rows], candidate.predicted, std, pooled=pooled, even=even)
    fit = Fit(predictor, assessment, design, runs, problem.options, problem.origin, record)
    on_nodes = not METHODS[design.method].any_points and even
    warnings = [*([_ON_NODES] if on_nodes else []), *task.transform_options.warnings(runs, fit.output_names)]
    warnings += advice(fit, found := jumps(fit))
    if assessment.error_range and found:
        low, high = assessment.error_range
        assessment = replace(assessment, error_range=(low, math.hypot(high, max(jump.unseen_error for jump in found))))
    record = replace(record, warnings=warnings, growth=[[design.size, assessment.error]])
    return replace(fit, assessment=assessment, record=record)


def with_warnings(fit: Fit, first: list[str]) -> Fit:
    return replace(fit, record=replace(fit.record, warnings=[*first, *fit.record.warnings]))


def with_failures(fit: Fit, failures: list[dict]) -> Fit:
    """Record the runs that gave no result."""
    if not failures:
        return fit
    count = f"{len(failures)} runs" if len(failures) > 1 else "1 run"
    warning = (
        f"{count} failed; umfast info lists them. There the surrogate guesses from the others, with no known error."
    )
    return replace(fit, record=replace(fit.record, failures=failures, warnings=[*fit.record.warnings, warning]))


def convergence(fit: Fit) -> dict[int, float]:
    """Return the error against nodes. Sizes that were never fitted are fitted now, roughly, on the first nodes."""
    errors = {nodes: error for nodes, error in fit.record.growth if error is not None}
    if fit.reduction or fit.levels:  # a trend needs the model, and each level has its own size
        return errors
    design, node = fit.design, nodes_of(fit.design, fit.inputs, fit.runs)
    problem = Problem(fit.inputs, fit.options, fit.origin, effort=0.25)
    any_size = METHODS[design.method].any_points and not isinstance(design, Net)
    sizes = [design.size >> halvings for halvings in range(4, 0, -1)] if any_size else design.sizes()
    for size in [size for size in sizes if 8 <= size < design.size and size not in errors][-4:]:
        runs = fit.runs[node < size]
        if runs.valued.any() and (error := fit_runs(problem, design.resized(size), runs).error) is not None:
            errors[size] = error
    return dict(sorted(errors.items()))
