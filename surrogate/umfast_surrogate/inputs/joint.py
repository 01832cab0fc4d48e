"""A model's named, independent inputs."""

from collections import Counter
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..common import Array, UmfastError, listed
from .marginals import Marginal

MAX_INPUTS = 20_000
TAIL = 1e-16  # probabilities are kept this far from 0 and 1, so that their quantiles are finite


@dataclass(frozen=True)
class Inputs:
    """Arrays of points have one row a point and one column an input."""

    names: tuple[str, ...]
    marginals: tuple[Marginal, ...]

    def __post_init__(self) -> None:
        if not 1 <= len(self.names) <= MAX_INPUTS:
            raise UmfastError(f"There must be 1 to {MAX_INPUTS} inputs, not {len(self.names)}.")
        name, uses = Counter(name.casefold() for name in self.names).most_common(1)[0]
        if uses > 1:
            raise UmfastError(f"Two inputs are named '{name}'. Names must differ by more than letter case.")

    def __len__(self) -> int:
        return len(self.names)

    def __str__(self) -> str:
        return ", ".join(f"{name}={m}" for name, m in zip(self.names, self.marginals))

    def leading(self, count: int) -> "Inputs":
        return Inputs(self.names[:count], self.marginals[:count])

    def index(self, name: str) -> int:
        folded = [known.casefold() for known in self.names]
        if name.casefold() not in folded:
            raise UmfastError(f"There is no input '{name}'. The inputs are {listed(self.names)}.")
        return folded.index(name.casefold())

    @cached_property
    def bounded(self) -> Array:
        return np.array([m.bounded for m in self.marginals])

    @cached_property
    def support(self) -> tuple[Array, Array]:
        low, high = np.array([m.support for m in self.marginals]).T.copy()
        return low, high

    @cached_property
    def _linear_part(self) -> tuple[Array, Array, list[tuple[int, Marginal]]]:
        """Centres and widths that map all linear inputs at once, and the inputs that are left."""
        centre, width = np.array([m.centre_and_width if m.linear else (0, 1) for m in self.marginals]).T
        return centre.copy(), width.copy(), [(j, m) for j, m in enumerate(self.marginals) if not m.linear]

    def to_standard(self, x: Array) -> Array:
        centre, width, others = self._linear_part
        t = x - centre
        t /= width
        for j, m in others:
            t[:, j] = m.to_standard(x[:, j])
        return t

    def from_standard(self, t: Array) -> Array:
        centre, width, others = self._linear_part
        x = centre + width * t
        for j, m in others:
            x[:, j] = m.from_standard(t[:, j])
        return np.clip(x, *self.support)

    def slopes(self, x: Array) -> tuple[Array, Array]:
        """The first and second derivative of each standard coordinate by its input."""
        _, width, others = self._linear_part
        first, second = np.broadcast_to(1 / width, x.shape).copy(), np.zeros(x.shape)
        for j, m in others:
            first[:, j], second[:, j] = m.slopes(x[:, j])
        return first, second

    def quantile(self, u: Array) -> Array:
        """Map points of the unit cube to the input distribution."""
        u = np.clip(u, TAIL, 1 - TAIL)
        x = np.column_stack([m.quantile(u[:, j]) for j, m in enumerate(self.marginals)])
        return np.clip(x, *self.support)

    def as_points(self, points: Any) -> Array:
        """`points` as a (points, inputs) array."""
        try:
            x = np.asarray(points, dtype=float)
        except (TypeError, ValueError) as error:
            raise UmfastError(f"Points must be a table of numbers: {error}") from None
        if x.ndim < 2:
            x = x.reshape(-1, 1) if len(self) == 1 else x.reshape(1, -1)
        if x.ndim != 2 or x.shape[1] != len(self):
            raise UmfastError(f"Points must have shape (points, {len(self)}), not {np.shape(points)}.")
        return x

    def checked(self, points: Any) -> Array:
        """`as_points`, or an error that names the first entry outside its range."""
        x = self.as_points(points)
        inside = self.contains(x)
        if not inside.all():
            row, j = np.argwhere(~inside)[0]
            low, high = self.marginals[j].support
            where = f" (point {row + 1})" if len(x) > 1 else ""
            raise UmfastError(
                f"Input '{self.names[j]}' is {x[row, j]:.10g}{where}, outside its range "
                f"[{round(low, 300):.10g}, {high:.10g}]."
            )
        return x

    @cached_property
    def _limits(self) -> tuple[Array, Array]:
        """The support, with room for rounding at a bound and none for infinity."""
        low, high = self.support
        slack = 1e-12 * np.where(self.bounded, high - low, 0.0)
        below = np.where(low > 0, np.minimum(slack, 1e-12 * low), slack)
        return np.maximum(low - below, -1e150), np.minimum(high + slack, 1e150)

    def contains(self, x: Array) -> Array:
        low, high = self._limits
        return (x >= low) & (x <= high)
