"""Discrete inputs as the columns that a kernel or a polynomial can take: one-hot for a category."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .. import graph
from ..common import Array
from ..graph import Node
from .discrete import Integer
from .joint import Inputs


@dataclass(frozen=True)
class Indicator(Integer):
    """It is 1 where the input in column `source` has the category `category`, and else 0."""

    source: int
    category: int


@dataclass(frozen=True)
class Encoding:
    """The columns are the continuous inputs, then the ordered discrete ones, and then the categories' indicators.

    A category with two labels is ordered as it is, and needs no indicators.
    """

    inputs: Inputs

    @cached_property
    def _indicators(self) -> list[Indicator]:
        sizes = {j: len(law.labels) for j, law in self.inputs.categories.items() if len(law.labels) > 2}
        return [Indicator("integer", (0.0, 1.0), j, k) for j, size in sizes.items() for k in range(size)]

    @cached_property
    def copied(self) -> Array:
        """The inputs that are columns as they are, in the columns' order."""
        order = np.argsort(self.inputs.discrete, kind="stable")
        return order[~np.isin(order, [indicator.source for indicator in self._indicators])]

    @cached_property
    def columns(self) -> Inputs:
        inputs = self.inputs
        names = [
            f"{inputs.names[of.source]}[{inputs.categories[of.source].labels[of.category]}]" for of in self._indicators
        ]
        return Inputs(
            (*(inputs.names[j] for j in self.copied), *names),
            (*(inputs.marginals[j] for j in self.copied), *self._indicators),
        )

    def encode(self, t: Array) -> Array:
        """Return the columns' standard coordinates. A complex step in a category is ignored."""
        laws = self.inputs.categories
        indices = {j: law.from_standard(t[:, j].real).round() for j, law in laws.items()}
        indicators = (np.where(indices[of.source] == of.category, 1.0, -1.0) for of in self._indicators)
        return np.column_stack([t[:, self.copied], *indicators])

    def lowered(self, t: Node) -> Node:
        """Return `encode` as a graph. A category is rounded to its index, so the derivative by it is 0."""
        laws = self.inputs.categories
        indices = {j: graph.floor(law.lowered_from_standard(t[j]) + 0.5) for j, law in laws.items()}
        rounded = graph.concatenate(law.lowered_to_standard(indices[j]) for j, law in laws.items())
        is_it = (graph.step(0.5 - graph.absolute(indices[of.source] - of.category)) for of in self._indicators)
        return graph.concatenate([graph.replaced(t, list(laws), rounded)[self.copied], *(2 * own - 1 for own in is_it)])
