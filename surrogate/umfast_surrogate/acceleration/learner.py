"""The learner answers the queries that it is sure of, and learns from the runs of the others. It does no I/O."""

import threading
from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..common import Array
from ..fitting.given import fit_data, inferred_inputs
from ..fitting.problem import Problem
from ..fitting.result import Fit
from ..fitting.task import silent
from ..gp.linalg.threads import serial_blas
from ..runs import Runs
from ..surrogate import Surrogate
from .experience import Experience, is_result
from .experts import Expert, Fitted
from .local import MOST_COLUMNS, Region, Tuning, fewest_runs
from .prospects import Prospects
from .tolerance import Tolerance
from .track_record import TrackRecord

_LOCAL, _FITTED, _START, _LEADER_OF = "local", "fitted", "start", "leader of "
_LATEST = 1500  # The experts choose among this many of the latest runs, which bounds the time of a refit.
_RETUNE, _RETUNE_RUNS = 1.15, 40  # The local process is tuned when the runs have grown by this factor or this number.
_REFIT, _REFIT_WHEN_BEHIND = 1.25, 2.0  # The fit is made again at this growth, or at the second if it is of no use.
_BEHIND = 3.0  # An expert is of no use while its stated errors are this multiple of another's.
_FIRST_FIT = 40  # With many inputs, the first fit does not wait for more runs than this.
_NARROW = 0.15  # Queries that span less than this share of the declared inputs are left to the local process.
_STEP = 0.25  # A derivative must keep to the tolerance over this many standard deviations of the queries.
_DIRECTIONS = 4  # A derivative's doubt is that of the values at a step either way in so many directions.
_REPLAYED = 40  # So many runs of an earlier process are enough for the experts' track records.
_SURPRISE = 5.0  # A miss of this many margins is no bad luck.
Runner = Callable[[Callable[[], Any]], Any]  # It does a job, perhaps in another process: the jobs can be pickled.


def _here(job: Callable[[], Any]) -> Any:
    return job()


def _is_behind(name: str, doubts: dict[str, float]) -> bool:
    return doubts.get(name, 0.0) > _BEHIND * min(doubts.values(), default=np.inf)


def _tuning_of(region: Region, tolerance: Tolerance, runs: Runs, top: float, earlier: Tuning | None) -> Tuning:
    with serial_blas():
        return Tuning.of(region, tolerance, runs, top, earlier)


def fit_of(problem: Problem, runs: Runs) -> Surrogate:
    """Make the default fit, on one BLAS thread so that its rounding does not depend on the machine's load."""
    inputs, (runs,) = inferred_inputs(problem.inputs, [runs], problem.options)
    with serial_blas():
        return Surrogate.of(fit_data(replace(problem, inputs=inputs), runs, silent))


