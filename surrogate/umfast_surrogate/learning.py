"""What a job supplies if it chooses each batch of runs from the results so far.

`strategies/sequential.py` drives such a learner, and sees to stored runs, retries and the budget.
"""

from abc import ABC, abstractmethod
from collections.abc import Generator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Generic, TypeVar

import numpy as np

from .common import Array
from .fitting.result import Origin
from .inputs.joint import Inputs
from .runs import Runs
from .runs.matching import find_points, new_points

STORED = "stored"  # This is the purpose of runs that an earlier job has made.


@dataclass(frozen=True)
class Wanted:
    """Points to run, in the user's units. The progress shows their `purpose`."""

    purpose: str
    points: Array


T = TypeVar("T")
Steps = Generator[Wanted, None, T]


@dataclass(frozen=True)
class Earlier:
    """The runs of a result that is being grown.

    Those without a result are tried again, unless they are among the `impossible`. `other_runs` checked the gradient.
    """

    runs: Runs
    other_runs: int
    impossible: Runs | None = None


@dataclass(frozen=True)
class Study:
    """What every such job is given: the model, the most `runs`, and whether they come with `gradients`."""

    inputs: Inputs
    origin: Origin
    runs: int
    gradients: bool = False
    seed: int = 0
    failure_marks: Sequence[float] = ()
    earlier: Earlier | None = None

    @property
    def no_runs(self) -> Runs:
        return Runs.none(len(self.inputs), sum(self.origin.output_sizes), self.gradients)


class History:
    """The runs that a learner has been given, in the user's units.

    Of those without a result, `failed` says which were failures and not impossible. `budget` is the most that there
    may be, `slots` how many can be under way at once, and `earlier_points` has those of earlier jobs. If one of those
    came to its end with as large a budget, this job `is_repeated`.
    """

    def __init__(self, study: Study) -> None:
        self.runs = study.no_runs
        self.failed = np.zeros(0, bool)
        self.budget = study.runs
        self.slots = 1
        self.is_repeated = False
        self.earlier_points = self.runs.points

    def __len__(self) -> int:
        return len(self.runs)

    @property
    def left(self) -> int:
        return self.budget - len(self)

    def add(self, runs: Runs, failed: Array, purpose: str) -> None:
        """Append new runs, and take the results of those that have been tried again."""
        is_new = find_points(runs.points, self.runs.points) < 0
        joined = self.runs.joined(runs[is_new])
        rows = find_points(runs.points, joined.points)
        data = joined.data.copy()
        data[rows] = runs.data
        self.runs = replace(joined, data=data)
        self.failed = np.append(self.failed, failed[is_new])
        self.failed[rows] = failed

    def run_points(self, points: Array, purpose: str) -> Steps[Array]:
        """Run these points, and return the rows of as many as the budget allows."""
        new = new_points(points, self.runs.points)[: max(self.left, 0)]
        if len(new):
            yield Wanted(purpose, new)
        rows = find_points(points, self.runs.points)
        return rows[rows >= 0]


@dataclass(frozen=True)
class Ending:
    """What a result records of its job beside the history: the `failures`, and the runs that checked the gradient.

    `plain_marks` are the values that were taken for failures although nobody had declared them.
    """

    failures: list[dict[str, Any]]
    other_runs: int
    plain_marks: Sequence[float] = ()


class Learner(ABC, Generic[T]):
    """It does no I/O. `activity` opens a sentence on what it does, and `conclusion` says what its `result` computes."""

    activity = "Learning from"
    conclusion = "Concluding"

    def __init__(self, study: Study) -> None:
        self.study = study
        self.history = History(study)
        self.state: Any = None  # A job that is repeated gets back the JSON data that it has left here.

    @property
    def key(self) -> str:
        """The name under which a journal keeps its batches. A job with another question must have another."""
        return f"{type(self).__name__} {self.study.inputs} {self.study.origin.chosen} {self.study.seed}"

    def can_use(self, runs: Runs) -> Array:
        """Say which runs have the values that it needs. The others count as failed."""
        return runs.valued

    @abstractmethod
    def steps(self) -> Steps[None]:
        """Ask for runs through the history, and return when done."""

    @abstractmethod
    def result(self, ending: Ending) -> T:
        """Return what was found. It has a method `save`."""
