"""The one store of a model's runs under one config. A run is known by its point."""

import json
import threading
from copy import copy
from typing import Any, NamedTuple

import numpy as np

from umfast_surrogate.common import Array
from umfast_surrogate.runs import Outcome
from umfast_surrogate.runs.matching import digest, find_points

from .crashes import CrashRecord
from .journal import WHOLE_JACOBIAN, Journal, StoredRun


def jacobian_name(sens: Array | None) -> str:
    return WHOLE_JACOBIAN if sens is None else digest(sens)


class Missing(NamedTuple):
    """Why a point has no result: the model called it impossible, or the run failed, perhaps for a `final` reason."""

    outcome: Outcome
    reason: str
    final: bool = False
    cause: BaseException | None = None  # A policy without retries keeps the model's own exception.


class ResultTable:
    """One kind of result, flat, with a row for each point. NaN marks what is not known, and `missing` says why."""

    def __init__(self, inputs: int, width: int) -> None:
        self.points, self.results = np.empty((0, inputs)), np.empty((0, width))
        self.missing: dict[int, Missing] = {}
        self.counted = np.zeros(0, bool)  # Whether the point belongs to this job, and so counts against its budget.

    def rows(self, points: Array) -> Array:
        """Return the row of each point. A new point gets a new row."""
        rows = find_points(points, self.points)
        if len(new := points[rows < 0]):
            rows[rows < 0] = len(self.points) + np.arange(len(new))
            self.points = np.vstack([self.points, new])
            self.results = np.vstack([self.results, np.full((len(new), self.results.shape[1]), np.nan)])
            self.counted = np.append(self.counted, np.zeros(len(new), bool))
        return rows

    def known(self, rows: Array | slice) -> Array:
        """Say which rows have a result. Any NaN beside a number is a gap in it."""
        return np.asarray(np.isfinite(self.results[rows]).any(axis=1))

    def learn(self, points: Array, results: Array) -> None:
        """Take the results that hold a number. Of several at one point, the last counts."""
        usable = np.flatnonzero(np.isfinite(results).any(axis=1))[::-1]
        usable = np.sort(usable[np.unique(points[usable], axis=0, return_index=True)[1]])
        rows = self.rows(points[usable])
        self.results[rows] = results[usable]


class RunStore:
    """Values, Jacobians, impossible points, failures, crashes and decisions. With a `journal`, all but failures last.

    `shape` is the model's (outputs, inputs). Threads that share a store hold its `lock`.
    """

    def __init__(
        self, shape: tuple[int, int], journal: Journal | None = None, stopped_from_outside: bool = False
    ) -> None:
        self._outputs, self._inputs = shape
        self.values = ResultTable(self._inputs, self._outputs)
        self.journal, self.lock = journal, threading.Lock()
        self.crashes = CrashRecord(journal, stopped_from_outside)
        self._jacobians: dict[str, ResultTable] = {}
        self._decisions: dict[str, str] = {}

    def blank(self) -> "RunStore":
        """Return a store with no runs in memory, which shares this one's journal, lock and crashes."""
        blank = copy(self)
        blank.values, blank._jacobians = ResultTable(self._inputs, self._outputs), {}
        return blank

    def jacobians(self, name: str, width: int) -> ResultTable:
        return self._jacobians.setdefault(name, ResultTable(self._inputs, width))

    def restore(self, runs: list[StoredRun]) -> None:
        """Take those of a journal's runs that have the model's sizes."""
        runs = [run for run in runs if run.point.size == self._inputs]
        if valued := [run for run in runs if run.value.size == self._outputs]:
            self.values.learn(np.array([run.point for run in valued]), np.array([run.value for run in valued]))
        for name, width in {(run.name, run.jacobian.size) for run in runs if run.jacobian.size}:
            alike = [run for run in runs if (run.name, run.jacobian.size) == (name, width)]
            if width == self._outputs * self._inputs or (name != WHOLE_JACOBIAN and not width % self._inputs):
                table = self.jacobians(name, width)
                table.learn(np.array([run.point for run in alike]), np.array([run.jacobian for run in alike]))
        if impossible := [run.point for run in runs if run.is_impossible]:
            rows = self.values.rows(np.unique(impossible, axis=0))
            stored = Missing(Outcome.IMPOSSIBLE, "The model called this input impossible.")
            self.values.missing |= dict.fromkeys(rows[~self.values.known(rows)].tolist(), stored)

    def answered(self) -> Array:
        """Say for each row of `values` whether the model has answered there, with a result or as impossible."""
        answered = self.values.known(slice(None))
        answered[[row for row, why in self.values.missing.items() if why.outcome == Outcome.IMPOSSIBLE]] = True
        return answered

    def forget_failures(self, points: Array) -> None:
        """Let the failed runs among these points be tried again, unless that could only end in the same way."""
        for table in (self.values, *self._jacobians.values()):
            for row in find_points(points, table.points).tolist():
                if (why := table.missing.get(row)) and why.outcome == Outcome.FAILED and not why.final:
                    del table.missing[row]

    def failures(self, with_impossible: bool) -> list[dict[str, Any]]:
        """Return each input without a result and its reason, in the order of asking."""
        return [
            {"input": table.points[row].tolist(), "reason": why.reason}
            for table in (self.values, *self._jacobians.values())
            for row, why in sorted(table.missing.items())
            if with_impossible or why.outcome == Outcome.FAILED
        ]

    def recall(self, key: str) -> Any:
        text = self.journal.fact(key) if self.journal else self._decisions.get(key)
        return None if text is None else json.loads(text)

    def remember(self, key: str, decision: Any) -> None:
        text = json.dumps(decision, default=lambda array: array.tolist())
        if self.journal:
            self.journal.set_fact(key, text)
        else:
            self._decisions[key] = text
