"""Answering a query: from memory, from an emulator that is sure, or by a run from which the learner learns."""

import threading
import time
import warnings
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any
from weakref import WeakValueDictionary

import numpy as np

from umfast_client.execution.on_demand import OnDemand, Run
from umfast_client.execution.reference_run import reproduces
from umfast_client.faults import ModelChanged
from umfast_client.store.journal import NAMES
from umfast_surrogate.acceleration.audits import Audits
from umfast_surrogate.acceleration.experience import is_result
from umfast_surrogate.acceleration.history import History
from umfast_surrogate.acceleration.learner import Learner
from umfast_surrogate.acceleration.memo import Memo
from umfast_surrogate.acceleration.tolerance import Tolerance
from umfast_surrogate.common import Array, UmfastWarning
from umfast_surrogate.fitting.options import MANY_OUTPUTS
from umfast_surrogate.fitting.problem import Problem
from umfast_surrogate.fitting.result import Fit
from umfast_surrogate.inputs.points import declared
from umfast_surrogate.protocol.calls import Unavailable

from .upkeep import Upkeep

_SLIGHT_CHANGE = 0.25  # A model that has changed by less than this share of the tolerance counts as the same.
_RECHECK_GROWTH = 1.25  # A rough model surprises often, so surprises cause a check only when the runs have grown so.
_WARNINGS_KEPT = 5
_LARGEST_MISS = 1e6  # A larger error, as when the model fails where an answer was sure, is recorded as this one.


@dataclass(frozen=True)
class _Knowledge:
    """All that is dropped if the model changes. The `memos` are of values and of Jacobians."""

    learner: Learner
    memos: tuple[Memo, Memo]


