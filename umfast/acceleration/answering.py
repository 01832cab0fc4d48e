"""Answering a query: from memory, from an emulator that is sure, or by a run from which the learner learns."""

import threading
import time
import warnings
from contextlib import nullcontext, suppress
from dataclasses import dataclass
from typing import Any
from weakref import WeakValueDictionary

import numpy as np

from umfast_client.execution.on_demand import OnDemand, Run
from umfast_client.execution.reference_run import reproduces
from umfast_client.faults import ModelChanged, ModelFails
from umfast_client.store.journal import NAMES
from umfast_surrogate.acceleration.audits import Audits
from umfast_surrogate.acceleration.experience import is_result
from umfast_surrogate.acceleration.learner import Learner
from umfast_surrogate.acceleration.memo import Memo
from umfast_surrogate.acceleration.replicates import Replicates
from umfast_surrogate.acceleration.tolerance import Tolerance
from umfast_surrogate.common import Array, UmfastWarning
from umfast_surrogate.fitting.options import MANY_OUTPUTS
from umfast_surrogate.fitting.problem import Problem
from umfast_surrogate.fitting.result import Fit
from umfast_surrogate.inputs.points import declared
from umfast_surrogate.protocol.calls import Unavailable

from .tally import Tally
from .upkeep import Upkeep

_SLIGHT_CHANGE = 0.25  # A model that has changed by less than this share of the tolerance counts as the same.
_RECHECK_GROWTH = 1.25  # A rough model surprises often, so surprises cause a check only when the runs have grown so.
_WARNINGS_KEPT = 5
_LONG_SPELL = 8  # After so many failures in a row, the model is tried where it has worked.
_LARGEST_MISS = 1e6  # A larger error, as when the model fails where an answer was sure, is recorded as this one.


@dataclass(frozen=True)
class _Knowledge:
    """All that is dropped if the model changes. The `memos` are of values and of Jacobians."""

    learner: Learner
    memos: tuple[Memo, Memo]
    replicates: Replicates


