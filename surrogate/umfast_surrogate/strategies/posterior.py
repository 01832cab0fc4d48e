"""The strategy of `infer`.

An inference is a deterministic function of its runs. So a job that is resumed or grown goes through its steps again,
which costs no run while they lead to stored ones. Where they first lead elsewhere, it takes in all the other stored
runs at once.
"""

import hashlib
import json
from dataclasses import dataclass
from itertools import count

import numpy as np

from ..common import Array
from ..fitting.result import Origin
from ..gp.linalg.threads import serial_blas
from ..inference.conclusion import Conclusion, conclude
from ..inference.exploration import STORED, Exploration, Wanted
from ..inference.refinement import Refinement
from ..inference.target import Target
from ..posterior import Posterior
from ..runs import Outcome, Runs
from ..runs.matching import find_points, without_repeats
from .base import Budget, FailedRun, Job, Plan, Proposal, Strategy

_RETRIES = 2  # A failed run is tried again this often, each time after other runs have succeeded.


@dataclass(frozen=True)
class InferenceRequest:
    """A posterior to find in at most `runs` runs. `guesses` are points to climb from, (points, inputs)."""

    target: Target
    origin: Origin
    runs: int
    gradients: bool
    seed: int
    guesses: Array
    previous: Conclusion | None = None


def _journal_key(target: Target, seed: int) -> str:
    """Return a name for what is inferred. It is the one that version 0.1 gave."""
    data = target.data and {name: getattr(target.data, name) for name in ("outputs", "observed", "root")}
    facts = json.dumps([str(target.inputs), target.prior, target.output, seed, data], default=np.ndarray.tolist)
    return "rounds " + hashlib.sha256(facts.encode()).hexdigest()[:16]


class Inference(Strategy[Posterior]):
    explores = True

    def __init__(self, request: InferenceRequest) -> None:
        self._request, previous = request, request.previous
        self.inputs, self.origin, self.seed = request.target.inputs, request.origin, request.seed
        self.earlier, self.gradient_checks = [previous.estimate.runs if previous else None], 0 if previous else 1
        self.budget = Budget([request.runs], [previous.other_runs if previous else 0])
        self._key, self._batches = _journal_key(request.target, request.seed), 0
        self._nothing = self._unseen = Runs.none(len(self.inputs), sum(self.origin.output_sizes), request.gradients)
        self._exploration = Exploration(request.target, self._nothing, request.runs)
        self._refinement = Refinement(self._exploration, request.seed, request.guesses)
        self._retries: dict[int, int] = {}

    def _earlier_points(self, job: Job) -> Array:
        """Return the points of the result that is grown, and those that interrupted jobs have run."""
        batches = [done["points"] for done in job.recall(self._key) or []]
        for self._batches in count():
            if (batch := job.recall(f"{self._key} {self._batches}")) is None:
                break
            batches.append(batch)
        previous = self.earlier[0] or self._nothing
        return without_repeats(np.vstack([previous.points, *batches]))

    def _run(self, title: str, points: Array, retry: bool = False) -> Plan[tuple[Runs, Array]]:
        """Return the runs that the budget allows, and which of them failed."""
        results = yield Proposal(title, points, len(points) * self._request.gradients, retry=retry)
        made = results.outcomes != Outcome.OVER_BUDGET
        return results.runs[made], results.outcomes[made] == Outcome.FAILED

    def _read_stored(self, job: Job) -> Plan[None]:
        """Set aside the earlier runs, as far as they have a result or are known to be impossible."""
        points, previous = self._earlier_points(job), self.earlier[0] or self._nothing
        answered = np.append(previous.valued, False)[find_points(points, previous.points)] | job.stored(points)
        if self._request.previous:
            failed = np.array([failure["input"] for failure in self._request.previous.failures])
            again = find_points(self.inputs.whole(previous.points), failed) >= 0
            self._unseen = (
                previous[~previous.valued & ~again] if self._request.previous.knows_failures else self._nothing
            )
            answered |= (find_points(points, previous.points) >= 0) & (find_points(points, self._unseen.points) < 0)
        if answered.any():
            self._unseen = self._unseen.joined((yield from self._run("Reading stored runs", points[answered]))[0])

    def _answer(self, job: Job, wanted: Wanted) -> Plan[None]:
        """Add the wanted runs to the exploration: from those set aside, or else by running them."""
        exploration, rows = self._exploration, find_points(wanted.points, self._unseen.points)
        known, new = self._unseen[rows[rows >= 0]], wanted.points[rows < 0]
        self._unseen = self._unseen[np.setdiff1d(np.arange(len(self._unseen)), rows)]
        failed = np.zeros(len(known), bool)
        if len(new):
            if (rows < 0).all():
                self._take_in_unseen()
            job.remember(f"{self._key} {self._batches}", new)
            self._batches += 1
            title = f"Running {len(new)} point{'s' * (len(new) > 1)} ({wanted.purpose})"
            runs, own_failed = yield from self._run(title, new)
            known, failed = known.joined(runs), np.append(failed, own_failed)
        order = np.argsort(find_points(known.points, wanted.points))
        exploration.add(known[order], failed[order], wanted.purpose)
        exploration.budget = len(exploration) + len(self._unseen) + job.left()
        if len(new) and not failed.all():
            yield from self._retry(np.arange(len(exploration) - len(known)))

    def _take_in_unseen(self) -> None:
        self._exploration.add(self._unseen, np.zeros(len(self._unseen), bool), STORED)
        self._unseen = self._nothing

    def _retry(self, rows: Array) -> Plan[None]:
        """Try again those of these runs that failed, since the model has been seen to work."""
        exploration = self._exploration
        rows = np.array([row for row in rows[exploration.failed[rows]] if self._retries.get(row, 0) < _RETRIES], int)
        if len(rows):
            self._retries |= {row: self._retries.get(row, 0) + 1 for row in rows.tolist()}
            runs, failed = yield from self._run(
                f"Trying {len(rows)} failed runs again", exploration.runs.points[rows], True
            )
            exploration.add(runs, failed, STORED)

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
            return Posterior.of(
                conclude(self._refinement, self.origin, self.seed, other_runs, failures, self._request.guesses)
            )
