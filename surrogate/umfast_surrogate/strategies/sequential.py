"""The strategy of every job that chooses each batch from the results so far. Its learner says what to run.

A learner is a deterministic function of its runs. So one that is resumed or grown may go through its steps again, which
costs no run while they lead to stored ones. Where they first lead elsewhere, it is given all the other stored runs at
once. A learner that would rather not repeat its steps asks for the earlier points first.
"""

import warnings
from collections import Counter
from dataclasses import replace

import numpy as np

from ..common import Array, UmfastWarning
from ..fitting.shared_values import MARKED, marks_warning, plain_marks
from ..gp.linalg.threads import serial_blas
from ..learning import STORED, Earlier, Ending, Learner, Wanted
from ..runs import IMPOSSIBLE, Outcome, Runs
from ..runs.matching import find_points, without_repeats
from ..transforms.base import in_standard_coordinates
from . import released_jobs
from .base import Budget, FailedRun, Job, Plan, Proposal, Result, Strategy

_RETRIES = 2  # A failed run is tried again this often, each time after other runs have succeeded.
_FUTILE_RETRIES = 8  # If so many have all failed again, failures belong to their points, and no more are tried.
_NEIGHBOURS = 5  # A gradient is compared with the secants towards so many runs.
_DIVERGED = 5.0  # It has diverged if it is this multiple of the steepest of those.


def _is_implausible(runs: Runs, row: int) -> bool:
    """Say whether a run's gradient is far steeper than any secant around it, or is 0 where the values vary."""
    distances = np.linalg.norm(runs.points - runs.points[row], axis=1)
    near = np.argsort(np.where(distances > 0, distances, np.inf))[: min(_NEIGHBOURS, int((distances > 0).sum()))]
    if len(near) < _NEIGHBOURS - 1:
        return False
    secants = np.linalg.norm(runs.values[near] - runs.values[row], axis=1) / distances[near]
    size, *others = np.linalg.norm(np.nan_to_num(runs.data[[row, *near], 1:]), axis=(1, 2))
    is_blank = size == 0 and secants.all()
    return bool(is_blank or size > _DIVERGED * max(secants.max(), np.median(others)))


