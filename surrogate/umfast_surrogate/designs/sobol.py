"""Sobol' points: a digitally shifted net as a design, and scrambled ones for integration."""

from dataclasses import dataclass

import numpy as np

from ..common import Array
from ..inputs.joint import Inputs
from .base import Design

BITS = 30


def scrambled_sobol(size: int, columns: int, rng: np.random.Generator) -> Array:
    """Uniform points. Columns past the first 64, which a short net spreads badly, are plain random."""
    from scipy.stats import qmc

    engine = qmc.Sobol(min(columns, 64), rng=rng)
    net = engine.random_base2(max(size - 1, 0).bit_length())[:size] + 0.5 / 2**BITS
    return np.hstack([net, rng.random((size, columns - engine.d))])


@dataclass(frozen=True)
class Net(Design):
    """Node i is the XOR of `shift` and of the rows of `generators` that the bits of i select.

    All are integers of BITS bits. Without the shift, node i XOR node j is node (i XOR j).
    """

    generators: Array
    shift: Array

    def unshifted(self) -> Array:
        digits = np.zeros((1, len(self.shift)), dtype=np.int64)
        for generator in self.generators[: self.size.bit_length() - 1]:
            digits = np.vstack([digits, digits ^ generator])
        return digits

    def points(self, inputs: Inputs) -> Array:
        u = ((self.unshifted() ^ self.shift) + 0.5) / 2**BITS
        return inputs.from_standard(2 * u - 1, boxed=True)


def sobol_net(method: str, size: int, inputs: int, rng: np.random.Generator) -> Net:
    from scipy.stats import qmc

    engine = qmc.Sobol(inputs, scramble=False, bits=BITS)
    rows = [engine.fast_forward(2**bit - engine.num_generated).random(1)[0] for bit in range(20)]
    generators = (np.array(rows) * 2**BITS).astype(np.int64)
    return Net(method, size, generators, rng.integers(2**BITS, size=inputs))
