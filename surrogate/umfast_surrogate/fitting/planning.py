"""The choice of a design: space-filling while a dense fit does best, and a lattice beyond."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from numbers import Integral

import numpy as np

from ..common import Array, UmfastError
from ..designs import design_size, validation_count, validation_points
from ..designs.base import MAX_NODES, Design
from ..inputs.joint import Inputs
from .designing import (
    DENSE_FIELD_NODES,
    Survey,
    filling_design,
    is_space_filling,
    lattice_design,
    method_design,
    require_fittable,
)
from .options import Options
from .regressors.dense import DENSE_OBSERVATIONS

FEWEST_RUNS = 8
# From about so many runs, without and with gradients, a series on a lattice can be more accurate than a dense process.
_SERIES_RUNS = 1400, 200
_SLOW_CONVERGENCE = (
    0.01  # If a survey of values has a larger error, no series catches up while a dense fit is affordable.
)
# `polar` catches up with a dense process once it has this multiple of the runs that the latter can take.
_POLAR_LAG = 1.6
_WORTH_ROTATING = 16  # With more inputs it does so at once, because rotating them onto the active subspace gains most.
_SURVEY_OBSERVATIONS, _SURVEY_RUNS = 1200, (48, 256)  # A survey this large finds the warps in a second or two.
_FEWEST_FOR_SURVEY = 16  # From fewer runs, warps would be chance.
_MOST_UNSUITED = 8  # An unsuited model keeps off a lattice up to this multiple of what a dense fit can take.


@dataclass(frozen=True)
class Size:
    """It counts the `total` of a job's runs, or else its design's nodes, with validation runs besides."""

    count: int
    total: bool

    @classmethod
    def of(cls, nodes: int | None, runs: int | None) -> "Size":
        if nodes is not None and runs is not None:
            raise UmfastError("Give either the total of runs (--runs) or the design's nodes (-n), not both.")
        if runs is not None:
            return cls(runs, total=True)
        if nodes is None:
            raise UmfastError("Give the total of model runs, like --runs 200, or the design's nodes, like -n 256.")
        return cls(nodes, total=False)

    def for_inputs(self, inputs: Inputs | None) -> "Size":
        """Samples have no lattice, so their runs are always counted in all."""
        return replace(self, total=True) if inputs and inputs.samples else self

    def rounded(self, note: Callable[[str], None] | None = None) -> "Size":
        """Round nodes down to a power of two, and say so."""
        return self if self.total else replace(self, count=design_size(self.count, note))


@dataclass(frozen=True)
class DesignPlan:
    """A `design`, and the `validation` runs beside it.

    A job that can run the model as it goes should first make `survey_runs`, and then ask for a plan again.
    """

    design: Design
    validation: int
    survey_runs: int = 0


def plan(
    inputs: Inputs, options: Options, size: Size, gradients: bool, survey: Survey | None = None, spent: int = 0
) -> DesignPlan:
    """Choose the design. Of a total, `spent` runs have gone or will go to other points than a lattice's."""
    gradients = gradients and (survey is None or survey.gradients_help)
    count, kinds = size.count, 1 + gradients * len(inputs)
    if inputs.samples:
        if options.named and not options.named.any_points:
            raise UmfastError(f"The method {options.method} needs its own lattice, so it cannot follow samples.")
        validation = validation_count(1, options.validate or 0)
        return DesignPlan(filling_design(inputs, options, count - size.total * validation), validation)
    has_a_choice = not (options.named or inputs.discrete_inputs) and options.kept_inputs(len(inputs), count) == len(
        inputs
    )
    unsuited = survey is not None and survey.unsuited and count * kinds <= _MOST_UNSUITED * DENSE_OBSERVATIONS
    if size.total:
        nodes, most_dense = (
            count - spent - validation_share(count, options),
            _most_dense_runs(inputs, options, count, gradients),
        )
        survey_runs = min(int(np.clip(_SURVEY_OBSERVATIONS // kinds, *_SURVEY_RUNS)), count // 4) * (count > most_dense)
        promising = survey is not None and (gradients or survey.error < _SLOW_CONVERGENCE)
        if has_a_choice and not promising:  # A lattice then pays only beyond what a dense fit can take.
            most_dense = max(most_dense, DENSE_OBSERVATIONS // kinds)
        fills = count <= most_dense or unsuited or (has_a_choice and nodes < max(spent, FEWEST_RUNS))
        filled = count - validation_count(1, options.validate or 0)
    else:
        nodes, filled, fills = count, count, unsuited
        survey_runs = min(validation_count(count, options.validate), _SURVEY_RUNS[1])
    design = filling_design(inputs, options, filled) if fills else lattice_design(inputs, options, nodes, survey)
    validation = count - design.size if size.total else validation_count(count, options.validate)
    surveys = has_a_choice and not survey and survey_runs >= _FEWEST_FOR_SURVEY
    return DesignPlan(design, validation, survey_runs if surveys else 0)


def _most_dense_runs(inputs: Inputs, options: Options, runs: int, gradients: bool) -> float:
    """Return the most runs that get a space-filling design, whatever the model is like."""
    if options.named:
        return np.inf if options.named.any_points else 0
    if inputs.discrete_inputs:
        return np.inf
    if options.kept_inputs(len(inputs), runs) < len(inputs):
        return np.inf if gradients else DENSE_FIELD_NODES
    affordable = DENSE_OBSERVATIONS // (1 + gradients * len(inputs))
    if inputs.bounded.all():
        return min(affordable, _SERIES_RUNS[gradients])
    return affordable if not gradients or len(inputs) > _WORTH_ROTATING else _POLAR_LAG * affordable


def validation_share(runs: int, options: Options) -> int:
    """Return the fewest of a total that measure a lattice's error. Those that the lattice leaves over join them."""
    return validation_count(runs, options.validate) if options.validate is not None else int(np.clip(runs // 8, 4, 192))


def checked_budget(runs: int, reserved: int = 0) -> int:
    """Raise unless the budget allows a fit. `reserved` runs serve other ends."""
    if not isinstance(runs, Integral) or isinstance(runs, bool) or runs > MAX_NODES + 10_000:
        raise UmfastError(f"The number of runs must be a whole number up to about a million, not {runs!r}.")
    if runs < FEWEST_RUNS + reserved:
        besides = f", besides {reserved} for validation or adjoint solves" if reserved else ""
        raise UmfastError(
            f"{runs} runs are too few: it takes {FEWEST_RUNS} to fit a surrogate and measure its error{besides}. "
            "Ten for each input is a common start."
        )
    return int(runs)


def check_beforehand(inputs: Inputs, options: Options, size: Size) -> None:
    """Raise what can be known without the model."""
    options.transform_options(inputs)
    if size.total:
        checked_budget(size.count, validation_count(1, options.validate or 0))
        if is_space_filling(design := plan(inputs, options, size, gradients=False).design):
            require_fittable(design, inputs, options, gradients=False)


def first_points(inputs: Inputs, options: Options, size: Size) -> Array:
    """Return a few points that the job will ask for anyway, whatever the model turns out to offer."""
    if size.total:
        planned = plan(inputs, options, replace(size, count=checked_budget(size.count)), gradients=False)
        if planned.survey_runs or is_space_filling(planned.design):
            return filling_design(inputs, options, FEWEST_RUNS).points(inputs)
    if options.validate == 0 and options.kept_inputs(len(inputs), size.count if size.total else 1) == len(inputs):
        return method_design(inputs, options, FEWEST_RUNS).points(inputs)
    return validation_points(inputs, FEWEST_RUNS, options.seed)
