"""A model's named inputs, and their joint distribution."""

from collections import Counter
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from .. import graph
from ..common import Array, UmfastError, listed
from ..graph import Node
from .copula import Copula
from .discrete import Choice, Discrete
from .marginals import Marginal
from .named import by_name, name_key, named_columns
from .samples import Samples

MAX_INPUTS = 20_000
TAIL = 1e-16  # probabilities are kept this far from 0 and 1, so that their quantiles are finite


class Held(NamedTuple):
    """An input that is held still, and its place among all that the model takes."""

    place: int
    name: str
    value: float


@dataclass(frozen=True)
class Inputs:
    """Arrays of points have one row a point and one column for each input that varies. `whole` ones have all.

    `inferred` names the inputs whose distributions were read off a table. Their ranges refuse no point. Where there are
    `samples`, those are the distribution, and the marginals only give the standard coordinates.
    """

    names: tuple[str, ...]
    marginals: tuple[Marginal, ...]
    held: tuple[Held, ...] = ()
    copula: Copula | None = None
    inferred: frozenset[str] = field(default=frozenset(), compare=False)
    samples: Samples | None = field(default=None, compare=False)

    def __post_init__(self) -> None:
        if not 1 <= len(self.names) <= MAX_INPUTS:
            raise UmfastError(f"There must be 1 to {MAX_INPUTS} inputs that vary, not {len(self.names)}.")
        name, uses = Counter(name.casefold() for name in self.all_names).most_common(1)[0]
        if uses > 1:
            raise UmfastError(f"Two inputs are named '{name}'. Names must differ by more than letter case.")
        for j in self.discrete_inputs if self.copula else ():
            if self.copula and np.count_nonzero(self.copula.matrix[j]) > 1:
                raise UmfastError(f"Input '{self.names[j]}' is discrete, and only continuous inputs can be correlated.")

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
        """Return points as the model takes them."""
        if not self.held:
            return x
        whole = self.whole_slopes(x)
        whole[:, [held.place for held in self.held]] = [held.value for held in self.held]
        return whole

    def by_name(self, whole: Array | list[float]) -> dict[str, float | str]:
        """Return one whole point by the inputs' names, with a category's label and an integer's whole number."""
        entries: list[Any] = np.asarray(whole, dtype=float).tolist()
        for j, law in self.discrete_inputs.items():
            value = entries[place := self.varying[j]]
            if j in self.categories:
                entries[place] = self.categories[j].labels[round(value)]
            elif not (law.values % 1).any():
                entries[place] = round(value)
        return dict(zip(self.all_names, entries))

    def shown(self, whole: Array | list[float]) -> str:
        """Format one whole point for a message."""
        named = self.by_name(whole).items()
        return listed(f"{name}={value:.8g}" if isinstance(value, float) else f"{name}={value}" for name, value in named)

    def whole_slopes(self, slopes: Array) -> Array:
        """Return the derivatives with 0 along the last axis for each input that is held."""
        if not self.held:
            return slopes
        whole = np.zeros((*slopes.shape[:-1], len(self.all_names)))
        whole[..., self.varying] = slopes
        return whole

    def correlated(self, matrix: Any) -> "Inputs":
        """A data frame's rows are in the order of its columns."""
        if self.copula or self.samples:
            raise UmfastError("The inputs have a correlation already, their own or their samples'. Give it once.")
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
        folded = [name_key(known) for known in self.names]
        if any(name_key(name) == name_key(held.name) for held in self.held):
            raise UmfastError(f"Input '{name}' is fixed. Those that vary are {listed(self.names)}.")
        if name_key(name) not in folded:
            raise UmfastError(f"There is no input '{name}'. The inputs are {listed(self.names)}.")
        return folded.index(name_key(name))

    @cached_property
    def bounded(self) -> Array:
        return np.array([m.bounded for m in self.marginals])

    @cached_property
    def discrete(self) -> Array:
        return np.array([m.discrete for m in self.marginals])

    @cached_property
    def discrete_inputs(self) -> dict[int, Discrete]:
        """The integers, listed numbers and categories, by their columns."""
        return {j: m for j, m in enumerate(self.marginals) if isinstance(m, Discrete)}

    @cached_property
    def categories(self) -> dict[int, Choice]:
        """The categorical inputs, by their columns."""
        return {j: m for j, m in enumerate(self.marginals) if isinstance(m, Choice)}

    def require_continuous(self, subject: str, advice: str) -> None:
        """Raise if an input is discrete. `subject` is what cannot take it."""
        for j, law in self.discrete_inputs.items():
            raise UmfastError(f"{subject} needs continuous inputs, but '{self.names[j]}' is {law}. {advice}")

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

    def lowered_to_standard(self, x: Node) -> Node:
        centre, width, others = self._linear_part
        curved = graph.concatenate(law.lowered_to_standard(x[j]) for j, law in others)
        return graph.replaced((x - centre) / width, [j for j, _ in others], curved)

    def slopes(self, x: Array) -> tuple[Array, Array]:
        """Return the first and second derivative of each standard coordinate by its input."""
        _, width, others = self._linear_part
        first, second = np.broadcast_to(1 / width, x.shape).copy(), np.zeros(x.shape)
        for j, m in others:
            first[:, j], second[:, j] = m.slopes(x[:, j])
        return first, second

    @property
    def dependence(self) -> Copula | None:
        """The copula that was declared, or the one that is fitted to the samples."""
        return self.samples.copula if self.samples else self.copula

    def quantile(self, u: Array) -> Array:
        """Map points of the unit cube to the input distribution."""
        if self.samples:
            return self.samples.picked(u)
        if self.copula:
            u = ndtr(ndtri(np.clip(u, TAIL, 1 - TAIL)) @ self.copula.root)
        return self.marginal_quantile(u)

    def correlated_scores(self, z: Array) -> Array:
        """Return each input's own normal score, from independent ones."""
        return z @ self.copula.root if self.copula else z.copy()

    def from_scores(self, z: Array) -> Array:
        """Map independent standard normal scores to the input distribution, exactly even in the far tails."""
        if self.samples:
            return self.samples.picked(ndtr(z))
        scores = self.correlated_scores(z)
        x = self.from_standard(np.where(self.bounded, 0.0, scores))
        for j in np.flatnonzero(self.bounded):
            x[:, j] = self.marginals[j].quantile(ndtr(scores[:, j]))
        return np.clip(x, *self.support)

    def to_scores(self, x: Array) -> Array:
        """Undo `from_scores`, for inputs that are not samples."""
        return np.linalg.lstsq(self.correlated_scores(np.eye(len(self))).T, ndtri(self.levels(x)).T)[0].T

    def levels(self, x: Array) -> Array:
        """Return the share of each marginal that lies below the points."""
        t = self.to_standard(x)
        return np.clip(np.column_stack([m.level(t[:, j]) for j, m in enumerate(self.marginals)]), TAIL, 1 - TAIL)

    def marginal_quantile(self, u: Array) -> Array:
        """Apply each input's own quantile function, whatever the correlation."""
        if self.samples:
            return self.samples.marginal_quantile(u)
        u = np.clip(u, TAIL, 1 - TAIL)
        x = np.column_stack([m.quantile(u[:, j]) for j, m in enumerate(self.marginals)])
        return np.clip(x, *self.support)

    @cached_property
    def limits(self) -> tuple[Array, Array]:
        """The support, with room for rounding at a bound and none for infinity."""
        low, high = self.support
        slack = 1e-12 * np.where(self.bounded, high - low, 0.0)
        below = np.where(low > 0, np.minimum(slack, 1e-12 * low), slack)
        return np.maximum(low - below, -1e150), np.minimum(high + slack, 1e150)

    def contains(self, x: Array) -> Array:
        low, high = self.limits
        return (x >= low) & (x <= high)
