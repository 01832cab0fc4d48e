"""The strategy of `reliability`: a first design that reaches into the tails, and then batches along the limit."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..common import Array, UmfastError
from ..designs import random_stream
from ..emulators.blend import Member, blended
from ..emulators.predictor import Predictor
from ..fitting.designing import filling_design
from ..fitting.options import Options
from ..fitting.result import Fit, Origin, Record, with_failures
from ..fitting.validation.assessment import assess
from ..fitting.validation.failure_values import suspects_among
from ..gp.linalg.threads import serial_blas
from ..inputs.joint import Inputs
from ..reliability.answer import answer
from ..reliability.learning import Learner, first_points, nearer_to_a_failed_run
from ..reliability.limit import Limit
from ..runs import Runs
from ..runs.matching import digest, find_points, new_points
from ..surrogate import Surrogate
from .base import Budget, FailedRun, Job, Plan, Strategy
from .batches import Batches, checks_needed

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
    failure_marks: Sequence[float] = ()
    previous: Fit | None = None


class LimitSearch(Strategy[Surrogate]):
    """Each batch is remembered, so that an interrupted job takes up its runs before it chooses others."""

    explores = needs_exact_gradients = True

    def __init__(self, request: ReliabilityRequest) -> None:
        self._request, previous, limit = request, request.previous, request.limit
        self.inputs, self.origin, self.seed = request.inputs, request.origin, request.seed
        self.earlier = [previous.runs if previous else None]
        self.gradient_checks = checks_needed(self.earlier[0])
        self.failure_marks = request.failure_marks
        self.budget = Budget([request.runs], [previous.record.other_runs if previous else 0])
        key = f"limit {self.inputs} {self.origin.chosen} {limit.thresholds.tolist()} {limit.below} {self.seed}"
        key += f" {digest(self.inputs.samples.rows)}" if self.inputs.samples else ""
        self._batches = Batches(key, self.inputs, request.gradients)
        self._runs = Runs.none(len(self.inputs), len(limit.thresholds), request.gradients)
        self._learner, self._rng = Learner(self.inputs, limit), random_stream(self.seed, "inference")
        self._history = list(previous.reliability["history"] if previous and previous.reliability else [])
        self._failed = self._runs.points

    def _run(self, title: str, points: Array) -> Plan[int]:
        """Add the runs at these points, as far as the budget allows, and return how many are new."""
        if not len(points := new_points(points, self._runs.points)):
            return 0
        made, failed = yield from self._batches.run(title, points)
        if made.valued.any():  # The model has been seen to work, so earlier failures may have passed.
            yield from self._retry()
        self._failed, self._runs = np.vstack([self._failed, made.points[failed]]), self._runs.joined(made)
        return len(made)

    def _retry(self) -> Plan[None]:
        if again := (yield from self._batches.retry(self._failed)):
            (runs, failed), data = again, self._runs.data.copy()
            data[find_points(runs.points, self._runs.points)] = runs.data
            self._failed, self._runs = runs.points[failed], replace(self._runs, data=data)

    def _begin(self, job: Job) -> Plan[None]:
        """Finish the batches of earlier jobs, whose failed runs are thereby tried again, and the first design."""
        previous, first = self._request.previous, first_points(self.inputs, self._request.gradients, self.seed)
        first = first[:: -(-2 * len(first) // self._request.runs)]
        earlier = [*([previous.runs.points] if previous else []), *self._batches.earlier(job)]
        yield from self._run("Running the first design", np.vstack([*earlier, first]))
        if self._runs.valued.sum() < FEWEST_RESULTS:
            raise UmfastError(
                f"Only {self._runs.valued.sum()} of the first {len(self._runs)} runs gave a result, so no limit state "
                "can be found. The runs reach far into the inputs' tails: check that the model works there."
            )

    def can_use(self, runs: Runs) -> Array:
        return runs.valued

    def plan(self, job: Job) -> Plan[None]:
        request, learner, settled = self._request, self._learner, 0
        gradients = "with gradients" if request.gradients else "without gradients"
        job.note(f"Learning the limit state of '{self.origin.name}' {gradients}, in up to {request.runs} runs.")
        yield from self._begin(job)
        ended = f"{self._batches.key} ended {list(self.failure_marks)}"
        is_repeated = request.runs <= (job.recall(ended) or 0)
        while True:
            with serial_blas():
                learner.fit(self._runs, self._rng)
                self._history.append([job.spent(), *learner.estimate.tolist()])
                settled = settled + 1 if learner.settled else 0
                if is_repeated or settled >= _SETTLED_ROUNDS or job.left() <= 0:
                    break
                points = learner.next_points(min(max(_BATCH, int(_GROWTH * len(self._runs))), job.left()), self._rng)
            self._batches.remember(job, points)
            if not (yield from self._run(f"Running {len(points)} points near the limit state", points)):
                break
        job.remember(ended, max(request.runs, job.recall(ended) or 0))

    def result(self, job: Job, failures: list[FailedRun]) -> Surrogate:
        job.begin("Estimating the probability")
        states, runs, limit = self._learner.states, self._runs, self._request.limit
        names, outputs = self.origin.names(self.inputs), len(states)
        unknown = None if runs.valued.all() else nearer_to_a_failed_run(self.inputs, runs)
        found = answer(self._learner.margins, self.inputs, limit, names, unknown, self._rng)
        found["history"] = self._history
        if not np.ptp(runs.values[runs.valued], axis=0).any():
            found["converged"], found["doubts"] = False, [_CONSTANT]
        if suspects := suspects_among(self.inputs, runs, names):
            found["converged"], found["doubts"] = False, [*suspects, *found["doubts"]]
        members = [Member(state.emulator, np.array([k]), np.ones(1)) for k, state in enumerate(states)]
        widenings, none = np.array([state.widening for state in states]), np.zeros((0, outputs))
        predictor = Predictor(self.inputs, blended(np.zeros(outputs), members), widenings, np.zeros(outputs))
        unmeasured = assess(np.zeros(0, int), none, np.zeros(0), none, none, pooled=False, even=False)
        options = Options(seed=self.seed, gradients=self._request.gradients, failed=self.failure_marks)
        record = Record(warnings=[_LOCAL], other_runs=job.spent() - len(runs))
        fit = Fit(predictor, unmeasured, filling_design(self.inputs, options, 1), runs, options, self.origin, record)
        return Surrogate.of(with_failures(replace(fit, reliability=found), failures))
