"""A fit in plain values and plain words."""

from math import isnan
from typing import Any

from ..emulators.mapped import projection_of
from .result import Fit


def _reduction(fit: Fit) -> dict[str, Any] | None:
    if not fit.is_large:
        return None
    found, leading = fit.reduction, len(fit.inputs)
    if found:
        projection = projection_of(found.core)
        leading = len(projection.inputs) if projection else found.kept
    return {
        "components": None if found is None or found.basis is None else len(found.basis),
        "leading_inputs": leading,
        "adjoint_solves": fit.record.adjoint_solves,
        "relative_error": fit.record.relative_error,
        "leave_one_out": fit.record.leave_one_out,
    }


def _noise_share(fit: Fit) -> float | None:
    """Return the share of the worst output's variance that is noise."""
    if not fit.error or fit.is_large:
        return None
    k = fit.assessment.worst_output
    return float(min(fit.noise[k] / fit.assessment.rms[k], 1.0) ** 2 * min(fit.error, 1.0) ** 2)


def summary(fit: Fit) -> dict[str, Any]:
    record, assessment, processes = fit.record, fit.assessment, fit.predictor.processes
    described = fit.predictor.emulator.describe(fit.inputs)
    layout = processes[0].layout if processes and processes[0] is fit.predictor.tuned_parts[0] else None
    return {
        "name": fit.origin.name,
        "method": fit.method,
        "design": fit.design.name,
        "kernel": layout.profile if layout and layout.method.any_points else None,
        "members": [own._asdict() | {"learned": list(own.learned)} for own in described],
        "runs": fit.total_runs,
        "nodes": fit.nodes,
        "gradients": fit.uses_gradients,
        "error": fit.error,
        "error_range": None if assessment.error_range is None else list(assessment.error_range),
        "pooled_error": assessment.pooled_error,
        "worst_error": assessment.worst_error,
        "errors": None if fit.error is None else [None if isnan(own) else own for own in assessment.errors.tolist()],
        "validation_runs": len(assessment.rows) - record.selection_runs,
        "selection_runs": record.selection_runs,
        "tolerance": fit.options.tolerance,
        "tolerance_met": record.tolerance_met,
        "growth": [{"nodes": nodes, "error": error} for nodes, error in record.growth],
        "noise": fit.noise.tolist(),
        "noise_share": _noise_share(fit),
        "nugget": max((process.posterior.hyper.nugget for process in processes), default=0.0),
        "tuning": [[list(step) for step in part.history] for part in fit.predictor.tuned_parts],
        "discretisation_variance": record.discretisation_variance,
        "levels": [
            {"config": level.config, "runs": len(level.runs) + level.other_runs, "cost": level.cost, "used": level.used}
            | ({"table": level.table} if level.table else {})
            for level in fit.levels
        ],
        "directions": None if fit.directions is None else fit.directions.shape[1],
        "reduction": _reduction(fit),
        "inputs": str(fit.inputs),
        "input_samples": len(fit.inputs.samples or ()) or None,
        "outputs": list(fit.output_names),
        "input_sizes": fit.origin.input_sizes,
        "output_sizes": fit.origin.output_sizes,
        "config": fit.origin.config,
        "seed": fit.options.seed,
        "version": fit.origin.version,
        "reliability": fit.reliability,
        "optimum": fit.optimum,
        "acceleration": record.acceleration,
        "failures": record.failures,
        "warnings": record.warnings,
    }
