"""An emulator with a basis, as a part of another."""

from ..common import Array
from ..inputs.joint import Inputs
from ..stored import Tree
from .base import Emulator, Reader, Summary, Wrapper
from .reduced import Reduced


class Expanded(Wrapper):
    """It gives the derivatives and the noise of the outputs, where `inner` gives those of their coefficients."""

    kind = "expanded"
    inner: Reduced

    def mean(self, t: Array) -> Array:
        return self.inner.mean(t)

    def variance(self, t: Array, noise_only: bool = False) -> Array:
        variance, basis = self.inner.variance(t, noise_only), self.inner.basis
        return variance @ basis**2 if noise_only and basis is not None else variance

    def covariance(self, t: Array, mix: Array) -> Array:
        return self.inner.covariance(t, mix)

    def slopes(self, t: Array) -> Array:
        slopes, basis = self.inner.slopes(t), self.inner.basis
        return slopes if basis is None else basis.T @ slopes

    def describe(self, inputs: Inputs) -> list[Summary]:
        if self.inner.basis is None:
            return self.inner.describe(inputs)
        count, outputs = self.inner.basis.shape
        return [Summary(list(range(outputs)), 1.0, f"fit of {count} principal components")]

    def fields(self) -> Tree:
        return self.inner.fields()

    @classmethod
    def restored(cls, tree: Tree, inputs: Inputs, outputs: int, read: Reader) -> "Expanded":
        return cls(Reduced.restored(tree, inputs, outputs, read))


def expanded(emulator: Emulator) -> Emulator:
    """Return the emulator in the form that another can hold."""
    return Expanded(emulator) if isinstance(emulator, Reduced) else emulator
