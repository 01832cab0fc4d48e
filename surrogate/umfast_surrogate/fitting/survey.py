"""Learning from a first batch of runs which coordinates suit a lattice, and whether a lattice suits the model."""

import numpy as np

from ..designs.base import Design
from ..gp.kernels.dense import PROFILES
from ..runs import Runs
from ..transforms import Scaled, Warp
from .designing import Survey
from .problem import Problem, task_of
from .regressors.dense import KernelRace
from .wrappers.projected import rotation

_SLIGHT_WARP = 0.03  # A learned warp below this is chance, and would only fill in the terms that a symmetry removes.
_MOST_OUTPUTS = 16  # Of more outputs, so many evenly spaced ones stand for all.


def survey(problem: Problem, design: Design, runs: Runs) -> Survey:
    """Race the dense kernels on the runs. Only bounded inputs are warped: the nodes of the others must stay normal."""
    task, inputs = task_of(problem, design, runs), problem.inputs
    varying, fixed = np.flatnonzero(Scaled.to_unit_size(task.runs).spread), task.transform_options.warp_parameters
    if not len(varying) or not task.holdout.folds:
        return Survey(np.where(inputs.bounded, np.nan_to_num(fixed), 0.0).tolist(), rough=False)
    task = task.for_outputs(varying[:: -(-len(varying) // _MOST_OUTPUTS)])
    turn, best = rotation(task), KernelRace(task, tuple(PROFILES), np.arange(len(runs))).leader()
    warps = next((own.parameters for own in best.tuned.learned if isinstance(own, Warp)), np.nan_to_num(fixed))
    warps = np.where(np.isnan(fixed) & (abs(warps) < _SLIGHT_WARP), 0.0, warps)
    unsuited = PROFILES[best.training.layout.profile].rough or bool(inputs.copula)  # A lattice ignores correlation.
    return Survey(np.where(inputs.bounded, warps, 0.0).tolist(), unsuited, None if turn is None else turn.tolist())
