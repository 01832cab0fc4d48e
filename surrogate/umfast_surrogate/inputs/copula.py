"""A Gaussian copula: the inputs' normal scores are jointly normal, with a given correlation matrix."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..common import Array, UmfastError

_MOST_CORRELATED = 100
_ROUNDING = 1e-6


def require_few_enough(inputs: int) -> None:
    if inputs > _MOST_CORRELATED:
        raise UmfastError(f"Correlation is offered for up to {_MOST_CORRELATED} inputs, not {inputs}.")


@dataclass(frozen=True)
class Copula:
    rows: tuple[tuple[float, ...], ...]

    @classmethod
    def of(cls, given: Any, size: int) -> "Copula | None":
        """None where the inputs are independent."""
        try:
            matrix = np.array(given, dtype=float)
        except (TypeError, ValueError):
            raise UmfastError(f"The correlation must be a matrix of numbers, not {given!r:.60}.") from None
        if matrix.shape != (size, size):
            raise UmfastError(
                f"The correlation matrix must be {size} by {size}, as many as vary, not of shape {matrix.shape}."
            )
        if not (abs(matrix.diagonal() - 1) <= _ROUNDING).all():
            raise UmfastError("The correlation matrix must have 1 all along its diagonal. Is it a covariance?")
        if not (abs(matrix - matrix.T) <= _ROUNDING).all():
            raise UmfastError("The correlation matrix must be finite and symmetric.")
        upper = np.triu(matrix, 1)
        if not upper.any():
            return None
        require_few_enough(size)
        matrix = upper + upper.T + np.eye(size)
        if (least := np.linalg.eigvalsh(matrix)[0]) < 1e-10:
            raise UmfastError(
                f"The correlation matrix is not positive definite: its least eigenvalue is {least:.2g}. "
                "The correlations contradict each other, or one input is a function of the others."
            )
        return cls(tuple(map(tuple, matrix.tolist())))

    @cached_property
    def matrix(self) -> Array:
        return np.array(self.rows)

    @cached_property
    def precision(self) -> Array:
        return np.linalg.inv(self.matrix)

    @cached_property
    def root(self) -> Array:
        """Independent scores times this are correlated."""
        return np.linalg.cholesky(self.matrix).T

    def log_density(self, scores: Array) -> Array:
        """Over that of independent inputs."""
        excess = ((scores @ self.precision - scores) * scores).sum(axis=1)
        return -0.5 * excess - np.log(self.root.diagonal()).sum()
