"""Which candidates a task gets."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..gp.kernels.dense import PROFILES
from ..gp.linalg.threads import serial_blas
from ..methods.record import Layout
from ..runs import values_or_whole_gradient
from ..transforms import Raw
from ..transforms.base import Transform
from .combining import combined
from .dense_candidates import DenseTrial, dense_trials
from .lattice_candidate import lattice_trial
from .options import POLYNOMIAL, Options
from .polynomial_candidate import polynomial_trial
from .task import Task, Trial

_DENSE_FLOOR = 1e-6  # rounding keeps dense fits near this error, so a fast fit below it has no dense rivals
_ALWAYS_POLYNOMIAL = 2400  # observations; where a polynomial is exact, it is also free of a process's jitter


@dataclass(frozen=True)
class Field:
    """The candidates: the design's own fast method, dense processes with these kernels, and polynomials."""

    fast: Layout | None
    profiles: tuple[str, ...] = ()
    polynomials: bool = False
    every_run: bool = False  # whether a dense fit must take them all

    @classmethod
    def of(cls, layout: Layout, options: Options) -> "Field":
        fast = None if layout.method.any_points else layout
        if fast and (options.named or not values_or_whole_gradient(layout.orders)):
            return cls(fast)
        profiles = tuple(profile for profile in PROFILES if options.kernel in (None, profile))
        polynomials = options.kernel == POLYNOMIAL or (options.kernel is None and not options.noise.in_users_units)
        return cls(fast, profiles, polynomials, every_run=options.named is not None)

    def lean(self) -> "Field":
        """One candidate, for runs that are mostly noise to it."""
        if self.fast:
            return Field(self.fast)
        return replace(self, profiles=("se",), polynomials=False) if len(self.profiles) > 1 else self


def _polynomials(task: Task, rivals: list[Trial], dense: list[DenseTrial]) -> list[Trial]:
    """On the runs as they are, and behind the transforms that the best dense process has learned."""
    wishes, inputs = task.wishes, task.inputs
    plain: tuple[Transform, ...] = wishes.only_fixed().output_chain(task.runs, linear_only=True).transforms
    if warp := wishes.fixed_warp(inputs):
        plain = (*plain, warp)
    variants = [plain, (*plain, Raw(inputs))] if Raw(inputs).columns and np.isnan(wishes.bends).all() else [plain]
    jobs = [partial(polynomial_trial, task, own, [own] * len(task.measure.folds)) for own in variants]
    if dense and (wishes.bends.any() or not wishes.fixes_output):
        best = min(dense, key=lambda entry: entry.trial.squared_error(task))
        jobs.append(partial(polynomial_trial, task, best.transforms, best.by_fold))
    task.progress("choosing a polynomial's terms")
    trials: list[Trial] = []
    with serial_blas():
        for job in jobs:
            trial = job(min((rival.squared_error(task) for rival in rivals + trials), default=np.inf))
            trials += [trial] if trial else []
    return trials


def best_trial(task: Task, field: Field) -> Trial:
    trials = [lattice_trial(task, field.fast)] if field.fast else []
    rivalled = not trials or _DENSE_FLOOR**2 < trials[0].squared_error(task) < np.inf
    if not rivalled and task.runs.data[:, :, 0].size > _ALWAYS_POLYNOMIAL:
        return trials[0]
    dense = dense_trials(task, field.profiles, field.every_run) if field.profiles and rivalled else []
    trials += [entry.trial for entry in dense]
    if field.polynomials and (len(task.measure.rows) or not trials):
        trials += _polynomials(task, trials, dense)
    return combined(task, trials)
