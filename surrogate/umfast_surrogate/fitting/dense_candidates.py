"""Dense Gaussian processes with learned transforms: one for each kernel, raced so that few reach the full size."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeVar

import numpy as np

from ..common import Array
from ..gp.linalg.memory import memory_limit
from ..gp.linalg.threads import side_by_side
from ..methods import DENSE
from ..methods.record import Layout, Points
from ..transforms import Raw
from ..transforms.base import Transform
from .task import Task, Trial
from .training import Solved, Stage, Training, Tuned

T = TypeVar("T")

DENSE_OBSERVATIONS = 8400  # what `auto` affords; of more runs, it fits those that add the most
_SEARCH = Stage(each=6e8, total=4e10, most=120)
_REFINEMENT = Stage(each=1.6e10, total=2e11, fewest=6, most=40)
_FOLD = Stage(each=1.6e10, total=4e9, fewest=2, most=15)
_STRETCH = 1.15  # a few more runs cost less to fit than to choose among
_FAR_BEHIND = 1.0  # log-likelihood per observation: about e times the error
_SMALL, _SIDE_BY_SIDE, _LARGE = (
    1300,
    2600,
    4500,
)  # observations: for three kernels, for two jobs at once, for two kernels


@dataclass(frozen=True)
class Entrant:
    training: Training
    tuned: Tuned


@dataclass(frozen=True)
class DenseTrial:
    """`transforms` are those of the final fit, and `by_fold` those that were learned without each fold."""

    trial: Trial
    transforms: tuple[Transform, ...]
    by_fold: list[tuple[Transform, ...]]


def _observations(task: Task) -> Array:
    """Of each run, in a dense fit."""
    return np.where(task.runs.complete, len(task.runs.orders), task.runs.valued)


def _run_all(jobs: Sequence[Callable[[], T]], observations: int) -> list[T]:
    return side_by_side(jobs) if observations <= _SIDE_BY_SIDE else [job() for job in jobs]


def _trainings(task: Task, profiles: Sequence[str]) -> list[Training]:
    runs, inputs, wishes = task.runs, task.inputs, task.wishes
    chain = wishes.output_chain(runs, task.noise.in_users_units)
    if task.noise.derivatives:  # a warp would have to move the noise too
        warp = wishes.fixed_warp(inputs)
        chain = replace(chain, fixed=(*chain.fixed, warp) if warp else chain.fixed)
    else:
        chain = wishes.with_warp(chain, inputs)
    layout = Layout(DENSE, Points(runs.points, 0), inputs.bounded, runs.orders)
    trainings = [Training(task, replace(layout, profile=profile), chain) for profile in profiles]
    if Raw(inputs).columns and np.isnan(wishes.bends).all():
        trainings.append(Training(task, trainings[0].layout, replace(chain, fixed=(Raw(inputs), *chain.fixed))))
    return trainings


def _leaders(entrants: list[Entrant], most: int) -> list[Entrant]:
    """Misfits in other coordinates are not comparable, so an entrant with its own is not judged here."""
    alike = [entrant for entrant in entrants if entrant.training.chain is entrants[0].training.chain]
    ranked = sorted(alike, key=lambda entrant: entrant.tuned.misfit)
    close = [entrant for entrant in ranked[:most] if entrant.tuned.misfit <= ranked[0].tuned.misfit + _FAR_BEHIND]
    return close + entrants[len(alike) :]


def _refined(entrant: Entrant, rows: Array) -> Entrant:
    return replace(entrant, tuned=entrant.training.tune(rows, _REFINEMENT, entrant.tuned))


def raced(task: Task, profiles: Sequence[str], rows: Array) -> list[Entrant]:
    """The tuned kernels that are still in the running, the likeliest first."""
    trainings = _trainings(task, profiles)
    task.progress("comparing kernels")
    first = side_by_side([partial(training.tune, rows, _SEARCH) for training in trainings])
    entrants = [Entrant(training, tuned) for training, tuned in zip(trainings, first)]
    size = trainings[0].size(rows, _REFINEMENT)[0]
    if size == first[0].size:
        return _leaders(entrants, len(entrants))
    task.progress(f"tuning on {size} runs")
    observations = int(np.sort(_observations(task))[-size:].sum())
    entrants = _leaders(entrants, 3 if observations <= _SMALL else 2)
    return _leaders(_run_all([partial(_refined, entrant, rows) for entrant in entrants], observations), 3)


def _on_the_most_useful(entrant: Entrant, room: int) -> Solved:
    """Some of the room goes to the first runs, and the rest, in two rounds, to those predicted worst."""
    training, task = entrant.training, entrant.training.task
    counts, values = _observations(task), task.runs.values
    if counts.sum() <= _STRETCH * room:
        return training.condition(entrant.tuned)
    others = np.setdiff1d(np.flatnonzero(counts), task.measure.rows)
    room -= min(int(counts[task.measure.rows].sum()), room // 3)
    rows = others[np.cumsum(counts[others]) <= 0.4 * room]
    for share in (0.7, 1.0):
        others = np.setdiff1d(others, rows)
        misses = training.condition(entrant.tuned, rows).emulator().mean(task.runs.points[others]) - values[others]
        squares = (misses**2 / np.nanvar(values, axis=0)).sum(axis=1)
        # Drawn in proportion to their squared errors: the very worst lie side by side, and one mends them all.
        worst = others[np.argsort(-squares / np.random.default_rng(0).exponential(size=len(others)))]
        rows = np.concatenate([rows, worst[np.cumsum(counts[worst]) <= share * room - counts[rows].sum()]])
    measured = task.measure.rows
    return training.condition(entrant.tuned, np.concatenate([rows, measured[np.cumsum(counts[measured]) <= room / 2]]))


def _fold(entrant: Entrant, fold: Array) -> tuple[Array, tuple[Transform, ...]]:
    training, task = entrant.training, entrant.training.task
    solved = training.condition(training.tune(task.measure.others(fold, len(task.runs)), _FOLD, entrant.tuned))
    return solved.left_out(fold)[0], solved.transforms


def dense_trials(task: Task, profiles: Sequence[str], whole: bool) -> list[DenseTrial]:
    """With `whole`, every run is fitted as far as memory allows, however long that takes."""
    measure, count, observations = task.measure, len(task.runs), int(_observations(task).sum())
    room = int(np.sqrt(memory_limit() / 8) / _STRETCH) - 8
    room = observations if whole else min(room, DENSE_OBSERVATIONS)
    in_folds, trials = len(measure.folds) > 1, []
    entrants = raced(task, profiles, np.arange(count) if in_folds else measure.others(measure.rows, count))
    if observations > _LARGE:
        entrants = entrants[:1]
    if in_folds:
        task.progress("cross-validating")
        folds = _run_all(
            [partial(_fold, entrant, fold) for entrant in entrants for fold in measure.folds], observations
        )
    for k, entrant in enumerate(entrants):
        task.progress(f"solving {entrant.training.layout.profile}")
        solved = _on_the_most_useful(entrant, room)
        (predicted, variance), by_fold = solved.left_out(measure.rows), (solved.transforms,)
        if in_folds:
            means, by_fold = zip(*folds[k * len(measure.folds) : (k + 1) * len(measure.folds)])
            predicted = np.vstack(means)
        trial = Trial(solved.emulator(), predicted, variance)
        trials.append(DenseTrial(trial, solved.transforms, list(by_fold)))
    return trials
