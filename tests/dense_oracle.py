"""A textbook dense GP with each of umfast's kernels, written without any of its algebra.

Inputs are uniform(-1, 1) or normal(0, 1). Except for the Matern kernel, every kernel is a product of
one function of the lag for each coordinate, so covariances of derivatives are products of derivatives.
"""

from itertools import product

import numpy as np
from numpy.polynomial import Polynomial
from scipy.special import expit

from umfast_surrogate.designs.lattice import planes

BERNOULLI = {
    1: 2 * np.pi**2 * Polynomial([1 / 6, -1, 1]),
    2: -2 * np.pi**4 / 3 * Polynomial([-1 / 30, 0, 1, -2, 1]),
    3: 4 * np.pi**6 / 45 * Polynomial([1 / 42, 0, -0.5, 0, 2.5, -3, 1]),
    4: -2 * np.pi**8 / 315 * Polynomial([-1 / 30, 0, 2 / 3, 0, -7 / 3, 0, 14 / 3, -4, 1]),
}


def poisson(eta, rho):
    """By its Fourier series."""
    h = np.arange(1, 70)
    series = 2 * eta * rho ** (h - 1)
    return lambda lag, r: (r == 0) + Polynomial([0, *series * (1j * h) ** r])(np.exp(1j * lag)).real


def bernoulli(eta, smoothness):
    return lambda lag, r: (r == 0) + eta * BERNOULLI[smoothness].deriv(r)(lag % 1)


def gaussian(w):
    return lambda lag, r: np.exp(-w * lag**2 / 2) * [1, -w * lag, w * w * lag**2 - w][r]


def circle(w):
    return lambda lag, r: (
        np.exp(w * (np.cos(lag) - 1)) * [1, -w * np.sin(lag), (w * np.sin(lag)) ** 2 - w * np.cos(lag)][r]
    )


def walsh(a, b, u, v):
    x = (np.floor(u * 2**30).astype(int) ^ np.floor(v * 2**30).astype(int)) / 2**30
    beta = -np.floor(np.log2(np.where(x > 0, x, 1)))
    leading = np.where(x > 0, 2**-beta, 0)
    return 1 + a * (1 - 3 * leading) + b * (-1 - beta * x + 2.5 * (1 - leading))


