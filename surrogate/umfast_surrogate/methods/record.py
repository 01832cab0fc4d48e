"""What a method must say of itself, and a method laid out on a design."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..common import Array, UmfastError
from ..designs.base import Design
from ..gp.kernels.base import Kernel
from ..gp.linalg.resources import memory_limit
from ..runs import values_or_leading_gradient, values_or_whole_gradient


class Cost(NamedTuple):
    """Operations in a likelihood with its gradient and in one variance, of which a core does 4e10 a second."""

    likelihood: float
    variance: float
    bytes: float
    block_size: int


@dataclass(frozen=True)
class Method:
    """`design(size, bounded, rng)` makes the design, and `kernel(layout)` the kernel on it.

    check: raises if the layout's derivatives or options are beyond the method.
    suits: whether it is a good default for inputs that are bounded or not.
    boxed: whether its kernel wants unbounded inputs mapped into [-1, 1] too.
    any_points: whether it needs no design. Such a method can learn warps, and has no holes and no border.
    gradients: whether it uses derivatives, and gives them.
    whole_gradient: whether the only derivatives that it takes are all first ones.
    takes_kinks_for_noise: whether its likelihood is apt to take a kink for noise.
    has_series: whether a sparse Chebyshev series is fitted on its design too.
    """

    name: str
    design: Callable[[int, Array, np.random.Generator], Design]
    kernel: Callable[["Layout"], Kernel]
    cost: Callable[["Layout"], Cost]
    check: Callable[["Layout"], None] = lambda layout: None
    suits: Callable[[Array], bool] = lambda bounded: False
    boxed: bool = False
    any_points: bool = False
    gradients: bool = True
    whole_gradient: bool = False
    takes_kinks_for_noise: bool = False
    has_series: bool = False


@dataclass(frozen=True)
class Points:
    """What takes a design's place for a method on any points: the first `with_gradients` of them have derivatives."""

    t: Array
    with_gradients: int

    @property
    def size(self) -> int:
        return len(self.t)

    def resized(self, size: int) -> "Points":
        return Points(self.t[:size], min(size, self.with_gradients))


@dataclass(frozen=True)
class Layout:
    """All that defines a kernel. `smoothness` and `profile` are for the methods that have that choice."""

    method: Method
    design: Design | Points
    bounded: Array
    orders: Array
    smoothness: int = 2
    profile: str = "se"

    def __post_init__(self) -> None:
        if len(self.orders) > 512 or not 0 <= self.orders.min() <= self.orders.max() <= 3:
            raise UmfastError("There may be at most 512 kinds of derivative, of order 0 to 3 in each input.")
        if self.orders.any() and not self.method.gradients:
            raise UmfastError(f"The method {self.method.name} takes values only.")
        suitable = values_or_leading_gradient if self.method.any_points else values_or_whole_gradient
        if self.method.whole_gradient and not suitable(self.orders):
            raise UmfastError(
                f"The method {self.method.name} takes values, with or without the whole gradient. "
                "For other sets of derivatives use chebyshev, periodic or tent."
            )
        self.method.check(self)

    def resized(self, size: int) -> "Layout":
        return replace(self, design=self.design.resized(size))

    @property
    def has_derivatives(self) -> bool:
        """Whether more than one kind of observation is made at a point."""
        return len(self.orders) > 1

    @property
    def observations(self) -> int:
        with_gradients = self.design.with_gradients if isinstance(self.design, Points) else self.design.size
        return self.design.size + with_gradients * (len(self.orders) - 1)

    @property
    def cost(self) -> Cost:
        return self.method.cost(self)

    def kernel(self) -> Kernel:
        return self.method.kernel(self)

    def require_memory(self, fix: str = "Use fewer nodes, or go without gradients") -> None:
        if (needed := self.cost.bytes) > memory_limit():
            raise UmfastError(
                f"The method {self.method.name} would need {needed / 1e9:.3g} GB for {self.observations} observations, "
                f"over the limit of {memory_limit() / 1e9:.3g} GB of memory. {fix}."
            )


def product_cost(layout: Layout) -> Cost:
    """Return the cost of a product kernel on one lattice or net."""
    kinds, inputs, observations = len(layout.orders), len(layout.bounded), layout.observations
    likelihood = observations * kinds * (400 + 20 * (kinds + inputs)) + 200 * layout.design.size * inputs
    return Cost(likelihood, observations * (400 + 2 * kinds), observations * (2 * kinds + 64), kinds)
