"""An emulator of inputs that include integers or categories."""

import numpy as np

from ..common import Array
from ..inputs.encoding import Encoding
from ..inputs.joint import Inputs
from ..stored import Tree
from .base import Emulator, Reader, Summary, Wrapper


class Encoded(Wrapper):
    """`inner` sees the encoding's columns. The derivative by a category is 0."""

    kind = "encoded"

    def __init__(self, encoding: Encoding, inner: Emulator) -> None:
        super().__init__(inner)
        self.encoding = encoding

    def mean(self, t: Array) -> Array:
        return self.inner.mean(self.encoding.encode(t))

    def variance(self, t: Array, noise_only: bool = False) -> Array:
        return self.inner.variance(self.encoding.encode(t), noise_only)

    def covariance(self, t: Array, mix: Array) -> Array:
        return self.inner.covariance(self.encoding.encode(t), mix)

    def slopes(self, t: Array) -> Array:
        categories, copied = list(self.encoding.inputs.categories), self.encoding.copied
        still = t.copy()
        still[:, categories] = t[:, categories].real
        by_columns = self.inner.slopes(self.encoding.encode(still))
        slopes = np.zeros((*by_columns.shape[:2], t.shape[1]), by_columns.dtype)
        slopes[:, :, copied] = by_columns[:, :, : len(copied)]
        slopes[:, :, categories] = 0.0
        return slopes

    def describe(self, inputs: Inputs) -> list[Summary]:
        return self.inner.describe(self.encoding.columns)

    def fields(self) -> Tree:
        return {"inner": self.inner.tree()}

    @classmethod
    def restored(cls, tree: Tree, inputs: Inputs, outputs: int, read: Reader) -> "Encoded":
        encoding = Encoding(inputs)
        return cls(encoding, read(tree["inner"], encoding.columns, outputs))
