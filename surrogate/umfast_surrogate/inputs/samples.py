"""A joint distribution that is known only by its samples, such as measurements or a posterior's draws."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree
from scipy.special import ndtri

from ..common import Array
from .copula import Copula

BY_CHANCE = 2e-3  # Independent uniform rows may be taken for anything else this seldom.
_POOL = 2**14  # Runs are chosen among so many rows, or among more if more are wanted.
_SHRINKAGE = 1e-4  # Correlations shrink by this share, which keeps their matrix definite under an exact constraint.


def critical_score(tests: int) -> float:
    """Return the normal score that one of so many statistics passes, either way, with the probability `BY_CHANCE`."""
    return float(-ndtri(BY_CHANCE / (2 * max(tests, 1))))


@dataclass(frozen=True, eq=False)
class Samples:
    """The `rows` are equally likely and independent. They have the inputs that vary, in the user's units."""

    rows: Array

    def __len__(self) -> int:
        return len(self.rows)

    def picked(self, u: Array) -> Array:
        """Return the rows that points of the unit cube pick with their first coordinate."""
        return self.rows[np.minimum((u[:, 0] * len(self)).astype(int), len(self) - 1)]

    @property
    def picking_scores(self) -> Array:
        """Normal scores whose levels pick each row once."""
        return np.repeat(ndtri((np.arange(len(self)) + 0.5) / len(self))[:, None], self.rows.shape[1], axis=1)

    @cached_property
    def _sorted(self) -> Array:
        return np.sort(self.rows, axis=0)

    def marginal_quantile(self, u: Array) -> Array:
        return np.take_along_axis(self._sorted, np.minimum((u * len(self)).astype(int), len(self) - 1), axis=0)

    @cached_property
    def levels(self) -> Array:
        """Each entry's rank in its column, as a share. Equal entries have the same one."""
        ranks = [
            np.searchsorted(ordered, column) + np.searchsorted(ordered, column, "right")
            for ordered, column in zip(self._sorted.T, self.rows.T)
        ]
        return np.column_stack(ranks) / (2 * len(self))

    @cached_property
    def copula(self) -> Copula | None:
        """The Gaussian copula of the rows' normal scores, or None if chance explains their correlations."""
        size = self.rows.shape[1]
        with np.errstate(invalid="ignore"):
            correlations = np.triu(np.nan_to_num(np.atleast_2d(np.corrcoef(ndtri(self.levels), rowvar=False))), 1)
        if abs(correlations).max() * np.sqrt(len(self)) < critical_score(size * (size - 1) // 2):
            return None
        matrix = np.eye(size) + (1 - _SHRINKAGE) * (correlations + correlations.T)
        return Copula(tuple(map(tuple, matrix.tolist())))

    @cached_property
    def _distinct(self) -> Array:
        """The distinct rows' indices, in an order that does not depend on the table's."""
        return np.random.default_rng(0).permutation(np.unique(self.rows, axis=0, return_index=True)[1])

    def spread(self, count: int, first: int) -> Array:
        """Return the indices of rows whose ranks are each as far as can be from those before.

        A larger count keeps the earlier ones. Beyond the distinct rows, they repeat.
        """
        pool, others = self._distinct[:_POOL], self._distinct[_POOL:]
        levels, chosen, room = self.levels[pool], [first % len(pool)], np.full(len(pool), np.inf)
        for _ in range(min(count, len(pool)) - 1):
            np.minimum(room, ((levels - levels[chosen[-1]]) ** 2).sum(axis=1), out=room)
            chosen.append(int(room.argmax()))
        return np.resize(np.concatenate([pool[chosen], others]), count)

    def shares(self, chosen: Array) -> Array:
        """Return the share of the rows whose ranks are nearest to each of the chosen ones."""
        nearest = KDTree(self.levels[chosen]).query(self.levels[:: 1 + len(self) // _POOL])[1]
        counts = np.maximum(np.bincount(nearest, minlength=len(chosen)), 1)
        return counts / counts.sum()
