"""Moments, quantiles and Sobol' indices of a surrogate's outputs, each with an uncertainty.

An uncertainty is one standard error. It combines the scatter between independent scramblings of
a Sobol' net with what the surrogate's validated error could do to the figure.
"""

from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from ..common import Array
from ..designs import random_stream
from ..designs.sobol import scrambled_sobol
from ..fitting.result import Fit, output_indices
from ..inputs.copula import Copula
from ..reports import statistics
from ..reports.blocks import Report
from .tails import Tail

LEVELS = (0.01, 0.05, 0.25, 0.5, 0.75, 0.95, 0.99)
TAIL_LEVELS = (1e-6, 1e-4, 1 - 1e-4, 1 - 1e-6)
REPLICATES = 8
_MOST_WITH_TAILS = 4  # With more outputs, as of a field, the tails would take most of the time.
_MOST_INDICES = 64  # inputs past these get none, as each costs a pass over all points
_MOST_OUTPUTS = 16  # unless named
_NOISE_POINTS = 2048
_TERMS_AN_INPUT = 5  # A fit to noisy runs spends about this many degrees of freedom on each input.
_STOCHASTIC = 0.01  # From this share of the variance on, the noise is not counted as an error of the mean.


def replicated(estimates: Any) -> tuple[Array, Array]:
    """Return the mean over the first axis, and its standard error."""
    return np.mean(estimates, axis=0), np.std(estimates, axis=0, ddof=1) / np.sqrt(len(estimates))


