"""What a user asks of a fit, and the task that follows from it once there are runs."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..common import Array, UmfastError
from ..designs.base import Design
from ..inputs.joint import Inputs
from ..inputs.points import counted_runs
from ..methods import METHODS
from ..runs import Runs
from ..runs.matching import find_points
from ..transforms.base import in_standard_coordinates
from .allowed import Allowed
from .designing import layout_of
from .holdout import Holdout
from .options import Options
from .result import Origin
from .task import Task, silent
from .transform_options import TransformOptions

_MOST_PROJECTED = 16  # More outputs than this seldom share a few active directions.
_STEEPEST = 1e30  # Only a diverged adjoint gives a derivative of this multiple of the largest value.


@dataclass(frozen=True)
class Problem:
    """It has all that a fit needs besides the runs. `adjoints` are the Jacobians that `trend_request` asks for.

    `where` names the runs at some points for the user, who knows a table's by their rows.
    """

    inputs: Inputs
    options: Options
    origin: Origin
    adjoints: Array | None = None
    progress: Callable[[str], None] = silent
    effort: float = 1.0
    where: Callable[[Inputs, Array], str] = counted_runs

    def __post_init__(self) -> None:
        if self.transform_options.fixes_output and self.is_field:
            raise UmfastError("An output transform cannot be fixed for outputs that are reduced to components.")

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

    @property
    def is_field(self) -> bool:
        return self.options.reduces_outputs(sum(self.origin.output_sizes))

    def drops_inputs(self, size: int) -> bool:
        return self.options.kept_inputs(len(self.inputs), size) < len(self.inputs)

    def reduces(self, size: int) -> bool:
        return self.drops_inputs(size) or self.is_field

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


def _without_overflow(runs: Runs) -> Runs:
    """Cut off derivatives whose squares would overflow. They stay so far off that the audit still finds them."""
    if not (runs.has_values and runs.has_derivatives):
        return runs
    derivatives, limit = runs.data[:, 1:], _STEEPEST * np.fmax.reduce(abs(runs.values), initial=1.0)
    too_steep = np.isfinite(derivatives) & ((derivatives > limit) | (derivatives < -limit))
    if not too_steep.any():
        return runs
    derivatives = np.where(too_steep, np.sign(derivatives) * limit, derivatives)
    return replace(runs, data=np.concatenate([runs.data[:, :1], derivatives], axis=1))


def task_of(problem: Problem, design: Design, runs: Runs) -> Task:
    if not runs.answered.any():
        raise UmfastError("No run gave a finite result, so there is nothing to fit.")
    inputs, options = problem.inputs, problem.options
    node, labels = nodes_of(design, inputs, runs), runs.point_labels()
    standard = _without_overflow(in_standard_coordinates(inputs, runs))
    on_lattice = not METHODS[design.method].any_points
    if problem.drops_inputs(design.size) and runs.has_derivatives:  # Few of the derivatives will be fitted.
        holdout = Holdout.of(standard.values_only(), node, labels, on_lattice).thinned(min(len(runs), 512))
    else:
        holdout = Holdout.of(standard, node, labels, on_lattice, METHODS[design.method].has_series)
    orders = runs.orders[:1] if problem.drops_inputs(design.size) else runs.orders
    weights = np.where(node >= 0, design.weights(inputs)[node], 1.0)
    return Task(
        inputs=inputs,
        runs=standard,
        node=node,
        labels=labels,
        weights=weights,
        holdout=holdout,
        allowed=Allowed.of(layout_of(design, inputs, options, orders), options),
        noise=options.noise,
        transform_options=problem.transform_options,
        output_names=problem.output_names,
        bounds=problem.bounds,
        effort=problem.effort,
        progress=problem.progress,
    )
