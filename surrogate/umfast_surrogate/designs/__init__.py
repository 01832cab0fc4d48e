"""Where the model is run."""

from collections.abc import Callable
from dataclasses import dataclass
from numbers import Integral

import numpy as np

from ..common import Array, UmfastError
from ..inputs.joint import Inputs
from .base import MAX_NODES, Design
from .sobol import scrambled_sobol

_STREAMS = ("design", "validation", "padding", "check", "holdout", "calibration", "integration", "growth", "inference")


def random_stream(seed: int, purpose: str) -> np.random.Generator:
    """Independent random numbers for each use of one seed."""
    if not isinstance(seed, Integral) or not 0 <= seed < 2**63:
        raise UmfastError(f"The seed must be a whole number from 0 to 2^63 - 1, not {seed}.")
    return np.random.default_rng([seed, _STREAMS.index(purpose)])


@dataclass(frozen=True)
class Padded(Design):
    """A design for the leading `kept` inputs, with independent random draws for the rest."""

    leading: Design
    kept: int
    seed: int

    @property
    def name(self) -> str:
        return self.leading.name

    def weights(self, inputs: Inputs) -> Array:
        return self.leading.resized(self.size).weights(inputs.leading(self.kept))

    def sizes(self) -> list[int]:
        return self.leading.sizes()

    def points(self, inputs: Inputs) -> Array:
        points = inputs.quantile(random_stream(self.seed, "padding").random((self.size, len(inputs))))
        points[:, : self.kept] = self.leading.resized(self.size).points(inputs.leading(self.kept))
        return points


def design_size(budget: int, note: Callable[[str], None] | None = None) -> int:
    """The largest power of two within the budget."""
    if not isinstance(budget, Integral) or not 1 <= budget < 2 * MAX_NODES:
        raise UmfastError(f"The number of nodes must be a whole number from 1 to {MAX_NODES}, not {budget}.")
    size = 1 << (int(budget).bit_length() - 1)
    if note and size != budget:
        note(f"The budget of {budget} nodes is rounded down to {size}, a power of two.")
    return size


def validation_count(size: int, asked: int | None) -> int:
    """By default 40 to 320, growing with the design: a power of two, and a quarter more to choose on."""
    if asked is None:
        return 320 if size >= 2048 else 5 * min(max(size // 2, 32), 128) // 4
    if not isinstance(asked, Integral) or not (asked == 0 or 8 <= asked <= 100_000):
        raise UmfastError(f"The number of validation runs must be 0, or 8 to 100,000, not {asked}.")
    return int(asked)


def validation_points(inputs: Inputs, count: int, seed: int) -> Array:
    """Draws from the input distribution, independent of any design. A larger count keeps the earlier ones."""
    return inputs.quantile(scrambled_sobol(count, len(inputs), random_stream(seed, "validation")))
