"""The figures of an analysis, each with an uncertainty.

An uncertainty is one standard error. It combines the sampling error with what the surrogate's error could do to the
figure. Points are added until the former is small beside the latter.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from ..common import Array
from ..designs import random_stream, validation_points
from ..emulators.predictor import Predictor
from ..fitting.result import Fit
from .indices import REPLICATES, IndexSampler, replicated, sobol_rows
from .scenario import Scenario

LEVELS = (0.01, 0.05, 0.25, 0.5, 0.75, 0.95, 0.99)
Figures = dict[str, tuple[Array, Array]]
_FIRST_SIZE, _LARGEST_SIZE = 2**8, 2**13  # A replicate starts with so many points, and has at most so many.
_MOST_WORK = 2e9  # It takes no more operations than this.
_SMALL_SHARE = 0.4  # A sampling error of this share of the surrogate's adds 8 % to the uncertainty.
_FINEST = 3e-4  # An error of this share of the standard deviation moves no index by more than that.
_MOST_ROWS = 2**17  # Of more samples, only every second or so is evaluated.
_NOISE_POINTS = 2048
_UNEVEN_ERRORS = 2.0  # Errors gather in a few places, so they average out more slowly by this factor.
_TERMS_AN_INPUT = 5  # A fit to noisy runs spends about this many degrees of freedom on each input.
_STOCHASTIC = 0.01  # From this share of the variance on, the noise is not counted as an error of the mean.


def _relative_error_of_squares(surrogate: Fit, outputs: list[int]) -> Array:
    """Return the relative standard error of the mean square of the left-out runs' residuals."""
    residuals = (surrogate.assessment.predicted - surrogate.measured.values)[:, outputs]
    if len(residuals) < 2:
        return np.ones(len(outputs))
    squares = (residuals / np.maximum(abs(residuals).max(axis=0), 1e-300)) ** 2
    return squares.std(axis=0) / np.maximum(squares.mean(axis=0), 1e-300) / np.sqrt(len(squares))


def _effect_on_a_share(share: Array, ratio: Array, correlation: float = 1.0) -> Array:
    """Return how far an error of this `ratio` to the standard deviation moves an index.

    `correlation` is that of the error with the inputs' effect, which is 1 at worst.
    """
    share = np.clip(share, 0, 1)
    return 2 * correlation * ratio * np.sqrt(share * (1 - share)) + ratio**2


def _of_rows(values: Array) -> Figures:
    """Return the figures of independent samples. A quantile's error is half the span of a rank's error either way."""
    count, levels, squares = len(values), np.array(LEVELS), (values - values.mean(axis=0)) ** 2
    spread = np.sqrt(levels * (1 - levels) / count)
    low, high = (np.clip(levels + 2 * sign * spread, 0, 1) for sign in (-1, 1))
    span = np.quantile(values, high, axis=0) - np.quantile(values, low, axis=0)
    return {
        "mean": replicated(values),
        "variance": replicated(squares * count / (count - 1)),
        "quantiles": (np.quantile(values, levels, axis=0), span * (spread / (high - low))[:, None]),
    }


