"""The Gaussian process of the design's own fast method, with the runs off the design as a border."""

from dataclasses import replace

import numpy as np

from ...designs.base import Design
from ...designs.lattice import Lattice
from ...methods.record import Layout
from ...runs import Runs
from ...transforms import Boxed, Window
from ...transforms.base import InputMap, Transform, applied
from ..task import Candidate, Task
from ..tuning.training import Stage, Training, Tuned

_SEARCH = Stage(each=6e8, total=3e10, enough=1e-3)
_SEARCH_WITH_GRADIENTS = replace(_SEARCH, enough=0.02)
_REFINEMENT = Stage(each=1.2e10, total=4e11, enough=1e-2)
_LARGE_REFINEMENT = replace(_REFINEMENT, each=4e10)
_ONE_LARGE_STEP = replace(_LARGE_REFINEMENT, fewest=3, most=3)  # The first trial often overshoots.
_QUICK_FALL = 0.3  # While the misfit falls by less than this in a doubling, one step keeps up with the best kernel.
_ENOUGH_WITH_GRADIENTS = 0.3  # Going on for smaller gains than this hardly lowers the error.
_LARGE = 4096  # From this many nodes on, the search takes only an eighth of those that the refinement does.
_ROUGH_RUNS = 256  # This many validation runs give a rough error.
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

    def _searched(self, training: Training, exact: bool = False) -> Tuned:
        stage = _SEARCH_WITH_GRADIENTS if self._layout.has_derivatives else _SEARCH
        if self._layout.design.size >= _LARGE:
            an_eighth = training.size(self._rows, _LARGE_REFINEMENT)[1] / 7 / self._task.effort
            stage = replace(stage, each=min(stage.each, an_eighth))
        return training.tune(self._rows, stage, exact=exact)

    def _on_more_nodes(self, training: Training, tuned: Tuned, stage: Stage) -> Tuned:
        has_more = training.size(self._rows, stage)[0] > tuned.size
        return training.tune(self._rows, stage, tuned) if has_more else tuned

    def _refined(self, training: Training, first: Tuned) -> Tuned:
        enough = _ENOUGH_WITH_GRADIENTS if self._layout.has_derivatives else _REFINEMENT.enough
        tuned = self._on_more_nodes(training, first, replace(_REFINEMENT, enough=enough))
        falls_quickly = first.misfit - tuned.misfit >= _QUICK_FALL * np.log2(tuned.size / first.size)
        last = replace(_LARGE_REFINEMENT, enough=enough) if falls_quickly else _ONE_LARGE_STEP
        return self._on_more_nodes(training, tuned, last)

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

    def rough_squared_error(self) -> float | None:
        """Return the error after the first tuning, or None where no runs off the design can measure it."""
        task, rows = self._task, self._task.holdout.rows[:_ROUGH_RUNS]
        if not len(rows) or (task.node[rows] >= 0).any():
            return None
        predicted = self._training.condition(self._first, bordered=False).emulator().mean(task.runs.points[rows])
        return float(np.mean(task.misses(predicted) ** 2))

    def _chosen(self) -> tuple[Training, Tuned]:
        """Tune in full, and keep a learned transform only where it pays, because it rules out Bayesian cubature."""
        training, tuned = self._training, self._tuned(self._training, self._first)
        if not training.chain.learned or self._task.transform_options.fixes_output:
            return training, tuned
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
