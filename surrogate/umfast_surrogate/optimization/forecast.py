"""What a surrogate says of each design, where inputs are uncertain or results are noisy, and the best of them."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from ..common import Array
from ..fitting.best_design import LimitAtDesign
from ..fitting.result import Fit
from ..inputs.marginals import normal_density
from ..uses.chances import chance, uncertain_points
from .goal import Goal, Requirement
from .space import Space, Subproblem, penalised

_FEWEST_POINTS, _POINTS_IN_A_TAIL = 512, 50  # A search's sample has so many points, and so many beyond a limit.
_FINER, _MOST_POINTS = 32, 2**19  # The final answer's sample is this much larger, up to so many.
_EXACT_STDS = 256  # The surrogate's error is found at so many of them, and its typical size stands for the rest.
_SCREENING_POINTS, _STARTS = 64, 2
_SAFE = 2.0  # Without uncertain inputs, a limit must hold by so many standard errors.
_WORKING_SHARE = 0.9  # The model must then work with this probability.
_LEAST_SHARED = 0.25  # At least this share of the surrogate's error counts as common to all draws, whatever it says.
_BINDS = 0.01  # A limit binds within this share of its quantity's spread.


@dataclass(frozen=True)
class Sample:
    """Draws of the uncertain inputs, and for each a normal score that stands for the surrogate's error there."""

    points: Array
    errors: Array


