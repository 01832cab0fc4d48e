"""Moments and Sobol' indices of inputs or groups of them, by randomised quasi-Monte Carlo.

First-order indices have Saltelli's estimator, total ones Jansen's, and second-order ones Saltelli's of 2002. Under a
copula they are Kucherenko's indices, for which a group is drawn anew given the others.
"""

from collections.abc import Callable
from functools import partial
from itertools import combinations

import numpy as np
from scipy.special import ndtr, ndtri

from ..common import Array
from ..designs.sobol import scrambled_sobol
from ..inputs.copula import Copula
from ..inputs.joint import Inputs
from .chaos import Chaos

REPLICATES = 8
_MOST_FOR_CHAOS = 64  # With more inputs, even a polynomial without interactions is too long.
Function = Callable[[Array, Array], Array]  # It takes points, and the places of the outputs that are wanted.


def replicated(estimates: Array | list[Array]) -> tuple[Array, Array]:
    """Return the mean over the first axis, and its standard error."""
    return np.mean(estimates, axis=0), np.std(estimates, axis=0, ddof=1) / np.sqrt(len(estimates))


def sobol_rows(seeds: Array, low: int, high: int, columns: int) -> Array:
    """Return these rows of each seed's scrambled net, one replicate after the other."""
    return np.vstack([scrambled_sobol(high, columns, np.random.default_rng(seed))[low:] for seed in seeds])


def _exchanged(a: Array, b: Array, group: Array) -> Array:
    mixed = a.copy()
    mixed[:, group] = b[:, group]
    return mixed


def _conditional(copula: Copula, a: Array, b: Array, group: Array) -> tuple[Array, Array]:
    """Return levels like `a`: with the group from `b` and the rest following it; and with only the group anew."""
    scores, change, own = ndtri(a), ndtri(b) - ndtri(a), np.ix_(group, group)
    anew = scores.copy()
    anew[:, group] += change @ copula.precision[:, group] @ np.linalg.inv(copula.precision[own])
    return ndtr(scores + change[:, group] @ np.linalg.solve(copula.matrix[own], copula.matrix[group])), ndtr(anew)


class IndexSampler:
    """It samples the `groups`, which are arrays of columns. `pairs` are those of the second-order indices.

    The `function` takes points in the user's units. Samples are replaced by their marginals and their copula.
    """

    def __init__(
        self,
        function: Function,
        outputs: int,
        inputs: Inputs,
        groups: list[Array],
        second_order: bool,
        rng: np.random.Generator,
    ) -> None:
        self._function, self._inputs, self._groups, self._copula = function, inputs, groups, inputs.dependence
        self.pairs = list(combinations(range(len(groups)), 2)) if second_order else []
        self._seeds, self.size = rng.integers(2**63, size=REPLICATES), 0
        has_chaos = not self._copula and len(inputs) <= _MOST_FOR_CHAOS
        at_all = partial(self._at, outputs=np.arange(outputs))
        self._chaos = Chaos.of(at_all, inputs.bounded | bool(inputs.samples), rng) if has_chaos else None
        self._centre = self._chaos.mean if self._chaos else at_all(np.full((1, len(inputs)), 0.5))[0]
        self._sums: dict[str, Array] = {}
        self._sizes = np.zeros(outputs)

    def _at(self, u: Array, outputs: Array) -> Array:
        return self._function(self._inputs.marginal_quantile(u), outputs)

    def _levels(self, low: int, high: int) -> tuple[Array, Array]:
        """Return these rows of every replicate's two matrices, one replicate after the other."""
        u = sobol_rows(self._seeds, low, high, 2 * len(self._inputs))
        a, b = u[:, ::2], u[:, 1::2]
        return (ndtr(ndtri(a) @ self._copula.root), ndtr(ndtri(b) @ self._copula.root)) if self._copula else (a, b)

    def _sums_of(self, function: Function, a: Array, b: Array, outputs: Array) -> dict[str, Array]:
        """Return each estimator's sum over the points, with the replicates along the first axis."""

        def at(u: Array) -> Array:
            return (function(u, outputs) - self._centre[outputs]).reshape(REPLICATES, len(a) // REPLICATES, -1)

        at_a, at_b = at(a), at(b)
        centred = at_b - at_b.mean(axis=(0, 1))
        first, total, from_a, from_b = [], [], [], []
        for group in self._groups:
            if self._copula:
                shared, anew = map(at, _conditional(self._copula, a, b, group))
            else:
                shared = anew = at(_exchanged(a, b, group))
            if self.pairs:
                from_a.append(shared - at_a)
                from_b.append(at(_exchanged(b, a, group)) - at_b)
            first.append((centred * (shared - at_a)).sum(axis=1))
            total.append(((anew - at_a) ** 2).sum(axis=1) / 2)
        second = [(from_a[i] * from_b[j] + from_a[j] * from_b[i]).sum(axis=1) / 2 for i, j in self.pairs]
        shares = {"first": first, "total": total} | ({"second": second} if second else {})
        moments = {"mean": (at_a + at_b).sum(axis=1) / 2, "square": (at_a**2 + at_b**2).sum(axis=1) / 2}
        return moments | {key: np.stack(parts, axis=1) for key, parts in shares.items()}

    def _exact(self, chaos: Chaos) -> dict[str, Array]:
        """Return what the estimators should give for the polynomial."""
        groups, every = self._groups, np.arange(len(self._inputs))
        variance, first = chaos.variance(every), np.array([chaos.variance(group) for group in groups])
        total = np.array([variance - chaos.variance(np.setdiff1d(every, group)) for group in groups])
        second = [chaos.variance(np.append(groups[i], groups[j])) - first[i] - first[j] for i, j in self.pairs]
        return {"mean": 0 * variance, "square": variance, "first": first, "total": total, "second": np.array(second)}

    def extend(self, size: int, outputs: Array) -> None:
        """Go on to so many points in each replicate, for these outputs. The others cannot be taken up again."""
        a, b = self._levels(self.size, size)
        sums = self._sums_of(self._at, a, b, outputs)
        if self._chaos:
            own, exact = self._sums_of(self._chaos, a, b, outputs), self._exact(self._chaos)
            sums = {key: sums[key] - own[key] + (size - self.size) * exact[key][..., outputs] for key in sums}
        for key, new in sums.items():
            self._sums.setdefault(key, np.zeros((*new.shape[:-1], len(self._sizes))))[..., outputs] += new
        self.size = self._sizes[outputs] = size

    def figures(self) -> dict[str, tuple[Array, Array]]:
        """Return the mean, the variance and the indices, each with its standard error. Outputs are the last axis."""
        means = {key: sums / self._sizes for key, sums in self._sums.items()}
        mean = means.pop("mean")
        variance = np.maximum(means.pop("square") - mean**2, 0.0)
        shares = {key: parts / np.where(variance > 0, variance, 1.0)[:, None] for key, parts in means.items()}
        found = {"mean": mean + self._centre, "variance": variance} | shares
        return {key: replicated(estimates) for key, estimates in found.items()}
