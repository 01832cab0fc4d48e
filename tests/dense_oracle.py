"""A textbook dense GP with each of umfast's kernels, written without any of its algebra.

Inputs are uniform(-1, 1) or normal(0, 1). Except for two radial kernels, every kernel is a product of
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


def matern(w):
    def factor(lag, r):
        s = np.sqrt(5 * w) * abs(lag)
        return np.exp(-s) * [1 + s + s * s / 3, -5 / 3 * w * lag * (1 + s), -5 / 3 * w * (1 + s - s * s)][r]

    return factor


def shared(factor, share):
    return lambda lag, r: (r == 0) * (1 - share) + share * factor(lag, r)


class Oracle:
    """`function(t, order)` gives a derivative of the data's function. `holes` are nodes left out.

    `others` are points off the design, with values; the first `with_gradients` of them have first derivatives too.
    """

    def __init__(self, layout, t, theta, function, relative, holes=(), others=(), with_gradients=0):
        self.layout, self.theta, self.method = layout, theta, layout.method.name
        design, self.orders, self.size = layout.design, layout.orders, t.shape[1]
        self.mirrored, self.nodes = [], t
        data = [function(t, order) for order in self.orders]
        if self.method == "digital":
            self.nodes = (t + 1) / 2
        elif self.method != "dense":
            turns = np.empty((design.size, len(design.vector)))
            turns[design.order] = design.turns()
            data = (self._polar if self.method == "polar" else self._lattice)(t, turns, data, function)
        kept = np.setdiff1d(np.arange(len(t)), holes)
        self.nodes, y = self.nodes[kept], [column[kept] for column in data]
        # An observation is the average of a derivative over some signed images of a point.
        self.observed = [([(self.nodes, 1)], order) for order in self.orders]
        for order in self.orders if len(others) else []:
            points = others[: with_gradients if order.any() else None]
            if order.sum() < 2 and not order[self.size :].any() and len(points):
                self.observed.append(self._functional(points, order))
                y.append(function(points, order[: self.size]) * self._stretch(points, order))
        y, known = np.concatenate(y), {}
        gram = np.block([[self._between(a, b, known) for b in self.observed] for a in self.observed])
        counts, orders = zip(*((len(images[0][0]), order) for images, order in self.observed))
        variances = np.repeat([self.k(self.nodes[:1], a, self.nodes[:1], a).item() for a in orders], counts)
        valued = np.repeat([not order.any() for order in orders], counts) * 1.0
        self.gram = gram + np.diag(variances * np.where(valued, *relative))
        by_data, by_ones = np.linalg.solve(self.gram, np.column_stack([y, valued])).T
        self.constant = valued @ by_data / (valued @ by_ones) if valued.any() else 0.0
        self.weights = by_data - self.constant * by_ones
        self.scale = (y - self.constant * valued) @ self.weights / len(y)
        self.misfit = 0.5 * (1 + np.log(self.scale) + np.linalg.slogdet(self.gram)[1] / len(y))

    def _functional(self, t, order):
        flips = order[self.mirrored]
        return [(u, np.prod(np.array(signs) ** flips)) for u, signs in self._images(t)], order

    def _stretch(self, t, order):
        """The derivative of t by the kernel's coordinate."""
        j = order.argmax()
        if not order.any() or j not in self.mirrored:
            return {"tent": 4.0, "periodic": 2.0}.get(self.method, 1.0) ** order.sum()
        return np.sqrt(1 - t[:, j] ** 2)

    def _between(self, first, second, known=None):
        (left, a), (right, b) = first, second
        on_design = left[0][0] is right[0][0] is self.nodes
        u, v = (np.vstack([points for points, _ in images]) for images in (left, right))
        whole = self.k(u, a, v, b, known if on_design else None).reshape(len(left), -1, len(right), len(right[0][0]))
        signs = np.outer([sign for _, sign in left], [sign for _, sign in right])
        return np.einsum("ipjq,ij->pq", whole, signs) / signs.size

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
        bounded, design = self.layout.bounded, self.layout.design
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
        if self.method == "dense" and self.layout.profile == "multiquadric":
            w = np.exp(self.theta)
            base, left, right = 1 + lags**2 @ w, lags @ (w * a), lags @ (w * b)
            if a.any() and b.any():
                return w @ (a * b) * base**-1.5 - 3 * left * right * base**-2.5
            return (right - left) * base**-1.5 if a.any() or b.any() else base**-0.5
        factors = self._dense_factors() if self.method == "dense" else self.factors
        known, result = {} if known is None else known, (-1.0) ** b.sum()
        for j, (factor, r) in enumerate(zip(factors, a + b)):
            if (j, r) not in known:
                known[j, r] = factor(lags[..., j], r)
            result = result * known[j, r]
        return result

    def _dense_factors(self):
        shape = matern if "matern" in self.layout.profile else gaussian
        factors = list(map(shape, np.exp(self.theta[: self.size])))
        return list(map(shared, factors, expit(self.theta[self.size :]))) or factors

    def _images(self, t):
        """The points in the kernel's coordinates, once for each choice of signs of the even angles."""
        u = (t + 1) * {"tent": 0.25, "periodic": 0.5, "digital": 0.5}[self.method] if self.boxed else t
        u = np.pad(u, [(0, 0), (0, self.nodes.shape[1] - self.size)])
        for signs in product([1, -1], repeat=len(self.mirrored)):
            u[:, self.mirrored] = np.arccos(-t[:, self.mirrored]) * signs
            yield u.copy(), signs

    @property
    def boxed(self):
        return self.method in ("tent", "periodic", "digital")

    def _cross(self, t):
        value = self._functional(t, 0 * self.orders[0])
        return np.hstack([self._between(value, observed) for observed in self.observed])

    def mean(self, t):
        return self.constant + self._cross(t) @ self.weights

    def covariance(self, t):
        value, cross = self._functional(t, 0 * self.orders[0]), self._cross(t)
        return self._between(value, value) - cross @ np.linalg.solve(self.gram, cross.T)
