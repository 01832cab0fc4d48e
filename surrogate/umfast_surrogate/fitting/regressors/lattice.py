"""The Gaussian process of the design's own fast method, with the runs off the design as a border."""

from dataclasses import replace

import numpy as np

from ...common import Array
from ...designs.base import Design
from ...designs.lattice import Lattice
from ...methods.record import Layout
from ...runs import Runs
from ...transforms import Boxed, Window
from ...transforms.base import InputMap, Transform, applied
from ..task import Candidate, Task
from ..tuning.training import Stage, Training, Tuned

_SEARCH = Stage(each=6e8, total=3e10, enough=1e-3)
_APPROACH = Stage(each=5e9, total=2e11, enough=1e-2)
_REFINEMENT = Stage(each=4e10, total=4e11, enough=1e-2)
_LARGE = 4096  # From this many nodes on, the search takes only an eighth of those that the refinement does.
_HUGE = 2**17  # From this many on, a stage between the two pays, and the error may be mostly rounding.
_JUDGES = 64  # This many validation runs tell whether a huge design's output transform pays.
_WITH_BORDER = Stage(each=np.inf, total=0, fewest=12)
_THICK_BORDER, _MOST_WITH_BORDER = 0.2, 600  # A border of this share of at most so many observations joins the tuning.
_NOTICEABLE_NOISE = 1e-4  # A fitted noise above this share of the variance is compared with an exact fit,
_CLEAR_MARGIN = 0.25  # which it must beat by this much in log-likelihood per observation.
_WORTH_A_TRANSFORM = 0.03  # The gain in log-likelihood per observation, which is about 3 % of the error.


def own_coordinates(layout: Layout, runs: Runs) -> tuple[InputMap, ...]:
    """Return the maps from standard coordinates to those of the design's kernel."""
    design, maps = layout.design, list[InputMap]()
    if isinstance(design, Design) and design.window is not None:
        maps.append(Window(design.window[0], design.window[1], np.nanvar(runs.values, axis=0)))
    if isinstance(design, Lattice) and design.warp is not None:
        maps.append(design.warp)
    if layout.method.boxed and not layout.bounded.all():
        maps.append(Boxed(layout.bounded))
    return tuple(maps)


class LatticeProcess:
    """The process after a first, quick tuning. That is enough to tell whether finishing it is worth the time."""

    def __init__(self, task: Task, layout: Layout) -> None:
        task.progress(f"tuning {layout.method.name}")
        self._task, self._layout = task, layout
        self._rows = task.holdout.others(task.holdout.rows, len(task.runs))
        self._training = self._new_training(linear_only=task.noise.in_users_units)
        self._first = self._searched(self._training)

    @property
    def output_transform(self) -> Transform | None:
        """The transform of the outputs that the first tuning has learned, if any."""
        return next(iter(self._first.learned), None)

    def _new_training(self, linear_only: bool) -> Training:
        task, maps = self._task, own_coordinates(self._layout, self._task.runs)
        chain = task.transform_options.output_chain(applied(maps, task.runs), linear_only)
        return Training(task, self._layout, replace(chain, fixed=(*maps, *chain.fixed)))

    def _on_an_eighth(self, training: Training, stage: Stage) -> Stage:
        """Limit a stage to an eighth of the nodes that the refinement takes."""
        return replace(stage, each=min(stage.each, training.size(self._rows, _REFINEMENT)[1] / 7 / self._task.effort))

    def _searched(self, training: Training, exact: bool = False) -> Tuned:
        large = self._layout.design.size >= _LARGE
        return training.tune(self._rows, self._on_an_eighth(training, _SEARCH) if large else _SEARCH, exact=exact)

    def _refined(self, training: Training, tuned: Tuned) -> Tuned:
        if self._layout.design.size >= _HUGE:
            tuned = training.tune(self._rows, self._on_an_eighth(training, _APPROACH), tuned)
        if training.size(self._rows, _REFINEMENT)[0] > tuned.size:
            tuned = training.tune(self._rows, _REFINEMENT, tuned)
        return tuned

    def _tuned(self, training: Training, first: Tuned) -> Tuned:
        """Finish a tuning. The likelihood is quick to call a kink in the derivatives noise, and then smooths over
        exact data. So noise that is fitted along with derivatives must beat an exact fit by a clear margin."""
        tuned, layout = self._refined(training, first), self._layout
        if (
            layout.method.takes_kinks_for_noise
            and layout.has_derivatives
            and tuned.hyper.relative.max() > _NOTICEABLE_NOISE
        ):
            exact = self._refined(training, self._searched(training, exact=True))
            if exact.misfit < tuned.misfit + _CLEAR_MARGIN:
                return exact
        return tuned

    def _squared_error(self, training: Training, tuned: Tuned, rows: Array) -> float:
        """Measure the process on the design's nodes alone at the first held-out `rows`, which are off the design."""
        predicted = training.condition(tuned, bordered=False).emulator().mean(self._task.runs.points[rows])
        return float(np.mean(self._task.misses(predicted) ** 2))

    def rough_squared_error(self) -> float | None:
        """Return the error after the first tuning, or None where no runs off the design can measure it."""
        rows = self._task.holdout.rows[: 4 * _JUDGES]
        off_design = len(rows) and (self._task.node[rows] < 0).all()
        return self._squared_error(self._training, self._first, rows) if off_design else None

    def _chosen(self) -> tuple[Training, Tuned]:
        """Tune in full, and keep a learned transform of the output only where it pays.

        On a huge design the error may be mostly rounding, unseen by the likelihood. So a few validation runs judge.
        """
        task, training = self._task, self._training
        tuned, judges = self._tuned(training, self._first), task.holdout.rows[:_JUDGES]
        if not training.chain.learned or task.transform_options.fixes_output:
            return training, tuned
        if self._layout.design.size >= _HUGE and (task.node[judges] < 0).sum() == _JUDGES:
            to_beat, linear = self._squared_error(training, tuned, judges), self._new_training(linear_only=True)
            rival = self._tuned(linear, self._searched(linear))
            return (linear, rival) if self._squared_error(linear, rival, judges) <= to_beat else (training, tuned)
        if training.gain_of_transforms(self._rows, tuned) < _WORTH_A_TRANSFORM:
            return self._new_training(linear_only=True), tuned.without_transforms()
        return training, tuned

    def candidate(self) -> Candidate:
        """Finish the tuning, and condition on every run."""
        task, (training, tuned) = self._task, self._chosen()
        task.progress(f"solving {self._layout.method.name}")
        solved = training.condition(tuned)
        predicted, variance = solved.left_out(task.holdout.rows)
        sites = solved.placement.sites
        if sites.size <= _MOST_WITH_BORDER and sites.size - sites.kernel.size >= _THICK_BORDER * sites.size:
            solved = training.condition(training.tune(np.arange(len(task.runs)), _WITH_BORDER, tuned, bordered=True))
            variance = solved.left_out(task.holdout.rows)[1]
        return Candidate(solved.emulator(), predicted, variance)
