"""Gaussian process classification with a probit likelihood, by expectation propagation.

The formulas are those of Rasmussen and Williams (2006, section 3.6), with all sites updated at once.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import cholesky, solve_triangular
from scipy.spatial.distance import cdist
from scipy.special import log_ndtr

from .. import graph
from ..common import Array, by_chunks
from ..graph import Node
from .linalg.threads import serial_blas
from .tuning import Descent, descend

MOST_INPUTS = 32  # In more, no affordable number of labels shows a boundary.
LEVEL_VARIANCE = 4.0  # This prior variance of a constant lets labels that are pure chance have any share.
_MOST_POINTS = 400  # Of more, those are kept that a first classifier is least sure of.
_SWEEPS, _DAMPING = 6, 0.7
_EVALUATIONS = 20
_POINTS_AT_ONCE = 2048


def _profile(first: Array, second: Array, rates: Array) -> Array:
    """Return the inverse multiquadric kernel, whose long tails let a boundary go on straight beyond the points."""
    return (1 + cdist(first * rates, second * rates, "sqeuclidean")) ** -0.5


@dataclass(frozen=True)
class Classifier:
    """A latent process that is positive where the label is true, up to a standard normal noise.

    Each of the `points` stands for its label by a normal site, with a `precision` and that times its mean, the `shift`.
    """

    points: Array
    rates: Array
    amplitude: float
    precision: Array
    shift: Array

    def _kernel(self, t: Array, others: Array) -> Array:
        return LEVEL_VARIANCE + self.amplitude * _profile(t, others, self.rates)

    @cached_property
    def _gram(self) -> Array:
        return self._kernel(self.points, self.points)

    @cached_property
    def _factor(self) -> Array:
        roots = np.sqrt(self.precision)
        return cholesky(np.eye(len(roots)) + np.outer(roots, roots) * self._gram, lower=True, check_finite=False)

    @cached_property
    def _whitening(self) -> Array:
        """Its square is the inverse of the Gram matrix plus the sites' variances."""
        return solve_triangular(self._factor, np.diag(np.sqrt(self.precision)), lower=True, check_finite=False)

    @cached_property
    def weights(self) -> Array:
        return self.shift - self._whitening.T @ (self._whitening @ (self._gram @ self.shift))

    def mean(self, t: Array) -> Array:
        return by_chunks(lambda part: self._kernel(part, self.points) @ self.weights, _POINTS_AT_ONCE, t)

    def lowered(self, t: Node) -> Node:
        lags = [rate * x - rate * column for x, rate, column in zip(graph.columns(t), self.rates, self.points.T)]
        profile = 1 / graph.sqrt(1 + graph.total(lag * lag for lag in lags))
        return self.amplitude * self.weights @ profile + LEVEL_VARIANCE * self.weights.sum()

    def slopes(self, t: Array) -> Array:
        """Return the mean's gradient. t may be complex."""

        def at(part: Array) -> Array:
            steps = (part[:, None] - self.points) * self.rates
            pulls = self.weights * (1 + (steps**2).sum(axis=2)) ** -1.5
            return -self.amplitude * self.rates * np.einsum("pn,pnj->pj", pulls, steps)

        return by_chunks(at, _POINTS_AT_ONCE // 8, t)

    def _variance(self, t: Array) -> Array:
        explained = ((self._kernel(t, self.points) @ self._whitening.T) ** 2).sum(axis=1)
        return np.maximum(LEVEL_VARIANCE + self.amplitude - explained, 1e-9)

    def std(self, t: Array) -> Array:
        """Return the standard deviation of the latent value with its noise."""
        return np.sqrt(1 + by_chunks(self._variance, _POINTS_AT_ONCE, t))

    def scores(self, t: Array) -> Array:
        """Return the normal score of the probability that the label is true."""
        return self.mean(t) / self.std(t)

    def covariance(self, t: Array) -> Array:
        white = self._kernel(t, self.points) @ self._whitening.T
        return self._kernel(t, t) - white @ white.T + np.eye(len(t))

    @cached_property
    def _cavities(self) -> tuple[Array, Array]:
        """The latent mean and variance at each point, without its own label."""
        variance = self._variance(self.points)
        left_out = 1 / np.maximum(1 / variance - self.precision, 1 / (LEVEL_VARIANCE + self.amplitude))
        return left_out * (self.mean(self.points) / variance - self.shift), left_out

    def left_out_scores(self) -> Array:
        mean, variance = self._cavities
        return mean / np.sqrt(1 + variance)

    def swept(self, signs: Array) -> "Classifier":
        """Move each site towards the one that matches the moments of its label's true likelihood."""
        mean, variance = self._cavities
        scores = signs * self.left_out_scores()
        ratio = np.exp(-(scores**2) / 2 - log_ndtr(scores)) / np.sqrt(2 * np.pi)
        curvature = ratio * (scores + ratio) / (1 + variance)
        precision = np.clip(curvature / (1 - variance * curvature), 1e-12, 1.0)
        shift = mean * precision + signs * ratio / np.sqrt(1 + variance) * (1 + variance * precision)
        mixed = (
            _DAMPING * new + (1 - _DAMPING) * old for new, old in ((precision, self.precision), (shift, self.shift))
        )
        return Classifier(self.points, self.rates, self.amplitude, *mixed)

    def log_evidence(self, signs: Array) -> float:
        mean, variance = self._cavities
        widening = 1 + self.precision * variance
        squares = (self.precision * mean**2 - 2 * mean * self.shift - variance * self.shift**2) / widening
        of_sites = np.log(widening).sum() + squares.sum() + self.shift @ self.mean(self.points)
        return float(
            log_ndtr(signs * self.left_out_scores()).sum() + of_sites / 2 - np.log(self._factor.diagonal()).sum()
        )

    def evidence_gradient(self) -> Array:
        """Return its derivatives by the logarithms of the squared rates and of the amplitude."""
        sensitivity = (np.outer(self.weights, self.weights) - self._whitening.T @ self._whitening) / 2
        profile = (self._gram - LEVEL_VARIANCE) / self.amplitude
        by_distance = -self.amplitude / 2 * sensitivity * profile**3
        scaled = self.points * self.rates
        by_rates = 2 * (by_distance.sum(axis=1) @ scaled**2 - ((by_distance @ scaled) * scaled).sum(axis=0))
        return np.append(by_rates, self.amplitude * (sensitivity * profile).sum())


def _tuned(points: Array, signs: Array) -> Classifier:
    """Maximise the evidence, under a weak prior that expects a boundary that is sharp and gently curved."""
    spread = np.where(np.ptp(points, axis=0) > 0, points.var(axis=0), 1.0)
    centres = np.append(np.log(0.3 / len(spread) / spread), np.log(1e3))
    widths = np.append(np.full(len(spread), 1.5), 4.0)
    tried: dict[bytes, Classifier] = {}
    sites = np.zeros(len(points)), np.zeros(len(points))

    def misfit(parameters: Array) -> tuple[float, Array]:
        nonlocal sites
        classifier = Classifier(points, np.exp(parameters[:-1] / 2), float(np.exp(parameters[-1])), *sites)
        for _ in range(_SWEEPS if tried else 3 * _SWEEPS):
            classifier = classifier.swept(signs)
        tried[parameters.tobytes()] = classifier
        sites = classifier.precision, classifier.shift
        pull = (parameters - centres) / widths
        value = pull @ pull / 2 - classifier.log_evidence(signs)
        return value / len(parameters), (pull / widths - classifier.evidence_gradient()) / len(parameters)

    bounds = np.column_stack([centres - 3 * widths, centres + np.append(3 * widths[:-1], 7.0)])
    units = widths / 2
    found = descend(misfit, Descent.starting_at(centres, units), bounds, units, _EVALUATIONS, 0.02)
    return tried[found.parameters.tobytes()]


@serial_blas()
def classify(t: Array, labels: Array) -> tuple[Classifier, Array]:
    """Return the classifier of these labels, and each point's score when its own label is left out."""
    signs = np.where(labels, 1.0, -1.0)
    rows = np.arange(len(t))
    if len(t) > _MOST_POINTS:
        rng = np.random.default_rng(0)
        first = np.concatenate([rng.permutation(rows[signs == sign])[: _MOST_POINTS // 4] for sign in (-1, 1)])
        margins = signs * _tuned(t[first], signs[first]).scores(t)
        # Half are a fair sample, which keeps labels that are pure chance at their true share.
        margins[rng.permutation(rows)[: _MOST_POINTS // 2]] = -np.inf
        rows = np.sort(np.argsort(margins)[:_MOST_POINTS])
    classifier = _tuned(t[rows], signs[rows])
    scores = classifier.scores(t)
    scores[rows] = classifier.left_out_scores()
    return classifier, scores
