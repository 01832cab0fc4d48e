"""Kernels on any points, with one block: the method dense."""

from copy import copy
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import expit

from ... import graph
from ...common import Array
from ...graph import Node
from ..linalg.large_blocks import LargeBlocks
from ..linalg.threads import in_parallel
from . import dense_loops as loops
from .base import Expansion, Gradient, Kernel

_CHUNK = 2**16  # covariances that stay in the cache while they are summed


@dataclass(frozen=True)
class Profile:
    """A `rough` kernel is Matern 5/2. The smooth ones are exp(-r^2 / 2) and the inverse multiquadric (1 + r^2)^-0.5.

    A `product` has a factor 1 + share * (k - 1) for each input. Small shares switch interactions off.
    """

    family: int
    rough: bool
    product: bool


PROFILES = {
    "product-se": Profile(loops.PRODUCT_SE, rough=False, product=True),
    "product-matern52": Profile(loops.PRODUCT_MATERN, rough=True, product=True),
    "se": Profile(loops.SE, rough=False, product=False),
    "matern52": Profile(loops.MATERN, rough=True, product=False),
    "multiquadric": Profile(loops.MULTIQUADRIC, rough=False, product=False),
}


class DenseKernel(Kernel):
    """Observations are the values at `points`, then each derivative at the first `with_gradients` of them.

    Derivatives are by the first `partials` inputs, and by default by all.

    theta is log(1 / length scale^2) for each input and then, in a product, the logit of each share.
    """

    def __init__(self, points: Array, with_gradients: int, profile: Profile, partials: int | None = None) -> None:
        self.points, self.with_gradients, self.profile = points, with_gradients, profile
        self._nodes = np.ascontiguousarray(points.T)
        count, inputs = points.shape
        self._partials = partials = inputs if partials is None else partials
        self.shape = (count + with_gradients * partials,)
        self.kinds = np.repeat(np.arange(partials + 1), [count, *[with_gradients] * partials])
        self.node_of = np.concatenate([np.arange(count), np.tile(np.arange(with_gradients), partials)])
        spread = points.var(axis=0)
        unit = -np.log(np.where((spread > 1e-8) & (count > 3), spread, 1.0))  # a length of one standard deviation
        shares = np.zeros(inputs if profile.product else 0)
        self.bounds = [(-20.0, 12.0)] * inputs + [(-16.0, 7.0)] * len(shares)
        self.starts = [np.append(np.minimum(unit + np.log(reach / inputs), 12), shares) for reach in (0.3, 1.5, 8.0)]
        self.prior = np.append(unit - 3.0, shares), np.full(len(self.bounds), 4.0)  # keeps fits of few runs sane

    def moved(self, points: Array) -> "DenseKernel":
        kernel = copy(self)
        kernel.points, kernel._nodes = points, np.ascontiguousarray(points.T)
        return kernel

    def constants(self, theta: Array) -> tuple[int, Array, Array, Array, int]:
        """Return the first arguments of every loop."""
        inputs = len(self._nodes)
        shares = expit(theta[inputs:]) if self.profile.product else np.ones(inputs)
        return self.profile.family, self._nodes, np.exp(theta[:inputs] / 2), shares, self.with_gradients

    def arrange(self, data: Array) -> Array:
        derivatives = data[: self.with_gradients, 1:].T.reshape(data.shape[2], -1)
        return np.hstack([data[:, 0].T, derivatives])

    def variances(self, theta: Array) -> tuple[Array, Array]:
        if not self.with_gradients:
            return np.ones(1), np.zeros((1, len(theta)))
        _, _, rates, shares, _ = self.constants(theta)
        slopes = rates**2 * shares * (5 / 3 if self.profile.rough else 1.0)
        jacobian = np.hstack([np.diag(slopes), np.diag(slopes * (1 - shares))])[:, : len(theta)]
        return np.append(1.0, slopes[: self._partials]), np.vstack([np.zeros(len(theta)), jacobian[: self._partials]])

    def _each_row(self, job: Any) -> None:
        """Rows are dealt out in turn, which balances the threads over a triangle."""
        count = len(self.points)
        rows = np.concatenate([np.arange(first, count, 8) for first in range(8)])
        in_parallel(
            lambda start, stop: job(start, rows[start:stop]), count, self.size**2 + 2 * count * self._nodes.size
        )

    def factorise(self, theta: Array, noise: Array) -> LargeBlocks:
        gram, constants = np.empty((self.size, self.size)), self.constants(theta)
        self._each_row(lambda _, rows: loops.gram(*constants, rows, gram))
        gram.ravel()[:: self.size + 1] += noise[self.kinds]
        return LargeBlocks(gram[None], np.ones(1))

    def pullback(self, theta: Array, sensitivity: Array) -> Gradient:
        seed, constants, parts = sensitivity[0], self.constants(theta), {}
        diagonal = seed.ravel()[:: self.size + 1]
        by_noise = np.bincount(self.kinds, diagonal)
        diagonal /= 2  # only the lower triangle is summed, and then counted twice
        self._each_row(lambda start, rows: parts.update({start: loops.gram_reverse(*constants, rows, seed)}))
        by_rates, by_shares, by_nodes = map(sum, zip(*(parts[start] for start in sorted(parts))))
        by_theta = np.concatenate([by_rates, 2 * by_shares])[: len(theta)]
        return Gradient(by_theta, by_noise, 2 * np.transpose(by_nodes))

    def transform(self, vectors: Array) -> Array:
        return vectors[:, None].copy()

    def untransform(self, spectra: Array) -> Array:
        return spectra[:, 0]

    def expansion(self, theta: Array, weights: Array) -> Expansion:
        return DenseExpansion(self.constants(theta), weights)


