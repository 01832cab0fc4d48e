"""Dense Gaussian processes with learned transforms: one for each kernel, raced so that few reach the full size."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np

from ...common import Array
from ...gp.kernels.dense import PROFILES
from ...gp.linalg.resources import memory_limit
from ...gp.linalg.threads import side_by_side
from ...methods import DENSE
from ...methods.record import Layout, Points
from ...transforms import Embedding, Raw
from ...transforms.base import Transform
from ...transforms.embedding import has_indicators
from ..task import Candidate, Task
from ..tuning.training import Solved, Stage, Training, Tuned
from .fine_detail import finest_detail
from .inducing import on_inducing_points

T = TypeVar("T")
DENSE_OBSERVATIONS = 8400  # The most that `auto` fits densely. Of more runs, it takes those that add the most.


class _Round(NamedTuple):
    """It tunes the likeliest `kernels`, except those whose misfit is over `most_deficit` above the best."""

    stage: Stage
    kernels: int
    most_deficit: float  # In log-likelihood per observation: 1 is about e times the error.


# Values alone say little about each hyperparameter, so they are tuned long and on many runs.
_WITH_VALUES = (
    _Round(Stage(each=6e8, total=4e10, most=120), 6, np.inf),
    _Round(Stage(each=2.5e9, total=2e11, fewest=6, most=40, enough=1e-3), 3, 1.0),
    _Round(Stage(each=1.6e10, total=1e11, fewest=6, most=40), 2, 1.0),
)
# A gradient shows every length scale at every run. Longer tuning than this gained under a tenth of the error.
_WITH_GRADIENTS = (
    _Round(Stage(each=1.5e8, total=3e9, fewest=14, most=24), 6, np.inf),
    _Round(Stage(each=4e8, total=8e9, fewest=12, most=30, enough=1e-3), 3, 0.3),
    _Round(Stage(each=2e9, total=1.6e10, fewest=6, most=20, enough=1e-3), 2, 0.1),
)
_FOLD = Stage(each=1.6e10, total=4e9, fewest=2, most=15)
# With fewer observations for each hyperparameter, a fold is tuned afresh. The tuning on all runs has learned the fold's
# values by heart, and would not forget them.
_UNDERDETERMINED = 1.5
_WELL_DETERMINED = 8  # With gradients and this many observations for each hyperparameter, folds are not tuned again.
_SLOWEST_FALL, _FASTEST_FALL = 0.7, 2.0  # The powers of the runs between which a fall in the noise is extrapolated.
_STRETCH = 1.15  # A few more runs than there is room for cost less to fit than to choose among.
_FIRST_SHARE = 0.4  # The first runs fill this share of the room, and those that they predict worst the rest.
_LAST_STEPS = 6  # So many steps show how fast a tuning still gains.
_EMBEDDED_KERNELS, _EMBEDDING_RUNS = 3, 100  # The categories' first positions come from predictions at so many runs.
_SPARE_LENGTH = 30.0  # Along an input with this length scale, a function hardly changes.
_DETAIL_RUNS = 200, 20_000  # Fewer runs cannot show fine detail under a smooth fit, and more are not needed.
_WORTH_DETAIL = 0.1  # Detail is sought in residuals that are this share of the output's standard deviation.
_SIDE_BY_SIDE = 2600  # Up to this many observations, two jobs at once are quicker than two threads for each.
_TWO_KERNELS = 4500  # Up to this many, the runner-up is solved too, for the average.
_FORECAST_OBSERVATIONS = 900, 2700  # The two sizes from which the error at the full size is extrapolated.


@dataclass(frozen=True)
class TunedKernel:
    """`smaller` is the last tuning on fewer runs, if there was one."""

    training: Training
    tuned: Tuned
    smaller: Tuned | None = None

    def after(self, tuned: Tuned) -> "TunedKernel":
        return TunedKernel(self.training, tuned, self.tuned if tuned.size > self.tuned.size else self.smaller)

    def for_runs(self, runs: int) -> Tuned:
        """Return the tuning for this many runs with gradients.

        A fitted noise that falls as runs are added stands for what the kernel cannot yet resolve, and goes on
        falling. Real noise stays as it is.
        """
        tuned, smaller = self.tuned, self.smaller
        if smaller is None or runs <= tuned.size or not self.training.task.mostly_gradients:
            return tuned
        fall = np.log((smaller.hyper.relative + 1e-300) / (tuned.hyper.relative + 1e-300))
        rate = np.minimum(fall / np.log(tuned.size / smaller.size), _FASTEST_FALL)
        factor = (tuned.size / runs) ** np.where(rate > _SLOWEST_FALL, rate, 0.0)
        return replace(tuned, hyper=replace(tuned.hyper, relative=tuned.hyper.relative * factor))


@dataclass(frozen=True)
class DenseCandidate:
    """`transforms` are those of the final fit, and `by_fold` those that were learned without each fold."""

    candidate: Candidate
    transforms: tuple[Transform, ...]
    by_fold: list[tuple[Transform, ...]]


def _run_all(jobs: Sequence[Callable[[], T]], observations: int) -> list[T]:
    return side_by_side(jobs) if observations <= _SIDE_BY_SIDE else [job() for job in jobs]


def _trainings(task: Task, profiles: Sequence[str]) -> list[Training]:
    runs, inputs, asked = task.runs, task.inputs, task.transform_options
    chain = asked.output_chain(runs, task.noise.in_users_units)
    if task.noise.derivatives:  # A learned warp would have to move the noise too.
        warp = asked.fixed_warp(inputs)
        chain = replace(chain, fixed=(*chain.fixed, warp) if warp else chain.fixed)
    else:
        chain = asked.with_warp(chain, inputs)
    layout = Layout(DENSE, Points(runs.points, 0), inputs.bounded, runs.orders)
    trainings = [Training(task, replace(layout, profile=profile), chain) for profile in profiles]
    if Raw(inputs).columns and asked.allows_raw(inputs):
        trainings.append(Training(task, trainings[0].layout, replace(chain, fixed=(Raw(inputs), *chain.fixed))))
    return trainings


def _leaders(kernels: list[TunedKernel], most: int, most_deficit: float, cut_short: bool = False) -> list[TunedKernel]:
    """Return the likeliest kernels in order. One in raw coordinates has a misfit of its own kind, and stays last.

    A tuning that was `cut_short` is credited with the gain of its last steps once more. Smooth kernels start slowly,
    and a survey would otherwise take a smooth model for a rough one.
    """

    def misfit(kernel: TunedKernel) -> float:
        last = kernel.tuned.descent.values[-_LAST_STEPS:]
        return last[-1] - cut_short * (last[0] - last[-1])

    alike = [kernel for kernel in kernels if kernel.training.chain.fixed is kernels[0].training.chain.fixed]
    ranked = sorted(alike, key=misfit)
    near = [kernel for kernel in ranked[:most] if misfit(kernel) <= misfit(ranked[0]) + most_deficit]
    return near + kernels[len(alike) :]


def _one_of_each_kind(kernels: list[TunedKernel]) -> list[TunedKernel]:
    """Keep the first smooth kernel, the first rough one, and the one in raw coordinates."""
    firsts: dict[tuple[bool, int], TunedKernel] = {}
    for kernel in kernels:
        firsts.setdefault((PROFILES[kernel.training.layout.profile].rough, len(kernel.training.chain.fixed)), kernel)
    return list(firsts.values())


def _on_the_most_useful(kernel: TunedKernel, room: int) -> Solved:
    """Condition on `room` observations: some of the first runs and then those predicted worst."""
    training, task = kernel.training, kernel.training.task
    counts, values, held_out = task.runs.usable_observations, task.runs.values, task.holdout.rows
    tuned = kernel.for_runs(min(len(counts), room // len(task.runs.orders)))
    if counts.sum() <= _STRETCH * room:
        return training.condition(tuned)
    others = np.setdiff1d(np.flatnonzero(counts), held_out)
    room -= min(int(counts[held_out].sum()), room // 3)
    rows = others[np.cumsum(counts[others]) <= _FIRST_SHARE * room]
    others = np.setdiff1d(others, rows)
    misses = training.condition(tuned, rows).emulator().mean(task.runs.points[others]) - values[others]
    squares = (misses**2 / np.nanvar(values, axis=0)).sum(axis=1)
    # They are drawn in proportion to their squared errors: the very worst lie side by side, and one mends them all.
    worst = others[np.argsort(-squares / np.random.default_rng(0).exponential(size=len(others)))]
    rows = np.concatenate([rows, worst[np.cumsum(counts[worst]) <= room - counts[rows].sum()]])
    return training.condition(tuned, np.concatenate([rows, held_out[np.cumsum(counts[held_out]) <= room / 2]]))


def _without_fold(kernel: TunedKernel, fold: Array) -> tuple[Array, tuple[Transform, ...]]:
    """Tune again without a fold's runs. Return what is then predicted for them, and the transforms."""
    training, task = kernel.training, kernel.training.task
    rows = task.holdout.others(fold, len(task.runs))
    if task.observations < _UNDERDETERMINED * len(kernel.tuned.descent.parameters):
        tuned = training.tune(rows, _WITH_VALUES[0].stage)
    else:
        tuned = training.tune(rows, _FOLD, kernel.tuned)
    solved = training.condition(tuned)
    return solved.left_out(fold)[0], solved.transforms


