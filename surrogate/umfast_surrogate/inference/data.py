"""Observed data and their noise: repeats, gaps, and a noise that is given, relative or unknown."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag, solve_triangular
from scipy.special import gammaln

from ..common import Array, UmfastError


def _numbers(given: Any, what: str) -> Array:
    """Return an array of floats, with NaN for masked entries."""
    try:
        return np.ma.filled(np.ma.array(given, dtype=float), np.nan)
    except (TypeError, ValueError):
        raise UmfastError(f"The {what} must be numbers, not {given!r:.60}.") from None


def as_repeats(observed: Any, count: int | None = None) -> Array:
    """Return the data as (repeats, outputs), with NaN for gaps. `count` is the number of outputs, where it is known."""
    table = _numbers(observed, "observed data")
    if table.shape[1:] == (1,) and np.isfinite(table).sum() == count:  # Its empty lines were no gaps.
        table = table[np.isfinite(table)]
    if table.ndim != 2 or (table.shape[1] != count and table.size == count):
        table = table.reshape(-1, 1) if count == 1 else table.reshape(1, -1)
    if count is not None and table.shape[1] != count:
        found = (
            f"{table.size} observed values"
            if 1 in table.shape
            else f"{len(table)} rows of {table.shape[1]} observed values"
        )
        raise UmfastError(
            f"There are {found} for {count} outputs. Give one for each, with a row for each repeat, or name the "
            "observed outputs with --output."
        )
    if np.isinf(table).any() or np.isnan(table).all():
        raise UmfastError("The observed data must be finite numbers, with NaN or an empty cell for each gap.")
    return table


def _relative_noise(text: str, table: Array) -> Array:
    try:
        share = float(text.strip().removesuffix("%")) / 100 if text.strip().endswith("%") else None
    except ValueError:
        share = None
    if share is None:
        raise UmfastError(f"A noise that is given as text must be a percentage, like '5%', not '{text}'.")
    seen = np.isfinite(table)
    sizes = abs(np.nansum(table, axis=0)) / np.maximum(seen.sum(axis=0), 1)
    if (sizes[seen.any(axis=0)] == 0).any():
        raise UmfastError("A relative noise cannot go with an observed value of 0. Give its standard deviation.")
    return share * sizes


def _cholesky(covariance: Array) -> Array:
    scale = np.sqrt(abs(np.outer(covariance.diagonal(), covariance.diagonal())))
    if not (abs(covariance - covariance.T) <= 1e-6 * scale).all():
        raise UmfastError("The noise's covariance matrix must be finite and symmetric.")
    try:
        return np.linalg.cholesky(covariance)
    except np.linalg.LinAlgError:
        raise UmfastError("The noise's covariance matrix must be positive definite.") from None


@dataclass(frozen=True)
class Data:
    """Each of the `observed` values is of the model's output at the same place in `outputs`, which may repeat.

    `root` has their standard deviations, or is the Cholesky factor of their covariance. With `unknown_noise`, that is
    multiplied by an unknown factor with Jeffreys's prior, which is integrated out.
    """

    outputs: Array
    observed: Array
    root: Array
    unknown_noise: bool = False

    @classmethod
    def checked(cls, outputs: Array, observed: Any, noise: Any, inputs: int) -> "Data":
        """Read what the user has given for these `outputs` of a model with that many `inputs`."""
        count, table = len(outputs), as_repeats(observed, len(outputs))
        seen = np.isfinite(table)
        given = np.broadcast_to(outputs, table.shape)[seen], table[seen]
        if noise is None:
            if seen.sum() < inputs + 2 and seen.sum() < seen.any(axis=0).sum() + 2:
                raise UmfastError(
                    f"The noise cannot be inferred from {seen.sum()} observed values, which {inputs} inputs may fit "
                    "exactly. Give it with --noise, or add data or repeats."
                )
            return cls(*given, np.full(seen.sum(), abs(given[1]).max() or 1.0), unknown_noise=True)
        noise = _relative_noise(noise, table) if isinstance(noise, str) else _numbers(noise, "noise")
        if noise.shape == (count, count) and count > 1:
            return cls(*given, block_diag(*(_cholesky(noise[np.ix_(row, row)]) for row in seen if row.any())))
        if noise.shape != table.shape and (noise.size not in (1, count) or noise.size not in (1, *noise.shape)):
            raise UmfastError(
                f"The noise must be 1 or {count} standard deviations, or a covariance, not of shape {noise.shape}."
            )
        widths = (noise if noise.shape == table.shape else np.broadcast_to(noise.ravel(), table.shape))[seen]
        if not (np.isfinite(widths) & (widths > 0)).all():
            raise UmfastError(f"The noise must be finite and above 0, not {widths.min():g}.")
        return cls(*given, widths)

    def __len__(self) -> int:
        return len(self.observed)

    @cached_property
    def widths(self) -> Array:
        """The standard deviation of each observed value, before any unknown factor."""
        return self.root if self.root.ndim == 1 else np.linalg.norm(self.root, axis=1)

    @cached_property
    def _pooling(self) -> sparse.csr_array:
        """The orthonormal rows that average the repeats of each output, in units of the noise."""
        group = np.unique(self.outputs, return_inverse=True)[1]
        weights = 1 / self.root / np.sqrt(np.bincount(group, self.root**-2.0))[group]
        return sparse.csr_array((weights, (group, np.arange(len(self)))))

    def _whitened(self, stacked: Array) -> Array:
        flat = stacked.reshape(-1, len(self))
        if self.root.ndim == 1:
            white = (self._pooling @ (flat / self.root).T).T
        else:
            white = solve_triangular(self.root, flat.T, lower=True, check_finite=False).T
        return white.reshape(*stacked.shape[:-1], white.shape[1])

    def changes(self, derivatives: Array) -> Array:
        """Return the derivatives of `residuals`, from those of the model's outputs along the last axis."""
        return self._whitened(derivatives[..., self.outputs])

    def residuals(self, values: Array) -> Array:
        """Return the outputs, along the last axis, less the data, in units of the noise and with repeats pooled."""
        return self._whitened(values[..., self.outputs] - self.observed)

    def predictions(self, residuals: Array) -> Array:
        """Undo `residuals`: return the model's output for each observed value."""
        if self.root.ndim > 1:
            return self.observed + residuals @ self.root.T
        return (residuals + self._whitened(self.observed)) @ self._pooling * self.root

    @cached_property
    def scatter_of_repeats(self) -> float:
        """The part of chi-squared that no model can remove."""
        if self.root.ndim > 1:
            return 0.0
        return float((((self.predictions(0 * self._whitened(self.observed)) - self.observed) / self.root) ** 2).sum())

    @cached_property
    def log_normaliser(self) -> float:
        """The log-likelihood of data that have no residual, under the noise of `root`."""
        widths = self.root if self.root.ndim == 1 else self.root.diagonal()
        return float(-np.log(widths).sum() - len(self) / 2 * np.log(2 * np.pi))

    def log_likelihood(self, squares: Array) -> Array:
        """Return the log-likelihood, from the sum of the squared `residuals`."""
        half, squares = len(self) / 2, squares + self.scatter_of_repeats
        if self.unknown_noise:
            return self.log_normaliser + gammaln(half) - np.log(2) - half * np.log(squares / 2 + 1e-30)
        return self.log_normaliser - squares / 2

    def noise_variance(self, residuals: Array) -> float:
        """Return the variance of the noise in these residuals: 1 if it is known, and else its likeliest value."""
        squares = residuals @ residuals + self.scatter_of_repeats
        return float(squares / len(self) + 1e-30) if self.unknown_noise else 1.0
