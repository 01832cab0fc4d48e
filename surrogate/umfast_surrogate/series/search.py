"""The adaptive choice of a series' terms.

Each round solves for the present terms, estimates every neighbouring term from the residuals, learns a prior variance
for them all, and goes on with those that the data can resolve best. The posterior's variances come from the
mean-field approximation, in which the other terms' errors act on a coefficient as more noise.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..common import Array
from .equations import DataVector, Equations, SeriesData
from .neighbours import candidates, first_terms
from .prior import VAGUE, DecayModel, Estimates
from .terms import Terms

_GROWTH = 1.5  # Faster growth lets a wrong term take the bins of a right one that has not been proposed yet.
_RESERVE = 2  # The terms that are remembered, as a multiple of those in the series.
_NEGLIGIBLE = 0.01  # A term whose prior variance is under this share of its estimate's error variance is left out.
_LEAST_NOISE = 0.1  # The least share of the leave-one-out variance that counts as noise, which bounds the iterations.
_KINDS_APART = 1e-6  # The least ratio between the noise variances of two kinds of observation, for the same reason.
_TOLERANCE, _MOST_STEPS = 1e-3, 40  # For conjugate gradients, which go on from the round before.
_ROUNDING = 1e-31  # The variance of the rounding errors in data of unit size.
_NEAR_ROUNDING = 1e-27  # A model's own rounding errors can be this large, and no term explains those.
_PROGRESS, _PATIENCE = 0.05, 3  # A search ends unless its error falls by this share within so many rounds.
_MANY_TERMS = 10_000  # The error of so many terms falls steadily, so one slow round ends their search.
_ROUNDS_AT_FULL_SIZE = 4  # Once a series may not grow, exchanging its terms pays for this many more rounds.
_MOST_ROUNDS = 60
_MEAN_FIELD_STEPS = 20


@dataclass(frozen=True)
class SeriesFit:
    """A series' posterior. `prior` and `noise` are variances: of each coefficient, and of each kind of observation."""

    equations: Equations
    prior: Array
    noise: Array
    coefficients: Array
    residuals: DataVector
    predictive: Array  # The variance that the model expects of a left-out observation of each kind.

    @classmethod
    def of(cls, equations: Equations, prior: Array, noise: Array, start: Array) -> "SeriesFit":
        coefficients, residuals = equations.solve(noise, prior, start, _TOLERANCE, _MOST_STEPS)
        squares, counts, predictive = equations.mean_squares, equations.observations.counts, noise
        for _ in range(_MEAN_FIELD_STEPS):
            predictive = noise + 1 / (1 / prior + squares @ (counts / predictive)) @ squares
        return cls(equations, prior, noise, coefficients, residuals, predictive)

    def conditioned_on(self, observations: SeriesData) -> "SeriesFit":
        """Return the posterior of the same terms, with the same prior, given other observations."""
        return SeriesFit.of(Equations(observations, self.equations.terms), self.prior, self.noise, self.coefficients)

    @property
    def left_out(self) -> Array:
        """The mean square leave-one-out error of each kind of observation."""
        counts = np.maximum(self.equations.observations.counts, 1)
        return _within_reason(self.residuals.squares() / counts * (self.predictive / self.noise) ** 2)

    @property
    def misfit(self) -> float:
        """The negative leave-one-out log-likelihood per observation, less log(2 pi) / 2."""
        counts = self.equations.observations.counts
        return float(np.log(self.left_out) @ counts / counts.sum() + 1) / 2

    @property
    def unexplained(self) -> float:
        """The variance of the values that is noise, or belongs to terms that were left out."""
        return float(self.left_out[0] * self.noise[0] / self.predictive[0])

    @property
    def variances(self) -> Array:
        """The posterior variance of each coefficient."""
        return 1 / (1 / self.prior + self.equations.mean_squares @ (self.equations.observations.counts / self.left_out))

    def estimates(self, pool: Equations, coefficients: Array) -> Estimates:
        """Estimate each term of a larger set, whose present `coefficients` are given, as if it had no prior."""
        counts, pull = pool.observations.counts, pool.correlations(self.residuals.weighted(1 / self.noise))
        values = coefficients + pull / (pool.mean_squares @ (counts / self.predictive))
        return Estimates(values, 1 / (pool.mean_squares @ (counts / self.left_out)))


