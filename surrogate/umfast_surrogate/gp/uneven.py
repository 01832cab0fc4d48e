"""Dense solves where each value has a noise of its own."""

from copy import copy

import numpy as np

from ..common import Array
from .kernels.base import Gradient, Kernel
from .solver import BlockSolver


class UnevenSolver(BlockSolver):
    """Each observation has its kind's `noise` variance plus its own `excess`, which may be negative."""

    def __init__(self, kernel: Kernel, theta: Array, noise: Array, excess: Array) -> None:
        self._kinds, self._kind_count, self._excess = kernel.kinds, kernel.kind_count, excess
        apart = copy(kernel)
        apart.kinds = np.arange(kernel.size)
        super().__init__(apart, theta, noise[kernel.kinds] + excess)

    def gradient(self, white: Array, added: Array | None = None) -> Gradient:
        by_theta, by_each, by_nodes = super().gradient(white, added)
        self.excess_slope = float(by_each @ self._excess)
        return Gradient(by_theta, np.bincount(self._kinds, by_each, self._kind_count), by_nodes)
