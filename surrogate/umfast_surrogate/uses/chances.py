"""The probability that a limit holds while some inputs are set and the others stay uncertain.

It is the average over the other inputs of Phi(margin / std), by randomised quasi-Monte Carlo (Sorokin and others, 2023,
equation 23). So it allows for the surrogate's own error.
"""

import numpy as np
from scipy.special import ndtr

from ..common import Array
from ..designs.sobol import scrambled_sobol
from ..inputs.joint import Inputs
from .indices import REPLICATES, replicated

NO_STD = 1e-300


def uncertain_points(inputs: Inputs, count: int, rng: np.random.Generator) -> Array:
    """Return `count` draws of the inputs, in replicates that follow each other."""
    return inputs.quantile(
        np.vstack([scrambled_sobol(count // REPLICATES, len(inputs), rng) for _ in range(REPLICATES)])
    )


def chance(margin: Array, std: Array, inputs: Inputs) -> tuple[float, float]:
    """Return the probability of a margin of 0 or more, and its sampling error, from those at `uncertain_points`."""
    with np.errstate(over="ignore"):
        scores = (margin + 10 * NO_STD) / np.maximum(std, NO_STD)  # An exact output at its limit keeps to it.
    value, error = replicated(ndtr(scores).reshape(REPLICATES, -1).mean(axis=1))
    if samples := inputs.samples:  # One more sample on either side keeps this error above 0.
        error = np.hypot(error, np.sqrt((value * (1 - value) + 1 / len(samples)) / len(samples)))
    return float(value), float(error)
