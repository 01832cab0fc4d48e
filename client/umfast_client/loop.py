"""The one loop that every job goes through. It owns the budget, the gradient check, the journal and the failures."""

import json
import time
import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from umfast_surrogate.common import Array, UmfastWarning
from umfast_surrogate.fitting.shared_values import MARKED
from umfast_surrogate.protocol.calls import Batch, Request
from umfast_surrogate.runs import Outcome, Runs, first_orders
from umfast_surrogate.runs.matching import find_points
from umfast_surrogate.strategies.base import FINEST, FailedRun, Proposal, Result, Results, Strategy

from .budget import Account
from .compiling import compiling_ahead
from .execution.runner import Runner, Wanted
from .execution.source import Source
from .execution.verifier import SourceVerifier
from .execution.view import ModelView
from .faults import WrongGradient
from .gradient_check import INEXACT, MOST_LINES, USELESS, GradientCheck, Line
from .settings import JobSettings
from .sources.levels import shared_columns
from .store.journal import NAMES
from .store.resuming import opened_stores
from .store.run_store import RunStore

_HAS_A_GAP = "An output that the job needs is not a finite number."


def run_job(strategy: Strategy[Result], sources: Sequence[Source], settings: JobSettings) -> Result:
    """Run what the strategy proposes on the model, whose `sources` are its levels from coarse to fine."""
    verifiers = [SourceVerifier(source) for source in sources]
    with (
        compiling_ahead(*strategy.likely_fit),
        opened_stores(verifiers, settings, keep_impossible=strategy.explores) as stores,
    ):
        job = _RunningJob(strategy, sources, stores, settings)
        plan = strategy.plan(job)
        proposal = next(plan, None)
        while proposal is not None:
            results = job.run(proposal)
            try:
                proposal = plan.send(results)
            except StopIteration:
                proposal = None
        result = strategy.result(job, job.failures())
        if settings.save_to is not None:
            result.save(settings.save_to)
    return result


