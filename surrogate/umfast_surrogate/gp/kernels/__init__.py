"""Kernels on designs, and the choice among them."""

import os
from dataclasses import dataclass, replace

from ...common import Array, UmfastError
from ...designs.base import Design
from ...designs.lattice import Lattice, PolarLattice
from ...designs.sobol import Net
from ...inputs.joint import Inputs
from ...runs import values_or_whole_gradient
from . import geometry
from .base import Kernel
from .digital import DigitalKernel
from .lattice import LatticeKernel
from .radial import RadialKernel

DENSE_PROFILES = ("se", "matern52")


def memory_limit() -> float:
    """The most that one factorisation may take, in bytes: 4 GB, or half of a smaller machine."""
    try:
        return min(4e9, os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 2)
    except (AttributeError, ValueError):
        return 4e9


@dataclass(frozen=True)
class Layout:
    """A method on a design, with the derivatives observed: all that defines a kernel, and its cost.

    `method` is the design's own or `dense`. `smoothness` is for periodic and tent, `profile` for dense.
    """

    method: str
    design: Design
    inputs: Inputs
    orders: Array
    smoothness: int = 2
    profile: str = "se"

    def __post_init__(self) -> None:
        if self.profile not in DENSE_PROFILES:
            raise UmfastError(f"Unknown kernel '{self.profile}'. Choose from {', '.join(DENSE_PROFILES)}.")
        if len(self.orders) > 512 or not 0 <= self.orders.min() <= self.orders.max() <= 3:
            raise UmfastError("There may be at most 512 kinds of derivative, of order 0 to 3 in each input.")
        highest = int(self.orders.max())
        if self.method in ("periodic", "tent") and self.smoothness not in range(highest + 1, 5):
            raise UmfastError(
                f"With derivatives of order {highest} the smoothness must be {highest + 1} to 4, not {self.smoothness}."
            )
        if self.method == "chebyshev" and highest > 2:
            raise UmfastError("The method chebyshev takes derivatives up to order 2 in each input.")
        if self.method == "digital" and self.orders.any():
            raise UmfastError("The method digital takes values only.")
        if self.radial and not values_or_whole_gradient(self.orders):
            raise UmfastError(
                f"The method {self.method} takes values, with or without the whole gradient. "
                "For other sets of derivatives use chebyshev, periodic or tent."
            )

    def resized(self, size: int) -> "Layout":
        return replace(self, design=self.design.resized(size))

    @property
    def radial(self) -> bool:
        return self.method in ("polar", "dense")

    @property
    def observations(self) -> int:
        return self.design.size * len(self.orders)

    @property
    def block_size(self) -> int:
        if self.method == "dense":
            return self.observations
        return len(self.orders) * (self.design.copies if isinstance(self.design, Lattice) else 1)

    @property
    def work(self) -> float:
        """Roughly the operations in one likelihood with its gradient; a core does 4e10 a second."""
        size, entries = self.block_size, self.observations * self.block_size
        if self.radial:
            pairs = entries / len(self.orders) ** 2
            return entries * (size + 150 if self.method == "dense" else 2 * size + 350) + 2000 * pairs
        return entries * (400 + 20 * (size + len(self.inputs))) + 200 * self.design.size * len(self.inputs)

    @property
    def solve_work(self) -> float:
        """Roughly the operations in one posterior variance."""
        return self.observations * (400 + self.block_size * (1 if self.method == "dense" else 2))

    def require_memory(self) -> None:
        needed = self.observations * self.block_size * (8 if self.radial else 2) + 64 * self.observations
        if needed <= memory_limit():
            return
        fast = "chebyshev" if self.inputs.bounded.all() else "polar"
        advice = f"Use the method {fast} on its own design" if self.method == "dense" else "Use fewer nodes"
        raise UmfastError(
            f"The method {self.method} would need {needed / 1e9:.3g} GB for {self.observations} observations, "
            f"over the limit of {memory_limit() / 1e9:.3g} GB. {advice}, or go without gradients."
        )

    def kernel(self) -> Kernel:
        design, gradients = self.design, len(self.orders) > 1
        if self.method == "dense":
            t = self.inputs.to_standard(design.points(self.inputs))
            return RadialKernel(geometry.cartesian(t, self.inputs.bounded, gradients), self.profile == "matern52")
        if isinstance(design, PolarLattice):
            return RadialKernel(geometry.polar(design, self.inputs.bounded, gradients))
        if isinstance(design, Lattice):
            return LatticeKernel(design, self.orders, self.smoothness)
        assert isinstance(design, Net)
        return DigitalKernel(design)
