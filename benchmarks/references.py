"""The true posterior moments of a generated problem, from millions of runs of its smooth model.

The sampler shares no code with umfast's. It tempers from the prior, with differential evolution moves. Moments are of
the standard coordinates, so those of a loguniform or lognormal input are of its logarithm.
"""

import os
from pathlib import Path

import numpy as np
from scipy.special import logsumexp, ndtr

from umfast_surrogate.common import Array

from .calibrations import Calibration, generated

_CACHE = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "umfast" / "references-1"
_KEPT, _MOVES, _LAST_MOVES = 0.7, 8, 150  # The effective share after a step, and the moves after each and the last.
_AGREEMENT = 0.15  # Two samplers must agree to this many standard deviations, or they get four times the particles.
RIGHT, WRONG = (0.2, 0.2), (0.5, 0.4)  # The largest error of a mean in standard deviations, and of one of those.


def standard(problem: Calibration, z: Array) -> Array:
    """Return the standard coordinates of the normal scores `z`."""
    return np.where(problem.inputs.bounded, 2 * ndtr(z) - 1, z)


def _sample(problem: Calibration, count: int, rng: np.random.Generator) -> Array:
    def log_likelihood(z: Array) -> Array:
        with np.errstate(all="ignore"):
            misses = (
                problem.smooth(problem.inputs.from_standard(standard(problem, z))) - problem.observed
            ) / problem.noise
            return np.nan_to_num(-0.5 * (misses**2).sum(axis=1), nan=-1e300, neginf=-1e300)

    z, power = rng.standard_normal((count, len(problem.inputs))), 0.0
    values = log_likelihood(z)
    while power < 1:
        step = 1 - power
        while 2 * logsumexp(step * values) - logsumexp(2 * step * values) < np.log(_KEPT * count):
            step *= 0.8
        edges = np.cumsum(np.exp(step * values - logsumexp(step * values)))
        rows = np.searchsorted(edges / edges[-1], (rng.random() + np.arange(count)) / count)
        z, values, power = z[rows], values[rows], 1.0 if step == 1 - power else power + step
        for _ in range(_LAST_MOVES if power == 1 else _MOVES):
            scales = np.minimum(10 ** rng.uniform(-1.7, 0.1, (count, 1)), 1.0)
            trial = z + scales * (z[rng.permutation(count)] - z[rng.permutation(count)])
            new = log_likelihood(trial)
            taken = np.log(rng.random(count)) < power * (new - values) + ((z**2 - trial**2).sum(axis=1)) / 2
            z[taken], values[taken] = trial[taken], new[taken]
    return standard(problem, z)


def errors(reference: Array, t: Array) -> tuple[float, float]:
    """Return the worst error of a mean in true standard deviations, and the worst relative error of one of those."""
    mean, sd = reference[:2]
    return float((abs(t.mean(axis=0) - mean) / sd).max()), float(abs(t.std(axis=0) / sd - 1).max())


def reference(seed: int) -> Array:
    """Return rows of the means, the standard deviations, and how far two independent samplers lay apart."""
    if (path := _CACHE / f"{seed}.npy").exists():
        return np.load(path)
    problem, rng = generated(seed), np.random.default_rng(seed)
    for count in (1500, 6000):
        first, second = (_sample(problem, count, rng) for _ in range(2))
        both = np.vstack([first, second])
        moments = np.array([both.mean(axis=0), both.std(axis=0)])
        if (apart := 2 * max(errors(moments, first))) < _AGREEMENT:
            break
    _CACHE.mkdir(parents=True, exist_ok=True)
    np.save(path, np.vstack([moments, np.full(len(problem.inputs), apart)]))
    return np.load(path)
