"""The strategy of `evaluate`: the points are given, and the result is their runs."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..common import Array
from ..files.atomic import PathLike
from ..files.tables.export import runs_as_csv, write_table
from ..fitting.result import Origin
from ..inputs.joint import Inputs
from ..runs import Runs
from .base import Budget, FailedRun, Job, Plan, Proposal, Strategy


@dataclass(frozen=True)
class Evaluation:
    inputs: Inputs
    output_names: list[str]
    runs: Runs
    failures: list[FailedRun]

    def save(self, path: PathLike) -> None:
        write_table(runs_as_csv(self.inputs, self.output_names, self.runs), path)


class AtPoints(Strategy[Evaluation]):
    """A run without a result stops nothing: the user has asked for every point."""

    explores = True
    likely_fit = None, False

    def __init__(
        self, inputs: Inputs, origin: Origin, points: Array, gradients: bool, failure_marks: Sequence[float]
    ) -> None:
        self.inputs, self.origin, self.seed, self.budget = inputs, origin, 0, Budget([np.inf], [0])
        self.failure_marks, self.points, self.gradients = failure_marks, points, gradients

    def plan(self, job: Job) -> Plan[None]:
        points = self.points
        self._runs = (yield Proposal(f"Running {len(points)} points", points, len(points) * self.gradients)).runs

    def result(self, job: Job, failures: list[FailedRun]) -> Evaluation:
        return Evaluation(self.inputs, self.origin.names(self.inputs), self._runs, failures)
