"""The designs as points u of the cube [-1, 1]^k, and the best one under a cheap model."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.optimize import minimize
from scipy.stats import qmc

from ..common import Array
from ..inputs.encoding import Encoding
from ..inputs.joint import Inputs

Model = Callable[[Array], Array]  # It maps designs to an objective and to excesses that must be at most 0.
Jacobian = Callable[[Array], Array]  # It gives their derivatives at one design.
_DEAR = 1e3  # A unit of excess costs this many of the objective. It is allowed, so that there is always an answer.
_MOST_MOVES = 6  # So many changes of a discrete input get the continuous ones optimised again.
_DIFFERENCE = 1e-3


@dataclass(frozen=True)
class Space:
    """u has the standard coordinates of the design `inputs`, in which a category is its scaled index."""

    inputs: Inputs

    def __len__(self) -> int:
        return len(self.inputs)

    @cached_property
    def _encoding(self) -> Encoding:
        return Encoding(self.inputs)

    @cached_property
    def is_ordered(self) -> Array:
        return ~np.isin(range(len(self)), list(self.inputs.categories))

    def columns(self, u: Array) -> Array:
        """Return what a kernel sees, with an indicator for each label of a category."""
        return self._encoding.encode(u) if self.inputs.discrete_inputs else u

    def by_inputs(self, slopes: Array) -> Array:
        """Turn derivatives by the columns, along the last axis, into derivatives by u."""
        found = np.zeros((*slopes.shape[:-1], len(self)))
        found[..., self._encoding.copied] = slopes[..., : len(self._encoding.copied)]
        return found

    def points(self, u: Array) -> Array:
        """Return the nearest designs that the model takes, in the user's units."""
        x = self.inputs.from_standard(np.clip(u, -1, 1))
        for j, law in self.inputs.discrete_inputs.items():
            x[:, j] = law.values[abs(x[:, j, None] - law.values).argmin(axis=1)]
        return x

    def snapped(self, u: Array) -> Array:
        return self.inputs.to_standard(self.points(u)) if self.inputs.discrete_inputs else np.clip(u, -1, 1)

    def spread(self, count: int, rng: np.random.Generator) -> Array:
        """Return a Latin hypercube, in which each value of a discrete input is equally likely."""
        levels = qmc.LatinHypercube(len(self), rng=rng).random(count)
        u = 2 * levels - 1
        for j, law in self.inputs.discrete_inputs.items():
            u[:, j] = law.to_standard(law.values[(levels[:, j] * len(law.values)).astype(int)])
        return u

    def around(self, centre: Array, scales: Array, rng: np.random.Generator) -> Array:
        """Return a random design at about each of these distances. Some have another value of a discrete input."""
        u = centre + scales[:, None] * rng.standard_normal((len(scales), len(self))) / np.sqrt(len(self))
        u = np.where(self.is_ordered, u, centre)
        changes = self.inputs.discrete & (rng.random(u.shape) < np.minimum(scales[:, None], 0.5))
        return self.snapped(np.where(changes, self.spread(len(scales), rng), u) if changes.any() else u)

    def moves(self, u: Array) -> Iterator[Array]:
        """Yield the designs with one other label, or with one integer a step up or down."""
        for j, law in self.inputs.discrete_inputs.items():
            values = law.to_standard(law.values)
            rank = abs(values - u[j]).argmin()
            for other in values[max(rank - 1, 0) : rank + 2] if self.is_ordered[j] else values:
                if other != values[rank]:
                    yield np.where(np.arange(len(u)) == j, other, u)


def penalised(responses: Array) -> Array:
    return responses[..., 0] + _DEAR * responses[..., 1:].max(axis=-1, initial=0.0)


@dataclass(frozen=True)
class Subproblem:
    """A `model` whose responses have sizes near 1 between `low` and `high`. Without a `jacobian`, differences serve."""

    space: Space
    model: Model
    jacobian: Jacobian | None
    low: Array
    high: Array

    def _slopes(self, u: Array, free: Array) -> Array:
        if self.jacobian:
            return self.jacobian(u)[:, free]
        steps = np.where(u + _DIFFERENCE <= 1, _DIFFERENCE, -_DIFFERENCE)
        at_u, *ahead = self.model(np.vstack([u, (u + np.diag(steps))[free]]))
        return (np.array(ahead) - at_u).T / steps[free]

    def _descended(self, start: Array, free: Array) -> Array:
        """Minimise over the `free` coordinates. The last variable is the largest excess."""
        free = free & (self.low < self.high)
        if not free.any():
            return start
        width = (self.high - self.low)[free].max()
        known: dict[tuple[bytes, bool], Array] = {}

        def design(v: Array) -> Array:
            u = start.copy()
            u[free] += width * v[:-1]
            return np.clip(u, self.low, self.high)

        def at(v: Array, slopes: bool = False) -> Array:
            key = v[:-1].tobytes(), slopes
            if key not in known:
                known[key] = width * self._slopes(design(v), free) if slopes else self.model(design(v)[None])[0]
            return known[key]

        first = np.zeros(free.sum() + 1)
        first[-1] = at(first)[1:].max(initial=0.0)
        ones = np.ones((len(at(first)) - 1, 1))
        limits = {
            "type": "ineq",
            "fun": lambda v: v[-1] - at(v)[1:],
            "jac": lambda v: np.hstack([-at(v, True)[1:], ones]),
        }
        found = minimize(
            lambda v: at(v)[0] + _DEAR * v[-1],
            first,
            jac=lambda v: np.append(at(v, True)[0], _DEAR),
            method="SLSQP",
            bounds=[*zip((self.low - start)[free] / width, (self.high - start)[free] / width), (0, None)],
            constraints=limits if len(ones) else (),
            options={"ftol": 1e-10 if self.jacobian else 1e-6, "maxiter": 60 if self.jacobian else 25},
        ).x
        return design(found) if np.isfinite(found).all() and penalised(at(found)) <= penalised(at(first)) else start

    def solutions(self, start: Array) -> Array:
        """Return the best design that a descent finds, and then any with other discrete values, in order of merit."""
        space, is_continuous = self.space, ~self.space.inputs.discrete
        relaxed = self._descended(start, space.is_ordered if self.jacobian else is_continuous)
        if is_continuous.all():
            return relaxed[None]
        found = [space.snapped(relaxed[None])[0], start]
        moves = np.array([*space.moves(found[0])])
        found += list(moves[np.argsort(penalised(self.model(moves)))[:_MOST_MOVES]])
        wide = Subproblem(
            space, self.model, self.jacobian, *np.where(is_continuous, [self.low, self.high], [[-1], [1]])
        )
        designs = np.array([wide._descended(u, is_continuous) for u in found])
        return designs[np.argsort(penalised(self.model(designs)), kind="stable")]
