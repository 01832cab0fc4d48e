"""Running the rounds of an inference, and journalling them so that it can go on."""

import hashlib
import json
from dataclasses import dataclass, replace

import numpy as np

from umfast_surrogate.common import Array, UmfastError
from umfast_surrogate.files.atomic import PathLike
from umfast_surrogate.files.posterior_trees import read_round, round_tree
from umfast_surrogate.fitting.result import Origin
from umfast_surrogate.inference.conclusion import Conclusion, conclude
from umfast_surrogate.inference.rounds import Planner, Round
from umfast_surrogate.inference.target import Target
from umfast_surrogate.posterior import Posterior
from umfast_surrogate.protocol.calls import Request
from umfast_surrogate.runs import Runs

from .gradient_check import check_gradients
from .order import as_runs
from .resuming import journal_stem, journalled, take_over
from .sampler import Sampler
from .view import View


@dataclass(frozen=True)
class Inference:
    """`budget` is the total of runs. With `gradients`, each gets a Jacobian."""

    target: Target
    origin: Origin
    budget: int
    gradients: bool
    seed: int
    previous: Conclusion | None = None


class _Progress:
    """The rounds so far, and their runs."""

    def __init__(self, sampler: Sampler, job: Inference) -> None:
        self._sampler, self._job, size = sampler, job, len(job.target.inputs)
        sampler.view = View(job.target.inputs)
        self.runs = Runs.none(size, sampler.source.signature.outputs, job.gradients)
        self.rounds: list[Round] = []
        self.other_runs = job.previous.other_runs if job.previous else 0
        data = job.target.data
        facts = [str(job.target.inputs), job.target.prior, job.target.output, job.seed, data and vars(data)]
        self._key = "rounds " + hashlib.sha256(_as_json(facts).encode()).hexdigest()[:16]

    def stored(self) -> list[Round]:
        """Those of the journal, or of an earlier result if that got further."""
        journal, previous = self._sampler.books.journal, self._job.previous
        trees = json.loads((journal and journal.fact(self._key)) or "[]")
        rounds = [read_round(tree, self.runs.points.shape[1]) for tree in trees]
        return previous.rounds if previous and len(previous.rounds) >= len(rounds) else rounds

    def _journal(self, rounds: list[Round]) -> None:
        if journal := self._sampler.books.journal:
            journal.set_fact(self._key, _as_json([round_tree(done) for done in rounds]))

    def _results(self, points: Array, wanted: Array) -> Runs:
        """A run that was impossible before is not made again."""
        task = f"Round {len(self.rounds) + 1}: running {wanted.sum()} points"
        batch = self._sampler.run(points[wanted], Request(jacobian=self._job.gradients), task, tolerant=True)
        data = np.full((len(points), *self.runs.data.shape[1:]), np.nan)
        data[wanted] = as_runs(points[wanted], batch).data
        return Runs(points, data, self.runs.orders)

    def run(self, planned: Round, fresh: bool) -> None:
        if fresh:
            self._journal([*self.rounds, planned])
        job, points = self._job, planned.points
        if job.gradients and not self.rounds and not job.previous:
            meanwhile = [(points[1:], Request(jacobian=True))] if self._sampler.source.slots() > 1 and fresh else []
            check_gradients(self._sampler, job.target.inputs, points[:1], job.seed, meanwhile=meanwhile)
            self.other_runs = self._sampler.asked - (len(points) if meanwhile else 1)
        runs = self._results(
            points, np.ones(len(points), bool) if planned.actual is None else np.isfinite(planned.actual)
        )
        self.runs = self.runs.joined(runs)
        self.rounds.append(replace(planned, actual=job.target.from_model(runs.values)))
        if planned.actual is None:
            self._journal(self.rounds)


def _as_json(tree: object) -> str:
    return json.dumps(tree, default=np.ndarray.tolist)


def infer(sampler: Sampler, job: Inference, output: PathLike | None, journal: PathLike | None) -> Posterior:
    """With `output`, runs are journalled beside it, or in the folder `journal`, and the posterior is saved there."""
    reporter, progress = sampler.reporter, _Progress(sampler, job)
    gradients = "with gradients" if job.gradients else "without gradients"
    reporter.note(
        f"Inferring from the {job.target.kind} '{sampler.source.name}' {gradients}, in up to {job.budget} runs."
    )

    def planner() -> Planner:
        return Planner(job.target, job.budget - progress.other_runs, len(progress.runs.orders), job.seed)

    with journalled(sampler, journal_stem(output, journal)):
        if job.previous:
            take_over(sampler, job.previous.estimate.runs)
        for stored in progress.stored():
            progress.run(stored, fresh=False)
        while not progress.rounds or not planner().finished(progress.rounds):
            reporter.begin("Choosing the next runs")
            progress.run(planner().next_round(progress.rounds, progress.runs), fresh=True)
            if (last := progress.rounds[-1]).error is not None:
                reporter.note(f"{len(progress.runs)} runs: the {last.purpose} round was off by {last.error:.2g} nats.")
        reporter.begin("Sampling the posterior")
        try:
            posterior = Posterior.of(
                conclude(planner(), progress.rounds, progress.runs, job.origin, progress.other_runs)
            )
        except UmfastError as error:
            reasons = [failure["reason"] for failure in sampler.ledger.failures()]
            raise UmfastError(f"{error} The last failure: {reasons[-1]}" if reasons else str(error)) from None
        if output is not None:
            posterior.save(output)
    return posterior