class Answerer:
    """Any thread may ask. A `point` is as the model takes it, and x has its inputs that vary."""

    def __init__(self, runs: OnDemand, problem: Problem, tolerance: Tolerance, start: Fit | None, wait: bool) -> None:
        self.runs = runs
        self.problem = problem
        self.tally = Tally(runs)
        self._inputs = problem.inputs
        self._tolerance = tolerance
        self._start = start
        signature = runs.source.signature
        calls = min(
            signature.outputs if signature.gradient else np.inf,
            signature.inputs if signature.apply_jacobian else np.inf,
        )
        all_vary = not (self._inputs.held or self._inputs.discrete_inputs)
        self.learns_jacobians = all_vary and problem.options.gradients and calls <= MANY_OUTPUTS
        # An adjoint solve costs about as much as a run, and tells about as much as a run for every other input.
        self._jacobians_are_cheap = (
            self.learns_jacobians and signature.gradient and 2 * signature.outputs <= signature.inputs
        )
        self._audits = Audits()
        self._warnings: list[str] = []
        self._checked_at = 0
        self._failures_in_a_row = 0
        self._is_failing = False  # The model fails even where it has worked.
        self._journal_waits = True  # The model has not yet shown whether its journal still holds.
        self._lock = threading.Lock()
        self._checking = threading.RLock()
        self._under_way: WeakValueDictionary[bytes, Any] = WeakValueDictionary()
        self._known = self._knowledge(self._new_learner())
        try:
            self._recall()
        except Unavailable as cause:
            self._warn(f"The journal waits for the model. {cause}")
        self._upkeep = Upkeep(wait, self._warn)

    @property
    def learner(self) -> Learner:
        return self._known.learner

    def _new_learner(self, start: Fit | None = None) -> Learner:
        return Learner(self.problem, self._tolerance, self.learns_jacobians, start)

    def _knowledge(self, learner: Learner) -> _Knowledge:
        source = self.runs.source
        memos = Memo(source.signature.shape[:1]), Memo(source.signature.shape)
        return _Knowledge(learner, memos, Replicates(self.runs.is_deterministic))

    def _recall(self) -> None:
        """Open the journal, and learn its runs. The surrogate to start from is taken if the model agrees with it."""
        inputs = self._inputs
        try:
            stored = self.runs.open()
        except ModelFails as failure:
            raise Unavailable(str(failure)) from None
        if not inputs.inferred:
            self.runs.remember(NAMES, {"inputs": str(inputs), "outputs": self.runs.source.description.output_names})
        learner = self._new_learner(self._start)
        if self._start and not self._model_agrees_with(learner, np.median(learner.experience.queries(), axis=0)):
            self._warn("The model does not give the runs of the surrogate to start from, so that one is set aside.")
            learner = self._new_learner()
        stored = stored[declared(inputs, stored.points)]
        stored = stored if self.learns_jacobians else stored.values_only()
        learner.resume(stored.in_inputs(np.isin(inputs.all_names, inputs.names)))
        self._known = self._knowledge(learner)
        self._start = None
        self._journal_waits = False

    def faults(self) -> list[str]:
        states = {
            "The model cannot be reached.": self.runs.is_unreachable,
            "The model fails at points where it has worked.": self._is_failing or self._journal_waits,
            "The journal cannot be written, so the latest runs are only in memory.": self.runs.journal_fault,
        }
        return [fault for fault, holds in states.items() if holds]

    def _warn(self, text: str) -> None:
        if text not in self._warnings:
            self._warnings = [*self._warnings, text][-_WARNINGS_KEPT:]
            warnings.warn(text, UmfastWarning, stacklevel=2)

    def _varying(self, point: Array) -> Array | None:
        """Return x, or None for a point that the declared inputs do not allow."""
        return point[self._inputs.varying] if declared(self._inputs, point[None])[0] else None

    def answer_at_once(self, point: Array, derivative: bool) -> Array | None:
        """Answer and count a query that takes no run. Any other gets None, and leaves no trace."""
        started, x = time.perf_counter(), self._varying(point)
        if (answer := self._without_a_run(point, x, derivative)) is not None:
            if x is not None:
                self.learner.experience.add_query(x)
            self.tally.add(started)
        return answer

    def _earlier_run(self, point: Array, x: Array | None) -> Array | None:
        """Return the value of a run at this very point. Outside the declared inputs, only runs give answers."""
        if x is None:
            return self._known.memos[False].get(point)
        row = self.learner.experience.run_at(x)
        return None if row is None else row[0]

    def _is_replicate(self, point: Array, x: Array | None, derivative: bool) -> bool:
        """Say whether a query asks again for a value that may be random."""
        replicates = self._known.replicates
        if derivative or replicates.is_deterministic or (self.runs.is_spent and not replicates.is_stochastic):
            return False
        is_repeated = replicates.is_stochastic and self._known.memos[False].get(point) is not None
        return is_repeated or self._earlier_run(point, x) is not None

    def _without_a_run(self, point: Array, x: Array | None, derivative: bool) -> Array | None:
        """Return the value or the Jacobian from memory or from a sure emulator, or else None."""
        if self._is_replicate(point, x, derivative):
            return None
        learner, memo = self._known.learner, self._known.memos[derivative]
        if (answer := memo.get(point)) is not None or x is None:
            return answer
        if (row := learner.experience.run_at(x)) is not None:
            ran = row[1:].T if derivative else row[0]
            if np.isfinite(ran).all():
                return memo.keep(point, ran)
        if (answer := learner.sure_answer(x, derivative)) is None or self._is_audit(point):
            return None
        return self._emulated(point, derivative, answer)

    def _emulated(self, point: Array, derivative: bool, answer: Array) -> Array:
        self.tally.counts["emulated"] += 1
        return self._known.memos[derivative].keep(point, answer)

    def _is_audit(self, point: Array) -> bool:
        """Once the runs are spent, answers go on unchecked, unless the last audit found one wrong."""
        if self.runs.is_spent:
            return bool(self._audits.missed and self._audits.probation)
        return self._audits.wants(point.tobytes())

    def answer(self, point: Array, derivative: bool) -> Array:
        """Return the value or the Jacobian. A query that had to wait for its turn may have become sure meanwhile."""
        with self._checking if self._journal_waits else nullcontext():
            if self._journal_waits:
                self._recall()
        if (x := self._varying(point)) is not None:
            self.learner.experience.add_query(x)
        if (answer := self._without_a_run(point, x, derivative)) is not None:
            return answer
        with self._lock:
            same_point = self._under_way.setdefault(point.tobytes(), threading.Lock())
            learned = self.learner.experience.learned
        try:
            with nullcontext() if self._known.replicates.is_stochastic else same_point, self.runs.turn():
                if self.learner.experience.learned != learned or self._known.memos[derivative].get(point) is not None:
                    answer = self._without_a_run(point, x, derivative)
                return self._by_a_run(point, x, derivative) if answer is None else answer
        finally:
            self._upkeep.after_a_run(self.learner)

    def _by_a_run(self, point: Array, x: Array | None, derivative: bool) -> Array:
        """Run the model. An audit that it cannot serve gets the emulator's answer, unless that is on probation."""
        known = self._known
        is_replicate = self._is_replicate(point, x, derivative)
        earlier = self._earlier_run(point, x)
        emulated = None if x is None or is_replicate else known.learner.sure_answer(x, derivative)
        fallback = None if self._audits.probation else emulated
        jacobian = derivative or (x is not None and self._jacobians_are_cheap and not is_replicate)
        try:
            run = self.runs.run(point, jacobian, earlier if derivative else None)
        except ModelChanged:
            self._start_afresh(known)
            return self._by_a_run(point, x, derivative)
        except Unavailable:
            if fallback is None:
                raise
            return self._emulated(point, derivative, fallback)
        if fault := self.runs.journal_fault:
            self._warn(f"{fault} Until then, new runs are kept in memory.")
        result = run.jacobian if derivative else run.value
        assert result is not None
        if self._is_outage(known, x, run):
            if fallback is not None:
                return self._emulated(point, derivative, fallback)
        elif is_replicate and earlier is not None:
            self._compare_replicates(known, x, earlier, run)
        elif x is not None:
            self._learn(known, x, run, None if emulated is None else known.learner.miss(x, emulated, result, run.value))
        if np.isfinite(run.value).any():
            self._known.memos[False].keep(point, run.value)
        if run.error is not None and not np.isfinite(result).any():
            raise run.error
        return result if is_replicate else self._known.memos[derivative].keep(point, result)

    def _is_outage(self, known: _Knowledge, x: Array | None, run: Run) -> bool:
        """Say whether a run has failed for the model's state and not for its point, so that it teaches nothing.

        An older run is made again to tell, unless the point lies near others that have failed.
        """
        if not run.failed:
            self._failures_in_a_row = 0
            self._is_failing = False
            return False
        self._failures_in_a_row += 1
        if self._is_failing or x is None or (older := known.learner.older_run_near(x)) is None:
            return True
        if not known.learner.experience.is_near_a_failure(x) or self._failures_in_a_row % _LONG_SPELL == 0:
            with suppress(Unavailable, ModelChanged):
                self._is_failing = self.runs.run(self._inputs.whole(older[0][None])[0], journalled=False).failed
        return self._is_failing

    def _compare_replicates(self, known: _Knowledge, x: Array | None, earlier: Array, run: Run) -> None:
        """Two runs at a point may differ because the model is stochastic, or because it has changed."""
        replicates = known.replicates
        if replicates.is_stochastic or not np.isfinite(run.value).any():
            return
        if not replicates.differ(earlier, run.value, known.learner.allowed(earlier)):
            replicates.add_agreement(run.value)
        elif x is not None and self._has_changed(known, x):
            self._start_afresh(known)
            self.learner.learn(x, run.value)
        else:
            replicates.is_stochastic = True

    def _learn(self, known: _Knowledge, x: Array, run: Run, miss: float | None) -> None:
        """Learn a run. It was an audit if the emulated answer's `miss` is given."""
        learner = known.learner
        is_surprise = (
            learner.learn(x, run.value, run.jacobian)
            and learner.experience.learned >= _RECHECK_GROWTH * self._checked_at
        )
        if learner.prospects.are_hopeless:
            self._warn(
                "No emulator comes near the tolerance, so learning is paused and queries go straight to the model. The "
                "model may be noisy or rough: a larger tolerance could help."
            )
        is_alarming = False
        if miss is not None:
            is_alarming = self._audits.add(miss := min(miss, _LARGEST_MISS))
            self.tally.history.audits.append([self.tally.history.seconds, miss])
        if (is_surprise or (miss or 0) > 1) and self._has_changed(known, x):
            self._start_afresh(known)
            self.learner.learn(x, run.value, run.jacobian)
        elif is_alarming and miss is not None:
            found = (
                f"off by {miss:.2g} times the tolerance"
                if is_result(run.value)
                else "for a point where the model fails"
            )
            self._warn(
                f"An audit found an answer {found}, at {self._inputs.shown(self._inputs.whole(x[None])[0])}. Earlier "
                "answers may be off too. Queries go to the model until the emulator has proved itself again."
            )

    def _model_agrees_with(self, learner: Learner, x: Array) -> bool:
        """Make an older run near x again. A noisy model takes up to three runs to tell from a changed one."""
        if (older := learner.older_run_near(x)) is None:
            return True
        point, value = self._inputs.whole(older[0][None])[0], older[1]
        try:
            slack = _SLIGHT_CHANGE * learner.allowed(value)
            return reproduces(lambda: self.runs.run(point, journalled=False).value, value, slack) is not False
        except Unavailable:
            return True
        except ModelChanged:
            return False

    def _has_changed(self, known: _Knowledge, x: Array) -> bool:
        with self._checking:
            self._checked_at = known.learner.experience.learned
            return known is self._known and not self._model_agrees_with(known.learner, x)

    def _start_afresh(self, known: _Knowledge) -> None:
        with self._checking:
            if known is self._known:
                self._known = self._knowledge(self._new_learner())
                self._checked_at = 0
                self._journal_waits = True
                self._warn(
                    f"The model has changed, as query {self.tally.counts['queries'] + 1:,} showed. All that was "
                    "learned is set aside, and answers since the audit before may be the old model's."
                )
                self._recall()

    def info(self) -> dict[str, Any]:
        audits = self._audits
        history = list(self.tally.history.audits)
        return self.tally.info() | {
            "audits": {"made": audits.made, "missed": audits.missed, "worst": audits.worst, "history": history},
            "atol": self._tolerance.atol.tolist(),
            "rtol": self._tolerance.rtol.tolist(),
            "warnings": self._warnings,
        }

    def close(self) -> None:
        self._upkeep.close()
