"""Learning from a first batch of runs which coordinates suit a lattice, and whether a lattice suits the model."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ..designs.base import Design
from ..gp.kernels.dense import PROFILES
from ..gp.linalg.threads import side_by_side
from ..runs import Runs
from ..transforms import Scaled, Warp
from .allowed import RACED
from .designing import Survey
from .problem import Problem, task_of
from .regressors.dense import KernelRace, TunedKernel
from .shared_values import without_plain_marks
from .task import Task
from .wrappers.by_gaps import outputs_by_gaps, task_for
from .wrappers.projected import rotation, turned

_SLIGHT_WARP = 0.03  # A learned warp below this is chance, and would only fill in the terms that a symmetry removes.
_AXES_MATTER = 0.5  # A gain of this much in log-likelihood per observation is about 1.6 times in error.
_SMOOTH_COUNTERPARTS = {"matern52": "multiquadric", "product-matern52": "product-se"}
_MOST_OUTPUTS = 16  # Of more outputs, so many evenly spaced ones stand for all.


def _leader(task: Task, profiles: tuple[str, ...]) -> tuple[TunedKernel, float]:
    """Return the likeliest of these kernels on all the runs, and its leave-one-out error."""
    best = KernelRace(task, profiles, np.arange(len(task.runs))).leader()
    predicted = best.training.condition(best.tuned).left_out(task.holdout.rows)[0]
    return best, float(np.sqrt(np.mean(task.misses(predicted) ** 2)))


def _quick_error_of_values(task: Task) -> float:
    can_compete = task.runs.has_derivatives and not task.has_too_few_values
    return _leader(task.values_only().quick(), RACED[:1])[1] if can_compete else np.inf


def _cross_validated_error_of_values(task: Task) -> float:
    """Few values flatter a kernel that was tuned on them all, so this tunes it again without each fold."""
    values = task.values_only()
    retuned = KernelRace(values, RACED[:1]).candidates(every_run=True)
    return min(entry.candidate.squared_error(values) for entry in retuned) ** 0.5


def survey(problem: Problem, design: Design, runs: Runs) -> Survey:
    """Race the dense kernels on the runs. Only bounded inputs are warped: the nodes of the others must stay normal."""
    task, inputs = task_of(problem, design, without_plain_marks(runs, problem.options.failed)), problem.inputs
    task = task_for(task, outputs_by_gaps(task.runs)[0])
    varying, fixed = np.flatnonzero(Scaled.to_unit_size(task.runs).spread), task.transform_options.warp_parameters
    if not len(varying) or not task.holdout.folds:
        return Survey(np.where(inputs.bounded, np.nan_to_num(fixed), 0.0).tolist(), unsuited=False)
    task = task.for_outputs(varying[:: -(-len(varying) // _MOST_OUTPUTS)])
    jobs: list[Callable[[], Any]] = [partial(_leader, task, RACED), partial(_quick_error_of_values, task)]
    ((best, error), of_values), gradients_help = side_by_side(jobs), task.runs.has_derivatives
    if of_values < error and _cross_validated_error_of_values(task) < error:
        task, gradients_help = task.values_only(), False
        best, error = _leader(task, RACED)
    profile, turn = best.training.layout.profile, rotation(task)
    warps = next((own.parameters for own in best.tuned.learned if isinstance(own, Warp)), np.nan_to_num(fixed))
    warps = np.where(np.isnan(fixed) & (abs(warps) < _SLIGHT_WARP), 0.0, warps)
    unsuited = PROFILES[profile].rough
    if (
        turn is not None
    ):  # A lattice's kernel is smooth, and turned. That mixes the inputs' warps and product structure.
        smooth = _SMOOTH_COUNTERPARTS.get(profile, profile)
        rival = KernelRace(turned(task, turn), (smooth,), np.arange(len(runs))).leader()
        lead = rival.tuned.misfit - best.tuned.misfit
        turn, unsuited = (None, True) if lead > _AXES_MATTER else (turn, unsuited and lead > 0)
    unsuited |= bool(inputs.copula)  # A lattice ignores correlation.
    warps, directions = np.where(inputs.bounded, warps, 0.0).tolist(), None if turn is None else turn.tolist()
    return Survey(warps, unsuited, directions, error, gradients_help)