class Sequential(Strategy[Result]):
    """Each batch is remembered, so that an interrupted job takes up its runs before it chooses others."""

    explores = True
    needs_exact_gradients = True

    def __init__(self, learner: Learner[Result]) -> None:
        study = learner.study
        earlier = study.earlier or Earlier(study.no_runs, 0)
        self.inputs = study.inputs
        self.origin = study.origin
        self.seed = study.seed
        self.failure_marks = study.failure_marks
        self.earlier = [earlier.runs if study.earlier else None]
        self.gradient_checks = int(not np.isfinite(earlier.runs.data[:, 1:]).any())
        self.budget = Budget([study.runs], [earlier.other_runs])
        self._learner = learner
        self._grown = earlier
        self._unseen = earlier.impossible or study.no_runs  # These are stored, and the learner has not asked for them.
        self._with_values = study.no_runs  # They are in standard coordinates, and show which gradients are plausible.
        self._found_marks: list[float] = []
        self._marked: list[FailedRun] = []
        self._batches = 0
        self._retries = Counter[bytes]()
        self._retries_have_helped = False

    def can_use(self, runs: Runs) -> Array:
        return self._learner.can_use(runs)

    def _without_diverged_gradients(self, runs: Runs) -> Runs:
        """A search would follow such a gradient."""
        if not runs.has_derivatives:
            return runs
        rows = np.flatnonzero(runs.answered & ~(runs.values <= IMPOSSIBLE).any(axis=1))
        new = in_standard_coordinates(self.inputs, runs[rows])
        first = len(self._with_values)
        self._with_values = self._with_values.joined(replace(new, data=np.nan_to_num(new.data)))
        data = runs.data.copy()
        data[rows[[_is_implausible(self._with_values, first + k) for k in range(len(new))]], 1:] = np.nan
        return replace(runs, data=data)

    def _plain_marks(self, new: Runs) -> list[float]:
        """Return the values that have plainly marked a failure so far. A log-density's "impossible" is no failure."""
        marks = plain_marks(self._learner.history.runs.joined(new), self.failure_marks)
        if found := [mark for mark in marks if mark > IMPOSSIBLE and mark not in self._found_marks]:
            self._found_marks += found
            warnings.warn(marks_warning(found), UmfastWarning, stacklevel=2)
        return self._found_marks

    def _run(self, title: str, points: Array, retry: bool = False) -> Plan[tuple[Runs, Array]]:
        """Return the runs that the budget allows, and which of them failed."""
        results = yield Proposal(title, points, len(points) if self._learner.study.gradients else 0, retry=retry)
        made = results.outcomes != Outcome.OVER_BUDGET
        runs = results.runs[made]
        marks = self._plain_marks(runs)
        is_marked = np.isin(runs.values, marks).any(axis=1)
        self._marked += [{"input": x, "reason": MARKED} for x in self.inputs.whole(runs.points[is_marked]).tolist()]
        return self._without_diverged_gradients(runs.unmarked(marks)), results.outcomes[made] == Outcome.FAILED

    def _earlier_points(self, job: Job) -> Array:
        """Return the points of the result that is grown, and those that interrupted jobs have asked for."""
        key = self._learner.key
        batches = [self._grown.runs.points, *released_jobs.earlier_rounds(job, key)]
        while (batch := job.recall(f"{key} {self._batches}")) is not None:
            batches.append(np.array(batch))
            self._batches += 1
        return without_repeats(np.vstack(batches))

    def _read_stored(self, job: Job, points: Array) -> Plan[None]:
        """Set aside the runs at those of the points that have been run. A grown result's failures are tried again."""
        is_known = job.stored(points) | (find_points(points, self._grown.runs.points) >= 0)
        to_read = points[is_known & (find_points(points, self._unseen.points) < 0)]
        if len(to_read):
            runs, _ = yield from self._run("Reading stored runs", to_read)
            self._unseen = self._unseen.joined(runs)

    def _hand_over_unseen(self) -> None:
        self._learner.history.add(self._unseen, np.zeros(len(self._unseen), bool), STORED)
        self._unseen = self._learner.study.no_runs

    def _retry(self, failed: Array) -> Plan[None]:
        """Run those of the `failed` points again that have tries left."""
        points = failed[[self._retries[point.tobytes()] < _RETRIES for point in failed]]
        if len(points) and (self._retries_have_helped or self._retries.total() < _FUTILE_RETRIES):
            self._retries.update(point.tobytes() for point in points)
            runs, still_failed = yield from self._run(f"Trying {len(points)} failed runs again", points, retry=True)
            self._retries_have_helped |= not still_failed.all()
            self._learner.history.add(runs, still_failed, STORED)

    def _answer(self, job: Job, wanted: Wanted) -> Plan[None]:
        """Give the learner the wanted runs: from those set aside, or else by running them."""
        history = self._learner.history
        rows = find_points(wanted.points, self._unseen.points)
        runs = self._unseen[rows[rows >= 0]]
        failed = np.zeros(len(runs), bool)
        self._unseen = self._unseen[np.setdiff1d(np.arange(len(self._unseen)), rows)]
        new = wanted.points[rows < 0]
        if len(new):
            if not len(runs):
                self._hand_over_unseen()
            job.remember(f"{self._learner.key} {self._batches}", new)
            self._batches += 1
            count = "1 point" if len(new) == 1 else f"{len(new)} points"
            made, made_failed = yield from self._run(f"Running {count} ({wanted.purpose})", new)
            runs = runs.joined(made)
            failed = np.append(failed, made_failed)
        earlier_failures = history.runs.points[history.failed]
        order = np.argsort(find_points(runs.points, wanted.points))
        history.add(runs[order], failed[order], wanted.purpose)
        if len(new) and not failed.all():  # The model has been seen to work, so earlier failures may have passed.
            yield from self._retry(earlier_failures)

    def plan(self, job: Job) -> Plan[None]:
        learner = self._learner
        history = learner.history
        gradients = "with gradients" if learner.study.gradients else "without gradients"
        job.note(f"{learner.activity} '{self.origin.name}' {gradients}, in up to {learner.study.runs} runs.")
        history.earlier_points = self._earlier_points(job)
        yield from self._read_stored(job, history.earlier_points)
        ended = f"{learner.key} ended {list(self.failure_marks)}"
        history.is_repeated = learner.study.runs <= (job.recall(ended) or 0)
        learner.state = job.recall(f"{ended} state") if history.is_repeated else None
        steps = learner.steps()
        while True:
            history.budget = len(history) + len(self._unseen) + job.left()
            history.slots = job.slots()
            with serial_blas():  # Threads would round differently from one job to the next.
                wanted = next(steps, None)
            if wanted is None:
                break
            yield from self._answer(job, wanted)
        self._hand_over_unseen()
        if not history.is_repeated:
            job.remember(f"{ended} state", learner.state)
            job.remember(ended, learner.study.runs)

    def result(self, job: Job, failures: list[FailedRun]) -> Result:
        job.begin(self._learner.conclusion)
        with serial_blas():
            other_runs = job.spent() - len(self._learner.history)
            return self._learner.result(Ending([*failures, *self._marked], other_runs, self._found_marks))
