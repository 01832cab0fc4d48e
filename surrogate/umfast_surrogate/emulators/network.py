"""A committee of small networks, for outputs with kinks and steps."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .. import graph
from ..common import Array, by_chunks
from ..graph import Node
from ..inputs.joint import Inputs
from ..stored import Tree, shaped
from .base import Emulator, Reader, Summary, Work

SOFTNESS = 0.5  # A hinge bends over this width of its argument. Larger weights make it sharper.
_POINTS_AT_ONCE = 2048  # The units' values at so many points stay in the cache.


def _hinge(z: Array) -> tuple[Array, Array]:
    """Return a smooth max(z, 0) and its derivative."""
    root = np.sqrt(z * z + SOFTNESS**2)
    value = (z + root) / 2
    return value, value / root


class Pass(NamedTuple):
    """What one network computes at some points. Each layer's `inputs` times its weights gives its arguments."""

    inputs: tuple[Array, Array, Array]
    outputs: Array
    first_derivatives: Array
    second_derivatives: Array


@dataclass(frozen=True)
class Architecture:
    """Two hidden layers, each of which also passes its own inputs on.

    The first has `width` smooth units: half are hinges, and half tanh. The second has `hinges`, which make kinks, and
    `gates`. A gate is a step times a linear function, and so switches a whole response on or off.
    """

    inputs: int
    outputs: int
    width: int
    hinges: int
    gates: int

    @cached_property
    def shapes(self) -> list[tuple[int, int]]:
        features = self.width + self.inputs + 1
        return [
            (self.inputs + 1, self.width),
            (features, self.hinges + 2 * self.gates),
            (self.hinges + self.gates + features, self.outputs),
        ]

    @cached_property
    def ends(self) -> list[int]:
        """Where each layer's weights end, in the vector of them all."""
        return np.cumsum([rows * columns for rows, columns in self.shapes]).tolist()

    def layers(self, weights: Array) -> list[Array]:
        starts = [0, *self.ends]
        return [weights[start:end].reshape(shape) for start, end, shape in zip(starts, self.ends, self.shapes)]

    def forward(self, weights: Array, u: Array) -> Pass:
        first, second, last = self.layers(weights)
        half = self.width // 2
        with_bias = np.hstack([u, np.ones((len(u), 1), u.dtype)])
        z = with_bias @ first
        bends, bend_slopes = _hinge(z[:, :half])
        waves = np.tanh(z[:, half:])
        features = np.hstack([bends, waves, with_bias])
        z = features @ second
        kinks, kink_slopes = _hinge(z[:, : self.hinges])
        steps = (1 + np.tanh(z[:, self.hinges : self.hinges + self.gates])) / 2
        responses = z[:, self.hinges + self.gates :]
        units = np.hstack([kinks, steps * responses, features])
        return Pass(
            inputs=(with_bias, features, units),
            outputs=units @ last,
            first_derivatives=np.hstack([bend_slopes, 1 - waves * waves]),
            second_derivatives=np.hstack([kink_slopes, 2 * steps * (1 - steps) * responses, steps]),
        )

    def lowered(self, weights: Array, u: Node) -> Node:
        """Return the outputs of `forward` at one point, as a graph."""

        def hinge(z: Node) -> Node:
            return (z + graph.sqrt(z * z + SOFTNESS**2)) * 0.5

        first, second, last = self.layers(weights)
        bends, waves = np.split(first.T, [self.width // 2])
        kinks, steps, responses = np.split(second.T, [self.hinges, self.hinges + self.gates])
        with_bias = graph.concatenate([u, 1.0])
        features = graph.concatenate([hinge(bends @ with_bias), graph.tanh(waves @ with_bias), with_bias])
        switched = (1 + graph.tanh(steps @ features)) * (responses / 2 @ features)
        return last.T @ graph.concatenate([hinge(kinks @ features), switched, features])

    def backward(self, weights: Array, done: Pass) -> tuple[Array, Array]:
        """Return the outputs' derivatives by each hidden layer's arguments, (outputs, points, arguments)."""
        _, second, last = self.layers(weights)
        switched = self.hinges + self.gates
        by_unit = np.vstack([last[:switched], last[self.hinges : switched]]).T
        by_second = by_unit[:, None] * done.second_derivatives
        by_features = by_second @ second[: self.width].T + last[switched : switched + self.width].T[:, None]
        return by_features * done.first_derivatives, by_second

    def jacobian(self, weights: Array, u: Array) -> Array:
        """Return the derivatives by the inputs, (points, outputs, inputs)."""
        first, second, last = self.layers(weights)
        by_first, by_second = self.backward(weights, self.forward(weights, u))
        direct = last[-1 - self.inputs : -1].T[:, None]
        return (by_first @ first[:-1].T + by_second @ second[self.width : -1].T + direct).swapaxes(0, 1)


@dataclass(frozen=True)
class Committee(Emulator):
    """The average of the networks whose `weights` are its rows. They see (t - centre) / spread.

    Their outputs are in the unit `scale`, about `offset`. The variance is `doubt` times the members' own, which grows
    where they disagree, as near a kink. The `residual` variance comes on top, and includes the runs' `noise`.
    """

    architecture: Architecture
    weights: Array
    centre: Array
    spread: Array
    offset: Array
    scale: Array
    doubt: Array
    residual: Array
    noise: Array

    kind = "committee"

    def _standardised(self, t: Array) -> Array:
        return (t - self.centre) / self.spread

    def predictions(self, t: Array) -> Array:
        """Return each member's outputs, (points, members, outputs)."""

        def at(u: Array) -> Array:
            return np.stack([self.architecture.forward(member, u).outputs for member in self.weights], axis=1)

        return self.offset + self.scale * by_chunks(at, _POINTS_AT_ONCE, self._standardised(t))

    def mean(self, t: Array) -> Array:
        return self.predictions(t).mean(axis=1)

    def lowered(self, t: Node) -> Node:
        u = (t - self.centre) / self.spread
        outputs = graph.total(self.architecture.lowered(member, u) for member in self.weights)
        return self.offset + self.scale / len(self.weights) * outputs

    def mean_and_variance(self, t: Array) -> tuple[Array, Array]:
        predictions = self.predictions(t)
        return predictions.mean(axis=1), self.doubt * predictions.var(axis=1) + self.residual

    def variance(self, t: Array, noise_only: bool = False) -> Array:
        return np.tile(self.noise, (len(t), 1)) if noise_only else self.mean_and_variance(t)[1]

    def covariance(self, t: Array, mix: Array) -> Array:
        predictions = self.predictions(t)
        deviations = (predictions - predictions.mean(axis=1, keepdims=True)) * (mix * np.sqrt(self.doubt))[:, None]
        deviations = deviations.reshape(len(t), -1)
        return deviations @ deviations.T / len(self.weights) + np.diag(mix**2 @ self.residual)

    def slopes(self, t: Array) -> Array:
        def at(u: Array) -> Array:
            return np.mean([self.architecture.jacobian(member, u) for member in self.weights], axis=0)

        return by_chunks(at, _POINTS_AT_ONCE, self._standardised(t)) * self.scale[:, None] / self.spread

    @property
    def work(self) -> Work:
        return Work(self.weights.size, 2 * self.weights.size)

    def describe(self, inputs: Inputs) -> list[Summary]:
        shared = " with shared layers" if len(self.scale) > 1 else ""
        return [Summary(list(range(len(self.scale))), 1.0, f"committee of {len(self.weights)} networks{shared}")]

    def fields(self) -> Tree:
        sizes = {name: getattr(self.architecture, name) for name in ("width", "hinges", "gates")}
        return sizes | {name: getattr(self, name) for name in ("weights", "centre", "spread", *_BY_OUTPUT)}

    @classmethod
    def restored(cls, tree: Tree, inputs: Inputs, outputs: int, read: Reader) -> "Committee":
        architecture = Architecture(len(inputs), outputs, *(int(tree[name]) for name in ("width", "hinges", "gates")))
        weights = shaped(tree["weights"], None, architecture.ends[-1])
        if not len(weights) or min(architecture.width, architecture.hinges, architecture.gates) < 0:
            raise ValueError("a committee has no members")
        by_input = (shaped(tree[name], len(inputs)) for name in ("centre", "spread"))
        return cls(architecture, weights, *by_input, *(shaped(tree[name], outputs) for name in _BY_OUTPUT))


_BY_OUTPUT = "offset", "scale", "doubt", "residual", "noise"