def _lowered_profile(family: int, square: Node) -> tuple[Node, Node]:
    """Return a radial kernel at this squared distance, and its derivative by that times -2."""
    if family == loops.SE:
        return (value := graph.exp(-0.5 * square)), value
    if family == loops.MULTIQUADRIC:
        value = 1 / graph.sqrt(1 + square)
        return value, value * value * value
    r = graph.sqrt(5 * square + 1e-200)
    decay = graph.exp(-r)
    return graph.polynomial([1 / 3, 1, 1], r) * decay, graph.polynomial([5 / 3, 5 / 3], r) * decay


def _lowered_factor(rough: bool, lag: Node, share: float) -> tuple[Node, Node]:
    """Return the same for one input's factor of a product, times its share."""
    if not rough:
        return (value := graph.exp(-0.5 * lag * lag + np.log(share))), value
    r = graph.absolute(lag)
    decay = graph.exp(-(5**0.5) * r + np.log(share))
    return graph.polynomial([5 / 3, 5**0.5, 1], r) * decay, graph.polynomial([5**1.5 / 3, 5 / 3], r) * decay


class DenseExpansion(Expansion):
    def __init__(self, constants: tuple[int, Array, Array, Array, int], weights: Array) -> None:
        self._constants, self._weights = constants, np.ascontiguousarray(weights)
        self._work = 5 * constants[1].size  # for one point

    def _run(self, loop: Any, t: Array, out: Array, *arguments: Array) -> Array:
        t = np.ascontiguousarray(t)
        in_parallel(lambda a, b: loop(*self._constants, *arguments, t[a:b], out[a:b]), len(t), len(t) * self._work)
        return out

    def values(self, t: Array) -> Array:
        t, weights = np.ascontiguousarray(t), self._weights
        out, step = np.empty((len(t), len(weights))), max(8, _CHUNK // weights.shape[1])

        def job(start: int, stop: int) -> None:
            cross = np.empty((min(step, stop - start), weights.shape[1]))
            for low in range(start, stop, step):
                high = min(low + step, stop)
                loops.cross(*self._constants, t[low:high], cross)
                out[low:high] = cross[: high - low] @ weights.T

        in_parallel(job, len(t), len(t) * self._work, blas=True)
        return out

    def _lowered_cross(self, t: Node, partials: int) -> list[Node]:
        """Return the covariances with the values, and then with each of so many derivatives, at all the nodes."""
        family, nodes, rates, shares, _ = self._constants
        lags = [rate * x - rate * column for x, rate, column in zip(graph.columns(t), rates, nodes)]
        if family not in (loops.PRODUCT_SE, loops.PRODUCT_MATERN):
            value, decline = _lowered_profile(family, graph.total(lag * lag for lag in lags))
            return [value, *(rates[j] * lags[j] * decline for j in range(partials))]
        shapes = [_lowered_factor(family == loops.PRODUCT_MATERN, lag, share) for lag, share in zip(lags, shares)]
        slopes = {j: rates[j] * lags[j] * shapes[j][1] for j in range(partials)}
        return graph.product_rule([1 - share + value for share, (value, _) in zip(shares, shapes)], slopes)

    def lowered(self, t: Node) -> Node:
        count, with_gradients = self._constants[1].shape[1], self._constants[4]
        of_values, rest = np.split(self._weights, [count], axis=1)
        by_partial = np.split(rest, rest.shape[1] // with_gradients, axis=1) if rest.size else []
        weights = [of_values, *(np.pad(own, ((0, 0), (0, count - with_gradients))) for own in by_partial)]
        return graph.total(own @ cross for own, cross in zip(weights, self._lowered_cross(t, len(by_partial))))

    def slopes(self, t: Array) -> Array:
        out = np.empty((len(t), len(self._weights), t.shape[1]), t.dtype)
        return self._run(loops.sum_gradient, t, out, self._weights)

    def cross(self, t: Array) -> Array:
        return self._run(loops.cross, t, np.empty((len(t), self._weights.shape[1])))

    def prior(self, t: Array, other: Array) -> Array:
        family, _, rates, shares, _ = self._constants
        lags, out = np.ascontiguousarray((t - other).T), np.empty((1, max(len(np.atleast_2d(t)), len(other))))
        loops.cross(family, lags, rates, shares, 0, np.zeros((1, len(rates))), out)
        return out[0]
