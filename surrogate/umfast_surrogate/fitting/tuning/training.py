"""One Gaussian process candidate: tuned in stages on ever more runs, then conditioned on them all."""

from collections.abc import Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace

import numpy as np

from ...common import Array
from ...emulators.base import Emulator
from ...emulators.process import Process
from ...emulators.transformed import transformed, undone
from ...gp.linalg.threads import considerate_blas, serial_blas
from ...gp.posterior import Conditioned
from ...gp.sites import Hyperparameters
from ...gp.tuning import Descent, History, descend
from ...methods.placement import Placement, any_points, place
from ...methods.record import Layout, Points
from ...runs import Runs
from ...transforms.base import InputMap, Learnable, Transform, applied, in_standard_coordinates
from ..holdout import groups_of
from ..task import Task
from ..transform_options import TransformChain
from .objective import Objective

STARTING_NOISE = 1e-4
_OBSERVATIONS_AN_INPUT = 16  # With fewer, inputs get switched off by chance and never come back.
_FEWEST_RUNS = 32, 16  # Tuning takes so many at least, without and with dense gradients.
_STRETCHES = 0.5, 1.0, 2.0  # A given length scale is tried at these multiples.
_HOLE_WORK = 1500  # A likelihood takes so many operations for each pair of an observation and a hole.
_VARIANCE_WORK, _FEWEST_VARIANCES = 5e10, 16  # Unfitted runs get exact variances for this work, and so many at least.


@dataclass(frozen=True)
class Stage:
    """Tuning on as many runs as keep one likelihood within `each` operations, and on a budget of `total`."""

    each: float
    total: float
    fewest: int = 10
    most: int = 80
    enough: float = 2e-4  # It stops when a few steps gain less log-likelihood per observation than this.


@dataclass(frozen=True)
class Tuned:
    """`noise` is as for `Likelihood`. `misfit` is comparable between candidates tuned on the same runs."""

    descent: Descent
    noise: Array
    hyper: Hyperparameters
    learned: tuple[Learnable, ...]
    size: int
    history: History

    @property
    def misfit(self) -> float:
        return self.descent.values[-1]

    def without_transforms(self) -> "Tuned":
        """Return the search, cut down to the parameters of the kernel and the noise."""
        descent = self.descent
        kept = len(descent.parameters) - sum(len(transform.parameters) for transform in self.learned)
        cut = Descent(descent.parameters[:kept], descent.curvature[:kept, :kept], descent.values)
        return replace(self, descent=cut, learned=())


