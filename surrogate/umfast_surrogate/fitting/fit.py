"""From runs to a surrogate: fit the candidates, choose one, and measure its error."""

from dataclasses import dataclass, replace

import numpy as np

from ..common import UmfastError
from ..designs import Padded, random_stream
from ..designs.base import Design, Scattered
from ..emulators.base import Emulator
from ..gp.kernels import Layout
from ..inputs.joint import Inputs
from ..runs import Runs, values_or_whole_gradient
from ..surrogate import Origin, Record, Surrogate
from .assessment import advice, assess, error_on
from .options import Options
from .reduction import Probe, Reducer, relative_error
from .training import train

_RIVAL_OBSERVATIONS = {"se": 8200, "matern52": 1600}  # `auto` also fits these dense kernels, up to this size
_DENSE_FLOOR = 1e-6  # rounding keeps dense fits near this error, so a fit below it has no rivals
_FEWEST_TO_CHOOSE = 8  # validation runs; a fifth of them make the choice, or 3


@dataclass(frozen=True)
class Problem:
    """All that a fit needs besides the runs. `probe` gives adjoint gradients, where the model can be asked."""

    inputs: Inputs
    options: Options
    origin: Origin
    probe: Probe | None = None

    def drops_inputs(self, size: int) -> bool:
        return self.options.kept_inputs(len(self.inputs), size) < len(self.inputs)

    def reduces(self, size: int) -> bool:
        return self.drops_inputs(size) or self.options.reduces_outputs(sum(self.origin.output_sizes))

    def searches(self, design: Design, gradients: bool) -> bool:
        """Whether a tolerance is met by choosing the reduction, not by growing the design."""
        chosen = self.drops_inputs(design.size) or self.options.components is not None
        return self.options.tolerance is not None and chosen and not gradients


def _layouts(problem: Problem, design: Design, runs: Runs) -> list[Layout]:
    """The design's own method first, then the dense rivals that `auto` tries on the same runs."""
    options = problem.options
    own = options.layout(design, problem.inputs, runs.orders)
    if options.method != "auto" or not values_or_whole_gradient(runs.orders):
        return [own]
    nodes = Scattered("dense", design.size, runs.points)
    rivals = [
        replace(own, method="dense", design=nodes, profile=profile)
        for profile, most in _RIVAL_OBSERVATIONS.items()
        if own.observations <= most and options.kernel in (None, profile)
    ]
    return [own, *(rival for rival in rivals if (rival.method, rival.profile) != (own.method, own.profile))]


def _best_emulator(problem: Problem, design: Design, runs: Runs, validation: Runs) -> tuple[Emulator, Record]:
    options = problem.options
    if problem.reduces(design.size) or isinstance(design, Padded):
        if not runs.has_values:
            raise UmfastError("Reducing inputs or outputs needs the values, not only derivatives.")
        if problem.drops_inputs(design.size):
            runs = Runs.of_values(runs.points, runs.values)
        reducer = Reducer(design, problem.inputs, runs, options, problem.probe)
        record = Record(adjoint_solves=reducer.adjoint_solves)
        if options.tolerance is None or not problem.searches(design, len(runs.orders) > 1):
            return reducer.fit(reducer.components, reducer.kept), record
        emulator, error = reducer.search(options.tolerance)
        return emulator, replace(record, leave_one_out=error, tolerance_met=error < options.tolerance)
    layouts = _layouts(problem, design, runs)
    if len(layouts) == 1 or len(validation) < _FEWEST_TO_CHOOSE:
        return train(layouts[0], runs, options.noise), Record()
    # The runs that make the choice take no part in the error that is reported.
    selection = validation[-max(len(validation) // 5, 3) :]
    candidates = [train(layouts[0], runs, options.noise)]
    if error_on(candidates[0], selection) > _DENSE_FLOOR:
        candidates += [train(layout, runs, options.noise, effort=0.5) for layout in layouts[1:]]
    return min(candidates, key=lambda e: error_on(e, selection)), Record(selection_runs=len(selection))


def _held_out(design: Design, runs: Runs, seed: int) -> tuple[Runs, Runs]:
    """The runs with some points blanked out, repeats and all, and the runs at those points."""
    values = Runs.of_values(runs.points, runs.values)
    point = runs.point_labels()
    usable = random_stream(seed, "holdout").permutation(np.unique(point[values.complete]))
    affordable = 2**26 // (len(runs) * len(runs.orders) ** 2)  # holes in a lattice take memory
    most = 256 if design.method == "dense" else min(max(affordable, 8), 64)
    held = np.isin(point, usable[: min(len(usable) // 5, most) * runs.has_values])
    return replace(runs, data=np.where(held[:, None, None], np.nan, runs.data)), values[held & values.complete]


def fit_runs(problem: Problem, design: Design, runs: Runs, validation: Runs) -> Surrogate:
    """Without validation runs, the error is that of a first fit which leaves some nodes out."""
    if not np.isfinite(runs.data[:, 0]).all(axis=1).any():
        raise UmfastError("No run gave a finite result, so there is nothing to fit.")
    validation, warnings = validation[validation.complete], []
    training = runs
    if len(validation) < 2:
        training, validation = _held_out(design, runs, problem.options.seed)
        if design.method != "dense" and len(validation) >= 2:
            warnings.append(
                "With no validation runs, the error was measured on design nodes that a first fit left "
                "out. Between the nodes it can be larger."
            )
    emulator, record = _best_emulator(problem, design, training, validation)
    reported = validation[: len(validation) - record.selection_runs]
    assessment = assess(emulator, validation, len(reported))
    if emulator.basis is not None and len(reported):
        record = replace(record, relative_error=relative_error(emulator.mean(reported.points), reported.values))
    if training is not runs and len(validation):
        if emulator.processes is emulator:
            emulator = train(emulator.layout, runs, problem.options.noise)
        else:
            emulator = _best_emulator(problem, design, runs, validation)[0]
    warnings += advice(assessment, emulator, bool(runs.orders.any() or record.adjoint_solves))
    record = replace(record, warnings=warnings, growth=[[design.size, assessment.error]])
    return Surrogate(emulator, assessment, design, runs, validation, problem.options, problem.origin, record)


def with_failures(surrogate: Surrogate, failures: list[dict]) -> Surrogate:
    """Record the runs that gave no result."""
    if not failures:
        return surrogate
    count = f"{len(failures)} runs" if len(failures) > 1 else "1 run"
    warning = f"{count} failed. The surrogate is conditioned on the others; umfast info lists them."
    record = surrogate.record
    return replace(surrogate, record=replace(record, failures=failures, warnings=[*record.warnings, warning]))


def convergence(surrogate: Surrogate) -> dict[int, float]:
    """The validated error against nodes. Sizes that were never fitted are fitted now, on the first nodes."""
    errors = {nodes: error for nodes, error in surrogate.record.growth if error is not None}
    layout, validation = surrogate.emulator.layout, surrogate.validation
    # A reduction's trend needs the model, and validation runs that are nodes would flatter a smaller fit.
    if surrogate.emulator.processes is surrogate.emulator and not validation[:1].at_points_of(surrogate.runs).any():
        reported = validation[: len(validation) - surrogate.record.selection_runs]
        for size in (surrogate.nodes >> halvings for halvings in range(1, 5)):
            if size >= 8 and size not in errors:
                smaller = train(layout.resized(size), surrogate.runs[:size], surrogate.options.noise, effort=0.25)
                errors[size] = error_on(smaller, reported)
    return dict(sorted(errors.items()))
