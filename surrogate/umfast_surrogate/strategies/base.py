"""The interface between a strategy, which decides what to run, and the client's loop, which runs it."""

from abc import ABC, abstractmethod
from collections.abc import Generator, Sequence
from dataclasses import dataclass
from typing import Any, Generic, Protocol, TypeVar

from ..common import Array
from ..files.atomic import PathLike
from ..fitting.result import Origin
from ..inputs.joint import Inputs
from ..methods import DENSE
from ..runs import Runs

FINEST = -1  # The level of a job that has only one.
MOST_CHECK_RUNS = 4  # Checking the gradient at one point takes one more run, or this many after a mismatch.

FailedRun = dict[str, Any]  # A failed run's "input" and "reason", and its "level" if that is not the finest.


@dataclass(frozen=True)
class Proposal:
    """Points to run in parallel, in the user's units. The first `with_gradients` of them need a Jacobian too.

    `title` is shown with the progress. With `sens` (rows, outputs), the Jacobians are those of sens @ outputs. With
    `retry`, points that have failed in this job are tried once more, which does not count against the budget.
    """

    title: str
    points: Array
    with_gradients: int = 0
    level: int = FINEST
    sens: Array | None = None
    retry: bool = False


@dataclass(frozen=True)
class Results:
    """What became of a proposal. `runs` has a row for each point, and `outcomes` each row's `Outcome`.

    `adjoints` has the Jacobians (points, rows, inputs) that were asked for, which with `sens` are not in `runs`.
    `seconds` is the time for each run that had to be made, and None if all were stored.
    """

    runs: Runs
    outcomes: Array
    adjoints: Array | None = None
    seconds: float | None = None


@dataclass(frozen=True)
class Budget:
    """The most runs that a job may take, for each level from coarse to fine.

    Where `costs` are given, the sum of the runs times their costs is at most `total` too. `spent_before` are the runs
    of an earlier result that it does not hold, such as those that checked its gradient.
    """

    runs: Sequence[float]
    spent_before: Sequence[int]
    total: float = float("inf")
    costs: Sequence[float] | None = None


class Job(Protocol):
    """What a strategy may ask of the loop that runs it."""

    def left(self, level: int = FINEST) -> int:
        """Return how many more points the budget allows."""

    def spent(self, level: int = FINEST) -> int:
        """Return how many runs count against the budget so far, whatever they were for."""

    def slots(self) -> int:
        """Return how many runs can be under way at once."""

    def stored(self, points: Array, level: int = FINEST) -> Array:
        """Say which of these points were run before, by this job or an interrupted one."""

    def stored_count(self) -> int:
        """Return the number of stored runs of the finest level, whichever job made them."""

    def recall(self, key: str, level: int = FINEST) -> Any:
        """Return what was remembered under this key, by this job or an interrupted one, or None."""

    def remember(self, key: str, decision: Any, level: int = FINEST) -> None:
        """Keep a decision that a resumed job must repeat. It is JSON data, in which arrays become lists."""

    def note(self, text: str) -> None:
        """Tell the user something."""

    def begin(self, task: str) -> None:
        """Tell the user that a long computation begins."""

    def step(self, text: str) -> None:
        """Tell the user how far that computation has got."""


class Saveable(Protocol):
    def save(self, path: PathLike) -> None: ...


T = TypeVar("T")
Result = TypeVar("Result", bound=Saveable)
Plan = Generator[Proposal, Results, T]


class Strategy(ABC, Generic[Result]):
    """A way to spend runs on the `inputs` that vary and the outputs that `origin` has chosen.

    `earlier` has each level's runs from a result that is being grown, or None. The loop checks the gradient at the
    first `gradient_checks` points that are proposed with one, and draws its directions from `seed`. A strategy that
    `explores` expects runs without a result, so they do not stop it, and impossible points are not run again. A run
    that gives one of the `failure_marks` comes back as failed.
    """

    inputs: Inputs
    origin: Origin
    seed: int
    budget: Budget
    earlier: Sequence[Runs | None] = (None,)
    gradient_checks: int = 0
    explores: bool = False
    needs_exact_gradients: bool = False  # If so, and the check finds them inexact, they come back as missing.
    failure_marks: Sequence[float] = ()
    likely_fit: tuple[str | None, bool] = DENSE.name, True  # A method, with or without gradients, to compile for.

    def can_use(self, runs: Runs) -> Array:
        """Say which runs have the values that it needs. By default, any output's will do."""
        return runs.answered

    @abstractmethod
    def plan(self, job: Job) -> Plan[None]:
        """Yield proposals, each of which is answered with its results, and return when done."""

    @abstractmethod
    def result(self, job: Job, failures: list[FailedRun]) -> Result:
        """Return what the finished plan has found, with the runs that are still without a result."""
