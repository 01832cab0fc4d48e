"""The far tails of one output of a surrogate, with the surrogate's own doubt, by the sampler for rare events."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from ..common import Array
from ..emulators.predictor import Predictor, threshold_std
from ..reliability.sampling import SMALLEST, Sample, sample_of, subset_simulation

_PARTICLES = 400
_STD_WORK = 1e10  # With more operations than this, standard deviations are exact at a few points only.
_FEW = 32


@dataclass(frozen=True)
class Tail:
    """The upper tail if `sign` is 1, and the lower one if it is -1.

    `adjusted` may change the points, as by setting a control. `extra_variance` is added to the surrogate's own.
    """

    predictor: Predictor
    output: int
    sign: float
    adjusted: Callable[[Array], Array] = np.asarray
    extra_variance: float = 0.0

    def _points(self, z: Array) -> Array:
        return self.adjusted(self.predictor.inputs.from_scores(z[:, :-1]))

    def _mean(self, z: Array) -> Array:
        return self.predictor.mean(self._points(z))[:, self.output]

    def _std(self, z: Array, weights: Array) -> Array:
        """Return the standard deviations, or if those would cost too much, their typical size under the `weights`."""
        if len(z) * self.predictor.emulator.work.variance <= _STD_WORK or not weights.any():
            return self.predictor.std(self._points(z if weights.any() else z[:1]))[:, self.output]
        rows = np.searchsorted(np.cumsum(weights) / weights.sum(), (np.arange(_FEW) + 0.5) / _FEW)
        return np.sqrt(np.mean(self.predictor.std(self._points(z[rows]))[:, self.output] ** 2, keepdims=True))

    def _chances(self, mean: Array, std: Array, threshold: float) -> Array:
        std = threshold_std(mean, std, threshold, self.predictor.keeps_sign[self.output])
        with np.errstate(all="ignore"):
            chances = ndtr(self.sign * (mean - threshold) / np.sqrt(std**2 + self.extra_variance))
        return np.nan_to_num(chances, nan=float(self.sign < 0))  # An exact output at the threshold is under it.

    def _margins(self, z: Array, threshold: float) -> tuple[Array, Array]:
        """Return the mean and std of how far an output with atoms stays short of the tail."""
        margins, stds = self.predictor.margins_below(self._points(z), np.array([self.output]), np.array([threshold]))
        return self.sign * (margins[:, 0] + 1e-299), np.sqrt(stds[:, 0] ** 2 + self.extra_variance) + 1e-300

    def _outcome(self, rng: np.random.Generator) -> Callable[[Array], Array]:
        """Return a likely result of a run, times `sign`. The last score stands for the surrogate's error."""
        z = rng.standard_normal((_FEW, len(self.predictor.inputs) + 1))
        typical = np.sqrt(np.median(self._std(z, np.ones(_FEW))) ** 2 + self.extra_variance)
        return lambda z: self.sign * self._mean(z) + typical * z[:, -1]

    def sample(self, threshold: float, count: int, rng: np.random.Generator) -> Sample:
        """Return a sample of the outputs beyond the threshold."""
        outcome = self._outcome(rng)

        def margin(z: Array) -> Array:
            if not self.predictor.has_atoms[self.output]:
                return self.sign * threshold - outcome(z)
            mean, std = self._margins(z, threshold)
            return mean - std * z[:, -1]

        simulation = subset_simulation(margin, len(self.predictor.inputs) + 1, _PARTICLES, rng)
        return sample_of([simulation], margin, count, rng) if simulation.reached else simulation.sample

    def probability(self, sample: Sample, threshold: float) -> tuple[float, float]:
        """Return the probability of an output beyond the threshold, and its standard error."""
        if self.predictor.has_atoms[self.output]:
            chances = ndtr(-np.divide(*self._margins(sample.z, threshold)))
        else:
            mean = self._mean(sample.z)
            nearest = self.sign * mean >= min(self.sign * threshold, np.quantile(self.sign * mean, 0.9))
            chances = self._chances(mean, self._std(sample.z, sample.weights * nearest), threshold)
        value, error = sample.expectation(chances)
        return value, max(error, SMALLEST)

    def quantile(self, share: float, count: int, rng: np.random.Generator) -> tuple[float, float]:
        """Return the mean's value that has this share of the probability beyond it, and a standard error."""

        def outcome(z: Array) -> Array:
            return self.sign * self._mean(z)

        size = len(self.predictor.inputs) + 1
        simulation = subset_simulation(lambda z: -outcome(z), size, _PARTICLES, rng, least=4 * share, end=-np.inf)
        edge = outcome(simulation.z).min()
        sample = sample_of([simulation], lambda z: edge - outcome(z), count, rng)
        values = outcome(sample.z)
        order = np.argsort(-values)
        beyond = np.cumsum(sample.weights[order])
        value = np.interp(share, beyond, values[order])
        error = sample.expectation(values >= value)[1]
        sampling = np.ptp(np.interp([share - error, share + error], beyond, values[order])) / 2
        near = sample.z[order[np.searchsorted(beyond, share * np.linspace(0.7, 1.3, _FEW)).clip(0, len(order) - 1)]]
        return float(self.sign * value), float(
            np.hypot(sampling, np.sqrt(np.mean(self._std(near, np.ones(_FEW)) ** 2)))
        )
