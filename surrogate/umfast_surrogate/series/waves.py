"""The spectrum of a Chebyshev series on a lattice.

With x = cos(angle), a term in s inputs is a sum of 2^(s-1) real plane waves in the angles. Each wave falls in one bin
of the lattice's FFT, and so does its derivative along any angle. The map from coefficients to spectra is thus sparse.

Spectra are (bins, kinds), where kind 0 is the value and kind j + 1 the derivative along angle j, divided by i. They
are scaled so that their sum of squares is that over the nodes.
"""

import numpy as np
from scipy import fft

from ..common import Array
from ..designs.lattice import Lattice
from ..gp.kernels.lattice import half_spectrum_multiplicity
from ..gp.linalg.threads import compiled, fft_workers
from .terms import Terms


@compiled
def _list_waves(
    inputs: Array, degrees: Array, starts: Array, vector: Array, turns: Array, nodes: int, waves: tuple[Array, ...]
) -> None:
    """Fill in each wave's bin, complex amplitude and signs. A wave in the upper half of the bins is conjugated."""
    bins, amplitudes, signs = waves
    for term in range(len(inputs)):
        first, count = starts[term], 1
        bins[first], amplitudes[first], signs[first] = 0, 1.0, 0
        for a in range(inputs.shape[1]):
            degree, j = degrees[term, a], inputs[term, a]
            if degree == 0:
                break
            step, turn = degree * vector[j] % nodes, turns[degree, j] * (2.0**0.5 if a == 0 else 0.5**0.5)
            for w in range(first, first + count):
                if a:
                    bins[w + count], signs[w + count] = (bins[w] + nodes - step) % nodes, signs[w] | (1 << a)
                    amplitudes[w + count] = amplitudes[w] * turn.conjugate()
                bins[w], amplitudes[w] = (bins[w] + step) % nodes, amplitudes[w] * turn
            count = 2 * count if a else 1
        for w in range(first, first + count):
            if 2 * bins[w] > nodes:
                bins[w], amplitudes[w], signs[w] = nodes - bins[w], amplitudes[w].conjugate(), ~signs[w]


@compiled
def _scatter(
    inputs: Array, degrees: Array, counts: Array, starts: Array, waves: tuple[Array, ...], values: Array, spectra: Array
) -> None:
    bins, amplitudes, signs = waves
    for term in range(len(values)):
        for w in range(starts[term], starts[term + 1]):
            b, real, imaginary = bins[w], values[term] * amplitudes[w].real, values[term] * amplitudes[w].imag
            spectra[b, 0] += real
            spectra[b, 1] += imaginary
            for a in range(counts[term]):
                h, column = degrees[term, a] * (1 - 2 * ((signs[w] >> a) & 1)), np.uint64(2 * inputs[term, a] + 2)
                spectra[b, column] += h * real
                spectra[b, column + np.uint64(1)] += h * imaginary


@compiled
def _gather(
    inputs: Array, degrees: Array, counts: Array, starts: Array, waves: tuple[Array, ...], values: Array, spectra: Array
) -> None:
    bins, amplitudes, signs = waves
    for term in range(len(values)):
        total = 0.0
        for w in range(starts[term], starts[term + 1]):
            b = bins[w]
            real, imaginary = spectra[b, 0], spectra[b, 1]
            for a in range(counts[term]):
                h, column = degrees[term, a] * (1 - 2 * ((signs[w] >> a) & 1)), np.uint64(2 * inputs[term, a] + 2)
                real += h * spectra[b, column]
                imaginary += h * spectra[b, column + np.uint64(1)]
            total += real * amplitudes[w].real + imaginary * amplitudes[w].imag
        values[term] = total


def to_spectra(at_nodes: Array) -> Array:
    """Transform (nodes, kinds) observations, in the lattice's own order."""
    spectra = fft.rfft(at_nodes, axis=0, workers=fft_workers(at_nodes.size))
    spectra *= np.sqrt(half_spectrum_multiplicity(len(at_nodes)) / len(at_nodes))[:, None]
    spectra[:, 1:] *= -1j
    return spectra


def to_nodes(spectra: Array) -> Array:
    """Undo `to_spectra`."""
    nodes = 2 * (len(spectra) - 1)
    plain: Array = spectra / np.sqrt(half_spectrum_multiplicity(nodes) / nodes)[:, None]
    plain[:, 1:] *= 1j
    return fft.irfft(plain, nodes, axis=0, workers=fft_workers(plain.size))


class Waves:
    """The linear map from the coefficients of these terms to the spectra of a lattice with an even number of nodes."""

    def __init__(self, terms: Terms, lattice: Lattice, gradients: bool) -> None:
        inputs, degrees = terms.factors
        starts = np.concatenate([[0], np.cumsum(1 << np.maximum(terms.factor_counts - 1, 0))])
        waves = np.empty(starts[-1], np.uint32), np.empty(starts[-1], complex), np.empty(starts[-1], np.int16)
        # The lattice has x = -cos(angle), which is the cosine half a turn further on.
        turns = np.exp(2j * np.pi * (np.arange(terms.top + 1)[:, None] * (lattice.shifts[0] + 0.5) % 1))
        _list_waves(inputs, degrees, starts, lattice.vector % lattice.size, turns, lattice.size, waves)
        self._arrays = inputs, degrees, terms.factor_counts * gradients, starts, waves
        self._scales = np.sqrt(lattice.size / half_spectrum_multiplicity(lattice.size))[:, None]
        self._kinds, self._terms = 1 + gradients * len(lattice.vector), len(terms)

    def spectra(self, coefficients: Array) -> Array:
        """Return the spectra of the series with these coefficients."""
        parts = np.zeros((len(self._scales), 2 * self._kinds))
        _scatter(*self._arrays, coefficients, parts)
        parts *= self._scales
        # The first and the last bin of real data are real, so those of a derivative are imaginary here.
        parts[[0, -1], 1] = parts[[0, -1], 2::2] = 0.0
        return parts.view(complex)

    def correlations(self, spectra: Array) -> Array:
        """Apply the transpose of `spectra`."""
        out = np.empty(self._terms)
        _gather(*self._arrays, out, spectra.view(float) * self._scales)
        return out