class Answerer:
    """Any thread may ask. A `point` is as the model takes it, and x has its inputs that vary."""

    def __init__(self, runs: OnDemand, problem: Problem, tolerance: Tolerance, start: Fit | None, wait: bool) -> None:
        self.runs, self.problem, self._inputs, self._tolerance = runs, problem, problem.inputs, tolerance
        signature, whole = runs.source.signature, not (self._inputs.held or self._inputs.discrete_inputs)
        calls = [signature.outputs] * signature.gradient + [signature.inputs] * signature.apply_jacobian
        self.learns_jacobians = whole and problem.options.gradients and min(calls, default=np.inf) <= MANY_OUTPUTS
        # An adjoint solve costs about as much as a run, and tells about as much as a run for every other input.
        self._jacobians_are_cheap = (
            self.learns_jacobians and signature.gradient and 2 * signature.outputs <= signature.inputs
        )
        self._audits, self._history, self._counts = Audits(), History(), Counter[str]()
        self._warnings, self._checked_at, self._seconds_waited = list[str](), 0, 0.0
        self._lock, self._checking = threading.Lock(), threading.RLock()
        self._under_way: WeakValueDictionary[bytes, Any] = WeakValueDictionary()
        self._known = self._recalled(start)
        self._upkeep = Upkeep(wait, self._warn)

    @property
    def learner(self) -> Learner:
        return self._known.learner

    def _recalled(self, start: Fit | None) -> _Knowledge:
        """Open the journal, and learn its runs. A `start` is taken if the model gives one of its runs again."""
        source, inputs = self.runs.source, self._inputs
        stored = self.runs.open(
            {} if inputs.inferred else {NAMES: {"inputs": str(inputs), "outputs": source.description.output_names}}
        )
        learner = Learner(self.problem, self._tolerance, self.learns_jacobians, start)
        if start is not None and not self._model_agrees_with(learner, np.median(learner.experience.queries(), axis=0)):
            self._warn("The model does not give the runs of the surrogate to start from, so that one is set aside.")
            learner = Learner(self.problem, self._tolerance, self.learns_jacobians)
        stored = stored[declared(inputs, stored.points)]
        stored = stored if self.learns_jacobians else stored.values_only()
        learner.resume(stored.in_inputs(np.isin(inputs.all_names, inputs.names)))
        return _Knowledge(learner, (Memo(source.signature.shape[:1]), Memo(source.signature.shape)))

    def _warn(self, text: str) -> None:
        self._warnings = [*(own for own in self._warnings if own != text), text][-_WARNINGS_KEPT:]
        warnings.warn(text, UmfastWarning, stacklevel=2)

    def _varying(self, point: Array) -> Array | None:
        """Return x, or None for a point that the declared inputs do not allow."""
        return point[self._inputs.varying] if declared(self._inputs, point[None])[0] else None

    @contextmanager
    def query(self) -> Iterator[None]:
        """Count a client's query, and the time that it waits."""
        started = time.perf_counter()
        try:
            yield
        except Unavailable:
            self._counts["refused"] += 1
            raise
        finally:
            self._count_query(started)

    def _count_query(self, started: float) -> None:
        with self._lock:
            self._counts["queries"] += 1
            self._seconds_waited += time.perf_counter() - started
            self._history.add(self._counts["queries"], self.runs.made)

    def answer_at_once(self, point: Array, derivative: bool) -> Array | None:
        """Answer and count a query that takes no run. Any other gets None, and leaves no trace."""
        started, x = time.perf_counter(), self._varying(point)
        if (answer := self._without_a_run(point, x, derivative)) is not None:
            if x is not None:
                self.learner.experience.add_query(x)
            self._count_query(started)
        return answer

    def _without_a_run(self, point: Array, x: Array | None, derivative: bool) -> Array | None:
        """Return the value or the Jacobian from memory or from a sure emulator, or else None."""
        learner, memo = (known := self._known).learner, known.memos[derivative]
        if (answer := memo.get(point)) is not None or x is None:
            return answer
        if (row := learner.experience.run_at(x)) is not None and np.isfinite(
            ran := row[1:].T if derivative else row[0]
        ).all():
            return memo.keep(point, ran)
        if (answer := learner.sure_answer(x, derivative)) is None or self._is_audit(point):
            return None
        self._counts["emulated"] += 1
        return memo.keep(point, answer)

    def _is_audit(self, point: Array) -> bool:
        """Once the runs are spent, answers go on unchecked, unless the last audit found one wrong."""
        if self.runs.is_spent:
            return bool(self._audits.missed and self._audits.probation)
        return self._audits.wants(point.tobytes())

    def answer(self, point: Array, derivative: bool) -> Array:
        """Return the value or the Jacobian. A query that had to wait for its turn may have become sure meanwhile."""
        if (x := self._varying(point)) is not None:
            self.learner.experience.add_query(x)
        if (answer := self._without_a_run(point, x, derivative)) is not None:
            return answer
        with self._lock:
            same_point, made = (
                self._under_way.setdefault(point.tobytes(), threading.Lock()),
                self.learner.experience.learned,
            )
        try:
            with same_point, self.runs.turn():
                answer = self._known.memos[derivative].get(point)
                if answer is None and self.learner.experience.learned != made:
                    answer = self._without_a_run(point, x, derivative)
                return self._by_a_run(point, derivative) if answer is None else answer
        finally:
            self._upkeep.after_a_run(self.learner)

    def _by_a_run(self, point: Array, derivative: bool) -> Array:
        known, x = self._known, self._varying(point)
        emulated = None if x is None else known.learner.sure_answer(x, derivative)
        row = None if x is None else known.learner.experience.run_at(x)
        jacobian = derivative or (x is not None and self._jacobians_are_cheap)
        try:
            run = self.runs.run(point, jacobian, None if row is None else row[0])
        except ModelChanged:
            self._start_afresh(known)
            return self._by_a_run(point, derivative)
        result = run.jacobian if derivative else run.value
        assert result is not None
        if x is not None:
            self._learn(known, x, run, None if emulated is None else known.learner.miss(x, emulated, result, run.value))
        if np.isfinite(run.value).any():
            self._known.memos[False].keep(point, run.value)
        if run.error is not None and not np.isfinite(result).any():
            raise run.error
        return self._known.memos[derivative].keep(point, result)

    def _learn(self, known: _Knowledge, x: Array, run: Run, miss: float | None) -> None:
        """Learn a run. It was an audit if the emulated answer's `miss` is given."""
        learner = known.learner
        is_surprise = (
            learner.learn(x, run.value, run.jacobian)
            and learner.experience.learned >= _RECHECK_GROWTH * self._checked_at
        )
        is_alarming = False
        if miss is not None:
            is_alarming = self._audits.add(miss := min(miss, _LARGEST_MISS))
            self._history.audits.append([self._history.seconds, miss])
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
                self._known, self._checked_at = self._recalled(None), 0
                self._warn(
                    f"The model has changed, as query {self._counts['queries'] + 1:,} showed. All that was learned "
                    "is set aside, and answers since the audit before may be the old model's."
                )

    def info(self) -> dict[str, Any]:
        """Return the account of the work. The time saved is what the queries would have taken, less what they did."""
        with self._lock:
            counts, history, audits, runs = self._counts, self._history, self._audits, self.runs
            answered = counts["queries"] - counts["refused"]
            return {
                **{name: counts[name] for name in ("queries", "emulated", "refused")},
                "runs": runs.made,
                "earlier_runs": runs.earlier,
                "budget": runs.budget,
                "seconds": history.seconds,
                "seconds_saved": answered * runs.seconds / runs.made - self._seconds_waited if runs.made else 0.0,
                "audits": {
                    "made": audits.made,
                    "missed": audits.missed,
                    "worst": audits.worst,
                    "history": list(history.audits),
                },
                "history": [*history.moments, [history.seconds, counts["queries"], runs.made]],
                "atol": self._tolerance.atol.tolist(),
                "rtol": self._tolerance.rtol.tolist(),
                "warnings": self._warnings,
            }

    def close(self) -> None:
        self._upkeep.close()
