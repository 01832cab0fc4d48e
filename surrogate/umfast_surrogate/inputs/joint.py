"""A model's named inputs, and their joint distribution."""

from collections import Counter
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from ..common import Array, UmfastError, listed
from .copula import Copula
from .marginals import Marginal
from .named import by_name, named_columns
from .rounding import onto_bounds

MAX_INPUTS = 20_000
TAIL = 1e-16  # probabilities are kept this far from 0 and 1, so that their quantiles are finite


class Held(NamedTuple):
    """An input that is held still, and its place among all that the model takes."""

    place: int
    name: str
    value: float


@dataclass(frozen=True)
class Inputs:
    """Arrays of points have one row a point and one column for each input that varies. `whole` ones have all."""

    names: tuple[str, ...]
    marginals: tuple[Marginal, ...]
    held: tuple[Held, ...] = ()
    copula: Copula | None = None

    def __post_init__(self) -> None:
        if not 1 <= len(self.names) <= MAX_INPUTS:
            raise UmfastError(f"There must be 1 to {MAX_INPUTS} inputs that vary, not {len(self.names)}.")
        name, uses = Counter(name.casefold() for name in self.all_names).most_common(1)[0]
        if uses > 1:
            raise UmfastError(f"Two inputs are named '{name}'. Names must differ by more than letter case.")

    def __len__(self) -> int:
        return len(self.names)

    def __str__(self) -> str:
        items = [f"{name}={m}" for name, m in zip(self.names, self.marginals)]
        for place, name, value in self.held:
            items.insert(place, f"{name}=fixed({value!r})")
        if self.copula:
            pairs = np.argwhere(np.triu(self.copula.matrix, 1)).tolist()
            items += [f"correlation({self.names[i]},{self.names[j]},{self.copula.rows[i][j]!r})" for i, j in pairs]
        return ", ".join(items)

    @cached_property
    def all_names(self) -> tuple[str, ...]:
        names = list(self.names)
        for place, name, _ in self.held:
            names.insert(place, name)
        return tuple(names)

    @cached_property
    def varying(self) -> Array:
        """The places of the inputs that vary, among all."""
        return np.setdiff1d(np.arange(len(self.all_names)), [held.place for held in self.held])

    def whole(self, x: Array) -> Array:
        """Points as the model takes them."""
        if not self.held:
            return x
        whole = self.whole_slopes(x)
        whole[:, [held.place for held in self.held]] = [held.value for held in self.held]
        return whole

    def whole_slopes(self, slopes: Array) -> Array:
        """With 0 along the last axis for each input that is held."""
        if not self.held:
            return slopes
        whole = np.zeros((*slopes.shape[:-1], len(self.all_names)))
        whole[..., self.varying] = slopes
        return whole

    def correlated(self, matrix: Any) -> "Inputs":
        """A data frame's rows are in the order of its columns."""
        if self.copula:
            raise UmfastError("The inputs have a correlation already. Give it once.")
        if columns := named_columns(matrix):
            order = np.argsort([self.index(name) for name in columns])
            square = by_name(matrix, list(columns))
            matrix = square[np.ix_(order, order)] if len(square) == len(order) else square
        return replace(self, copula=Copula.of(matrix, len(self)))

    def leading(self, count: int) -> "Inputs":
        return Inputs(self.names[:count], self.marginals[:count])

    def chosen(self, columns: Array) -> "Inputs":
        return Inputs(tuple(self.names[j] for j in columns), tuple(self.marginals[j] for j in columns))

    def index(self, name: str) -> int:
        folded = [known.casefold() for known in self.names]
        if any(name.casefold() == held.name.casefold() for held in self.held):
            raise UmfastError(f"Input '{name}' is fixed. Those that vary are {listed(self.names)}.")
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
        if self.copula:
            u = ndtr(ndtri(np.clip(u, TAIL, 1 - TAIL)) @ self.copula.root)
        return self.marginal_quantile(u)

    def levels(self, x: Array) -> Array:
        """The inverse of `marginal_quantile`."""
        t = self.to_standard(x)
        return np.clip(np.column_stack([m.level(t[:, j]) for j, m in enumerate(self.marginals)]), TAIL, 1 - TAIL)

    def marginal_quantile(self, u: Array) -> Array:
        """Each input's own quantile function, whatever the correlation."""
        u = np.clip(u, TAIL, 1 - TAIL)
        x = np.column_stack([m.quantile(u[:, j]) for j, m in enumerate(self.marginals)])
        return np.clip(x, *self.support)

    def as_points(self, points: Any) -> Array:
        """As a (points, inputs) array. Columns with names go by them, and those of held inputs may be left out."""
        points = by_name(points, self.all_names, {name: value for _, name, value in self.held})
        try:
            x = np.asarray(points, dtype=float)
        except (TypeError, ValueError) as error:
            raise UmfastError(f"Points must be a table of numbers: {error}") from None
        if x.ndim < 2:
            x = x.reshape(-1, 1) if len(self.all_names) == 1 else x.reshape(1, -1)
        if x.ndim != 2 or x.shape[1] not in (len(self), len(self.all_names)):
            raise UmfastError(f"Points must have shape (points, {len(self)}), not {np.shape(points)}.")
        if x.shape[1] == len(self):
            return x
        for row, k in np.argwhere(self.moved(x))[:1]:
            place, name, value = self.held[k]
            raise UmfastError(f"Input '{name}' is {x[row, place]:.10g}, but it was fixed at {value:.10g}.")
        return x[:, self.varying]

    def moved(self, whole: Array) -> Array:
        """Whether each held input has another value, (points, held)."""
        given, values = whole[:, [held.place for held in self.held]], np.array([held.value for held in self.held])
        return np.asarray(onto_bounds(given, given != values, values, values) != values)

    def rounded_in(self, x: Array) -> tuple[Array, Array]:
        """With entries that only rounding took past a bound put on it; and which entries are then inside."""
        inside = self.contains(x)
        if inside.all():
            return x, inside
        x = onto_bounds(x, ~inside, *self.support)
        return x, self.contains(x)

    def checked(self, points: Any) -> Array:
        """`as_points`, or an error that names the first entry outside its range."""
        x, inside = self.rounded_in(self.as_points(points))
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
