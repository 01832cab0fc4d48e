"""From a candidate to a fit: its error bars are scaled, its error is measured, and it is checked for faults."""

from dataclasses import replace

import numpy as np

from ...designs.base import Design, Scattered
from ...emulators.predictor import Predictor
from ...methods import METHODS
from ...runs import Runs
from ..gradient_faults import gradient_warnings
from ..problem import Problem
from ..result import Fit, Record
from ..task import Candidate, Task
from ..wrappers.by_gaps import are_too_sparse, gap_warnings
from ..wrappers.reduced import relative_error
from .advice import advice
from .assessment import assess, error_bar_scales

_ON_NODES = (
    "With no validation runs, the error was measured on design nodes that were left out in turn. "
    "Between the nodes it can be larger."
)


def _record(problem: Problem, task: Task, candidate: Candidate) -> Record:
    """Return what the fit records of a reduction, which is nothing if there was none."""
    error, tolerance, adjoints = candidate.search_error, problem.options.tolerance, problem.adjoints
    measures_a_field = problem.is_field and len(candidate.predicted) > 0
    return Record(
        adjoint_solves=0 if adjoints is None else adjoints.shape[0] * adjoints.shape[1],
        leave_one_out=error,
        tolerance_met=None if error is None or tolerance is None else error < tolerance,
        relative_error=relative_error(candidate.predicted, task.held_out_values) if measures_a_field else None,
    )


def finished(problem: Problem, design: Design, runs: Runs, task: Task, candidate: Candidate) -> Fit:
    """Scale the candidate's error bars to the held-out runs, measure its error on them, and add the warnings."""
    rows, misses = task.holdout.rows, candidate.predicted - task.held_out_values
    has_atoms = candidate.emulator.has_atoms(misses.shape[1])
    scale, floor = error_bar_scales(misses, candidate.variance, has_atoms)
    jumps = has_atoms & np.isinf(candidate.emulator.bounds(len(scale))).all(axis=0)
    scale = np.where(jumps, np.maximum(scale, 1.0), scale)  # A narrower interval would not reach across the jump.
    if (sparse := are_too_sparse(runs)).any():  # All that is known of such an output is what the others span.
        floor = np.where(sparse, np.fmax(floor, np.nanstd(runs.values)), floor)
    std, pooled = np.hypot(scale * np.sqrt(candidate.variance), floor), problem.is_field
    on_design = bool((task.node[rows] >= 0).any()) and not isinstance(design, Scattered)
    assessment = assess(
        rows, runs.values[rows], task.weights[rows], candidate.predicted, std, pooled=pooled, even=on_design
    )
    predictor, record = Predictor(task.inputs, candidate.emulator, scale, floor), _record(problem, task, candidate)
    fit = Fit(predictor, assessment, design, runs, problem.options, problem.origin, record)
    on_lattice_nodes = on_design and not METHODS[design.method].any_points
    warnings = [*([_ON_NODES] if on_lattice_nodes else []), *task.transform_options.warnings(runs, fit.output_names)]
    warnings += gap_warnings(runs, fit.output_names)
    warnings += gradient_warnings(task.gradient_faults, lambda own: problem.where(task.inputs, runs.points[own]))
    warnings += advice(fit)
    return replace(fit, record=replace(record, warnings=warnings, growth=[[design.size, assessment.error]]))
