"""An emulator for thousands of inputs or outputs: a trend in all inputs, and a core in the leading ones."""

from dataclasses import dataclass

import numpy as np

from .. import graph
from ..common import Array, chunks
from ..graph import Node
from ..inputs.joint import Inputs
from ..stored import Tree, shaped
from .base import Emulator, Reader, Summary, Work


@dataclass(frozen=True)
class Trend:
    """Coefficient k is linear[k] . t + the sum over l and j of quadratic[l, k, j] t_l t_j.

    Each array covers as many leading inputs as its shape says, which may be none.
    """

    linear: Array
    quadratic: Array

    def parts(self, t: Array) -> tuple[Array, Array]:
        first, _, partners = self.quadratic.shape
        linear = t[:, : self.linear.shape[1]] @ self.linear.T
        if not first:
            return linear, np.zeros_like(linear)
        return linear, np.einsum("pl,plk->pk", t[:, :first], np.inner(t[:, :partners], self.quadratic))

    def lowered(self, t: Node) -> Node:
        partners = t[: self.quadratic.shape[2]]
        products = (t[leading] * (own @ partners) for leading, own in enumerate(self.quadratic))
        return self.linear @ t[: self.linear.shape[1]] + graph.total(products)

    def slopes(self, t: Array) -> Array:
        first, count, partners = self.quadratic.shape
        slopes = np.zeros((len(t), count, t.shape[1]), t.dtype)
        slopes[:, :, : self.linear.shape[1]] = self.linear
        slopes[:, :, :first] += np.einsum("lkj,pj->pkl", self.quadratic, t[:, :partners])
        slopes[:, :, :partners] += np.einsum("lkj,pl->pkj", self.quadratic, t[:, :first])
        return slopes


class Reduced(Emulator):
    """outputs = centre + (trend(t) + core(the first `kept` of t)) @ basis.

    What the dropped inputs do beyond the trend is the core's noise. `truncation` is each
    output's variance outside the basis.
    """

    kind = "reduced"

    def __init__(
        self, core: Emulator, kept: int, trend: Trend, centre: Array, basis: Array | None, truncation: Array
    ) -> None:
        self.core, self.kept, self.trend, self.parts = core, kept, trend, (core,)
        self.centre, self.basis, self.truncation = centre, basis, truncation

    def scaled(self, factors: Array) -> "Reduced":
        """Return it with each output multiplied by its factor. Without a basis, they must all be 1."""
        basis = None if self.basis is None else self.basis * factors
        return Reduced(self.core, self.kept, self.trend, self.centre * factors, basis, self.truncation * factors**2)

    def outputs(self, coefficients: Array) -> Array:
        outputs = coefficients.copy() if self.basis is None else coefficients @ self.basis
        outputs += self.centre
        return outputs

    def output_variance(self, variance: Array) -> Array:
        return (variance if self.basis is None else variance @ self.basis**2) + self.truncation

    def mean(self, t: Array) -> Array:
        coefficients = self.core.mean(t[:, : self.kept])
        if self.trend.linear.size:
            for rows in chunks(len(t), 128):  # This keeps the temporary arrays small.
                coefficients[rows] += sum(self.trend.parts(t[rows]))
        return self.outputs(coefficients)

    def lowered(self, t: Node) -> Node:
        coefficients = self.core.lowered(t[: self.kept])
        if self.trend.linear.size:
            coefficients = coefficients + self.trend.lowered(t)
        return (coefficients if self.basis is None else self.basis.T @ coefficients) + self.centre

    def variance(self, t: Array, noise_only: bool = False) -> Array:
        """The noise alone is that of each coefficient."""
        variance = self.core.variance(t[:, : self.kept], noise_only)
        return variance if noise_only else self.output_variance(variance)

    def covariance(self, t: Array, mix: Array) -> Array:
        of_coefficients = mix if self.basis is None else mix @ self.basis.T
        return self.core.covariance(t[:, : self.kept], of_coefficients) + np.diag(mix**2 @ self.truncation)

    def slopes(self, t: Array) -> Array:
        slopes = self.trend.slopes(t)
        slopes[:, :, : self.kept] += self.core.slopes(t[:, : self.kept])
        return slopes

    @property
    def work(self) -> Work:
        return self.core.work

    def describe(self, inputs: Inputs) -> list[Summary]:
        """The outputs in these descriptions are the coefficients."""
        return self.core.describe(inputs)

    def fields(self) -> Tree:
        own = {name: getattr(self, name) for name in ("kept", "centre", "basis", "truncation")}
        return {**own, "linear": self.trend.linear, "quadratic": self.trend.quadratic, "core": self.core.tree()}

    @classmethod
    def restored(cls, tree: Tree, inputs: Inputs, outputs: int, read: Reader) -> "Reduced":
        basis = None if tree["basis"] is None else shaped(tree["basis"], None, outputs)
        count, kept = outputs if basis is None else len(basis), len(inputs.leading(int(tree["kept"])))
        trend = Trend(shaped(tree["linear"], count, None), shaped(tree["quadratic"], None, count, None))
        if trend.linear.shape[1] not in (0, len(inputs)) or max(trend.quadratic.shape[::2]) > len(inputs):
            raise ValueError("the trend does not match the inputs")
        core = read(tree["core"], inputs.leading(kept), count)
        return cls(core, kept, trend, shaped(tree["centre"], outputs), basis, shaped(tree["truncation"], outputs))