class Propagation:
    """It carries the inputs of a scenario through the surrogate, to the outputs with these indices.

    The sampling error is not pushed under the share `finest` of an output's standard deviation.
    """

    def __init__(
        self,
        scenario: Scenario,
        outputs: list[int],
        seed: int,
        progress: Callable[[str], None],
        finest: float = _FINEST,
    ) -> None:
        self._finest = finest
        self._scenario, self._outputs, self._progress, self._seed = scenario, outputs, progress, seed
        self._rng, self.points = random_stream(seed, "integration"), 0

    def _at(self, x: Array, places: Array | slice = slice(None)) -> Array:
        """Return the means of its outputs, or of those at these places among them."""
        self.points += len(x)
        self._progress(f"{self.points:,} points")
        outputs = np.array(self._outputs)[places]
        return self._predictor.serving(outputs).mean(x)[:, outputs]

    @cached_property
    def _predictor(self) -> Predictor:
        return self._scenario.predictor.serving(np.array(self._outputs))

    def largest_size(self, passes: int) -> int:
        """Return the most points of a replicate, where each is evaluated so many times."""
        cost = passes * (self._predictor.emulator.work.mean + 20 * len(self._scenario.inputs))
        return int(np.clip(2 ** int(np.log2(max(_MOST_WORK / cost, 1))), _FIRST_SIZE, _LARGEST_SIZE))

    @cached_property
    def _noise(self) -> Array:
        """The noise's average variance. A reduction has none: its noise is the inputs that it drops."""
        scenario = self._scenario
        if scenario.fit.reduction:
            return np.zeros(len(self._outputs))
        points = validation_points(scenario.inputs, _NOISE_POINTS, self._seed)
        return np.nan_to_num(scenario.predictor.noise(points)[self._outputs] ** 2)

    def _errors(self, variance: Array) -> tuple[Array, Array]:
        """Return the surrogate's RMS error without any noise of the model, and the error of its average.

        Under other inputs no runs have measured the latter, and the errors of a small region may all have one sign.
        """
        scenario, fit, noise = self._scenario, self._scenario.fit, self._noise
        rms = scenario.stated_error if scenario.has_other_inputs else fit.assessment.rms
        rms, bias = np.nan_to_num([rms[self._outputs], fit.assessment.bias[self._outputs]])
        least = min(_TERMS_AN_INPUT * len(fit.inputs) / len(fit.runs), 1.0) * rms**2
        smooth = np.where(noise > _STOCHASTIC * variance, np.sqrt(np.maximum(rms**2 - noise, least)), rms)
        measured = np.hypot(bias, rms / np.sqrt(max(len(fit.assessment.rows), 1)))
        return smooth, smooth if scenario.has_other_inputs else measured

    @property
    def _correlation(self) -> float:
        """The likely correlation of the error with an input's effect. A fit to n runs leaves about 1 / √n of that."""
        return (
            1.0 if self._scenario.has_other_inputs else min(_UNEVEN_ERRORS / np.sqrt(len(self._scenario.fit.runs)), 1.0)
        )

    def _effects(self, sampled: Figures, least: float = 0.0, correlation: float = 1.0) -> dict[str, Array]:
        """Return what the surrogate's error can do to each figure, if it is at `least` this share of the spread."""
        variance = sampled["variance"][0]
        rms, of_the_mean = np.maximum(self._errors(variance), least * np.sqrt(variance))
        ratio = rms / np.sqrt(np.maximum(variance, np.maximum(rms**2, 1e-300)))
        effects = {"mean": of_the_mean, "variance": 2 * rms * np.sqrt(variance) + rms**2, "quantiles": rms}
        return effects | {
            key: _effect_on_a_share(own, ratio, correlation) for key, (own, _) in sampled.items() if key not in effects
        }

    def _is_precise(self, sampled: Figures) -> Array:
        """Judge each output. A small index need be no more precise than the others, which are read beside it."""
        effects = self._effects(sampled, self._finest / _SMALL_SHARE)
        errors = {key: np.atleast_2d(sampled[key][1]).max(axis=0) for key in ("mean", "variance", "first", "total")}
        allowed = {key: _SMALL_SHARE * np.atleast_2d(effects[key]).max(axis=0) for key in errors}
        precise = np.all([errors[key] <= allowed[key] for key in errors], axis=0)
        return precise | (errors["total"] < self._scatter_of_rows / 4) if self._scenario.inputs.samples else precise

    def _indices(self, groups: list[Array], second_order: bool) -> Figures:
        """Double the points for the outputs that need more. An accurate one needs far more than the others."""
        unsettled, largest = np.arange(len(self._outputs)), self.largest_size(len(groups) + 2)
        sampler = IndexSampler(self._at, len(unsettled), self._scenario.inputs, groups, second_order, self._rng)
        while len(unsettled) and sampler.size < largest:
            sampler.extend(max(2 * sampler.size, _FIRST_SIZE), unsettled)
            unsettled = unsettled[~self._is_precise(sampler.figures())[unsettled]]
        return sampler.figures()

    @property
    def _scatter_of_rows(self) -> float:
        """The relative error of a standard deviation, for samples of a normal distribution."""
        return float(1 / np.sqrt(2 * len(self._scenario.inputs.samples or [0])))

    def _quantiles(self, moments: Figures, passes: int) -> tuple[Array, Array]:
        """As for the indices, each output gets the points that it needs."""
        inputs, seeds = self._scenario.inputs, self._rng.integers(2**63, size=REPLICATES)
        allowed = _SMALL_SHARE * self._effects(moments, self._finest / _SMALL_SHARE)["quantiles"]
        quantiles, errors = np.zeros((2, len(LEVELS), len(self._outputs)))
        unsettled = np.arange(len(self._outputs))
        values = np.zeros((REPLICATES, 0, len(unsettled)))
        while len(unsettled) and (done := values.shape[1]) < 2 * self.largest_size(passes):
            u = sobol_rows(seeds, done, max(2 * done, 4 * _FIRST_SIZE), len(inputs))
            new = self._at(inputs.quantile(u), unsettled)
            values = np.hstack([values, new.reshape(REPLICATES, -1, len(unsettled))])
            quantiles[:, unsettled] = np.quantile(values, LEVELS, axis=(0, 1))
            errors[:, unsettled] = replicated(np.quantile(values, LEVELS, axis=1).swapaxes(0, 1))[1]
            needs_more = np.any(errors[:, unsettled] > allowed[unsettled], axis=0)
            unsettled, values = unsettled[needs_more], values[:, :, needs_more]
        return quantiles, errors

    def _with_samples(self, modelled: Figures, rows: Array) -> Figures:
        """Take all but the indices from the rows. Those are unsure by as much as the model of the rows misses them."""
        found = _of_rows(self._at(rows[:: -(-len(rows) // _MOST_ROWS)]))
        (variance, scatter), tiny = found["variance"], 1e-300
        miss = abs(np.sqrt(modelled["variance"][0] / (variance + tiny)) - 1) * (variance > 0)
        ratio = np.minimum(np.hypot(miss, scatter / (2 * variance + tiny)), 1.0)
        indices = {key: pair for key, pair in modelled.items() if key not in found}
        return found | {
            key: (own, np.hypot(error, _effect_on_a_share(own, ratio))) for key, (own, error) in indices.items()
        }

    def _noise_figures(self, variance: Array, error: Array) -> Figures:
        noise = self._noise
        noise_error = noise * _relative_error_of_squares(self._scenario.fit, self._outputs)
        share_error = np.hypot(noise_error * variance, noise * error) / np.maximum(noise + variance, 1e-150) ** 2
        share = noise / np.maximum(noise + variance, 1e-300)
        return {"noise_variance": (noise, noise_error), "noise_share": (share, share_error)}

    def figures(self, groups: list[Array], second_order: bool, quantiles: bool = True) -> Figures:
        """Return the moments, the noise, the indices of the groups of columns, and any `quantiles`."""
        sampled, samples = self._indices(groups, second_order), self._scenario.inputs.samples
        if samples:
            sampled = self._with_samples(sampled, samples.rows)
        elif quantiles:
            sampled["quantiles"] = self._quantiles(sampled, len(groups) + 2)
        effects = self._effects(sampled, correlation=self._correlation)
        figures = {key: (value, np.hypot(scatter, effects[key])) for key, (value, scatter) in sampled.items()}
        return figures | self._noise_figures(*figures["variance"])
