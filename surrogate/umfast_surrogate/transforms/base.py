"""What every transform offers. Points t are in standard coordinates, and may be complex for a complex step."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple, Self

import numpy as np

from ..common import Array
from ..graph import Node
from ..inputs.joint import Inputs
from ..runs import Runs, change_variables
from ..stored import Tree

_STEP = 1e-4  # of a parameter, for central differences of these smooth maps


class Search(NamedTuple):
    """For each parameter: its bounds, and the centre and width of a weak normal prior."""

    bounds: list[tuple[float, float]]
    centres: Array
    widths: Array


class Adjoint(NamedTuple):
    """The gradient of some figure by the points and by the data of runs."""

    points: Array | None
    data: Array


@dataclass(frozen=True)
class Transform(ABC):
    """`stored` names the arrays that a file holds, each with its length: "inputs", "outputs", a number or any.

    Older files lack the arrays that were `added_later`, and are read as if they held that number throughout.
    One that can be learned has a field `parameters`, and `search`.
    """

    kind: ClassVar[str]
    stored: ClassVar[dict[str, str | int | None]]
    added_later: ClassVar[dict[str, float]] = {}
    keeps_average: ClassVar[bool] = False  # whether a mean over the inputs passes through it

    @classmethod
    def restored(cls, arrays: dict[str, Array], inputs: Inputs) -> Self:
        return cls(**arrays)

    def fields(self) -> Tree:
        """Return what a file holds of it."""
        return {"transform": self.kind, **{name: getattr(self, name) for name in self.stored}}

    @abstractmethod
    def apply(self, runs: Runs) -> Runs:
        """Return the runs as the next stage sees them."""

    def describe(self, inputs: Inputs) -> list[str]:
        """Return what the transform does, in plain words, if that is worth telling."""
        return []


@dataclass(frozen=True)
class Learnable(Transform):
    parameters: Array

    def with_parameters(self, parameters: Array) -> Self:
        return replace(self, parameters=parameters)

    @abstractmethod
    def search(self) -> Search:
        """The prior's centres are the parameters that change nothing."""

    @abstractmethod
    def log_jacobian(self, runs: Runs) -> float:
        """Return the log-determinant of `apply` as a map of the data that are present."""

    def pullback(self, runs: Runs, adjoint: Adjoint, weight: float) -> tuple[Array, Adjoint]:
        """Return the gradient of figure - weight * log_jacobian by the parameters, from that by `apply(runs)`.

        Also its gradient by `runs`, for the transform before. This general form serves the first of a chain.
        """

        def figure(parameters: Array) -> float:
            moved = self.with_parameters(parameters)
            return float(np.nansum(adjoint.data * moved.apply(runs).data)) - weight * moved.log_jacobian(runs)

        steps = _STEP * np.eye(len(self.parameters))
        changes = [figure(self.parameters + step) - figure(self.parameters - step) for step in steps]
        return np.array(changes) / (2 * _STEP), adjoint


class InputMap(Transform):
    """u = forward(t), with each u_j a rising function of t_j alone."""

    @abstractmethod
    def forward(self, t: Array) -> Array: ...

    @abstractmethod
    def lowered(self, t: Node) -> Node:
        """Return `forward` at one point, as a graph."""

    @abstractmethod
    def inverse(self, u: Array) -> Array: ...

    @abstractmethod
    def slope(self, t: Array) -> Array:
        """Return du/dt."""

    def extra_variance(self, t: Array) -> Array | float:
        """Return the outputs' variance, (points, outputs), that comes from what the map loses of these points."""
        return 0.0

    def apply(self, runs: Runs) -> Runs:
        t, data = runs.points, runs.data
        if runs.orders.any():
            slope = self.slope(t + 1e-30j) if runs.orders.max() > 1 else self.slope(t)
            data = change_variables(data, runs.orders, 1 / slope.real, -1e30 * slope.imag / slope.real**3)
        return Runs(self.forward(t), data, runs.orders)


class OutputMap(Transform):
    """z = forward(t, y), rising or falling in y. Unless it is `affine`, it takes values or whole gradients."""

    affine: ClassVar[bool] = False

    @abstractmethod
    def forward(self, t: Array, y: Array) -> Array: ...

    @abstractmethod
    def inverse(self, t: Array, z: Array) -> Array: ...

    @abstractmethod
    def slope(self, t: Array, z: Array) -> Array:
        """Return dy/dz."""

    @abstractmethod
    def lowered(self, t: Node, z: Node) -> Node:
        """Return `inverse` at one point, as a graph."""

    def drift(self, t: Array, z: Array) -> Array | float:
        """Return dy/dt at fixed z, (points, outputs, inputs)."""
        return 0.0

    def keeps_sign(self, inner: Array) -> Array:
        """Say which outputs y cannot cross 0, given which z cannot."""
        return np.zeros_like(inner)

    def apply(self, runs: Runs) -> Runs:
        t, data = runs.points, np.empty_like(runs.data)
        data[:, 0] = z = self.forward(t, runs.values)
        if runs.has_derivatives:
            drift = self.drift(t, z)  # A gradient may leave out the last inputs, which are discrete.
            gradients = runs.data[:, 1:].transpose(0, 2, 1)
            gradients = gradients - (drift[:, :, : gradients.shape[2]] if isinstance(drift, np.ndarray) else drift)
            data[:, 1:] = (gradients / self.slope(t, z)[:, :, None]).transpose(0, 2, 1)
        return replace(runs, data=data)

    def log_jacobian(self, runs: Runs) -> float:
        slope = self.slope(runs.points, self.forward(runs.points, runs.values))
        return -float(np.nansum(np.isfinite(runs.data).sum(axis=1) * np.log(abs(slope))))


def applied(transforms: Iterable[Transform], runs: Runs) -> Runs:
    for transform in transforms:
        runs = transform.apply(runs)
    return runs


def in_standard_coordinates(inputs: Inputs, runs: Runs) -> Runs:
    """Return the runs in standard coordinates."""
    data = np.where(np.isfinite(runs.data), runs.data, np.nan)
    if runs.orders.any():
        first, second = inputs.slopes(runs.points)
        data = change_variables(data, runs.orders, 1 / first, -second / first / first / first)
    return Runs(inputs.to_standard(runs.points), data, runs.orders, runs.noise)