class Oracle:
    """`function(t, order)` gives a derivative of the data's function. `holes` are nodes left out."""

    def __init__(self, layout, theta, function, relative, holes=()):
        self.layout, self.theta, self.method = layout, theta, layout.method
        inputs, design = layout.inputs, layout.design
        t, self.orders, self.size = inputs.to_standard(design.points(inputs)), layout.orders, len(inputs)
        self.mirrored, self.nodes = [], t
        data = [function(t, order) for order in self.orders]
        if self.method == "digital":
            self.nodes = (t + 1) / 2
        elif self.method != "dense":
            turns = np.empty((design.size, len(design.vector)))
            turns[design.order] = design.turns()
            data = (self._polar if self.method == "polar" else self._lattice)(t, turns, data, function)
        kept = np.setdiff1d(np.arange(len(t)), holes)
        self.nodes, y = self.nodes[kept], np.concatenate([column[kept] for column in data])
        known = {}
        gram = np.block([[self.k(self.nodes, a, self.nodes, b, known) for b in self.orders] for a in self.orders])
        valued = np.repeat(~self.orders.any(axis=1), len(kept)) * 1.0
        self.gram = gram + np.diag(gram.diagonal() * np.where(valued, *relative))
        by_data, by_ones = np.linalg.solve(self.gram, np.column_stack([y, valued])).T
        self.constant = valued @ by_data / (valued @ by_ones) if valued.any() else 0.0
        self.weights = by_data - self.constant * by_ones
        self.scale = (y - self.constant * valued) @ self.weights / len(y)
        self.misfit = 0.5 * (1 + np.log(self.scale) + np.linalg.slogdet(self.gram)[1] / len(y))

    def _lattice(self, t, turns, data, function):
        if self.method != "chebyshev":
            self.nodes = turns
            self.factors = [bernoulli(eta, self.layout.smoothness) for eta in np.exp(self.theta)]
            slope = np.where(turns < 0.5, 4.0, -4.0) if self.method == "tent" else 2.0
            return [column * np.prod(slope**order, axis=-1) for column, order in zip(data, self.orders)]
        self.nodes, self.mirrored = 2 * np.pi * turns, list(range(self.size))
        self.factors = list(map(poisson, np.exp(self.theta[: self.size]), expit(self.theta[self.size :])))
        sin, cos = np.sin(self.nodes).T, np.cos(self.nodes).T
        rules = [[{0: 1}, {1: s}, {2: s * s, 1: c}] for s, c in zip(sin, cos)]
        return [
            sum(
                function(t, np.array([r for r, _ in terms])) * np.prod(np.broadcast_arrays(*(c for _, c in terms)), 0)
                for terms in product(*(rules[j][r].items() for j, r in enumerate(order)))
            )
            for order in self.orders
        ]

    def _polar(self, t, turns, data, function):
        """Cartesian derivatives, which are a rotation of the engine's; a dummy coordinate comes last."""
        bounded, design = self.layout.inputs.bounded, self.layout.design
        self.nodes, self.factors = t.copy(), [None] * self.size
        for plane, ((first, second), w) in enumerate(zip(planes(bounded), np.exp(self.theta))):
            angle = 2 * np.pi * turns[:, plane]
            self.factors[first] = (circle if bounded[first] else gaussian)(w)
            if bounded[first]:
                self.nodes[:, first] = angle
                self.mirrored.append(first)
                if len(data) > 1:
                    data[1 + first] = data[1 + first] * np.sin(angle)
            elif second >= 0:
                self.factors[second] = gaussian(w)
            else:
                radii = np.empty(len(t))
                radii[design.order] = design.radii[: design.copies, plane]
                self.nodes = np.column_stack([self.nodes, radii * np.sin(angle)])
                self.factors.append(gaussian(w))
                data = data + [np.zeros(len(t))] * (len(data) > 1)
        self.orders = np.eye(len(data), self.nodes.shape[1], -1, dtype=int)
        return data

    def k(self, u, a, v, b, known=None):
        """`known` keeps the factors' derivatives between calls on the same points."""
        lags = u[:, None] - v
        if self.method == "digital":
            weights = np.exp(self.theta).reshape(2, -1).T
            return np.prod([walsh(*w, u[:, None, j], v[:, j]) for j, w in enumerate(weights)], axis=0)
        if self.method == "dense" and self.layout.profile == "matern52":
            w = np.exp(self.theta)
            r = np.sqrt(5 * lags**2 @ w)
            left, right = lags @ (w * a), lags @ (w * b)
            if a.any() and b.any():
                return 5 / 3 * np.exp(-r) * ((1 + r) * (w @ (a * b)) - 5 * left * right)
            return np.exp(-r) * (5 / 3 * (1 + r) * (right - left) if a.any() or b.any() else 1 + r + r * r / 3)
        factors = map(gaussian, np.exp(self.theta)) if self.method == "dense" else self.factors
        known, result = {} if known is None else known, (-1.0) ** b.sum()
        for j, (factor, r) in enumerate(zip(factors, a + b)):
            if (j, r) not in known:
                known[j, r] = factor(lags[..., j], r)
            result = result * known[j, r]
        return result

    def _images(self, t):
        """The points in the kernel's coordinates, once for each choice of signs of the even angles."""
        u = (t + 1) * {"tent": 0.25, "periodic": 0.5, "digital": 0.5}[self.method] if self.boxed else t
        u = np.pad(u, [(0, 0), (0, self.nodes.shape[1] - self.size)])
        for signs in product([1, -1], repeat=len(self.mirrored)):
            u[:, self.mirrored] = np.arccos(-t[:, self.mirrored]) * signs
            yield u.copy()

    @property
    def boxed(self):
        return self.method in ("tent", "periodic", "digital")

    def _cross(self, t):
        images, known = list(self._images(t)), {}
        rows = np.hstack([self.k(np.vstack(images), 0 * b, self.nodes, b, known) for b in self.orders])
        return rows.reshape(len(images), len(t), -1).mean(axis=0)

    def mean(self, t):
        return self.constant + self._cross(t) @ self.weights

    def covariance(self, t):
        zero, cross = 0 * self.orders[0], self._cross(t)
        prior = np.mean([self.k(u, zero, v, zero) for u in self._images(t) for v in self._images(t)], axis=0)
        return prior - cross @ np.linalg.solve(self.gram, cross.T)