class KernelRace:
    """Kernels that are tuned on ever more runs, while the unlikely ones drop out. The first round is run at once."""

    def __init__(self, task: Task, profiles: Sequence[str], rows: Array | None = None) -> None:
        """Tuning sees the `rows`; by default those that the task's holdout allows."""
        holdout, count = task.holdout, len(task.runs)
        allowed = np.arange(count) if len(holdout.folds) > 1 else holdout.others(holdout.rows, count)
        self._task, self._rows = task, allowed if rows is None else rows
        self._gradients = task.mostly_gradients
        first, *self._rounds = _WITH_GRADIENTS if self._gradients else _WITH_VALUES
        task.progress("comparing kernels")
        trainings = _trainings(task, profiles)
        tuned = side_by_side([partial(training.tune, self._rows, first.stage) for training in trainings])
        self._kernels, self._stage = [TunedKernel(*pair) for pair in zip(trainings, tuned)], first.stage
        if has_indicators(task.inputs):
            self._add_embedded_kernels()

    def _add_embedded_kernels(self) -> None:
        """Tune the likeliest kernels again, with the categories at learned positions."""
        task, leaders = self._task, _leaders(self._kernels, _EMBEDDED_KERNELS, np.inf)[:_EMBEDDED_KERNELS]
        rows = self._rows[task.runs.valued[self._rows]][: leaders[0].tuned.size]
        first_fit = leaders[0].training.condition(leaders[0].tuned, rows).emulator()
        embedding = Embedding.of(task.inputs, task.runs.points[rows[:_EMBEDDING_RUNS]], first_fit.mean)
        trainings = [Training(task, own.training.layout, own.training.chain.then(embedding)) for own in leaders]
        lengths = np.where(np.isin(range(len(task.inputs)), embedding.spare_columns), _SPARE_LENGTH, np.nan)
        tuned = side_by_side([partial(own.tune, self._rows, self._stage, lengths=lengths) for own in trainings])
        self._kernels[1:1] = [TunedKernel(*pair) for pair in zip(trainings, tuned)]

    def _run_rounds(self, count: int, one_of_each_kind: bool = False) -> None:
        """Tune the kernels on ever more runs. Values alone skip a stage that would add nothing."""
        rounds, self._rounds = self._rounds[:count], self._rounds[count:]
        training = self._kernels[0].training
        for round_, following in zip(rounds, [*rounds[1:], None]):
            size = training.size(self._rows, round_.stage)[0]
            outdone = following is not None and training.size(self._rows, following.stage)[0] > size
            if not self._gradients and (size == self._kernels[0].tuned.size or outdone):
                continue
            self._task.progress(f"tuning on {size} runs")
            kernels = _leaders(self._kernels, round_.kernels, round_.most_deficit, cut_short=self._gradients)
            kernels = _one_of_each_kind(kernels) if one_of_each_kind else kernels
            jobs = [partial(kernel.training.tune, self._rows, round_.stage, kernel.tuned) for kernel in kernels]
            self._kernels = [kernel.after(tuned) for kernel, tuned in zip(kernels, side_by_side(jobs))]
            self._stage = round_.stage

    def _try_short_length_scales(self) -> None:
        """Start the leader again if its residuals hold fine detail. From long length scales, it sees only noise."""
        task, (fewest, most) = self._task, _DETAIL_RUNS
        rows = self._rows[task.runs.valued[self._rows]][:most]
        if self._gradients or len(rows) < fewest or task.runs.data.shape[2] > 1:
            return
        leader, t, values = _leaders(self._kernels, 1, np.inf)[0], task.runs.points[rows], task.runs.values[rows, 0]
        residuals = values - leader.training.condition(leader.tuned, rows[: leader.tuned.size]).emulator().mean(t)[:, 0]
        if residuals.std() > _WORTH_DETAIL * values.std() and (detail := finest_detail(t, residuals)):
            task.progress("trying short length scales")
            lengths = np.where(
                np.isin(range(t.shape[1]), detail.inputs), np.ptp(t, axis=0) / detail.cells, _SPARE_LENGTH / 5
            )
            tuned = leader.training.tune(self._rows, self._stage, lengths=lengths)
            if tuned.misfit < leader.tuned.misfit:
                self._kernels.insert(0, TunedKernel(leader.training, tuned))

    def leader(self) -> TunedKernel:
        """Return the likeliest kernel after a round of one of each kind, which shows its transforms and smoothness."""
        self._run_rounds(1, one_of_each_kind=True)
        return _leaders(self._kernels, 1, np.inf)[0]

    def forecast_error(self) -> float:
        """Extrapolate the leader's error at the full size from two small fits, as a power of the observations."""
        kernel, task, counts = self.leader(), self._task, self._task.runs.usable_observations
        rows, held_out = np.setdiff1d(np.flatnonzero(counts), task.holdout.rows), task.runs.points[task.holdout.rows]
        rows, sizes, errors = np.random.default_rng(0).permutation(rows), [], []
        for size in _FORECAST_OBSERVATIONS:
            first = rows[np.cumsum(counts[rows]) <= max(size, counts.max())]
            predicted = kernel.training.condition(kernel.for_runs(len(first)), first).emulator().mean(held_out[:512])
            sizes.append(counts[first].sum())
            errors.append(np.sqrt(np.mean(task.misses(predicted) ** 2)) + 1e-300)
        rate = max(np.log(errors[0] / errors[1]) / np.log(max(sizes[1] / sizes[0], 2)), 0.0)
        return float(errors[1] * (sizes[1] / min(counts.sum(), DENSE_OBSERVATIONS)) ** rate)

    def candidates(self, every_run: bool) -> list[DenseCandidate]:
        """Finish the race, and condition its leaders: with `every_run` on all runs, as far as memory allows."""
        task, holdout, observations = self._task, self._task.holdout, int(self._task.runs.usable_observations.sum())
        self._run_rounds(len(self._rounds))
        self._try_short_length_scales()
        room = observations if every_run else min(int(np.sqrt(memory_limit() / 8) / _STRETCH) - 8, DENSE_OBSERVATIONS)
        kernels = _leaders(self._kernels, len(self._kernels), 0.1 if self._gradients else 1.0)
        if observations > (_SIDE_BY_SIDE if self._gradients else _TWO_KERNELS):
            kernels = kernels[:1]
        parameters = max(len(kernel.tuned.descent.parameters) for kernel in kernels)
        well_determined = self._gradients and observations >= _WELL_DETERMINED * parameters
        folds = holdout.folds if len(holdout.folds) > 1 and not well_determined else ()
        if folds:
            task.progress("cross-validating")
        refits = _run_all([partial(_without_fold, kernel, fold) for kernel in kernels for fold in folds], observations)
        candidates = []
        if observations > _STRETCH * room and not task.runs.has_derivatives and len(holdout.rows):
            training, tuned = kernels[0].training, kernels[0].tuned
            if induced := on_inducing_points(training, tuned):
                transforms = training.transforms(tuned)
                candidates.append(DenseCandidate(induced.candidate, transforms, [transforms] * len(holdout.folds)))
                kernels = [] if induced.complete else kernels
        for k, kernel in enumerate(kernels):
            task.progress(f"solving {kernel.training.layout.profile}")
            solved = _on_the_most_useful(kernel, room)
            (predicted, variance), by_fold = solved.left_out(holdout.rows), [solved.transforms] * len(holdout.folds)
            if own := refits[k * len(folds) : (k + 1) * len(folds)]:
                predicted, by_fold = np.vstack([mean for mean, _ in own]), [transforms for _, transforms in own]
            candidate = Candidate(solved.emulator(), predicted, variance)
            candidates.append(DenseCandidate(candidate, solved.transforms, by_fold))
        return candidates