class _RunningJob:
    """A job under way. Its strategy sees it as a `Job`."""

    def __init__(
        self, strategy: Strategy[Any], sources: Sequence[Source], stores: list[RunStore], settings: JobSettings
    ) -> None:
        self._strategy, self._settings, self._account = strategy, settings, Account(stores)
        self._runners: list[Runner] = []
        self._values_only = False
        self._unusable: list[dict[bytes, FailedRun]] = [{} for _ in sources]
        self._unchecked = set(range(len(sources)) if strategy.gradient_checks else ())
        for level, (source, store, earlier) in enumerate(zip(sources, stores, strategy.earlier)):
            columns = shared_columns(source.signature, sources[-1].signature)
            view = ModelView(
                strategy.inputs, strategy.origin, columns if len(columns) < sources[-1].signature.inputs else None
            )
            if earlier is not None:
                SourceVerifier(source).require_runs(earlier, view)
                self._account.count(level, view.whole(np.unique(earlier.points, axis=0)))
            self._runners.append(Runner(source, settings.reporter, store, view, earlier))
            if view.columns is None:
                store.remember(NAMES, {"inputs": str(strategy.inputs), "outputs": source.description.output_names})

    def left(self, level: int = FINEST) -> int:
        return self._account.left(self._strategy.budget, level)

    def spent(self, level: int = FINEST) -> int:
        return self._account.spent(self._strategy.budget, level)

    def slots(self) -> int:
        return self._runners[FINEST].source.slots()

    def stored(self, points: Array, level: int = FINEST) -> Array:
        runner = self._runners[level]
        return np.append(runner.store.answered(), False)[
            find_points(runner.view.whole(points), runner.store.values.points)
        ]

    def stored_count(self) -> int:
        return int(self._runners[FINEST].store.answered().sum())

    def recall(self, key: str, level: int = FINEST) -> Any:
        return self._runners[level].store.recall(key)

    def remember(self, key: str, decision: Any, level: int = FINEST) -> None:
        self._runners[level].store.remember(key, decision)

    def note(self, text: str) -> None:
        self._settings.reporter.note(text)

    def begin(self, task: str) -> None:
        self._settings.reporter.begin(task)

    def step(self, text: str) -> None:
        self._settings.reporter.step(text)

    def _admit(self, level: int, points: Array, keep_stored: bool = True) -> Array:
        return self._account.admit(self._strategy.budget, level, self._runners[level].view.whole(points), keep_stored)

    def run(self, proposal: Proposal) -> Results:
        """Run as much of a proposal as the budget allows. A level's first gradients are checked on the way."""
        level, points, with_gradients = proposal.level % len(self._runners), proposal.points, proposal.with_gradients
        runner, admitted = self._runners[level], self._admit(level, points)
        if proposal.retry:
            runner.store.forget_failures(runner.view.whole(points))
        parts = [
            points[rows] if admitted.all() else points[rows][admitted[rows]]
            for rows in (slice(with_gradients), slice(with_gradients, None))
        ]
        wanted = [(parts[0], Request(jacobian=bool(with_gradients), sens=proposal.sens)), (parts[1], Request())]
        if level in self._unchecked and len(parts[0]):
            self._unchecked.remove(level)
            self._check_gradients(level, wanted, proposal.title)
        if self._values_only:
            wanted[0] = parts[0], Request()
        tolerant = self._strategy.explores
        new, started = int((~self.stored(points, level) & admitted).sum()), time.perf_counter()
        answers = runner.run_together(wanted, proposal.title, None if tolerant else self._settings.max_failures)
        results = _results(proposal, admitted, answers, (time.perf_counter() - started) / new if new else None)
        return self._usable(results, level)

    def _usable(self, results: Results, level: int) -> Results:
        """Count a run as failed if a value marks failure, or lacks where the job needs it. The store keeps the run."""
        runs = results.runs.unmarked(self._strategy.failure_marks)
        lost = (results.outcomes == Outcome.OK) & ~self._strategy.can_use(runs)
        marked = results.runs.answered & ~runs.answered
        for point, is_marked in zip(self._runners[level].view.whole(runs.points[lost]), marked[lost]):
            reason = MARKED if is_marked else _HAS_A_GAP
            self._unusable[level][point.tobytes()] = {"input": point.tolist(), "reason": reason}
        if lost.any():
            runs = replace(runs, data=np.where(lost[:, None, None], np.nan, runs.data))
        return replace(results, runs=runs, outcomes=np.where(lost, Outcome.FAILED, results.outcomes))

    def _check_gradients(self, level: int, wanted: list[Wanted], title: str) -> None:
        """Compare the first Jacobians with finite differences, as far as the budget allows, while the rest is run."""
        runner, strategy, (points, request) = self._runners[level], self._strategy, wanted[0]
        check = GradientCheck(strategy.inputs, points[:MOST_LINES], strategy.seed, request.sens)
        steps = check.first_steps[: strategy.gradient_checks]
        if not len(steps := steps[self._admit(level, steps, keep_stored=False)]):
            self.note("The stored runs use the whole budget, so the gradient is not checked.")
            return
        meanwhile = points[: max(len(steps), runner.source.slots() - len(steps))]
        (known, _), _ = runner.run_together([(meanwhile, request), (steps, Request())], title)
        if strategy.needs_exact_gradients:
            self._set_inexact_gradients_aside(level, check.lines(known)[0])
            return
        mismatches = []
        for count in range(1, len(check.first_steps) + 1):
            line = check.lines(known := runner.run(points[:count], request))[-1]
            if known.jacobians[-1].any() and not known.jacobians[-1].all():
                return  # Partials that are given as 0 may explain any mismatch, and the others are then of use.
            mismatches.append(self._mismatch(level, line, USELESS, of_all=True))
            if mismatches[-1] is None:
                return
        raise WrongGradient(
            f"The model's gradient is wrong: {mismatches[0]}. Mend the gradient, or use --no-gradients."
        )

    def _mismatch(self, level: int, line: Line, tolerance: float, of_all: bool = False) -> str | None:
        """Describe how the gradient is off along a line, if it is and the budget allows the runs that show it."""
        runner = self._runners[level]
        if not self._admit(level, line.nearby[:1], keep_stored=False).all():
            return None
        in_doubt = line.in_doubt(runner.run(line.nearby[:1], Request()).values[0], tolerance)
        if not (in_doubt and self._admit(level, line.nearby, keep_stored=False).all()):
            return None
        return line.mismatch(runner.run(line.nearby, Request()).values, tolerance, of_all)

    def _set_inexact_gradients_aside(self, level: int, line: Line) -> None:
        if mismatch := self._mismatch(level, line, INEXACT):
            self._values_only = True
            text = (
                f"The model's gradient is inexact: {mismatch}. This job needs exact ones, so it uses the values alone."
            )
            warnings.warn(text, UmfastWarning, stacklevel=2)

    def failures(self) -> list[FailedRun]:
        """Return the runs of every level that have no result. Impossible points are an explorer's findings."""
        *coarse, finest = (
            [*runner.store.failures(not self._strategy.explores), *marked.values()]
            for runner, marked in zip(self._runners, self._unusable)
        )
        for runner, failures in zip(self._runners, coarse):
            config = runner.source.description.config
            finest += [
                {
                    "input": failure["input"],
                    "reason": f"At the level {json.dumps(config)}: {failure['reason']}",
                    "level": config,
                }
                for failure in failures
            ]
        return finest


def _results(proposal: Proposal, admitted: Array, answers: list[tuple[Batch, Array]], seconds: float | None) -> Results:
    """Put the answers for the admitted points, with and without gradients, back in the proposal's order."""
    (first, first_outcomes), (plain, plain_outcomes) = answers
    points, rows, adjoints = proposal.points, np.flatnonzero(admitted), None
    orders = first_orders(points.shape[1], bool(proposal.with_gradients) and proposal.sens is None)
    data = np.full((len(points), len(orders), plain.values.shape[1]), np.nan)
    outcomes = np.full(len(points), Outcome.OVER_BUDGET)
    data[rows, 0], outcomes[rows] = np.vstack([first.values, plain.values]), np.append(first_outcomes, plain_outcomes)
    if len(orders) > 1 and first.jacobians.size:
        data[rows[: len(first.values)], 1:] = first.jacobians.transpose(0, 2, 1)
    if proposal.with_gradients:
        adjoints = first.jacobians
    return Results(Runs(points, data, orders), outcomes, adjoints, seconds)
