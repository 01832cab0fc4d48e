"""The strategy of `infer`."""

import hashlib
import json
from dataclasses import replace

import numpy as np

from ..common import UmfastError
from ..files.posterior_trees import read_round, round_tree
from ..fitting.result import Origin
from ..inference.conclusion import Conclusion, conclude
from ..inference.rounds import Planner, Round
from ..inference.target import Target
from ..posterior import Posterior
from ..runs import Runs
from .base import Budget, Failure, Job, Plan, Proposal, Strategy


class Inference(Strategy[Posterior]):
    explores = True

    def __init__(
        self, target: Target, origin: Origin, runs: int, gradients: bool, seed: int, previous: Conclusion | None = None
    ) -> None:
        self._target, self._gradients, self._previous, self._total = target, gradients, previous, runs
        self.inputs, self.origin, self.seed = target.inputs, origin, seed
        self.earlier, self.gradient_checks = [previous.estimate.runs if previous else None], 0 if previous else 1
        self.budget = Budget([runs], [previous.other_runs if previous else 0])
        self._runs, self._rounds = Runs.none(len(self.inputs), sum(origin.output_sizes), gradients), list[Round]()
        data = target.data and {name: getattr(target.data, name) for name in ("outputs", "observed", "root")}
        facts = json.dumps([str(target.inputs), target.prior, target.output, seed, data], default=np.ndarray.tolist)
        self._key = "rounds " + hashlib.sha256(facts.encode()).hexdigest()[:16]

    def _planner(self, job: Job) -> Planner:
        return Planner(self._target, self._total - job.spent() + len(self._runs), len(self._runs.orders), self.seed)

    def _run(self, job: Job, planned: Round) -> Plan[None]:
        job.remember(self._key, [round_tree(done) for done in [*self._rounds, planned]])
        title, count = f"Round {len(self._rounds) + 1}: running {len(planned.points)} points", len(planned.points)
        runs = (yield Proposal(title, planned.points, count * self._gradients)).runs
        self._runs = self._runs.joined(runs)
        self._rounds.append(replace(planned, actual=self._target.from_model(runs.values)))

    def plan(self, job: Job) -> Plan[None]:
        stored = [read_round(tree, len(self.inputs)) for tree in job.recall(self._key) or []]
        for planned in (
            self._previous.rounds if self._previous and len(self._previous.rounds) >= len(stored) else stored
        ):
            yield from self._run(job, planned)
        while not self._rounds or not self._planner(job).finished(self._rounds):
            job.begin("Choosing the next runs")
            yield from self._run(job, self._planner(job).next_round(self._rounds, self._runs))

    def result(self, job: Job, failures: list[Failure]) -> Posterior:
        try:
            other_runs = job.spent() - len(self._runs)
            return Posterior.of(conclude(self._planner(job), self._rounds, self._runs, self.origin, other_runs))
        except UmfastError as error:
            raise UmfastError(
                f"{error} The last failure: {failures[-1]['reason']}" if failures else str(error)
            ) from None
