"""Sobol' points: a digitally shifted net as a design, and scrambled ones for integration."""

from dataclasses import dataclass
from functools import cache

import numpy as np

from ..common import Array
from ..inputs.joint import Inputs
from ..transforms import Boxed
from .base import Design

BITS = 30


def scrambled_sobol(size: int, columns: int, rng: np.random.Generator) -> Array:
    """Return uniform points. Columns past the first 64, which a short net spreads badly, are plain random."""
    from scipy.stats import qmc

    engine = qmc.Sobol(min(columns, 64), rng=rng)
    net = engine.random_base2(max(size - 1, 0).bit_length())[:size] + 0.5 / 2**BITS
    return np.hstack([net, rng.random((size, columns - engine.d))])


def net_digits(generators: Array, size: int) -> Array:
    """Return the first `size` points of a net, before any shift."""
    digits = np.zeros((1, generators.shape[1]), dtype=np.int64)
    for generator in generators[: (size - 1).bit_length()]:
        digits = np.vstack([digits, digits ^ generator])
    return digits[:size]


@dataclass(frozen=True)
class Net(Design):
    """Node i is the XOR of `shift` and of the rows of `generators` that the bits of i select.

    All are integers of BITS bits. Without the shift, node i XOR node j is node (i XOR j).
    """

    generators: Array
    shift: Array

    def unshifted(self) -> Array:
        return net_digits(self.generators, self.size)

    def points(self, inputs: Inputs) -> Array:
        u = ((self.unshifted() ^ self.shift) + 0.5) / 2**BITS
        points = inputs.from_standard(self._from_window(Boxed(inputs.bounded).inverse(2 * u - 1)))
        for j, law in inputs.discrete_inputs.items():
            points[:, j] = law.quantile(u[:, j])
        return points


def sobol_generators(inputs: int, scrambling: np.random.Generator | None) -> tuple[Array, Array]:
    """Return the generators and the shift of a `Net`."""
    from scipy.stats import qmc

    engine = qmc.Sobol(inputs, scramble=scrambling is not None, bits=BITS, rng=scrambling)
    rows = [engine.random(1)[0]]
    rows += [engine.fast_forward(2**bit - engine.num_generated).random(1)[0] for bit in range(20)]
    shift, *generators = (np.array(rows) * 2**BITS).astype(np.int64)
    return np.array(generators) ^ shift, shift


@cache
def _plain_generators(inputs: int) -> Array:
    return sobol_generators(inputs, None)[0]


def sobol_net(method: str, size: int, bounded: Array, rng: np.random.Generator) -> Net:
    return Net(method, size, _plain_generators(len(bounded)), rng.integers(2**BITS, size=len(bounded)))
