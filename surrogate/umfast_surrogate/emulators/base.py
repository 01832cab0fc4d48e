"""What every emulator offers."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..common import Array
from ..gp.tuning import History
from ..graph import Node
from ..inputs.joint import Inputs
from ..methods.record import Method
from ..stored import Tree

Reader = Callable[[Tree, Inputs, int], "Emulator"]  # It reads an emulator of these inputs and so many outputs.


class Work(NamedTuple):
    """The rough cost of predicting at one point.

    `mean` is in the time of one pair of a node and an input in a Gaussian process, and `variance` in operations.
    """

    mean: float
    variance: float


class Summary(NamedTuple):
    """A regressor within an emulator, in plain words. `learned` says what the wrappers around it do."""

    outputs: list[int]
    weight: float
    kind: str
    learned: Sequence[str] = ()


def with_sentences(summaries: list[Summary], sentences: Sequence[str]) -> list[Summary]:
    """Return the summaries with these sentences on what is done around their regressors."""
    return [summary._replace(learned=[*sentences, *summary.learned]) for summary in summaries]


class Emulator(ABC):
    """Predicts outputs at points t, (points, inputs).

    Derivatives are those of coefficients c(t); the outputs are a constant plus c @ basis, or c itself
    where `basis` is None. That keeps the Jacobian of a field from ever being formed.
    """

    kind: str  # It is the emulator's name in a file.
    basis: Array | None = None
    parts: tuple["Emulator", ...] = ()

    @abstractmethod
    def mean(self, t: Array) -> Array:
        """Return the predictions, (points, outputs)."""

    @abstractmethod
    def lowered(self, t: Node) -> Node:
        """Return the `mean` at one point, as a graph. That is what is exported, and what answers single points."""

    @abstractmethod
    def variance(self, t: Array, noise_only: bool = False) -> Array:
        """Return the variance of a new run's outputs, noise included: (points, outputs)."""

    @abstractmethod
    def covariance(self, t: Array, mix: Array) -> Array:
        """Return the covariance (points, points) of the sum of the outputs, weighted by `mix` (points, outputs)."""

    @abstractmethod
    def slopes(self, t: Array) -> Array:
        """Return the derivatives, (points, coefficients, inputs). t may be complex, for a complex step."""

    @property
    @abstractmethod
    def work(self) -> Work:
        """What a prediction costs, the parts' share included."""

    @abstractmethod
    def describe(self, inputs: Inputs) -> list[Summary]:
        """Describe each regressor that it is or holds."""

    @abstractmethod
    def fields(self) -> Tree:
        """Return what a file holds of it: arrays, JSON values, and its parts' trees."""

    @classmethod
    @abstractmethod
    def restored(cls, tree: Tree, inputs: Inputs, outputs: int, read: Reader) -> "Emulator":
        """Return the emulator with these `fields`, or raise ValueError. `read` restores its parts."""

    def mean_and_variance(self, t: Array) -> tuple[Array, Array]:
        """Return both, which an emulator may do in one pass."""
        return self.mean(t), self.variance(t)

    def tree(self) -> Tree:
        return {"type": self.kind, **self.fields()}

    def average(self) -> tuple[Array, Array] | None:
        """Return the mean and variance of each output's average over [-1, 1]^d, where they have a closed form."""
        return None

    def keeps_sign(self, outputs: int) -> Array:
        """Say which outputs are predicted through a logarithm or a like power, and so cannot cross 0."""
        return np.zeros(outputs, bool)

    def has_atoms(self, outputs: int) -> Array:
        """Say which outputs rest on a value or jump, so that their errors are far from normal."""
        return np.zeros(outputs, bool)

    def bounds(self, outputs: int) -> Array:
        """Return the floors and the ceilings that the outputs are kept within, (2, outputs)."""
        return np.outer([-np.inf, np.inf], np.ones(outputs))

    def margin_below(self, t: Array, output: int, threshold: float, scale: float) -> tuple[Array, Array]:
        """Return the mean and std of a normal variable that is negative where a run would exceed the threshold.

        `scale` widens the emulator's own standard deviation.
        """
        mean, variance = self.mean_and_variance(t)
        return threshold - mean[:, output], scale * np.sqrt(variance[:, output])

    def serving(self, outputs: Array) -> "Emulator":
        """Return it without any part that these outputs do not need."""
        return self

    def walk(self) -> Iterator["Emulator"]:
        """Yield itself, and all that it is made of."""
        yield self
        for part in self.parts:
            yield from part.walk()


class OfAMethod(Emulator):
    """A regressor that belongs to one of the methods that users can name. `history` tells how it was tuned."""

    history: History

    @property
    @abstractmethod
    def method(self) -> Method: ...


def read_history(tree: Tree) -> History:
    return [(int(nodes), float(misfit)) for nodes, misfit in tree["history"]]


class Wrapper(Emulator):
    """An emulator that changes what goes into another one, or what comes out of it."""

    def __init__(self, inner: Emulator) -> None:
        self.inner, self.parts = inner, (inner,)

    @property
    def work(self) -> Work:
        return self.inner.work

    def keeps_sign(self, outputs: int) -> Array:
        return self.inner.keeps_sign(outputs)

    def has_atoms(self, outputs: int) -> Array:
        return self.inner.has_atoms(outputs)

    def bounds(self, outputs: int) -> Array:
        return self.inner.bounds(outputs) if self.has_atoms(outputs).any() else super().bounds(outputs)

    def _inner_described(self, inputs: Inputs, *sentences: str) -> list[Summary]:
        """Describe the inner emulator, with these sentences on what is done around it."""
        return with_sentences(self.inner.describe(inputs), sentences)
