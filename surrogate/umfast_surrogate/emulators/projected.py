"""An emulator in combinations of the inputs."""

from ..common import Array
from ..inputs.joint import Inputs
from ..inputs.spec import parse_spec
from ..stored import Tree, shaped
from .base import Emulator, Reader, Summary, Wrapper


class Projected(Wrapper):
    """`inner` sees t @ directions, as the standard coordinates of `inputs`."""

    kind = "projected"

    def __init__(self, directions: Array, inputs: Inputs, inner: Emulator) -> None:
        super().__init__(inner)
        self.directions, self.inputs = directions, inputs

    def mean(self, t: Array) -> Array:
        return self.inner.mean(t @ self.directions)

    def variance(self, t: Array, noise_only: bool = False) -> Array:
        return self.inner.variance(t @ self.directions, noise_only)

    def covariance(self, t: Array, mix: Array) -> Array:
        return self.inner.covariance(t @ self.directions, mix)

    def slopes(self, t: Array) -> Array:
        return self.inner.slopes(t @ self.directions) @ self.directions.T

    def average(self) -> tuple[Array, Array] | None:
        """A rotation of normal inputs leaves their distribution as it is."""
        return self.inner.average() if len(self.directions) == len(self.inputs) else None

    def describe(self, inputs: Inputs) -> list[Summary]:
        return self.inner.describe(self.inputs)

    def fields(self) -> Tree:
        return {"directions": self.directions, "inputs": str(self.inputs), "inner": self.inner.tree()}

    @classmethod
    def restored(cls, tree: Tree, inputs: Inputs, outputs: int, read: Reader) -> "Projected":
        own = parse_spec(tree["inputs"])
        return cls(shaped(tree["directions"], len(inputs), len(own)), own, read(tree["inner"], own, outputs))