class Forecast:
    """A design's responses are its mean objective, each limit's excess at the confidence, and the risk of a crash.

    The answer for a noisy model is a mean of `replicates` runs, which must keep to the limits too.
    """

    def __init__(self, goal: Goal, fit: Fit, rng: np.random.Generator, replicates: float = np.inf) -> None:
        self.goal = goal
        self.fit = fit
        self.space = Space(fit.inputs.chosen(np.array(goal.design)))
        self._rng = rng
        self._replicates = replicates
        self.spreads = np.array([np.nanstd(term.quantity.of(fit.runs)[:, 0]) or 1.0 for term in goal.terms])
        tail = min(goal.confidence, 1 - goal.confidence) if goal.confidence else 1.0
        self.size = max(1 << int(_POINTS_IN_A_TAIL / tail).bit_length(), _FEWEST_POINTS)
        self.sample = self._sample(self.size)
        self._stds = np.zeros(len(goal.terms))

    def _sample(self, count: int) -> Sample:
        inputs = self.fit.inputs
        if not self.goal.confidence:
            return Sample(np.zeros((1, len(inputs))), np.zeros(1))
        errors = ndtri(self._rng.permutation(count) / count + 0.5 / count)
        return Sample(uncertain_points(inputs, min(count, _MOST_POINTS), self._rng), errors[:_MOST_POINTS])

    def at(self, u: Array, points: Array) -> Array:
        """Return the points with one design, or with one for each."""
        x = points.copy()
        x[:, self.goal.design] = self.space.points(np.atleast_2d(u))
        return x

    def margins(self, term: Requirement, x: Array) -> tuple[Array, Array]:
        """Return the mean and the standard deviation of how far a run would keep within a limit."""
        if term.quantity.is_input:
            return term.sign * (term.bound - x[:, term.quantity.index]), np.zeros(len(x))
        bound = term.bound if term.sign > 0 else np.nextafter(term.bound, -np.inf)
        margins, stds = self.fit.predictor.margins_below(x, np.array([term.quantity.index]), np.array([bound]))
        return term.sign * margins[:, 0], stds[:, 0]

    def errors_of_means(self, x: Array) -> Array:
        """Return the standard error of each output's mean at each point, which leaves out the noise."""
        predictor = self.fit.predictor
        t = predictor.inputs.to_standard(x)
        whole, noise = predictor.emulator.variance(t), predictor.emulator.variance(t, noise_only=True)
        return predictor.scale * np.sqrt(np.maximum(whole - noise, np.minimum(whole, noise / len(self.fit.runs))))

    def _measure_stds(self, u: Array) -> None:
        """Find the surrogate's error where each limit is decided, for designs near this one."""
        x = self.at(u, self.sample.points)
        mean = self.fit.predictor.mean(x)
        for k, term in enumerate(self.goal.terms):
            if term.quantity.is_input:
                continue
            index = term.quantity.index
            if self.goal.confidence:
                ranks = np.argsort(np.argsort(term.sign * mean[:, index]))
                near = np.argsort(abs(ranks - self.goal.confidence * len(x)))[: _EXACT_STDS // 8]
                self._stds[k] = np.sqrt(np.mean(self.margins(term, x[near])[1] ** 2))
            else:
                of_replicates = self.fit.predictor.noise(x)[index] / np.sqrt(self._replicates)
                self._stds[k] = np.hypot(self.errors_of_means(x)[0, index], of_replicates)

    def _all_margins(self, k: int, x: Array, mean: Array) -> tuple[Array, Array]:
        term = self.goal.terms[k]
        if term.quantity.is_input or (k and self.fit.predictor.has_atoms[term.quantity.index]):
            return self.margins(term, x)
        return term.sign * (term.bound - mean[:, term.quantity.index]), np.full(len(x), self._stds[k])

    def _responses_at(self, u: Array, sample: Sample) -> list[float]:
        x, confidence = self.at(u, sample.points), self.goal.confidence
        mean = self.fit.predictor.mean(x)
        responses = [-self._all_margins(0, x, mean)[0].mean()]
        for k in range(1, len(self.spreads)):
            margin, std = self._all_margins(k, x, mean)
            responses.append(
                _quantile(std * sample.errors - margin, confidence) if confidence else (_SAFE * std - margin)[0]
            )
        responses = list(responses / self.spreads)
        if self.fit.success.region:
            responses.append((confidence or _WORKING_SHARE) - self.fit.success.probability(x[:_FEWEST_POINTS]).mean())
        return responses

    def responses(self, designs: Array, sample: Sample | None = None) -> Array:
        return np.array([self._responses_at(u, sample or self.sample) for u in designs])

    def screened(self, designs: Array) -> Array:
        """Return rough responses, from a small part of the sample."""
        count = max(_SCREENING_POINTS, self.size // 8)
        return self.responses(designs, Sample(self.sample.points[:count], self.sample.errors[:count]))

    def _descended(self, start: Array, sample: Sample) -> Array:
        self._measure_stds(start)
        ends = np.ones(len(start))
        return Subproblem(self.space, lambda u: self.responses(u, sample), None, -ends, ends).solutions(start)[0]

    def best(self, known: Array) -> Array:
        """Return the best design, from descents that start at the best of the `known` ones and of a spread."""
        starts = np.vstack([known, self.space.spread(20 + 10 * len(self.space), self._rng)])
        starts = starts[np.argsort(penalised(self.screened(starts)))[:_STARTS]]
        ends = np.array([self._descended(start, self.sample) for start in starts])
        return self._descended(ends[penalised(self.responses(ends)).argmin()], self.sample)

    def polished(self, u: Array) -> Array:
        """Descend once more on a far larger sample, which is kept for the `limits`."""
        has_atoms = self.fit.predictor.has_atoms.any()  # Those need the standard deviation at every point.
        self.sample = self._sample(self.size * (_FINER // 4 if has_atoms else _FINER))
        return self._descended(self._descended(u, self.sample), self.sample)

    def _shared_error(self, x: Array, output: int) -> float:
        """Return the share of the surrogate's error at these points that does not average out."""
        covariance = self.fit.predictor.covariance(x, output)
        return max(float(np.sqrt(abs(covariance.mean()) / (covariance.diagonal().mean() + 1e-300))), _LEAST_SHARED)

    def outputs(self, u: Array) -> tuple[Array, Array]:
        """Return each output's mean at a design, and its standard error."""
        x = self.at(u, self.sample.points)
        errors = np.sqrt(np.mean(self.errors_of_means(x[:_EXACT_STDS]) ** 2, axis=0))
        shares = [self._shared_error(x[:_EXACT_STDS], k) for k in range(len(errors))]
        return self.fit.predictor.mean(x).mean(axis=0), errors * shares

    def _doubt(self, k: int, x: Array, margin: Array, std: Array) -> float:
        with np.errstate(all="ignore"):
            effects = np.nan_to_num(normal_density(margin / std))
        near = x[np.argsort(-effects)[:_EXACT_STDS]]
        return effects.mean() * self._shared_error(near, self.goal.terms[k].quantity.index) if effects.any() else 0.0

    def doubts(self, u: Array) -> list[float]:
        """Return the standard error that the surrogate leaves in each limit's confidence."""
        x = self.at(u, self.sample.points)
        mean = self.fit.predictor.mean(x)
        return [self._doubt(k, x, *self._all_margins(k, x, mean)) for k in range(1, len(self.spreads))]

    def limits(self, u: Array) -> list[LimitAtDesign]:
        x, confidence = self.at(u, self.sample.points), self.goal.confidence
        mean, excesses = self.fit.predictor.mean(x), self.responses(u[None])[0]
        found: list[LimitAtDesign] = []
        for k, limit in enumerate(self.goal.limits, 1):
            values = (x if limit.quantity.is_input else mean)[:, limit.quantity.index]
            value = limit.sign * _quantile(limit.sign * values, confidence or 0.5)
            state = limit.at_design(value, holds=excesses[k] < 1e-4, binds=excesses[k] > -_BINDS)
            if confidence:
                margin, std = self._all_margins(k, x, mean)
                state["confidence"], sampling = chance(margin, std, self.fit.inputs)
                state["confidence_error"] = float(np.hypot(sampling, self._doubt(k, x, margin, std)))
            found.append(state)
        return found


def _quantile(values: Array, level: float) -> float:
    """Average the values near that rank, so that the result changes smoothly with them."""
    rank = level * len(values)
    reach = max(np.sqrt(min(rank, len(values) - rank)), 1.0)
    low, high = max(round(rank - reach), 0), min(round(rank + reach), len(values))
    return float(np.partition(values, [low, high - 1])[low:high].mean())
