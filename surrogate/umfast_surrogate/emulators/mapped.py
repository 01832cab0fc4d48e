"""An emulator that is seen through a map, and the maps. Each map is a record of plain data."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from ..common import Array
from ..graph import Node
from ..inputs.encoding import Encoding
from ..inputs.joint import Inputs
from ..inputs.spec import parse_spec
from ..stored import Tree, shaped
from ..transforms.base import InputMap
from .base import Emulator, Reader, Summary, Wrapper, with_sentences
from .reduced import Reduced


class Map(ABC):
    """Takes points to an inner emulator, and brings its derivatives and variances back. It leaves the mean as it is."""

    kind: ClassVar[str]  # It is the mapped emulator's name in a file.

    @abstractmethod
    def forward(self, t: Array) -> Array:
        """Return the points as the inner emulator sees them."""

    @abstractmethod
    def lowered(self, t: Node) -> Node:
        """Return `forward` at one point, as a graph."""

    @abstractmethod
    def pull_back(self, t: Array, jacobian: Array) -> Array:
        """Return the derivatives by t, given the inner emulator's at `forward(t)`."""

    def extra_variance(self, t: Array) -> Array | float:
        """Return the variance that comes from what the map loses of these points."""
        return 0.0

    def noise(self, variance: Array) -> Array:
        """Return the variance of the outputs' noise, given the inner emulator's."""
        return variance

    @property
    def keeps_average(self) -> bool:
        """Whether the average over the inputs is that of the inner emulator."""
        return False

    @abstractmethod
    def describe(self, inner: Emulator, inputs: Inputs) -> list[Summary]:
        """Describe the regressors behind the map."""

    @abstractmethod
    def fields(self, inner: Emulator) -> Tree:
        """Return what a file holds of the map and the inner emulator."""


@dataclass(frozen=True)
class OneHot(Map):
    """Integers and categories become the encoding's columns. The derivative by a category is 0."""

    encoding: Encoding

    kind = "encoded"

    @property
    def _categories(self) -> list[int]:
        return list(self.encoding.inputs.categories)

    def forward(self, t: Array) -> Array:
        if np.iscomplexobj(t):
            t = t.copy()
            t.imag[:, self._categories] = 0.0
        return self.encoding.encode(t)

    def lowered(self, t: Node) -> Node:
        return self.encoding.lowered(t)

    def pull_back(self, t: Array, jacobian: Array) -> Array:
        copied = self.encoding.copied
        by_inputs = np.zeros((*jacobian.shape[:2], t.shape[1]), jacobian.dtype)
        by_inputs[:, :, copied] = jacobian[:, :, : len(copied)]
        by_inputs[:, :, self._categories] = 0.0
        return by_inputs

    def describe(self, inner: Emulator, inputs: Inputs) -> list[Summary]:
        return inner.describe(self.encoding.columns)

    def fields(self, inner: Emulator) -> Tree:
        return {"inner": inner.tree()}


@dataclass(frozen=True)
class Projection(Map):
    """The inner emulator sees t @ directions, as the standard coordinates of `inputs`."""

    directions: Array
    inputs: Inputs

    kind = "projected"

    def forward(self, t: Array) -> Array:
        return t @ self.directions

    def lowered(self, t: Node) -> Node:
        return self.directions.T @ t

    def pull_back(self, t: Array, jacobian: Array) -> Array:
        return jacobian @ self.directions.T

    @property
    def keeps_average(self) -> bool:
        """A rotation of normal inputs leaves their distribution as it is."""
        return len(self.directions) == len(self.inputs)

    def describe(self, inner: Emulator, inputs: Inputs) -> list[Summary]:
        return inner.describe(self.inputs)

    def fields(self, inner: Emulator) -> Tree:
        return {"directions": self.directions, "inputs": str(self.inputs), "inner": inner.tree()}


@dataclass(frozen=True)
class Elementwise(Map):
    """Each input goes through a transform on its own."""

    transform: InputMap

    kind = "transformed"

    def forward(self, t: Array) -> Array:
        return self.transform.forward(t)

    def lowered(self, t: Node) -> Node:
        return self.transform.lowered(t)

    def pull_back(self, t: Array, jacobian: Array) -> Array:
        return jacobian * self.transform.slope(t)[:, None]

    def extra_variance(self, t: Array) -> Array | float:
        return self.transform.extra_variance(t)

    @property
    def keeps_average(self) -> bool:
        return self.transform.keeps_average

    def describe(self, inner: Emulator, inputs: Inputs) -> list[Summary]:
        return with_sentences(inner.describe(inputs), self.transform.describe(inputs))

    def fields(self, inner: Emulator) -> Tree:
        return {**self.transform.fields(), "inner": inner.tree()}


