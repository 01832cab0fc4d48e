"""Designs for a total number of runs: space-filling while a dense fit is affordable, and a lattice beyond."""

from dataclasses import dataclass, replace
from numbers import Integral

import numpy as np

from ..common import Array, UmfastError
from ..designs import Padded, random_stream, validation_count, validation_points
from ..designs.any_size import sized_within
from ..designs.base import MAX_NODES, Design
from ..designs.filling import Filling, filling
from ..designs.lattice import Lattice
from ..gp.kernels.dense import PROFILES
from ..inputs.joint import Inputs
from ..methods import DENSE
from ..runs import Runs
from ..transforms import Scaled, Warp
from .options import DENSE_FIELD_NODES, Options
from .problem import Problem, task_of
from .regressors.dense import DENSE_OBSERVATIONS, KernelRace
from .wrappers.projected import rotation

FEWEST_RUNS = 8
_SERIES_RUNS = 200  # From about this many runs with gradients, a series on a lattice is as accurate as a dense process.
# `polar` catches up with a dense process once it has this multiple of the runs that the latter can take.
_POLAR_LAG = 1.6
_WORTH_ROTATING = 16  # With more inputs it does so at once, because rotating them onto the active subspace gains most.
_SLIGHT_WARP = 0.03  # A learned warp below this is chance, and would only fill in the terms that a symmetry removes.
_SURVEY_OBSERVATIONS = 1200
_SMALLEST_SHARE = 1 / 8  # of the runs that a dense fit must be able to hold, to do without a lattice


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


def dense_runs(inputs: Inputs, options: Options, runs: int, gradients: bool) -> float:
    """Return the most runs that get a space-filling design from the start."""
    if options.named:
        return np.inf if options.named.any_points else 0
    if inputs.discrete_inputs:
        return np.inf
    if options.kept_inputs(len(inputs), runs) < len(inputs):
        return np.inf if gradients else DENSE_FIELD_NODES
    if not gradients:
        return DENSE_OBSERVATIONS
    affordable = DENSE_OBSERVATIONS // (len(inputs) + 1)
    if inputs.bounded.all():
        return min(affordable, _SERIES_RUNS)
    return affordable if len(inputs) > _WORTH_ROTATING else _POLAR_LAG * affordable


def filling_design(inputs: Inputs, options: Options, size: int, beside: bool = False) -> Design:
    """Return the space-filling design. One that goes `beside` other runs differs, since those may be its points."""
    drops = options.kept_inputs(len(inputs), size) < len(inputs)
    kept = min(64, len(inputs) - 1) if drops else len(inputs)
    design = filling(DENSE.name, size, kept, random_stream(options.seed, "growth" if beside else "design"))
    return Padded(design.method, size, design, kept, options.seed) if drops else design


def validation_share(runs: int, options: Options) -> int:
    """Return the fewest runs that measure a lattice's error. Those that the lattice leaves over join them."""
    return validation_count(runs, options.validate) if options.validate is not None else int(np.clip(runs // 8, 4, 192))


def lattice_design(
    inputs: Inputs, options: Options, nodes: int, survey: "Survey | None" = None, windowed: bool = True
) -> Design:
    """Return the largest design of the fast method within `nodes`, in the coordinates that a survey suggests."""
    nodes = max(nodes, 1)
    design = options.design(inputs, 1 << min(nodes, MAX_NODES).bit_length() - 1, windowed)
    if survey and isinstance(design, Lattice):
        warp = (
            Warp(np.array(survey.warp_parameters), inputs.bounded).within(design.window)
            if any(survey.warp_parameters)
            else design.warp
        )
        design = replace(design, warp=warp, rotation=None if survey.rotation is None else np.array(survey.rotation))
    return sized_within(design, nodes)


def design_for_total(inputs: Inputs, options: Options, total: int, gradients: bool) -> Design:
    """Return the design for a total of runs, where no survey has a say. The runs that it leaves validate it."""
    if total <= dense_runs(inputs, options, total, gradients):
        return filling_design(inputs, options, total - validation_count(1, options.validate or 0))
    return lattice_design(inputs, options, total - validation_share(total, options))


def is_space_filling(design: Design) -> bool:
    return isinstance(design.leading if isinstance(design, Padded) else design, Filling)


def check_beforehand(inputs: Inputs, options: Options, runs: int | None) -> None:
    """Raise what can be known without the model."""
    options.transform_options(inputs)
    if runs is not None:
        total = checked_budget(runs, validation_count(1, options.validate or 0))
        if total <= dense_runs(inputs, options, total, gradients=False):
            options.check(filling_design(inputs, options, total), inputs, gradients=False)


def first_points(inputs: Inputs, options: Options, runs: int | None) -> Array:
    """Return a few points that the job will ask for anyway, whatever the model turns out to offer."""
    many = options.kept_inputs(len(inputs), runs or 1) < len(inputs)
    if runs is not None and dense_runs(inputs, options, runs, False) >= (runs if many else 1):
        return filling_design(inputs, options, FEWEST_RUNS).points(inputs)
    if options.validate == 0 and not many:
        return options.design(inputs, FEWEST_RUNS).points(inputs)
    return validation_points(inputs, FEWEST_RUNS, options.seed)


def survey_size(inputs: Inputs, gradients: bool) -> int:
    return int(np.clip(_SURVEY_OBSERVATIONS // (len(inputs) + 1 if gradients else 1), 48, 256))


@dataclass(frozen=True)
class Survey:
    """From a first batch: the warps and rotation that suit a lattice, and whether the model is too rough for one."""

    warp_parameters: list[float]
    rough: bool
    rotation: list[list[float]] | None = None

    def wants_lattice(self, observations: int) -> bool:
        return not self.rough or _SMALLEST_SHARE * observations > DENSE_OBSERVATIONS


def survey(problem: Problem, design: Design, runs: Runs) -> Survey:
    """Only bounded inputs are warped: the nodes of the others must stay normal."""
    task, inputs = task_of(problem, design, runs), problem.inputs
    varying = np.flatnonzero(Scaled.to_unit_size(task.runs).spread) if task.runs.valued.any() else np.zeros(0, int)
    if not len(varying) or not task.holdout.folds:
        return Survey(
            np.where(inputs.bounded, np.nan_to_num(task.transform_options.warp_parameters), 0.0).tolist(), rough=False
        )
    task = task.for_outputs(varying[:: -(-len(varying) // 16)])
    turn, fixed = rotation(task), task.transform_options.warp_parameters
    best = KernelRace(task, tuple(PROFILES), np.arange(len(runs))).leader()
    warp_parameters = next(
        (t.parameters for t in best.tuned.learned if isinstance(t, Warp)),
        np.nan_to_num(task.transform_options.warp_parameters),
    )
    warp_parameters = np.where(np.isnan(fixed) & (abs(warp_parameters) < _SLIGHT_WARP), 0.0, warp_parameters)
    unsuited = PROFILES[best.training.layout.profile].rough or bool(inputs.copula)  # A lattice ignores correlation.
    return Survey(
        np.where(inputs.bounded, warp_parameters, 0.0).tolist(), unsuited, None if turn is None else turn.tolist()
    )
