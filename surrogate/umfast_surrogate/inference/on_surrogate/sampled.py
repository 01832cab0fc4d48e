"""Sampling a posterior on a surrogate, and judging it.

A first pass finds where the posterior lies, and so which errors of the surrogate and which noise matter. Two more
passes sample it under those, and check each other.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.special import chdtrc, ndtri, softmax

from ...common import Array
from ...designs import random_stream
from ...designs.sobol import scrambled_sobol
from ...fitting.result import Fit
from ...reliability.learning import nearer_to_a_failed_run
from ...runs import Runs
from ..approximation import Patchwork
from ..conclusion import Conclusion
from ..estimate import Estimate
from ..frame import Frame
from ..patterns import pattern_doubts
from ..sampling import Cloud, LogDensity, equilibrated, log_integral, moments_apart, tempered
from ..scores import Scores
from ..target import Target
from ..verdict import MOST_BEHIND_FAILURES, TRUSTED_DISAGREEMENT, TRUSTED_ERROR, Goodness, misfit
from . import linearised
from .likelihood import OnSurrogate, WithError

_FIRST_PARTICLES, _PARTICLES, _EVIDENCE_DRAWS, _PREDICTIONS = 1000, 2000, 8000, 1000
_MOST_MOVES, _MEMORY = 8, 0.1  # For `equilibrated`.
_FACTORS = 24  # An unknown noise is integrated over so many values.
_LEAST_NOISE = 0.1  # A noise under this share of the surrogate's error cannot be told from it, so its prior ends there.
_NOISE_RANGE = -25.0, 1.0  # It lies within these logarithms of the data's size in any case.
_LARGE_ERROR = 0.9  # Over the prior, the surrogate's error is large from this quantile on.
_MISFIT_CHANCE = 1e-4  # A model that is right leaves so large a chi-squared this seldom.
_ERROR_SLACK = 2.0  # Data count as a misfit only if this multiple of the surrogate's error cannot explain them.


class _WithConstantError(WithError):
    def log_scale(self, t: Array) -> Array:
        return np.zeros(len(t))


def _estimate(part: OnSurrogate) -> Estimate:
    size = len(part.target.inputs)
    no_runs = Runs.none(size, len(part.fit.output_names), False)
    return Estimate(part.target, no_runs, Frame(np.zeros(size), np.eye(size)), Patchwork([part]))


def _prior_draws(target: Target, count: int, rng: np.random.Generator) -> Array:
    return Scores(target).to_standard(ndtri(scrambled_sobol(count, len(target.inputs), rng)))


def _sampled(part: OnSurrogate, count: int, rng: np.random.Generator) -> Cloud:
    """Standard deviations cost more than means, so most of the way is tempered under an error of constant size.

    That size is a large one, since a cloud can narrow later but does not regain the places that it has lost.
    """
    t, density = _prior_draws(part.target, count, rng), _estimate(part).log_density
    start: LogDensity = part.target.log_region
    if isinstance(part, WithError):
        large = part.typical * np.exp(max(np.quantile(part.log_scale(t), _LARGE_ERROR), 0.0))
        rough = _estimate(_WithConstantError(part.fit, part.target, large, part.log_factors, part.temperature))
        t, start = tempered(t, start, rough.log_density, rng).t, rough.log_density
    return equilibrated(tempered(t, start, density, rng), density, rng, _MOST_MOVES, _MEMORY)


def _with_error_at(part: OnSurrogate, t: Array) -> WithError:
    """Return the likelihood under the surrogate's errors at these points, and with every noise that could be."""
    typical, data = np.sqrt(np.median(part.std(t) ** 2, axis=0)), part.target.data
    assert data is not None
    least = np.log(_LEAST_NOISE * np.median(typical[data.outputs] / data.widths) + 1e-300)
    low, high = np.clip(least, _NOISE_RANGE[0], _NOISE_RANGE[1] - 2), _NOISE_RANGE[1]
    return WithError(
        part.fit, part.target, typical, np.linspace(low, high, _FACTORS) if data.unknown_noise else np.zeros(1)
    )


def _noise_shares(part: WithError, t: Array) -> Array:
    """Return the posterior probability of each factor of the noise."""
    return softmax(part.by_scale_and_factor(t), axis=(1, 2)).sum(axis=1).mean(axis=0)


