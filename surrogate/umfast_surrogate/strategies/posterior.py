"""The strategy of `infer`.

An inference is a deterministic function of its runs. So a job that is resumed or grown goes through its steps again,
which costs no run while they lead to stored ones. Where they first lead elsewhere, it takes in all the other stored
runs at once.
"""

import hashlib
import json
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..common import Array
from ..fitting.result import Origin
from ..gp.linalg.threads import serial_blas
from ..inference.conclusion import Conclusion, conclude
from ..inference.exploration import STORED, Exploration, Wanted
from ..inference.refinement import Refinement
from ..inference.target import Target
from ..posterior import Posterior
from ..runs import Runs
from ..runs.matching import find_points, without_repeats
from . import released_jobs
from .base import Budget, FailedRun, Job, Plan, Strategy
from .batches import Batches, checks_needed


@dataclass(frozen=True)
class InferenceRequest:
    """A posterior to find in at most `runs` runs. `guesses` are points to climb from, (points, inputs)."""

    target: Target
    origin: Origin
    runs: int
    gradients: bool
    seed: int
    guesses: Array
    failure_marks: Sequence[float] = ()
    previous: Conclusion | None = None


def _journal_key(target: Target, seed: int) -> str:
    """Return a name for what is inferred. It is the one that version 0.1 gave."""
    data = target.data and {name: getattr(target.data, name) for name in ("outputs", "observed", "root")}
    facts = json.dumps([str(target.inputs), target.prior, target.output, seed, data], default=np.ndarray.tolist)
    return "rounds " + hashlib.sha256(facts.encode()).hexdigest()[:16]


class Inference(Strategy[Posterior]):
    explores = needs_exact_gradients = True

    def __init__(self, request: InferenceRequest) -> None:
        self._request, previous = request, request.previous
        self.inputs, self.origin, self.seed = request.target.inputs, request.origin, request.seed
        self.earlier = [previous.estimate.runs if previous else None]
        self.gradient_checks = checks_needed(self.earlier[0])
        self.failure_marks = request.failure_marks
        self.budget = Budget([request.runs], [previous.other_runs if previous else 0])
        self._batches = Batches(_journal_key(request.target, request.seed), self.inputs, request.gradients)
        self._nothing = self._unseen = Runs.none(len(self.inputs), sum(self.origin.output_sizes), request.gradients)
        self._exploration = Exploration(request.target, self._nothing, request.runs)
        self._refinement = Refinement(self._exploration, request.seed, request.guesses)

    def _earlier_points(self, job: Job) -> Array:
        """Return the points of the result that is grown, and those that interrupted jobs have run."""
        batches = [*released_jobs.earlier_rounds(job, self._batches.key), *self._batches.earlier(job)]
        previous = self.earlier[0] or self._nothing
        return without_repeats(np.vstack([previous.points, *batches]))

    def can_use(self, runs: Runs) -> Array:
        """An output that was not observed may have gaps."""
        target = self._request.target
        needed = [target.output] if target.data is None else target.data.outputs
        return np.asarray(np.isfinite(runs.values[:, needed]).all(axis=1))

    def _read_stored(self, job: Job) -> Plan[None]:
        """Set aside the earlier runs, as far as they have a result or are known to be impossible."""
        points, previous = self._earlier_points(job), self.earlier[0] or self._nothing
        answered = np.append(previous.answered, False)[find_points(points, previous.points)] | job.stored(points)
        if self._request.previous:
            failed = np.array([failure["input"] for failure in self._request.previous.failures])
            again = find_points(self.inputs.whole(previous.points), failed) >= 0
            self._unseen = (
                previous[~previous.answered & ~again] if self._request.previous.knows_failures else self._nothing
            )
            answered |= (find_points(points, previous.points) >= 0) & (find_points(points, self._unseen.points) < 0)
        if answered.any():
            self._unseen = self._unseen.joined(
                (yield from self._batches.run("Reading stored runs", points[answered]))[0]
            )

    def _answer(self, job: Job, wanted: Wanted) -> Plan[None]:
        """Add the wanted runs to the exploration: from those set aside, or else by running them."""
        exploration, rows = self._exploration, find_points(wanted.points, self._unseen.points)
        known, new = self._unseen[rows[rows >= 0]], wanted.points[rows < 0]
        self._unseen = self._unseen[np.setdiff1d(np.arange(len(self._unseen)), rows)]
        failed = np.zeros(len(known), bool)
        if len(new):
            if (rows < 0).all():
                self._take_in_unseen()
            self._batches.remember(job, new)
            title = f"Running {len(new)} point{'s' * (len(new) > 1)} ({wanted.purpose})"
            runs, own_failed = yield from self._batches.run(title, new)
            known, failed = known.joined(runs), np.append(failed, own_failed)
        order = np.argsort(find_points(known.points, wanted.points))
        exploration.add(known[order], failed[order], wanted.purpose)
        exploration.budget = len(exploration) + len(self._unseen) + job.left()
        if len(new) and not failed.all():  # The model has been seen to work, so earlier failures may have passed.
            earlier = np.flatnonzero(exploration.failed[: len(exploration) - len(known)])
            if again := (yield from self._batches.retry(exploration.runs.points[earlier])):
                exploration.add(*again, STORED)

    def _take_in_unseen(self) -> None:
        self._exploration.add(self._unseen, np.zeros(len(self._unseen), bool), STORED)
        self._unseen = self._nothing

    def plan(self, job: Job) -> Plan[None]:
        request, exploration = self._request, self._exploration
        gradients = "with gradients" if request.gradients else "without gradients"
        job.note(
            f"Inferring from the {request.target.kind} '{self.origin.name}' {gradients}, in up to {request.runs} runs."
        )
        yield from self._read_stored(job)
        exploration.budget = len(self._unseen) + job.left()
        steps = self._refinement.steps()
        while True:
            with serial_blas():  # Threads would round differently from one job to the next.
                wanted = next(steps, None)
            if wanted is None:
                break
            yield from self._answer(job, wanted)
        self._take_in_unseen()

    def result(self, job: Job, failures: list[FailedRun]) -> Posterior:
        job.begin("Sampling the posterior")
        other_runs = job.spent() - len(self._exploration)
        with serial_blas():
            found = conclude(self._refinement, self.origin, self.seed, other_runs, failures, self._request.guesses)
        return Posterior.of(replace(found, failure_marks=tuple(self.failure_marks)))
