"""Learned positions for categories, so that those which behave alike lie close together.

This is the latent-variable Gaussian process of Zhang, Tao, Chen and Apley (2020), on top of one-hot columns.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from ..common import Array
from ..graph import Node
from ..inputs.encoding import Indicator
from ..inputs.joint import Inputs
from ..runs import Runs
from .base import Adjoint, InputMap, Learnable, Search

_SHIFT = 0.7  # Tuning may move a category by about this much. They start between -1 and 1.


def _blocks(inputs: Inputs) -> list[Array]:
    """Return the columns of each categorical input's indicators."""
    sources = np.array([law.source if isinstance(law, Indicator) else -1 for law in inputs.marginals])
    return [np.flatnonzero(sources == source) for source in np.unique(sources[sources >= 0])]


def has_indicators(inputs: Inputs) -> bool:
    return bool(_blocks(inputs))


def _pairs(inputs: Inputs) -> tuple[Array, Array]:
    """Return the indicator and the column that it shifts, for each parameter.

    Three categories move along their first column, and more in the plane of their first two.
    """
    pairs = [(own, column) for block in _blocks(inputs) for column in block[: 1 + (len(block) > 3)] for own in block]
    indicators, columns = np.array(pairs, dtype=np.int64).reshape(-1, 2).T
    return indicators, columns


@dataclass(frozen=True)
class Embedding(Learnable, InputMap):
    """Each parameter shifts one category along one of its input's columns. No derivative by these is ever used."""

    inputs: Inputs

    kind = "embedding"
    stored = {"parameters": None}

    @classmethod
    def of(cls, inputs: Inputs, t: Array, predict: Callable[[Array], Array]) -> Self:
        """Place the categories by the principal components of what a first fit predicts for each at the points t."""
        positions = np.zeros((len(inputs),) * 2)
        for block in _blocks(inputs):
            points = np.repeat(t[None], len(block), axis=0)
            points[:, :, block] = 2 * np.eye(len(block))[:, None] - 1
            predicted = predict(points.reshape(-1, t.shape[1])).reshape(len(block), -1)
            vectors, _, _ = np.linalg.svd(np.nan_to_num(predicted - predicted.mean(axis=0)), full_matrices=False)
            positions[np.ix_(block, block[:2])] = vectors[:, :2] / abs(vectors[:, :2]).max(axis=0)
        return cls((positions - 2 * np.eye(len(inputs)))[_pairs(inputs)], inputs)

    @property
    def spare_columns(self) -> Array:
        """The indicators that stay as they are. A kernel needs them only for what the positions cannot say."""
        return np.setdiff1d(*_pairs(self.inputs))

    @classmethod
    def restored(cls, arrays: dict[str, Array], inputs: Inputs) -> Self:
        return cls(arrays["parameters"].reshape(len(_pairs(inputs)[0])), inputs)

    @cached_property
    def _shifts(self) -> Array:
        shifts = np.zeros((len(self.inputs),) * 2)
        shifts[_pairs(self.inputs)] = self.parameters
        return shifts

    def forward(self, t: Array) -> Array:
        return t + (t.real + 1) / 2 @ self._shifts

    def lowered(self, t: Node) -> Node:
        return t + self._shifts.T @ ((t + 1) / 2)

    def inverse(self, u: Array) -> Array:
        return (u + 1) @ np.linalg.inv(np.eye(len(self.inputs)) + self._shifts / 2) - 1

    def slope(self, t: Array) -> Array:
        return np.ones_like(t)

    def search(self) -> Search:
        count = len(self.parameters)
        return Search([(-8.0, 8.0)] * count, self.parameters, np.full(count, _SHIFT))

    def log_jacobian(self, runs: Runs) -> float:
        return 0.0

    def pullback(self, runs: Runs, adjoint: Adjoint, weight: float) -> tuple[Array, Adjoint]:
        """The adjoint passes through as it is, because no transform before this one moves an indicator."""
        return ((runs.points.T + 1) / 2 @ adjoint.points)[_pairs(self.inputs)], adjoint
