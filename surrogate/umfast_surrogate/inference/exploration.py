"""The runs of an inference so far, and the one way in which its parts ask for more."""

from collections.abc import Generator
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from ..common import Array
from ..runs import Runs
from ..runs.matching import find_points, new_points
from ..transforms.base import in_standard_coordinates
from .scores import Scores
from .target import Target

FILLING, CLIMBING, LEARNING, CHECKING, STORED = "filling", "climbing", "learning", "checking", "stored"


@dataclass(frozen=True)
class Round:
    """Some successive runs with one `purpose`. `error` is that of the log-density on them, in nats, if it is known.

    `inverse_temperature` is 1, except in the rounds of version 0.1, which tempered the likelihood.
    """

    purpose: str
    runs: int
    error: float | None = None
    inverse_temperature: float = 1.0


@dataclass(frozen=True)
class Wanted:
    """New points to run, in the user's units. Whoever drives the inference adds their runs to the `Exploration`."""

    purpose: str
    points: Array


T = TypeVar("T")
Steps = Generator[Wanted, None, T]


class Exploration:
    """`runs` are in the user's units. For each, `t` has its standard coordinates and `z` its scores.

    `from_model` is the model's part of the log-density, and `heights` the whole log-density of the scores. Both are
    minus infinity for a run without a result, and `failed` says which of those were failures and not impossible.
    `budget` is the most runs that there may be.
    """

    def __init__(self, target: Target, nothing: Runs, budget: int) -> None:
        self.target, self.scores, self.budget, self.size = target, Scores(target), budget, len(target.inputs)
        self.runs = self.standard = nothing
        self.z, self.from_model, self.heights = nothing.points, np.zeros(0), np.zeros(0)
        self.failed, self.purposes = np.zeros(0, bool), np.zeros(0, object)
        self.rounds: list[Round] = []

    def __len__(self) -> int:
        return len(self.runs)

    @property
    def left(self) -> int:
        return self.budget - len(self)

    @property
    def t(self) -> Array:
        return self.standard.points

    @property
    def has_gradients(self) -> bool:
        return self.runs.has_derivatives

    @property
    def possible(self) -> Array:
        return np.isfinite(self.from_model)

    def add(self, runs: Runs, failed: Array, purpose: str) -> None:
        """Append new runs, and take the results of those that have been tried again."""
        rows = find_points(runs.points, self.runs.points)
        new, standard = rows < 0, in_standard_coordinates(self.target.inputs, runs)
        self.runs, self.standard = self.runs.joined(runs[new]), self.standard.joined(standard[new])
        self.z = np.vstack([self.z, self.scores.of(standard.points[new])])
        self.failed, self.purposes = (
            np.append(self.failed, failed[new]),
            np.append(self.purposes, [purpose] * new.sum()),
        )
        self.from_model, self.heights = (np.pad(array, (0, new.sum())) for array in (self.from_model, self.heights))
        rows[new] = np.arange(len(self) - new.sum(), len(self))
        self.runs.data[rows], self.standard.data[rows], self.failed[rows] = runs.data, standard.data, failed
        self.from_model[rows] = self.target.from_model(runs.values)
        self.heights[rows] = self.from_model[rows] + self.scores.log_prior(self.z[rows])
        if new.any():
            joins = self.rounds and self.rounds[-1].purpose == purpose == CLIMBING
            self.rounds.append(Round(purpose, int(new.sum()) + (self.rounds.pop().runs if joins else 0)))

    def run_standard(self, t: Array, purpose: str) -> Steps[Array]:
        """Run these points, and return the rows of as many as the budget allows."""
        points = self.target.inputs.from_standard(t)
        new = new_points(points, self.runs.points)[: max(self.left, 0)]
        if len(new):
            yield Wanted(purpose, new)
        rows = find_points(points, self.runs.points)
        return rows[rows >= 0]

    def run(self, z: Array) -> Steps[Array]:
        """Run points of a climb, which are given by their scores. Raise `OutOfRuns` unless all can be run."""
        if len(z) > self.left:
            raise OutOfRuns
        rows = yield from self.run_standard(self.scores.to_standard(z), CLIMBING)
        if len(rows) < len(z):
            raise OutOfRuns
        return rows

    def residuals(self, rows: Array | int) -> Array:
        """Return a forward model's residuals at these runs."""
        assert self.target.data is not None
        return self.target.data.residuals(self.runs.values[rows])


class OutOfRuns(Exception):
    """The budget has ended in the middle of a climb."""
