"""The squared-exponential kernel on copies of a lattice: the method polar.

A lattice step rotates each plane and leaves distances as they are, so an FFT along the lattice
leaves n/2 + 1 Hermitian blocks of size copies * kinds.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import fft

from ...common import Array
from ..linalg.large_blocks import LargeBlocks
from ..linalg.threads import fft_workers, in_parallel
from . import polar_loops as loops
from .base import Expansion, Gradient, Kernel, OffDesign
from .geometry import Geometry, off_lattice
from .lattice import half_spectrum_multiplicity
from .polar_expansion import PolarExpansion


class PolarKernel(Kernel):
    """Observations are (n, copies, kinds). theta is log(1 / length scale^2) for each group."""

    def __init__(self, geometry: Geometry) -> None:
        self._geometry = geometry
        self.shape = length, copies, kinds = geometry.frames.shape[:3]
        self.kinds, self.node_of = np.arange(kinds), geometry.order[:, :, None]
        self._multiplicity = half_spectrum_multiplicity(length)
        self._root = np.sqrt(self._multiplicity / length)[:, None]
        self._group_of_kind = group = geometry.groups[geometry.axes[:, 0]]
        self._pairs = np.ascontiguousarray(np.argwhere(group[1:, None] == group[1:]) + 1)
        self.starts = [np.log(reach / geometry.spread / len(geometry.spread)) for reach in (0.3, 1.5, 8.0)]
        circle = np.isin(range(len(geometry.spread)), geometry.groups[geometry.coordinate[geometry.circles]])
        self.bounds = [(-20.0, 6.0 if is_circle else 12.0) for is_circle in circle]
        # Block rows are built a strip at a time. Long and short strips alternate, to balance the threads.
        height = max(1, 32 // (kinds * length))
        tops = sorted(range(0, copies, height), key=lambda top: (min(top, copies - height - top), top))
        self._strips = [(top, min(top + height, copies)) for top in tops]

    def arrange(self, data: Array) -> Array:
        g = self._geometry
        observations = np.empty((data.shape[2], *self.shape))
        data = np.moveaxis(data[g.order], 3, 0)
        observations[..., 0] = data[..., 0]
        if self.shape[2] > 1:
            gradient = np.zeros((len(data), *g.nodes.shape))
            gradient[..., g.coordinate] = data[..., 1:]
            gradient[..., g.coordinate[g.circles]] *= -1
            observations[..., 1:] = (gradient[..., g.axes[1:]] * g.frames[:, :, 1:]).sum(axis=-1)
        return observations

    def variances(self, theta: Array) -> tuple[Array, Array]:
        variances = np.exp(theta)[self._group_of_kind]
        jacobian = np.eye(len(theta))[self._group_of_kind] * variances[:, None]
        variances[0], jacobian[0] = 1.0, 0.0
        return variances, jacobian

    def _each_strip(self, theta: Array, job: Callable[[int, slice, slice, Any], None]) -> None:
        g, kinds = self._geometry, self.shape[2]
        constants = (np.exp(theta)[g.groups], g.axes, self._pairs, g.nodes, g.frames)

        def run(start: int, stop: int) -> None:
            for strip, (top, bottom) in enumerate(self._strips[start:stop], start):
                job(strip, slice(top * kinds, bottom * kinds), slice(bottom * kinds), (*constants, top))

        in_parallel(run, len(self._strips), self.shape[0] * self.shape[1] ** 2 * (5 * kinds**2 + 50))

    def factorise(self, theta: Array, noise: Array) -> LargeBlocks:
        length, copies, kinds = self.shape
        size = copies * kinds
        blocks = np.zeros((len(self._multiplicity), size, size), complex if length > 1 else float)

        def fill(_: int, rows: slice, columns: slice, arguments: Any) -> None:
            lags = np.zeros((length, rows.stop - rows.start, columns.stop))
            loops.covariances(lags, *arguments)
            blocks[:, rows, columns] = fft.rfft(lags, axis=0) if length > 1 else lags

        self._each_strip(theta, fill)
        np.einsum("hii->hi", blocks)[:] += np.tile(noise, copies)
        return LargeBlocks(blocks, self._multiplicity)

    def pullback(self, theta: Array, sensitivity: Array) -> Gradient:
        length, _, kinds = self.shape
        diagonal = np.einsum("hii->hi", sensitivity)
        by_noise = diagonal.real.sum(axis=0).reshape(-1, kinds).sum(axis=0)
        diagonal /= 2  # the upper triangles are 0, so the lower ones count twice
        scale = (2 / self._multiplicity)[:, None, None]
        parts = np.empty((len(self._strips), len(self._geometry.groups)))

        def contract(strip: int, rows: slice, columns: slice, arguments: Any) -> None:
            seed = sensitivity[:, rows, columns] * scale
            seed[:, :, rows] = np.tril(seed[:, :, rows])
            if length > 1:
                seed = fft.irfft(seed, length, axis=0, norm="forward")
            parts[strip] = loops.covariances_reverse(seed, *arguments)

        self._each_strip(theta, contract)
        return Gradient(np.bincount(self._geometry.groups, parts.sum(axis=0)), by_noise)

    def transform(self, vectors: Array) -> Array:
        vectors = vectors.reshape(len(vectors), self.shape[0], -1)
        if self.shape[0] == 1:
            return vectors.copy()
        spectra = fft.rfft(vectors, axis=1, workers=fft_workers(vectors.size))
        spectra *= self._root
        return spectra

    def untransform(self, spectra: Array) -> Array:
        vectors = fft.irfft(spectra / self._root, self.shape[0], axis=1) if self.shape[0] > 1 else spectra
        return vectors.reshape(-1, *self.shape)

    def expansion(self, theta: Array, weights: Array) -> Expansion:
        return PolarExpansion(self._geometry, theta, weights)

    def shifted_back(self, observations: Array, by: Array) -> Array:
        length, block = self.shape[0], self.shape[1] * self.shape[2]
        node, place = np.divmod(observations, block)
        return (node - by // block) % length * block + place

    def off_design(self, t: Array) -> OffDesign:
        geometry, along, stretch = off_lattice(self._geometry, t)
        point, kind = np.mgrid[: len(t), : len(along)][:, None]
        return OffDesign(point, kind, along, stretch, partial(PolarExpansion, geometry))
