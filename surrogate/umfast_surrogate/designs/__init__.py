"""Where the model is run."""

from dataclasses import dataclass
from numbers import Integral

import numpy as np

from ..common import Array, UmfastError
from ..inputs import Inputs
from .base import MAX_NODES, Design
from .lattice import polar_lattice, single_lattice
from .sobol import sobol_net

METHODS = ("auto", "chebyshev", "polar", "periodic", "tent", "digital", "dense")
_STREAMS = ("design", "validation", "padding", "check", "holdout", "calibration")


def random_stream(seed: int, purpose: str) -> np.random.Generator:
    """Independent random numbers for each use of one seed."""
    return np.random.default_rng([seed, _STREAMS.index(purpose)])


@dataclass(frozen=True)
class Padded(Design):
    """A design for the leading `kept` inputs, with independent random draws for the rest."""

    leading: Design
    kept: int
    seed: int

    def points(self, inputs: Inputs) -> Array:
        points = inputs.quantile(random_stream(self.seed, "padding").random((self.size, len(inputs))))
        head = Inputs(inputs.names[: self.kept], inputs.marginals[: self.kept])
        points[:, : self.kept] = self.leading.resized(self.size).points(head)
        return points


def design_size(budget: int) -> int:
    """The largest power of two within the budget."""
    if not isinstance(budget, Integral) or not 1 <= budget < 2 * MAX_NODES:
        raise UmfastError(f"The number of nodes must be a whole number from 1 to {MAX_NODES}, not {budget}.")
    return 1 << (int(budget).bit_length() - 1)


def make_design(method: str, bounded: Array, size: int, seed: int) -> Design:
    """`auto` is `chebyshev` where every input is bounded, and `polar` otherwise."""
    if method not in METHODS:
        raise UmfastError(f"Unknown method '{method}'. Choose from {', '.join(METHODS)}.")
    if not isinstance(seed, Integral) or not 0 <= seed < 2**63:
        raise UmfastError(f"The seed must be a whole number from 0 to 2^63 - 1, not {seed}.")
    rng = random_stream(seed, "design")
    if method == "auto":
        method = "chebyshev" if bounded.all() else "polar"
    if method == "polar":
        return polar_lattice(size, bounded, rng)
    if method in ("digital", "dense"):
        return sobol_net(method, size, len(bounded), rng)
    return single_lattice(method, size, len(bounded), rng)


def validation_count(size: int, asked: int | None) -> int:
    """By default a quarter of the design, held to 100 ... 256, and fewer for tiny designs."""
    if asked is None:
        return min(max(size // 4, 100), 256, max(size, 32))
    if not isinstance(asked, Integral) or not (asked == 0 or 8 <= asked <= 100_000):
        raise UmfastError(f"The number of validation runs must be 0, or 8 to 100,000, not {asked}.")
    return int(asked)


def validation_points(inputs: Inputs, count: int, seed: int) -> Array:
    """Independent draws from the input distribution; a larger count keeps the earlier ones."""
    return inputs.quantile(random_stream(seed, "validation").random((count, len(inputs))))
