"""Model runs: points, and the derivatives observed at them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import IntEnum

import numpy as np

from ..common import Array, UmfastError
from .matching import distinct_rows

IMPOSSIBLE = -1e20  # Log-densities return -1e30, -1e60 and the like in place of minus infinity.


class Outcome(IntEnum):
    """What became of a run."""

    OK = 0
    IMPOSSIBLE = 1  # The model said so: it refused the input, or its result is not finite.
    FAILED = 2  # It raised an exception, crashed or timed out, which says nothing certain about the point.
    OVER_BUDGET = 3  # It was not made.


def first_orders(inputs: int, gradients: bool) -> Array:
    """Return the multi-indices of the value and, with `gradients`, of each first partial."""
    return np.eye(inputs + 1 if gradients else 1, inputs, k=-1, dtype=np.int64)


def values_or_whole_gradient(orders: Array) -> bool:
    """Say whether the multi-indices are those of `first_orders`, with or without gradients."""
    return np.array_equal(orders, first_orders(orders.shape[1], len(orders) > 1))


def values_or_leading_gradient(orders: Array) -> bool:
    """Say whether the multi-indices are the value's and then those of the first partials, by none or more inputs."""
    return np.array_equal(orders, np.eye(len(orders), orders.shape[1], k=-1)) and len(orders) <= orders.shape[1] + 1


@dataclass(frozen=True)
class Runs:
    """`data[i, a, k]` is the derivative `orders[a]` of output k at `points[i]`.

    Shapes: points (runs, inputs), data (runs, kinds, outputs), orders (kinds, inputs). The value,
    where observed, is kind 0. NaN marks what a run failed to deliver, or was not asked for.
    A run is known by its point; the order of the rows means nothing. `noise`, (runs, outputs), is each value's
    standard deviation where the user gave one for every row, and NaN for a run that was added later.
    """

    points: Array
    data: Array
    orders: Array
    noise: Array | None = None

    def __len__(self) -> int:
        return len(self.points)

    def __getitem__(self, rows: slice | Array) -> "Runs":
        return Runs(self.points[rows], self.data[rows], self.orders, None if self.noise is None else self.noise[rows])

    @classmethod
    def none(cls, inputs: int, outputs: int, gradients: bool) -> "Runs":
        orders = first_orders(inputs, gradients)
        return cls(np.zeros((0, inputs)), np.zeros((0, len(orders), outputs)), orders)

    @classmethod
    def of_values(cls, points: Array, values: Array) -> "Runs":
        return cls(points, values[:, None, :], first_orders(points.shape[1], False))

    @property
    def values(self) -> Array:
        return self.data[:, 0]

    @property
    def has_values(self) -> bool:
        return not self.orders[0].any()

    @property
    def has_derivatives(self) -> bool:
        """Whether more than one kind of observation is made at a point."""
        return len(self.orders) > 1

    @property
    def complete(self) -> Array:
        """Which runs delivered everything."""
        return np.asarray(np.isfinite(self.data).all(axis=(1, 2)))

    @property
    def valued(self) -> Array:
        """Which runs delivered their first kind for every output: the value, where values are observed."""
        return np.asarray(np.isfinite(self.data[:, 0]).all(axis=1))

    @property
    def usable_observations(self) -> Array:
        """How many observations each run gives to a regressor that takes a whole gradient or none of it."""
        return np.where(self.complete, len(self.orders), self.valued)

    @property
    def answered(self) -> Array:
        """Which runs delivered their first kind for some output. The others are gaps."""
        return np.asarray(np.isfinite(self.data[:, 0]).any(axis=1))

    @property
    def differentiated(self) -> Array:
        """Which runs delivered everything for some output."""
        return np.asarray(np.any(np.all(np.isfinite(self.data), axis=1), axis=1))

    def without_gaps(self) -> "Runs":
        """Return the runs in which a kind of observation that lacks one output lacks them all."""
        known = np.isfinite(self.data)
        whole = known.all(axis=2, keepdims=True)
        return self if (whole == known).all() else replace(self, data=np.where(whole, self.data, np.nan))

    def outputs(self, which: slice | Array) -> "Runs":
        return replace(self, data=self.data[:, :, which], noise=None if self.noise is None else self.noise[:, which])

    def in_inputs(self, kept: Array) -> "Runs":
        """Return the runs in the inputs that the mask keeps, without any derivative by the others."""
        kinds = ~self.orders[:, ~kept].any(axis=1)
        return Runs(self.points[:, kept], self.data[:, kinds], self.orders[kinds][:, kept], self.noise)

    def unmarked(self, marks: Sequence[float]) -> "Runs":
        """Return the runs, with no result where an output has one of the values that mark a failure."""
        if not (marks and self.has_values):
            return self
        marked = np.asarray(np.isin(self.values, marks).any(axis=1))
        return replace(self, data=np.where(marked[:, None, None], np.nan, self.data))

    def values_only(self) -> "Runs":
        return replace(Runs.of_values(self.points, self.values), noise=self.noise)

    def to_first_order(self) -> "Runs":
        """Keep the values, which there must be, and the gradient if it is whole."""
        if values_or_whole_gradient(self.orders):
            return self
        wanted = first_orders(self.points.shape[1], True)
        matches = (wanted[:, None] == self.orders).all(axis=2)
        if not matches.any(axis=1).all():
            return self.values_only()
        return replace(self, data=self.data[:, matches.argmax(axis=1)], orders=wanted)

    def joined(self, other: "Runs") -> "Runs":
        """Return these runs followed by others, which may lack the later kinds."""
        data = np.full((len(other), *self.data.shape[1:]), np.nan)
        data[:, : other.data.shape[1]] = other.data
        joined = Runs(np.vstack([self.points, other.points]), np.vstack([self.data, data]), self.orders)
        if self.noise is None and other.noise is None:
            return joined
        levels = [np.full(part.values.shape, np.nan) if part.noise is None else part.noise for part in (self, other)]
        return replace(joined, noise=np.vstack(levels))

    def point_labels(self) -> Array:
        """Return a number for each run, the same for runs at the same point."""
        return distinct_rows(self.points)


def change_variables(data: Array, orders: Array, first: Array, second: Array) -> Array:
    """Turn derivatives by x into derivatives by u, where each x_j is a function of u_j alone.

    `first` and `second` (runs, inputs) are x' and x''. Then f_u = x' f_x and
    f_uu = x'^2 f_xx + x'' f_x, so a curved map needs the lower derivative too.
    """
    data = data.copy()
    if orders.sum(axis=1).max() <= 1:
        derivatives = orders.any(axis=1)
        data[:, derivatives] *= first[:, orders[derivatives].argmax(axis=1), None]
        return data
    position = {tuple(order): a for a, order in enumerate(orders.tolist())}
    for j in np.flatnonzero(orders.any(axis=0)):
        curved = bool(second[:, j].any())
        for a in sorted(np.flatnonzero(orders[:, j]), key=lambda a: -orders[a, j]):
            data[:, a] *= first[:, j, None] ** orders[a, j]
            if curved and orders[a, j] > 1:
                lower = orders[a].tolist()
                lower[j] = 1
                if orders[a, j] > 2 or tuple(lower) not in position:
                    raise UmfastError(
                        f"Derivative {tuple(orders[a].tolist())} passes through a curved map of input "
                        f"{j + 1}, which allows order 2 at most and needs derivative {tuple(lower)} too. "
                        "With uniform inputs, the methods periodic and tent take any set."
                    )
                data[:, a] += second[:, j, None] * data[:, position[tuple(lower)]]
    return data