def select_outputs(surrogate: Fit, names: list[str] | None, most: int) -> list[int]:
    """Return the named outputs, or all of them, or `most` spread evenly."""
    known = surrogate.output_names
    if names:
        return output_indices(known, list(dict.fromkeys(names))).tolist()
    count = min(most, len(known))
    return [(2 * k + 1) * len(known) // (2 * count) for k in range(count)]


def _exchanged(copula: Copula, a: Array, b: Array, j: int) -> tuple[Array, Array]:
    """Return normal scores like `a`: with input j from `b` and the rest following it; and with j alone drawn anew."""
    anew = a.copy()
    anew[:, j] += (b - a) @ copula.precision[j] / copula.precision[j, j]
    return a + np.outer(b[:, j] - a[:, j], copula.matrix[j]), anew


def _replicate(surrogate: Fit, outputs: list[int], size: int, rng: np.random.Generator) -> dict[str, Array]:
    """Return Saltelli's estimator of the first-order indices and Jansen's of the total ones.

    Under correlation they are Kucherenko's indices, for which an input is drawn anew given the others.
    """
    inputs = surrogate.inputs

    def at(x: Array) -> Array:
        return surrogate.predictor.mean(x)[:, outputs]

    u = scrambled_sobol(size, 2 * len(inputs), rng)
    a, b = inputs.quantile(u[:, ::2]), inputs.quantile(u[:, 1::2])
    at_a, at_b = at(a), at(b)
    both = np.vstack([at_a, at_b])
    mean, variance = both.mean(axis=0), (both - both[0]).var(axis=0)
    first, total = [], []
    for j in range(min(len(inputs), _MOST_INDICES)):
        if inputs.copula:
            scores = _exchanged(inputs.copula, ndtri(inputs.levels(a)), ndtri(inputs.levels(b)), j)
            shared, anew = (at(inputs.marginal_quantile(ndtr(part))) for part in scores)
        else:
            shared = anew = at(np.where(np.arange(len(inputs)) == j, b, a))
        first.append(np.mean((at_b - mean) * (shared - at_a), axis=0))
        total.append(np.mean((anew - at_a) ** 2, axis=0) / 2)
    shares = np.array([first, total]) / np.where(variance > 0, variance, 1.0)
    quantiles = np.quantile(both, LEVELS, axis=0)
    return {"mean": mean, "variance": variance, "quantiles": quantiles, "first": shares[0], "total": shares[1]}


def _noise(surrogate: Fit, outputs: list[int], rng: np.random.Generator) -> Array:
    """Return the noise's average variance. A reduction has none: its noise is the inputs that it drops."""
    if surrogate.reduction:
        return np.zeros(len(outputs))
    points = surrogate.inputs.quantile(scrambled_sobol(_NOISE_POINTS, len(surrogate.inputs), rng))
    return np.nan_to_num(surrogate.predictor.noise(points)[outputs] ** 2)


def _error_of_the_mean(surrogate: Fit, outputs: list[int]) -> Array:
    """Return the RMS error without the noise: the left-out runs' share, or what a fit of that many runs leaves."""
    rms, noise = np.nan_to_num(surrogate.assessment.rms[outputs]), surrogate.noise[outputs]
    least = min(_TERMS_AN_INPUT * len(surrogate.inputs) / len(surrogate.runs), 1.0) * rms**2
    return np.sqrt(np.maximum(rms**2 - noise**2, least))


def _relative_error_of_squares(surrogate: Fit, outputs: list[int]) -> Array:
    """Return the relative standard error of the mean square of the left-out runs' residuals."""
    residuals = (surrogate.assessment.predicted - surrogate.measured.values)[:, outputs]
    if len(residuals) < 2:
        return np.ones(len(outputs))
    squares = (residuals / np.maximum(abs(residuals).max(axis=0), 1e-300)) ** 2
    return squares.std(axis=0) / np.maximum(squares.mean(axis=0), 1e-300) / np.sqrt(len(squares))


def analyze(surrogate: Fit, outputs: list[str] | None = None, seed: int = 0) -> dict[str, Any]:
    """Propagate the inputs' uncertainty: give each output's moments, quantiles and Sobol' indices.

    Parameters
    ----------
    surrogate : Surrogate
        The surrogate to sample.
    outputs : list of str, optional
        The names of the outputs. By default there are up to 16, spread evenly.
    seed : int, default 0
        The seed of the quasi-Monte Carlo points.

    Returns
    -------
    dict
        What `umfast analyze --json` prints. Each entry of "outputs" has "mean", "variance", "noise_variance",
        "noise_share", "quantiles", "tail_quantiles", "first_order" and "total". A figure has a "value" and an
        "uncertainty", which is one standard error. The variance, quantiles and indices leave out any noise.

    Raises
    ------
    UmfastError
        If there is no output of that name.
    """
    chosen, inputs = select_outputs(surrogate, outputs, _MOST_OUTPUTS), surrogate.inputs
    rng = random_stream(seed, "integration")
    cost = (min(len(inputs), _MOST_INDICES) + 2) * (surrogate.predictor.emulator.work.mean + 20 * len(inputs))
    size = 2 ** int(np.clip(np.log2(2e9 / cost), 8, 13))
    replicates = [_replicate(surrogate, chosen, size, rng) for _ in range(REPLICATES)]
    sampled = {key: replicated([r[key] for r in replicates]) for key in replicates[0]}
    assessment, variance = surrogate.assessment, sampled["variance"][0]
    whole_rms, bias = np.nan_to_num(assessment.rms[chosen]), np.nan_to_num(assessment.bias[chosen])
    noise = _noise(surrogate, chosen, random_stream(seed, "validation"))
    stochastic = noise > _STOCHASTIC * variance
    rms = np.where(stochastic, _error_of_the_mean(surrogate, chosen), whole_rms) if stochastic.any() else whole_rms
    ratio = rms / np.sqrt(np.maximum(variance, np.maximum(rms**2, 1e-300)))
    # First-order bounds on what an error of this RMS can change; for the mean, what validation saw of it.
    effects = {
        "mean": np.hypot(bias, whole_rms / np.sqrt(max(len(assessment.rows), 1))),
        "variance": 2 * rms * np.sqrt(variance) + rms**2,
        "quantiles": rms,
    }
    for key in ("first", "total"):
        share = np.clip(sampled[key][0], 0, 1)
        effects[key] = 2 * ratio * np.sqrt(share * (1 - share)) + ratio**2
    figures = {key: (value, np.hypot(scatter, effects[key])) for key, (value, scatter) in sampled.items()}
    share = noise / np.maximum(noise + variance, 1e-300)
    noise_error = noise * _relative_error_of_squares(surrogate, chosen)
    share_error = (
        np.hypot(noise_error * variance, noise * figures["variance"][1]) / np.maximum(noise + variance, 1e-150) ** 2
    )
    figures |= {"noise_variance": (noise, noise_error), "noise_share": (share, share_error)}
    cubature = surrogate.predictor.average()
    if cubature is not None:
        figures["mean"] = cubature[0][chosen], cubature[1][chosen]

    def figure(key: str, *index: int) -> dict[str, float]:
        return {"value": float(figures[key][0][index]), "uncertainty": float(figures[key][1][index])}

    def tail_quantile(output: int, level: float) -> dict[str, float]:
        tail = Tail(surrogate.predictor, output, 1.0 if level > 0.5 else -1.0)
        return dict(zip(("value", "uncertainty"), tail.quantile(min(level, 1 - level), size, rng)))

    names, tail_levels = inputs.names[:_MOST_INDICES], TAIL_LEVELS if len(chosen) <= _MOST_WITH_TAILS else ()
    result = {
        "samples": 2 * size * REPLICATES,
        "mean_method": "quasi-Monte Carlo" if cubature is None else "Bayesian cubature",
        "error": surrogate.error,
        "correlated": bool(inputs.copula),
        "warnings": surrogate.record.warnings,
        "outputs": [
            {
                "name": surrogate.output_names[output],
                "mean": figure("mean", k),
                "variance": figure("variance", k),
                "noise_variance": figure("noise_variance", k),
                "noise_share": figure("noise_share", k),
                "quantiles": {f"{level:g}": figure("quantiles", q, k) for q, level in enumerate(LEVELS)},
                "tail_quantiles": {f"{level:g}": tail_quantile(output, level) for level in tail_levels},
                "first_order": {name: figure("first", j, k) for j, name in enumerate(names)},
                "total": {name: figure("total", j, k) for j, name in enumerate(names)},
            }
            for k, output in enumerate(chosen)
        ],
    }
    return Report(result, statistics.analysis)