@dataclass(frozen=True)
class OutputBasis(Map):
    """A reduction gives the derivatives and the noise of its coefficients. This turns them into the outputs'."""

    basis: Array | None

    kind = "expanded"

    def forward(self, t: Array) -> Array:
        return t

    def lowered(self, t: Node) -> Node:
        return t

    def pull_back(self, t: Array, jacobian: Array) -> Array:
        return jacobian if self.basis is None else self.basis.T @ jacobian

    def noise(self, variance: Array) -> Array:
        return variance if self.basis is None else variance @ self.basis**2

    def describe(self, inner: Emulator, inputs: Inputs) -> list[Summary]:
        if self.basis is None:
            return inner.describe(inputs)
        components, outputs = self.basis.shape
        return [Summary(list(range(outputs)), 1.0, f"fit of {components} principal components")]

    def fields(self, inner: Emulator) -> Tree:
        return inner.fields()


class Mapped(Wrapper):
    """Its mean at t is that of `inner` at `map.forward(t)`."""

    def __init__(self, map: Map, inner: Emulator) -> None:
        super().__init__(inner)
        self.map = map
        self.kind = map.kind

    def mean(self, t: Array) -> Array:
        return self.inner.mean(self.map.forward(t))

    def lowered(self, t: Node) -> Node:
        return self.inner.lowered(self.map.lowered(t))

    def variance(self, t: Array, noise_only: bool = False) -> Array:
        variance = self.inner.variance(self.map.forward(t), noise_only)
        return self.map.noise(variance) if noise_only else variance + self.map.extra_variance(t)

    def mean_and_variance(self, t: Array) -> tuple[Array, Array]:
        mean, variance = self.inner.mean_and_variance(self.map.forward(t))
        return mean, variance + self.map.extra_variance(t)

    def covariance(self, t: Array, mix: Array) -> Array:
        covariance = self.inner.covariance(self.map.forward(t), mix)
        extra = (mix**2 * self.map.extra_variance(t)).sum(axis=1)
        return covariance + np.diag(extra) if extra.any() else covariance

    def slopes(self, t: Array) -> Array:
        return self.map.pull_back(t, self.inner.slopes(self.map.forward(t)))

    def margin_below(self, t: Array, output: int, threshold: float, scale: float) -> tuple[Array, Array]:
        return self.inner.margin_below(self.map.forward(t), output, threshold, scale)

    def average(self) -> tuple[Array, Array] | None:
        return self.inner.average() if self.map.keeps_average else None

    def describe(self, inputs: Inputs) -> list[Summary]:
        return self.map.describe(self.inner, inputs)

    def fields(self) -> Tree:
        return self.map.fields(self.inner)

    @classmethod
    def restored(cls, tree: Tree, inputs: Inputs, outputs: int, read: Reader) -> Emulator:
        """Transforms of inputs and of outputs share a name in files, so `Transformed` restores both."""
        if tree["type"] == OneHot.kind:
            encoding = Encoding(inputs)
            return cls(OneHot(encoding), read(tree["inner"], encoding.columns, outputs))
        if tree["type"] == Projection.kind:
            projected_inputs = parse_spec(tree["inputs"])
            directions = shaped(tree["directions"], len(inputs), len(projected_inputs))
            return cls(Projection(directions, projected_inputs), read(tree["inner"], projected_inputs, outputs))
        return expanded(Reduced.restored(tree, inputs, outputs, read))


def expanded(emulator: Emulator) -> Emulator:
    """Return the emulator in the form that another can hold."""
    return Mapped(OutputBasis(emulator.basis), emulator) if isinstance(emulator, Reduced) else emulator


def projection_of(emulator: Emulator) -> Projection | None:
    """Return the projection that the emulator applies first, if it does."""
    if isinstance(emulator, Mapped) and isinstance(emulator.map, Projection):
        return emulator.map
    return None
