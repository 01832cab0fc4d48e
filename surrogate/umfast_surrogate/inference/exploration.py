"""The runs of an inference so far, and the one way in which its parts ask for more."""

from dataclasses import dataclass

import numpy as np

from ..common import Array
from ..learning import History, Steps, Study
from ..runs import Runs
from ..transforms.base import in_standard_coordinates
from .scores import Scores
from .target import Target

FILLING, CLIMBING, LEARNING, CHECKING = "filling", "climbing", "learning", "checking"


@dataclass(frozen=True)
class Round:
    """Some successive runs with one `purpose`. `error` is that of the log-density on them, in nats, if it is known.

    `inverse_temperature` is 1, except in the rounds of version 0.1, which tempered the likelihood.
    """

    purpose: str
    runs: int
    error: float | None = None
    inverse_temperature: float = 1.0


class Exploration(History):
    """For each run, `t` has its standard coordinates and `z` its scores.

    `from_model` is the model's part of the log-density, and `log_density` the whole log-density of the scores. Both are
    minus infinity for a run without a result.
    """

    def __init__(self, study: Study, target: Target) -> None:
        super().__init__(study)
        self.target = target
        self.scores = Scores(target)
        self.size = len(target.inputs)
        self.standard = self.runs
        self.z = self.runs.points
        self.from_model = np.zeros(0)
        self.log_density = np.zeros(0)
        self.purposes = np.zeros(0, object)
        self.rounds: list[Round] = []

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
        before = len(self)
        super().add(runs, failed, purpose)
        count = len(self) - before
        self.standard = in_standard_coordinates(self.target.inputs, self.runs)
        self.z = np.vstack([self.z, self.scores.of(self.t[before:])])
        self.purposes = np.append(self.purposes, [purpose] * count)
        self.from_model = self.target.from_model(self.runs.values)
        self.log_density = self.from_model + self.scores.log_prior(self.z)
        if count:
            joins = self.rounds and self.rounds[-1].purpose == purpose == CLIMBING
            self.rounds.append(Round(purpose, count + (self.rounds.pop().runs if joins else 0)))

    def run_standard(self, t: Array, purpose: str) -> Steps[Array]:
        """Run points that are given in standard coordinates, and return the rows of as many as the budget allows."""
        return (yield from self.run_points(self.target.inputs.from_standard(t), purpose))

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
