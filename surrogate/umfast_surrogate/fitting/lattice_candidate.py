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

_SEARCH, _REFINEMENT = Stage(each=6e8, total=6e10, enough=1e-3), Stage(each=4e10, total=4e11, enough=1e-2)
_LARGE = 4096  # nodes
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


def _in_stages(training: Training, rows: Array, exact: bool = False) -> Tuned:
    """On a large design, the search finds the way on an eighth of the nodes at most."""
    design, search = training.layout.design, _SEARCH
    if design.size >= _LARGE:
        search = replace(search, each=min(search.each, training.size(rows, _REFINEMENT)[1] / 7 / training.task.effort))
    tuned = training.tune(rows, search, exact=exact)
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


def lattice_trial(task: Task, layout: Layout) -> Trial:
    task.progress(f"tuning {layout.method.name}")
    measured, everything = task.measure.rows, np.arange(len(task.runs))
    rows = task.measure.others(measured, len(task.runs))
    training = _training(task, layout, task.noise.in_users_units)
    tuned = _tuned(training, rows)
    optional = training.chain.learned and not task.wishes.fixes_output
    if optional and training.gain_of_transforms(rows, tuned) < _WORTH_A_TRANSFORM:
        training, tuned = _training(task, layout, linear_only=True), tuned.without_transforms()
    task.progress(f"solving {layout.method.name}")
    solved = training.condition(tuned)
    predicted, variance = solved.left_out(measured)
    sites = solved.placement.sites
    if sites.size <= _MOST_WITH_BORDER and sites.size - sites.kernel.size >= _THICK_BORDER * sites.size:
        solved = training.condition(training.tune(everything, _WITH_BORDER, tuned, bordered=True))
        variance = solved.left_out(measured)[1]
    return Trial(solved.emulator(), predicted, variance)
