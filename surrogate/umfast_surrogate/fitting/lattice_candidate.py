"""The fast method of the design, with the runs off it as a border."""

from dataclasses import replace

import numpy as np

from ..common import Array
from ..designs.lattice import Lattice
from ..methods.record import Layout
from ..transforms import Boxed
from ..transforms.base import InputMap, applied
from .task import Task, Trial
from .training import Stage, Training, Tuned

_SEARCH = Stage(each=6e8, total=6e10, enough=1e-3)
_APPROACH = Stage(each=5e9, total=2e11, enough=1e-2)
_REFINEMENT = Stage(each=4e10, total=4e11, enough=1e-2)
_LARGE, _HUGE = 4096, 2**17  # nodes
_JUDGES = 64
_WITH_BORDER = Stage(each=np.inf, total=0, fewest=12)
_THICK_BORDER, _MOST_WITH_BORDER = 0.2, 600  # its share of the observations, and their number
_NOTICEABLE_NOISE, _CLEAR_MARGIN = 1e-4, 0.25  # relative variance; log-likelihood per observation
_WORTH_A_TRANSFORM = 0.03  # log-likelihood per observation: about 3 % of the error


def own_coordinates(layout: Layout) -> tuple[InputMap, ...]:
    """The maps from standard coordinates to those of the design's kernel."""
    maps: list[InputMap] = []
    if isinstance(layout.design, Lattice) and layout.design.warp is not None:
        maps.append(layout.design.warp)
    if layout.method.boxed and not layout.bounded.all():
        maps.append(Boxed(layout.bounded))
    return tuple(maps)


def _training(task: Task, layout: Layout, linear_only: bool) -> Training:
    maps = own_coordinates(layout)
    chain = task.wishes.output_chain(applied(maps, task.runs), linear_only)
    return Training(task, layout, replace(chain, fixed=(*maps, *chain.fixed)))


def _on_an_eighth(training: Training, rows: Array, stage: Stage) -> Stage:
    """The stage, on an eighth of the refinement's nodes at most."""
    return replace(stage, each=min(stage.each, training.size(rows, _REFINEMENT)[1] / 7 / training.task.effort))


def _in_stages(training: Training, rows: Array, exact: bool = False) -> Tuned:
    size = training.layout.design.size
    tuned = training.tune(rows, _on_an_eighth(training, rows, _SEARCH) if size >= _LARGE else _SEARCH, exact=exact)
    if size >= _HUGE:
        tuned = training.tune(rows, _on_an_eighth(training, rows, _APPROACH), tuned)
    if training.size(rows, _REFINEMENT)[0] > tuned.size:
        tuned = training.tune(rows, _REFINEMENT, tuned)
    return tuned


def _tuned(training: Training, rows: Array) -> Tuned:
    """The likelihood is quick to call a kink in the derivatives noise, and then smooths over exact data.

    So noise that is fitted along with derivatives must beat an exact fit by a clear margin.
    """
    tuned, layout = _in_stages(training, rows), training.layout
    if layout.method.doubts_noise and len(layout.orders) > 1 and tuned.hyper.relative.max() > _NOTICEABLE_NOISE:
        exact = _in_stages(training, rows, exact=True)
        if exact.misfit < tuned.misfit + _CLEAR_MARGIN:
            return exact
    return tuned


def _squared_error(training: Training, tuned: Tuned, rows: Array) -> float:
    """At runs off the design, from its nodes alone."""
    runs = training.task.runs[rows]
    misses = training.condition(tuned, bordered=False).emulator().mean(runs.points) - runs.values
    return float(np.nan_to_num(np.mean(misses**2 / np.nanvar(training.task.runs.values, axis=0)), nan=np.inf))


def _chosen(task: Task, layout: Layout, rows: Array) -> tuple[Training, Tuned]:
    """With a learned transform of the output only where that pays.

    On a huge design the error may be mostly rounding, unseen by the likelihood. So a few validation runs judge.
    """
    training = _training(task, layout, task.noise.in_users_units)
    tuned, judges = _tuned(training, rows), task.measure.rows[:_JUDGES]
    if not training.chain.learned or task.wishes.fixes_output:
        return training, tuned
    if layout.design.size >= _HUGE and (task.node[judges] < 0).sum() == _JUDGES:
        to_beat, linear = _squared_error(training, tuned, judges), _training(task, layout, linear_only=True)
        rival = _tuned(linear, rows)
        return (linear, rival) if _squared_error(linear, rival, judges) <= to_beat else (training, tuned)
    if training.gain_of_transforms(rows, tuned) < _WORTH_A_TRANSFORM:
        return _training(task, layout, linear_only=True), tuned.without_transforms()
    return training, tuned


def lattice_trial(task: Task, layout: Layout) -> Trial:
    task.progress(f"tuning {layout.method.name}")
    measured, everything = task.measure.rows, np.arange(len(task.runs))
    training, tuned = _chosen(task, layout, task.measure.others(measured, len(task.runs)))
    task.progress(f"solving {layout.method.name}")
    solved = training.condition(tuned)
    predicted, variance = solved.left_out(measured)
    sites = solved.placement.sites
    if sites.size <= _MOST_WITH_BORDER and sites.size - sites.kernel.size >= _THICK_BORDER * sites.size:
        solved = training.condition(training.tune(everything, _WITH_BORDER, tuned, bordered=True))
        variance = solved.left_out(measured)[1]
    return Trial(solved.emulator(), predicted, variance)
