"""The learner of `reliability`: a first design that reaches into the tails, and then batches along the limit."""

from dataclasses import replace

import numpy as np

from ..common import UmfastError
from ..designs import random_stream
from ..emulators.blend import Member, blended
from ..emulators.predictor import Predictor
from ..failure import Reliability
from ..learning import Ending, Learner, Steps, Study
from ..reliability.answer import answer, contradictions
from ..reliability.learning import LimitSurface, far_points, first_points, nearer_to_a_failed_run
from ..reliability.limit import Limit
from ..runs.matching import digest
from ..surrogate import Surrogate
from .local_surrogate import local_surrogate

_FEWEST_RESULTS = 4
_BATCH, _GROWTH = 4, 1 / 8  # A batch has at least this many runs, and this share of those so far.
_SETTLED_ROUNDS = 2  # The estimate must be settled this many times in a row, so that fresh runs have borne it out.
_LOCAL = (
    "This surrogate was fitted for a failure probability, so it is accurate where its outputs are near their "
    "thresholds and the inputs are likely."
)
_CONSTANT = "Every run gave the same result, which says nothing of where failure lies."


class LimitLearner(Learner[Reliability]):
    """`estimates` are those of the rounds of a result that is being grown."""

    activity = "Learning the limit state of"
    conclusion = "Estimating the probability"

    def __init__(self, study: Study, limit: Limit, estimates: list[list[float]] | None = None) -> None:
        super().__init__(study)
        self._limit = limit
        self._surface = LimitSurface(study.inputs, limit)
        self._rng = random_stream(study.seed, "inference")
        self._estimates = list(estimates or [])

    @property
    def key(self) -> str:
        study, limit = self.study, self._limit
        key = f"limit {study.inputs} {study.origin.chosen} {limit.thresholds.tolist()} {limit.below} {study.seed}"
        return f"{key} {digest(study.inputs.samples.rows)}" if study.inputs.samples else key

    def _begin(self) -> Steps[None]:
        """Finish the batches of earlier jobs, whose failed runs are thereby tried again, and the first design."""
        study, history = self.study, self.history
        first = first_points(study.inputs, study.gradients, study.seed)
        first = first[:: -(-2 * len(first) // study.runs)]  # It takes at most half of the budget.
        yield from history.run_points(np.vstack([history.earlier_points, first]), "first design")
        if history.runs.valued.sum() < _FEWEST_RESULTS:
            raise UmfastError(
                f"Only {history.runs.valued.sum()} of the first {len(history)} runs gave a result, so no limit state "
                "can be found. The runs reach far into the inputs' tails: check that the model works there."
            )
        while self._is_constant and history.left > study.runs / 2 and not history.is_repeated:
            before = len(history)
            yield from history.run_points(far_points(study.inputs, len(first), self._rng), "looking further")
            if len(history) == before:
                return

    @property
    def _is_constant(self) -> bool:
        runs = self.history.runs
        return not np.ptp(runs.values[runs.valued], axis=0).any()

    def steps(self) -> Steps[None]:
        history, surface = self.history, self._surface
        yield from self._begin()
        settled = 0
        while True:
            surface.fit(history.runs, self._rng)
            self._estimates.append([self.study.runs - history.left, *surface.estimate.tolist()])
            settled = settled + 1 if surface.settled else 0
            if history.is_repeated or settled >= _SETTLED_ROUNDS or history.left <= 0:
                return
            before = len(history)
            count = min(max(_BATCH, int(_GROWTH * before)), history.left)
            yield from history.run_points(surface.next_points(count, self._rng), "near the limit state")
            if len(history) == before:
                return

    def _predictor(self) -> Predictor:
        states = self._surface.states
        members = [Member(state.emulator, np.array([k]), np.ones(1)) for k, state in enumerate(states)]
        widenings = np.array([state.widening for state in states])
        return Predictor(self.study.inputs, blended(np.zeros(len(states)), members), widenings, np.zeros(len(states)))

    def result(self, ending: Ending) -> Reliability:
        inputs, runs = self.study.inputs, self.history.runs
        names = self.study.origin.names(inputs)
        unknown = None if runs.valued.all() else nearer_to_a_failed_run(inputs, runs)
        found = answer(self._surface.margins, inputs, self._limit, names, unknown, self._rng)
        found["history"] = self._estimates
        predictor = self._predictor()
        found["doubts"] += contradictions(predictor, runs, np.arange(len(names)), self._limit, found["is_bound"])
        if self._is_constant:
            found["doubts"] = [_CONSTANT]
        found["converged"] = not found["doubts"]
        fit = local_surrogate(self.study, predictor, runs, ending, _LOCAL)
        return Reliability(Surrogate.of(replace(fit, reliability=found)), found)