def _within_reason(variances: Array) -> Array:
    return np.maximum(variances, max(_KINDS_APART * variances.max(), _ROUNDING / 100))


def _next_noise(left_out: Array, squares: Array, prior: Array, estimates: Estimates, new: Array) -> Array:
    """Predict what the next round's terms will leave unexplained. `squares` is as `Equations.mean_squares`."""
    shrinkage = prior / (prior + estimates.variances)
    explained = (new * (shrinkage * estimates.values) ** 2) @ squares
    expected = np.maximum(left_out - explained, _LEAST_NOISE * left_out)
    return expected * np.maximum(1 - (shrinkage * estimates.variances) @ squares / left_out, _LEAST_NOISE)


def _affordable(pool: Terms, ranked: Array, most_waves: float) -> float:
    """Return how many of the ranked terms have that many waves, which is infinite if they all have fewer."""
    waves = np.cumsum(2.0 ** (pool.factor_counts[ranked] - 1))
    return np.inf if waves[-1] < most_waves else max(1, int(np.searchsorted(waves, most_waves)))


def _has_stalled(history: list[tuple[float, float]], terms: int) -> bool:
    """Judge by each round's leave-one-out misfit, and its squared error in the values."""
    misfits, squared_errors = np.transpose(history)
    if len(misfits) > 1 and squared_errors[-1] < _NEAR_ROUNDING and squared_errors[-1] > squared_errors[-2] / 4:
        return True
    if terms > _MANY_TERMS and misfits[-1] > misfits[-2] - 2 * _PROGRESS:
        return True
    has_crept = len(misfits) > 2 * _PATIENCE and misfits[-_PATIENCE:].min() > misfits[:-_PATIENCE].min() - _PROGRESS
    return bool(has_crept or squared_errors[-1] < _ROUNDING)


def search(observations: SeriesData, most_waves: float, least_noise: float = 0.0) -> Iterator[SeriesFit]:
    """Yield ever better series, with at most one term for each observation and `most_waves` plane waves in all.

    The data should be of about unit size. `least_noise` is a variance that the values' noise is known to have.
    """
    counts, inputs = observations.counts, observations.points.shape[1]
    known, decay = first_terms(inputs), DecayModel(inputs)  # The series is the first `size` of the known terms.
    prior, coefficients, size = np.full(len(known), VAGUE), np.zeros(len(known)), len(known)
    noise = _within_reason(observations.data.squares() / np.maximum(counts, 1))
    history, rounds_at_full_size, rng = list[tuple[float, float]](), 0, np.random.default_rng(0)
    for _ in range(_MOST_ROUNDS):
        noise[0] = max(noise[0], least_noise)
        solution = SeriesFit.of(Equations(observations, Terms(known[:size])), prior[:size], noise, coefficients[:size])
        yield solution
        history.append((solution.misfit, solution.left_out[0]))
        if _has_stalled(history, size) or rounds_at_full_size == _ROUNDS_AT_FULL_SIZE:
            return

        clearness = solution.coefficients**2 * (solution.equations.mean_squares @ (counts / solution.left_out))
        pool = Terms(np.vstack([known, candidates(known, clearness, rng)]))
        coefficients, is_new = np.zeros(len(pool)), np.ones(len(pool), bool)
        coefficients[:size], is_new[:size] = solution.coefficients, False
        estimates = solution.estimates(Equations(observations, pool), coefficients)
        prior = decay.prior(pool, estimates, np.pad(prior, (0, len(pool) - len(known))))

        resolution = prior / estimates.variances
        ranked = np.concatenate([[0], 1 + np.argsort(-resolution[1:])])
        room = min(counts.sum(), _affordable(pool, ranked, most_waves))
        size = int(min(room, _GROWTH * size + 10, max(2 * inputs + 1, (resolution > _NEGLIGIBLE).sum())))
        rounds_at_full_size += size == room
        chosen, kept = ranked[:size], ranked[: _RESERVE * size]
        of_chosen = Estimates(estimates.values[chosen], estimates.variances[chosen])
        squares = observations.mean_squares(pool.degrees[chosen])
        noise = _next_noise(solution.left_out, squares, prior[chosen], of_chosen, is_new[chosen])
        known, prior, coefficients = pool.degrees[kept], prior[kept], coefficients[kept]
        del pool  # It is several times the size of the series that is solved next.