def _focused(first: WithError, t: Array) -> WithError:
    """Take the surrogate's errors where the posterior lies, and narrow the noise's range to where it is likely."""
    part = _with_error_at(first, t)
    for _ in range(2 * first.data.unknown_noise):
        likely = np.flatnonzero(_noise_shares(part, t) > 1e-5)
        ends = part.log_factors[np.clip([likely[0] - 1, likely[-1] + 1], 0, _FACTORS - 1)]
        part = replace(part, log_factors=np.linspace(ends[0], ends[1], _FACTORS))
    return replace(part, temperature=linearised.honest_temperature(part, t))


def _judged(part: WithError, t: Array, rng: np.random.Generator) -> tuple[Goodness, float, list[str]]:
    """Return the fit to the data, the widening, and any doubts. Residuals count against noise and error together."""
    data, mean, (noise, scale) = part.data, part.mean(t), part.likeliest_variances(t)
    error, axes, observed = scale * part.pattern[0], part.pattern[1], mean[:, data.outputs]
    residuals = data.residuals(mean) @ axes / np.sqrt(1 + error / noise) @ axes.T
    spread = np.sqrt(observed.var(axis=0) + np.mean(part.std(t)[:, data.outputs] ** 2, axis=0))
    chi_squared, factors = float((residuals**2).sum(axis=1).min() + data.scatter_of_repeats), None
    if data.unknown_noise:
        cells = rng.choice(part.log_factors, 4 * len(t), p=_noise_shares(part, t))
        factors = np.exp(cells + np.diff(part.log_factors)[0] * rng.uniform(-0.5, 0.5, len(cells)))
    goodness = Goodness(None if data.unknown_noise else chi_squared, observed.mean(axis=0), spread, factors)
    doubts = pattern_doubts(data, residuals, t.shape[1]) if np.median(error) < noise else []
    stated = np.exp(2 * np.median(part.log_scale(t))) * part.pattern[0] * _ERROR_SLACK**2
    as_stated = ((data.residuals(mean) @ axes) ** 2 / (1 + stated)).sum(axis=1).min() + data.scatter_of_repeats
    if not data.unknown_noise and chdtrc(len(data), as_stated) < _MISFIT_CHANCE:
        doubts.append(misfit(data, replace(goodness, chi_squared=float(as_stated)), part.fit.output_names))
    return goodness, linearised.widening(part, t), doubts


def _near_failed_runs(part: OnSurrogate, t: Array) -> list[str]:
    fit = part.fit
    if fit.runs.valued.all() or not fit.runs.valued.any():
        return []
    margin = nearer_to_a_failed_run(fit.inputs, fit.runs, part.points)
    if (share := np.mean(margin(t) < 0)) <= MOST_BEHIND_FAILURES:
        return []
    return [f"About {share:.0%} of its mass lies nearest to runs that failed, where the surrogate only guesses."]


def posterior_on(fit: Fit, target: Target, seed: int, progress: Callable[[str], None]) -> Conclusion:
    """Return the posterior of the target, whose inputs have all the surrogate's names."""
    rng, part = random_stream(seed, "inference"), OnSurrogate(fit, target)
    if target.data:
        progress("finding where it lies")
        first = _with_error_at(part, _prior_draws(target, _FIRST_PARTICLES, rng))
        part = _focused(first, _sampled(first, _FIRST_PARTICLES, rng).t)
    progress("sampling it twice")
    one, other = (_sampled(part, _PARTICLES, rng) for _ in range(2))
    estimate, t = _estimate(part), rng.permutation(np.vstack([one.t, other.t]))
    cloud, goodness, widening, doubts = Cloud(t, estimate.log_density(t)), None, None, list[str]()
    if isinstance(part, WithError):
        goodness, widening, doubts = _judged(part, t[:_PREDICTIONS], rng)
    elif (error := np.sqrt(np.mean(part.std(t[:_PREDICTIONS])[:, target.output] ** 2))) > TRUSTED_ERROR:
        doubts.append(f"The surrogate's log-density is off by about {error:.2g} nats there. It needs more runs.")
    if moments_apart(one.t, other.t) > TRUSTED_DISAGREEMENT:
        doubts.append("Two independent samples of it disagree, so it may have modes that they miss. Narrow the prior.")
    evidence, evidence_error = log_integral(estimate.log_density, cloud, _EVIDENCE_DRAWS, rng)
    return Conclusion(
        estimate=estimate,
        cloud=cloud,
        rounds=[],
        log_evidence=evidence,
        evidence_error=evidence_error,
        doubts=doubts + _near_failed_runs(part, t[:_PREDICTIONS]),
        origin=replace(fit.origin, output_names=fit.output_names),
        seed=seed,
        other_runs=fit.total_runs,
        failures=[],
        guesses=t[:0],
        goodness=goodness,
        widening=widening,
    )
