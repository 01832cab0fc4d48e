"""What is to be inferred: how a run's outputs and the inputs' distribution make a log-density."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import ndtri

from ..common import Array, UmfastError
from ..inputs.joint import Inputs
from ..runs import IMPOSSIBLE

MOST_INPUTS = 40
_LOG_ROOT_TWO_PI = 0.5 * float(np.log(2 * np.pi))


def _numbers(given: Any, what: str) -> Array:
    try:
        array = np.array(given, dtype=float)
    except (TypeError, ValueError):
        raise UmfastError(f"The {what} must be numbers, not {given!r:.60}.") from None
    if not np.isfinite(array).all():
        raise UmfastError(f"The {what} must be finite. To leave an output out, name the others with --output.")
    return array


@dataclass(frozen=True)
class Data:
    """Observations of the model's `outputs`. `root` is their standard deviations, or a Cholesky factor."""

    outputs: Array
    observed: Array
    root: Array

    @classmethod
    def checked(cls, outputs: Array, observed: Any, noise: Any) -> "Data":
        if noise is None:
            raise UmfastError("Observed data need their noise: one standard deviation, one for each, or a covariance.")
        observed, noise, count = _numbers(observed, "observed data").ravel(), _numbers(noise, "noise"), len(outputs)
        if len(observed) != count:
            raise UmfastError(
                f"There are {len(observed)} observed values for {count} outputs. "
                "Give one for each, or name the observed outputs with --output."
            )
        if noise.shape == (count, count) and count > 1:
            return cls(outputs, observed, _cholesky(noise))
        if noise.size not in (1, count) or noise.size not in (1, *noise.shape):
            raise UmfastError(
                f"The noise must be 1 or {count} standard deviations, or a covariance, not of shape {noise.shape}."
            )
        if not (noise > 0).all():
            raise UmfastError(f"The noise must be above 0, not {noise.min():g}.")
        return cls(outputs, observed, np.broadcast_to(noise.ravel(), count).copy())

    def whitened(self, values: Array) -> Array:
        """Of the observed outputs, along the last axis, in units of the noise."""
        if self.root.ndim == 1:
            return values / self.root
        flat = solve_triangular(self.root, values.reshape(-1, len(self.root)).T, lower=True, check_finite=False)
        return flat.T.reshape(values.shape)

    @cached_property
    def log_peak(self) -> float:
        """The log-likelihood of a perfect match."""
        widths = self.root if self.root.ndim == 1 else self.root.diagonal()
        return -float(np.log(widths).sum()) - len(widths) * _LOG_ROOT_TWO_PI


def _cholesky(covariance: Array) -> Array:
    scale = np.sqrt(abs(np.outer(covariance.diagonal(), covariance.diagonal())))
    if (abs(covariance - covariance.T) > 1e-6 * scale).any():
        raise UmfastError("The noise's covariance matrix must be symmetric.")
    try:
        return np.linalg.cholesky(covariance)
    except np.linalg.LinAlgError:
        raise UmfastError("The noise's covariance matrix must be positive definite.") from None


@dataclass(frozen=True)
class Target:
    """With `prior`, the inputs' distribution multiplies the model's likelihood; else it is only where to search.

    Without `data`, the model's `output` is that log-likelihood, or the whole log-posterior.
    """

    inputs: Inputs
    prior: bool
    data: Data | None = None
    output: int = 0

    def __post_init__(self) -> None:
        if len(self.inputs) > MOST_INPUTS:
            raise UmfastError(
                f"umfast infers at most {MOST_INPUTS} inputs, not {len(self.inputs)}. Hold some still with fixed(v)."
            )

    @property
    def kind(self) -> str:
        return "forward model" if self.data else "log-likelihood" if self.prior else "log-posterior"

    def from_model(self, values: Array) -> Array:
        """The model's part of the log-density for each run: minus infinity where it failed or is impossible."""
        part = values[:, self.output]
        if self.data is not None:
            with np.errstate(over="ignore"):
                misses = self.data.whitened(values[:, self.data.outputs] - self.data.observed)
                part = self.data.log_peak - 0.5 * (misses**2).sum(axis=1)
        return np.where(part > IMPOSSIBLE, part, -np.inf)

    def log_region(self, t: Array) -> Array:
        """The density of the inputs' own distribution in standard coordinates, inside the bounds."""
        inputs = self.inputs
        density = -(0.5 * t[:, ~inputs.bounded] ** 2 + _LOG_ROOT_TWO_PI).sum(axis=1)
        for j in np.flatnonzero(inputs.bounded):
            density += inputs.marginals[j].log_standard_density(np.clip(t[:, j], -1 + 1e-12, 1 - 1e-12))
        if inputs.copula:
            scores = np.where(inputs.bounded, ndtri(inputs.levels(inputs.from_standard(t))), t)
            density += inputs.copula.log_density(scores)
        return density

    def log_stretch(self, t: Array) -> Array:
        """log |dx/dt|."""
        with np.errstate(all="ignore"):
            slopes = self.inputs.slopes(self.inputs.from_standard(t))[0]
            return -np.log(np.clip(np.nan_to_num(slopes), 1e-300, 1e300)).sum(axis=1)

    def known(self, t: Array) -> Array:
        """What makes the model's part a density in standard coordinates."""
        inside = (abs(t[:, self.inputs.bounded]) <= 1).all(axis=1)
        return np.where(inside, self.log_region(t) if self.prior else self.log_stretch(t), -np.inf)
