"""The strategy of `reliability`: a first design that reaches into the tails, and then batches along the limit."""

from dataclasses import dataclass, replace
from itertools import count

import numpy as np

from ..common import Array, UmfastError
from ..designs import random_stream
from ..emulators.blend import Member, blended
from ..emulators.predictor import Predictor
from ..fitting.designing import filling_design
from ..fitting.options import Options
from ..fitting.result import Fit, Origin, Record, with_failures
from ..fitting.validation.assessment import assess
from ..gp.linalg.threads import serial_blas
from ..inputs.joint import Inputs
from ..reliability.answer import answer
from ..reliability.learning import Learner, first_points
from ..reliability.limit import Limit
from ..runs import Outcome, Runs
from ..runs.matching import find_points, without_repeats
from ..surrogate import Surrogate
from .base import Budget, FailedRun, Job, Plan, Proposal, Strategy

FEWEST_RESULTS = 4
_BATCH, _GROWTH = 4, 1 / 8  # A batch has at least this many runs, and this share of those so far.
_SETTLED_ROUNDS = 2  # The estimate must be settled this many times in a row, so that fresh runs have borne it out.
_LOCAL = (
    "This surrogate was fitted for a failure probability, so it is accurate where its outputs are near their "
    "thresholds and the inputs are likely. Elsewhere, heed its std, or make another with umfast fit."
)
_CONSTANT = "Every run gave the same result, which says nothing of where failure lies."


@dataclass(frozen=True)
class ReliabilityRequest:
    """A failure probability to find in at most `runs` runs. `previous` is the result that is being grown."""

    inputs: Inputs
    origin: Origin
    limit: Limit
    runs: int
    gradients: bool
    seed: int
    previous: Fit | None = None


class LimitSearch(Strategy[Surrogate]):
    """Each batch is remembered, so that an interrupted job takes up its runs before it chooses others."""

    explores = True

    def __init__(self, request: ReliabilityRequest) -> None:
        self._request, previous, limit = request, request.previous, request.limit
        self.inputs, self.origin, self.seed = request.inputs, request.origin, request.seed
        self.earlier, self.gradient_checks = [previous.runs if previous else None], 0 if previous else 1
        self.budget = Budget([request.runs], [previous.record.other_runs if previous else 0])
        self._key = f"limit {self.inputs} {self.origin.chosen} {limit.thresholds.tolist()} {limit.below} {self.seed}"
        self._runs = Runs.none(len(self.inputs), len(limit.thresholds), request.gradients)
        self._learner, self._rng = Learner(self.inputs, limit), random_stream(self.seed, "inference")
        self._history: list[list[float]] = list((previous and previous.record.reliability or {}).get("history", []))
        self._failed = self._runs.points

    def _run(self, title: str, points: Array) -> Plan[int]:
        """Add the runs at these points, as far as the budget allows, and return how many are new."""
        points = without_repeats(points)
        if not len(points := points[find_points(points, self._runs.points) < 0]):
            return 0
        results = yield Proposal(title, points, len(points) * self._request.gradients)
        made = results.runs[results.outcomes != Outcome.OVER_BUDGET]
        if made.valued.any() and len(self._failed):
            yield from self._retry()
        self._failed = np.vstack([self._failed, points[results.outcomes == Outcome.FAILED]])
        self._runs = self._runs.joined(made)
        return len(made)

    def _retry(self) -> Plan[None]:
        """Try the failed runs once more, since the model has been seen to work."""
        points, self._failed = self._failed, self._failed[:0]
        title = f"Trying {len(points)} failed runs again"
        again = (yield Proposal(title, points, len(points) * self._request.gradients, retry=True)).runs
        data = self._runs.data.copy()
        data[find_points(points, self._runs.points)] = again.data
        self._runs = replace(self._runs, data=data)

    def _begin(self, job: Job) -> Plan[int]:
        """Take up the stored runs and finish the first design. Return the number of remembered batches."""
        previous, batches = self._request.previous, list[Array]()
        while (batch := job.recall(f"{self._key} {len(batches)}")) is not None:
            batches.append(np.array(batch))
        first = first_points(self.inputs, self._request.gradients, self.seed)
        first = first[:: -(-2 * len(first) // self._request.runs)]
        stored = [points[job.stored(points)] for points in batches]
        yield from self._run(
            "Running the first design", np.vstack([*([previous.runs.points] if previous else []), *stored, first])
        )
        if self._runs.valued.sum() < FEWEST_RESULTS:
            raise UmfastError(
                f"Only {self._runs.valued.sum()} of the first {len(self._runs)} runs gave a result, so no limit state "
                "can be found. The runs reach far into the inputs' tails: check that the model works there."
            )
        return len(batches)

    def plan(self, job: Job) -> Plan[None]:
        request, learner, settled = self._request, self._learner, 0
        gradients = "with gradients" if request.gradients else "without gradients"
        job.note(f"Learning the limit state of '{self.origin.name}' {gradients}, in up to {request.runs} runs.")
        for number in count((yield from self._begin(job))):
            with serial_blas():
                learner.fit(self._runs, self._rng)
                self._history.append([job.spent(), *learner.estimate.tolist()])
                settled = settled + 1 if learner.settled else 0
                if settled >= _SETTLED_ROUNDS or job.left() <= 0:
                    return
                points = learner.next_points(min(max(_BATCH, int(_GROWTH * len(self._runs))), job.left()), self._rng)
            job.remember(f"{self._key} {number}", points)
            if not (yield from self._run(f"Running {len(points)} points near the limit state", points)):
                return

    def result(self, job: Job, failures: list[FailedRun]) -> Surrogate:
        job.begin("Estimating the probability")
        states, runs, limit = self._learner.states, self._runs, self._request.limit
        names, outputs = self.origin.names(self.inputs), len(states)
        found = answer(self._learner.margins, self.inputs, limit, names, runs, self._rng) | {"history": self._history}
        if not np.ptp(runs.values[runs.valued], axis=0).any():
            found |= {"converged": False, "doubts": [_CONSTANT]}
        members = [Member(state.emulator, np.array([k]), np.ones(1)) for k, state in enumerate(states)]
        widenings, none = np.array([state.widening for state in states]), np.zeros((0, outputs))
        predictor = Predictor(self.inputs, blended(np.zeros(outputs), members), widenings, np.zeros(outputs))
        unmeasured = assess(np.zeros(0, int), none, np.zeros(0), none, none, pooled=False, even=False)
        options = Options(seed=self.seed, gradients=self._request.gradients)
        record = Record(warnings=[_LOCAL], other_runs=job.spent() - len(runs), reliability=found)
        fit = Fit(predictor, unmeasured, filling_design(self.inputs, options, 1), runs, options, self.origin, record)
        return Surrogate.of(with_failures(fit, failures))