class Training:
    """Arguments named `rows` choose among the task's runs."""

    def __init__(self, task: Task, layout: Layout, chain: TransformChain) -> None:
        self.task, self.layout, self.chain = task, layout, chain
        self._runs = applied(chain.fixed, task.runs)

    def _rows_and_layout(self, rows: Array) -> tuple[Array, Layout]:
        """Return the runs in the order in which ever larger designs take them."""
        if not self.layout.method.any_points:
            return rows, self.layout
        layout, order = any_points(self.layout, self._runs[rows])
        return rows[order], layout

    def size(self, rows: Array, stage: Stage) -> tuple[int, float]:
        """Return the nodes that a stage can afford, and the work of a likelihood on them."""
        rows, layout = self._rows_and_layout(rows)
        design, node, share = layout.design, self.task.node[rows], 0.0
        if isinstance(design, Points):
            sizes = [int(np.ceil(design.size * 0.8**step)) for step in range(50)]
        else:
            sizes = [size for size in design.sizes()[::-1] if size <= design.size]
            share = 1 - np.isfinite(self._runs.data[rows[node >= 0], :, 0]).sum() / layout.observations
        fewest = max(
            _FEWEST_RUNS[layout.has_derivatives and isinstance(design, Points)],
            _OBSERVATIONS_AN_INPUT * len(layout.bounded) / len(layout.orders),
        )
        for size in [size for size in sizes if size >= min(fewest, design.size)]:
            smaller = layout.resized(size)
            work = smaller.cost.likelihood + _HOLE_WORK * share * smaller.observations**2
            if work <= stage.each * self.task.effort:
                break
        return size, work

    def _placed(self, layout: Layout, runs: Runs, rows: Array, bordered: bool) -> Placement:
        placement, shares = place(layout, runs, self.task.node[rows], bordered), self.task.noise_shares
        return (
            placement if shares is None or not layout.method.any_points else placement.with_noise_shares(shares[rows])
        )

    def _objective(self, rows: Array, size: int, noise: Array | None, bordered: bool) -> tuple[Objective, Array]:
        rows, layout = self._rows_and_layout(rows)
        if layout.method.any_points:
            rows = rows[:size]
        elif not bordered:
            rows = rows[(self.task.node[rows] >= 0) & (self.task.node[rows] < size)]
        runs = self._runs[rows]
        placement = self._placed(layout.resized(size), runs, rows, bordered)
        if noise is None or len(noise) != placement.sites.kernel.kind_count:
            noise = self._noise(placement, rows)
        errors = self.task.partial_errors
        by_partial = errors if errors is not None and len(noise) == len(errors) + 1 else None
        return Objective(placement, runs, self.chain, noise, by_partial), noise

    def _spread(self) -> float:
        """Return the first output's unit, in the user's. It is exact where the noise is in those."""
        transforms, point = self.chain.transforms, self.task.runs.points[:1]
        return float(np.sqrt(undone(transforms, point, np.zeros((1, 1)), np.full((1, 1), 1e-12))[1][0, 0] / 1e-12))

    def transforms(self, tuned: Tuned) -> tuple[Transform, ...]:
        return *self.chain.fixed, *tuned.learned

    def _noise(self, placement: Placement, rows: Array) -> Array:
        """Return each kind's fixed variance, or NaN."""
        given, sites = self.task.noise, placement.sites
        noise = np.full(sites.kernel.kind_count, np.nan if given.derivatives is None else given.derivatives**2.0)
        if given.derivatives:
            # Noise must be alike at all nodes to keep the FFT: use the chain rule's mean square factor.
            runs, inputs = self.task.runs[rows], self.task.inputs
            unit = np.tile(np.eye(len(runs.orders)), (len(runs), 1, 1))
            by_standard = in_standard_coordinates(inputs, Runs(inputs.from_standard(runs.points), unit, runs.orders))
            maps = [transform for transform in self.chain.fixed if isinstance(transform, InputMap)]
            squares = (placement.arrange(applied(maps, by_standard).data) ** 2).sum(axis=0)
            noise *= np.bincount(sites.kinds, squares) / np.bincount(sites.kinds)
        if self._runs.has_values:
            noise[0] = np.nan if given.values is None else given.values**2
        return noise / self._spread() ** 2 if given.in_users_units else noise

    def threads(self, size: int) -> AbstractContextManager[None]:
        """Limit the BLAS's threads, which help only with large dense matrices and otherwise get in the way of ours."""
        layout = self._rows_and_layout(np.arange(len(self._runs)))[1]
        return considerate_blas() if layout.resized(size).cost.block_size > 700 else serial_blas()

    def tune(
        self,
        rows: Array,
        stage: Stage,
        start: Tuned | None = None,
        *,
        exact: bool = False,
        bordered: bool = False,
        lengths: Array | None = None,
    ) -> Tuned:
        """Tune from `start`, or afresh.

        With `exact`, no noise is fitted; with `bordered`, runs off the design count. A dense kernel's fresh start may
        be given `lengths`, with NaN for the inputs whose length scales are left to it.
        """
        size, work = self.size(rows, stage)
        objective, noise = self._objective(rows, size, None if start is None else start.noise, bordered)
        if start and len(start.noise) != len(noise):  # Only one of the two sets of runs has gradients.
            start = None
        if exact:
            objective, noise = self._objective(rows, size, np.nan_to_num(noise), bordered)
        evaluations = int(np.clip(stage.total * self.task.effort / work, stage.fewest, stage.most))
        enough = stage.enough / self.task.effort
        with self.threads(size):
            descent = start.descent if start else self._fresh(objective, lengths)
            descent = descend(objective, descent, objective.bounds, objective.units, evaluations, enough)
        history = [*(start.history if start else []), *((size, value) for value in descent.values)]
        learned = tuple(objective.transforms(descent.parameters))
        return Tuned(descent, noise, objective.hyperparameters(descent.parameters), learned, size, history)

    def _fresh(self, objective: Objective, lengths: Array | None) -> Descent:
        given = self.task.noise.starting
        starts = objective.starts((given / self._spread()) ** 2 if given else STARTING_NOISE)
        if lengths is not None:
            for start, stretch in zip(starts, np.repeat(_STRETCHES, len(starts) // len(_STRETCHES))):
                start[: len(lengths)] = np.where(
                    np.isnan(lengths), start[: len(lengths)], -2 * np.log(stretch * lengths)
                )
        return Descent.starting_at(min(starts, key=objective.value), objective.units)

    def gain_of_transforms(self, rows: Array, tuned: Tuned) -> float:
        """Return the transforms' gain in log-likelihood per observation, over none with the same kernel."""
        objective = self._objective(rows, tuned.size, tuned.noise, False)[0]
        with self.threads(tuned.size):
            return objective.value(objective.neutral(tuned.descent.parameters)) - tuned.misfit

    def condition(self, tuned: Tuned, rows: Array | None = None, *, bordered: bool = True) -> "Solved":
        runs = applied(tuned.learned, self._runs if rows is None else self._runs[rows])
        rows = np.arange(len(runs)) if rows is None else rows
        placement = self._placed(self.layout, runs, rows, bordered)
        placement.layout.require_memory()
        conditioned = Conditioned(placement.observations(runs), tuned.hyper)
        return Solved(self.task, self.transforms(tuned), tuned.history, rows, runs, placement, conditioned)


@dataclass(frozen=True)
class Solved:
    """A process conditioned on the task's runs `rows`, which `runs` holds as it sees them."""

    task: Task
    transforms: tuple[Transform, ...]
    history: History
    rows: Array
    runs: Runs
    placement: Placement
    conditioned: Conditioned

    def _process(self) -> Process:
        return Process(self.placement.layout, self.conditioned.keeping_factors(), self.history)

    def emulator(self) -> Emulator:
        return transformed(self.transforms, self._process())

    def left_out(self, rows: Array) -> tuple[Array, Array]:
        """Return the mean and variance at these runs of the task, each without the runs at its own point."""
        task = self.task
        z, variance = np.full((2, len(task.runs), len(self.conditioned.posterior.scales)), np.nan)
        for runs, means, variances in self._among_fitted(rows):
            z[runs], variance[runs] = means, variances
        if len(unseen := rows[np.isnan(z[rows, 0])]):  # they found no room in the fit
            z[unseen], variance[unseen] = self._beside(unseen)
        return undone(self.transforms, task.runs.points[rows], z[rows], variance[rows])

    def _among_fitted(self, rows: Array) -> Iterator[tuple[Array, Array, Array]]:
        """Return runs of the task, with the process's own means and variances."""
        placement, posterior, wanted = self.placement, self.conditioned.posterior, self.task.labels[rows]
        labels = np.append(self.task.labels[self.rows], -1)  # the last is a hole's
        if not np.isin(wanted, labels[np.concatenate([placement.rows, placement.others])]).any():
            return
        for groups in groups_of(labels[placement.run_of], wanted):
            misses, unit = self.conditioned.left_out(groups)
            values = posterior.sites.kinds[groups] == 0
            runs = placement.run_of[groups[values]]
            yield self.rows[runs], self.runs.values[runs] - misses[values], np.outer(unit[values], posterior.scales)

    def _beside(self, rows: Array) -> tuple[Array, Array]:
        """Return the process's own mean and variance. Where variances are costly, most get the average of the first."""
        process, t = self._process(), applied(self.transforms, self.task.runs[rows]).points
        exact = process.variance(t[: max(_FEWEST_VARIANCES, int(_VARIANCE_WORK / process.layout.cost.variance))])
        return process.mean(t), np.vstack([exact, np.tile(exact.mean(axis=0), (len(t) - len(exact), 1))])
