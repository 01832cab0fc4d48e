"""The likelihood of data under a surrogate: its error is added to the noise.

At a point, that error has the covariance s^2 C. The pattern C is the same everywhere, and s follows the surrogate's
standard deviation. Error bars are themselves unsure, so the logarithm of s is normal around its stated value.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...common import Array, log_sum_exp
from ...emulators.restated import Restated
from ...fitting.result import Fit
from ..approximation import Approximation
from ..data import Data
from ..target import Target
from .errors import best_shrinkage, correlation_of, left_out_errors

_SCALE_DOUBT = 0.5  # The standard deviation of log s. Real errors then have tails as heavy as left-out runs show.
_LOG_SCALES = np.arange(-5, 7.1, _SCALE_DOUBT)  # The likelihood is tabulated at these values of log s.


@dataclass(frozen=True)
class OnSurrogate(Approximation):
    """On its own it stands for a log-density, which is the surrogate's mean."""

    fit: Fit
    target: Target

    @cached_property
    def _predictor(self) -> Restated:
        return Restated.of(self.fit.predictor, replace(self.fit.inputs, held=()))

    def points(self, t: Array) -> Array:
        """Return points as the surrogate takes them. Its inputs include those that the prior fixes."""
        prior = self.target.inputs
        return prior.whole(prior.from_standard(t))[:, self.fit.inputs.varying]

    def mean(self, t: Array) -> Array:
        return self._predictor.mean(self.points(t))

    def std(self, t: Array) -> Array:
        return self._predictor.std(self.points(t))

    def cautious(self, t: Array) -> Array:
        return np.nan_to_num(self.mean(t)[:, self.target.output], nan=-1e200)


@dataclass(frozen=True)
class WithError(OnSurrogate):
    """It stands for a forward model. `typical` has each output's standard deviation where s is 1.

    The noise is the data's times a factor. `log_factors` has its logarithms, evenly spaced and equally likely
    beforehand; for a known noise, only 0. The log-likelihood is divided by the `temperature`.
    """

    typical: Array
    log_factors: Array
    temperature: float = 1.0

    @property
    def data(self) -> Data:
        assert self.target.data is not None
        return self.target.data

    @cached_property
    def pattern(self) -> tuple[Array, Array]:
        """The eigenvalues and eigenvectors of C, for residuals in units of the noise."""
        errors = left_out_errors(self.fit, np.unique(self.data.outputs))
        return self.pattern_of(correlation_of(errors, best_shrinkage(errors)))

    def in_noise_units(self, errors: Array) -> Array:
        """Return errors of the observed outputs, given in units of the `typical` ones, as changes of the residuals."""
        outputs, whole = np.unique(self.data.outputs), np.zeros((len(errors), len(self.typical)))
        whole[:, outputs] = errors * self.typical[outputs]
        return self.data.changes(whole)

    def pattern_of(self, correlation: Array) -> tuple[Array, Array]:
        variances, axes = np.linalg.eigh(correlation)
        white = self.in_noise_units(np.sqrt(np.maximum(variances, 0))[:, None] * axes.T)
        variances, axes = np.linalg.eigh(white.T @ white)
        return np.maximum(variances, 0), axes

    @cached_property
    def _tables(self) -> tuple[Array, Array]:
        """Each direction's precision, and the log-likelihood at no residual, for each scale and factor of the noise."""
        data, noise = self.data, np.exp(2 * self.log_factors)
        variances = noise[:, None] + np.exp(2 * _LOG_SCALES)[:, None, None] * self.pattern[0]
        repeats = (len(data) - len(self.pattern[0])) * np.log(noise) + data.scatter_of_repeats / noise
        spacing = np.log(np.diff(self.log_factors[:2])).sum()
        return 1 / variances, data.log_normaliser + spacing - (np.log(variances).sum(axis=2) + repeats) / 2

    def log_scale(self, t: Array) -> Array:
        """Return the stated log s at each point. An output counts by its error in units of the noise."""
        data = self.data
        stated, typical = (
            ((own[..., data.outputs] / data.widths) ** 2).sum(axis=-1) for own in (self.std(t), self.typical)
        )
        return np.clip(np.log((stated + 1e-300) / (typical + 1e-300)) / 2, *_LOG_SCALES[[0, -1]])

    def by_scale_and_factor(self, t: Array) -> Array:
        """Return the log of each term of the likelihood, (points, scales, factors)."""
        precisions, constants = self._tables
        squares = (self.data.residuals(self.mean(t)) @ self.pattern[1]) ** 2
        weights = -((_LOG_SCALES - self.log_scale(t)[:, None]) ** 2) / (2 * _SCALE_DOUBT**2)
        misfits = (squares @ precisions.reshape(-1, squares.shape[1]).T).reshape(len(t), *constants.shape)
        return (weights - log_sum_exp(weights, axis=1)[:, None])[:, :, None] + constants - misfits / 2

    def cautious(self, t: Array) -> Array:
        terms = self.by_scale_and_factor(t)
        return np.nan_to_num(log_sum_exp(terms.reshape(len(t), -1), axis=1) / self.temperature, nan=-1e200)

    def likeliest_variances(self, t: Array) -> tuple[float, float]:
        """Return the square of the noise's factor and that of s, as the data suggest them at these points."""
        terms = self.by_scale_and_factor(t)
        scales, factors = np.unravel_index(terms.reshape(len(t), -1).argmax(axis=1), terms.shape[1:])
        return np.exp(2 * np.median(self.log_factors[factors])), np.exp(2 * np.median(_LOG_SCALES[scales]))