class Learner:
    """Points x have the inputs that vary, and lie inside them. Any thread may call any method.

    Answers never wait: they read experts that are replaced whole. `gradients` says whether derivatives are learned.
    """

    def __init__(self, problem: Problem, tolerance: Tolerance, gradients: bool, start: Fit | None = None) -> None:
        self.problem, self.tolerance, self._inputs = problem, tolerance, problem.inputs
        self.experience, self._lock = Experience(self._inputs, len(tolerance.atol), gradients), threading.RLock()
        self._experts: dict[str, Expert] = {}
        self._records: dict[tuple[str, bool], TrackRecord] = defaultdict(TrackRecord)
        self._tuning: Tuning | None = None
        self._conditioned_at = self._tuned_at = self._fitted_at = 0
        self._local_is_behind = False
        self.prospects = Prospects(_LATEST)
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (_DIRECTIONS, len(self._inputs)))
        self._directions, self._steps = signs / np.sqrt(len(self._inputs)), np.zeros(signs.shape)
        self._columns = len(self._inputs) + sum(len(law.labels) - 1 for law in self._inputs.categories.values())
        if start is not None:
            self._begin_with(start)

    @property
    def _rests(self) -> bool:
        return self.experience.learned < self.prospects.rests_until

    def _add_fit(self, name: str, fit: Fit) -> None:
        self._experts = self._experts | {_LEADER_OF + name: Fitted(fit).leader(), name: Fitted(fit)}

    def _begin_with(self, start: Fit) -> None:
        """Take a fit as an expert. Its held-out runs are its first tests."""
        self._add_fit(_START, start)
        assessment = start.assessment
        self.remember(replace(start.runs, points=start.inputs.whole(start.runs.points)[:, self._inputs.varying]))
        for true, mean, std in zip(start.measured.values, assessment.predicted, assessment.std):
            allowed = self.allowed(mean)
            self._records[_START, False].add(np.max(std / allowed), np.max(abs(true - mean) / allowed))

    def remember(self, runs: Runs) -> None:
        """Take runs that were made before, without testing the experts on them."""
        runs = runs.unmarked(self.problem.options.failed)
        runs = runs.to_first_order() if runs.orders.shape[1] == len(self._inputs) else runs.values_only()
        with self._lock:
            for x, row in zip(runs.points, runs.data if runs.has_values else ()):
                self.experience.add_run(x, row[0], row[1:].T if len(row) > 1 else None)
            self.experience.map_failures()

    def allowed(self, values: Array) -> Array:
        return self.tolerance.allowed(values, self.experience.top)

    def _guess(self, expert: Expert, x: Array, derivative: bool) -> tuple[Array, float]:
        """Return the expert's value, and its stated error in tolerances: at the point, or also a step away."""
        points = x[None]
        if derivative:
            around = self._inputs.to_standard(points) + np.vstack([self._steps, -self._steps])
            points = np.vstack([points, self._inputs.from_standard(around)])
        # The BLAS's threads would spin long after so small a product, and take a core from the clients.
        with np.errstate(all="ignore"), serial_blas():
            mean, std = expert.predict(points)
            stated = float((std / self.allowed(mean)).max())
        return mean[0], stated if stated < np.inf and is_result(mean[0]) else np.inf

    def sure_answer(self, x: Array, derivative: bool) -> Array | None:
        """Return the value, or the Jacobian, of the first expert that is sure. They stand in order of promise."""
        if self._rests or self.experience.is_near_a_failure(x):
            return None
        for name, expert in self._experts.items():
            if (record := self._records[name, derivative]).margin < np.inf:
                value, stated = self._guess(expert, x, derivative)
                if record.is_sure(stated):
                    answer = expert.jacobian(x[None])[0] if derivative else value
                    if np.isfinite(answer).all():
                        self.prospects.sure_answers += 1
                        return answer
        return None

    def miss(self, x: Array, answer: Array, true: Array, value: Array) -> float:
        """Return an answer's error in tolerances. It is a value or a Jacobian, at a point with this true `value`."""
        errors = answer - true
        if errors.ndim == 2:
            changes = errors / self._inputs.slopes(x[None])[0] @ self._steps.T
            errors = abs(changes).max(axis=1)
        miss = float(np.max(abs(errors) / self.allowed(value)))
        return miss if miss < np.inf and is_result(value) else np.inf

    def _test(self, x: Array, value: Array, jacobian: Array | None) -> bool:
        """Let each expert predict a run that it has not seen. Say whether all those with a record were far off."""
        surprises = []
        for name, expert in self._experts.items():
            if self.experience.run_at(x) is None:
                (guess, stated), record = self._guess(expert, x, False), self._records[name, False]
                miss = self.miss(x, guess, value, value)
                surprises += [miss > max(1.0, _SURPRISE * record.margin * stated)] * (record.margin * stated < np.inf)
                record.add(stated, min(miss, 1e30))
                self.prospects.add(self.experience.learned, name, miss)
            if jacobian is not None and (stated := self._guess(expert, x, True)[1]) < np.inf:
                miss = self.miss(x, expert.jacobian(x[None])[0], jacobian, value)
                self._records[name, True].add(stated, min(miss, 1e30))
        return bool(surprises) and all(surprises)

    def learn(self, x: Array, value: Array, jacobian: Array | None = None) -> bool:
        """Test the experts on a run, and add it. Say whether it was a surprise, as a changed model's would be.

        No expert knows of it before `condition` is called.
        """
        jacobian = jacobian if jacobian is not None and np.isfinite(jacobian).all() else None
        value = value * np.nan if np.isin(value, self.problem.options.failed).any() else value
        with self._lock, serial_blas():
            is_surprise = is_result(value) and not self._rests and self._test(x, value, jacobian)
            self.experience.add_run(x, value, jacobian)
            self.experience.map_failures()
        return is_surprise

    def resume(self, runs: Runs) -> None:
        """Take the runs of an earlier process, the oldest first. The latest test the experts again."""
        first = max(len(runs) - _REPLAYED, len(runs) // 2)
        self.remember(runs[:first])
        for x in runs.points[len(runs) // 2 :]:
            self.experience.add_query(x)
        self.retune()
        self.refit()
        for x, row in zip(runs.points[first:], runs.data[first:]):
            self.learn(x, row[0], row[1:].T if len(row) > 1 else None)
            self.condition()
            self.retune()
            self.refit()

    def older_run_near(self, x: Array) -> tuple[Array, Array] | None:
        """Return a point and its value from the older half of the runs. It would best show a model that has changed."""
        with self._lock:
            runs = self.experience.runs()
        if not len(older := runs[: (len(runs) + 1) // 2]):
            return None
        t = self._inputs.to_standard(np.vstack([x, older.points]))
        row = (((t[1:] - t[0]) / (t.std(axis=0) + 1e-300)) ** 2).sum(axis=1).argmin()
        return older.points[row], older.values[row]

    def _condition(self) -> None:
        self._conditioned_at = self.experience.learned
        if self._tuning is not None:
            local = self._tuning.conditioned(self.experience.runs(_LATEST), self.experience.top)
            self._experts = self._experts | {_LOCAL: local}

    def condition(self) -> None:
        """Condition the local process on the latest runs. While it is of no use, that waits for its next tuning."""
        with self._lock, serial_blas():
            is_idle = self._local_is_behind or self._rests
            if self._conditioned_at != self.experience.learned and not is_idle:
                self._condition()

    def _doubts(self) -> dict[str, float]:
        """Return each expert's usual stated error, in tolerances, at a few of the latest queries."""
        queries = self.experience.queries()[-16:]
        return {
            name: float(np.median([self._guess(expert, x, False)[1] for x in queries]))
            for name, expert in self._experts.items()
        }

    def _adopt(self) -> None:
        """Put the most promising expert first, so that a sure answer seldom asks a second one.

        A fit's leader stays just before the fit, which then answers only what the leader is unsure of.
        """
        doubts = self._doubts()
        self._local_is_behind = _is_behind(_LOCAL, doubts)
        self._experts = dict(sorted(self._experts.items(), key=lambda named: doubts[named[0].removeprefix(_LEADER_OF)]))

    def _measure_steps(self, queries: Array) -> None:
        t = self._inputs.to_standard(queries)
        if len(self._inputs) > MOST_COLUMNS or self._inputs.categories:
            self._steps = _STEP * self._directions * t.std(axis=0)
        else:
            self._steps = _STEP * self._directions @ np.linalg.inv(Region.about(self._inputs, queries).whitening)

    def retune(self, run: Runner = _here) -> None:
        """Move the local process to the latest queries and tune it, if the runs have grown enough since it was."""
        with self._lock:
            learned, before, top = self.experience.learned, self._tuned_at, self.experience.top
            due_at = max(min(_RETUNE * before, before + _RETUNE_RUNS), self.prospects.rests_until)
            is_due = learned >= max(fewest_runs(self._columns), due_at)
            if not is_due or self._columns > MOST_COLUMNS or not len(runs := self.experience.runs(_LATEST)):
                return
            queries, self._tuned_at = self.experience.queries(), learned
        tuning = run(partial(_tuning_of, Region.about(self._inputs, queries), self.tolerance, runs, top, self._tuning))
        with self._lock, serial_blas():
            self._tuning = tuning
            self._measure_steps(queries)
            self._condition()
            self._adopt()

    def queries_are_narrow(self) -> bool:
        if self._inputs.inferred or self._columns > MOST_COLUMNS:
            return False
        everywhere = self._inputs.quantile(np.random.default_rng(0).random((256, len(self._inputs))))
        t, declared = (self._inputs.to_standard(x) for x in (self.experience.queries(), everywhere))
        widths = np.linalg.svd((t - t.mean(axis=0)) / (declared.std(axis=0) + 1e-300), compute_uv=False)
        return bool(np.exp(np.log(widths + 1e-300).mean()) < _NARROW * np.sqrt(len(t)))

    def refit(self, run: Runner = _here) -> None:
        """Make the default fit again, if that is due."""
        with self._lock:
            learned, before = self.experience.learned, self._fitted_at
            if learned < max(min(fewest_runs(len(self._inputs)), _FIRST_FIT), _REFIT * before):
                return
            if self._rests or (self.prospects.are_hopeless and learned > _LATEST / 2):
                return
            if learned < _REFIT_WHEN_BEHIND * before and _is_behind(_FITTED, self._doubts()):
                return
            self._fitted_at = learned
            if self.queries_are_narrow():
                return
            job = partial(fit_of, self.problem, self.experience.runs(_LATEST))
            self._measure_steps(self.experience.queries())
        fit = run(job)
        with self._lock, serial_blas():
            self._add_fit(_FITTED, fit)
            self._adopt()
