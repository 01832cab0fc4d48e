"""`aquifer` and `aquifer-travel-time`: flow across the unit square, from head 100 to head 0."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from umfast_surrogate.common import Array
from umfast_surrogate.gp.linalg.threads import in_parallel, serial_blas
from umfast_surrogate.protocol.calls import Config

from ..base import ArrayModel, Setting, scalar_jacobians
from .flow import Flow, drops, outflow
from .karhunen_loeve import exponential_basis
from .tracking import Path

SIZE = 51
CORRELATION_LENGTH = 0.3
INLET_HEAD = 100.0
_SOLVE_WORK = 2e7


def _face_sums(cells: Array) -> tuple[Array, Array]:
    """The sum over the cells beside each x face and each y face. Leading axes are kept."""
    ringed = np.pad(cells, [(0, 0)] * (cells.ndim - 2) + [(1, 1)] * 2)
    return ringed[..., :-1, 1:-1] + ringed[..., 1:, 1:-1], ringed[..., 1:-1, :-1] + ringed[..., 1:-1, 1:]


class Medium:
    """One field of log K on the cells [x, y], with harmonic means on the faces."""

    @np.errstate(all="ignore")
    def __init__(self, log_conductivity: Array) -> None:
        self._resistance = np.exp(-log_conductivity)
        self.tx, self.ty = (2 / total for total in _face_sums(self._resistance))
        self.ty[:, [0, -1]] = 0.0

    @cached_property
    def _flow(self) -> Flow:
        return Flow(self.tx, self.ty)

    @cached_property
    def heads(self) -> Array:
        inflow = np.zeros((1, *self._resistance.shape))
        inflow[0, 0] = INLET_HEAD * self.tx[0]
        return self._flow.solve(inflow)[0]

    def fluxes(self, heads: Array) -> tuple[Array, Array]:
        """Through each x face and each y face, under these heads."""
        drop_x, drop_y = drops(heads)
        drop_x[0] += INLET_HEAD
        return self.tx * drop_x, self.ty * drop_y

    def tangent(self, change: Array) -> Array:
        """The heads' response to a change in log K."""
        flux_x, flux_y = self.fluxes(self.heads)
        sum_x, sum_y = _face_sums(self._resistance * change)
        return self._flow.solve(-outflow(flux_x * self.tx * sum_x, flux_y * self.ty * sum_y)[None] / 2)[0]

    def adjoint(self, by_heads: Array, by_fluxes: tuple[Array | float, Array | float] = (0.0, 0.0)) -> Array:
        """The gradients by log K of functions with these partials. `by_heads` is (functions, x, y)."""
        source = by_heads + outflow(self.tx * by_fluxes[0], self.ty * by_fluxes[1])
        pulls = zip(by_fluxes, drops(self._flow.solve(source)), self.fluxes(self.heads), (self.tx, self.ty))
        along_x, along_y = ((direct - drop) * (flux * t) for direct, drop, flux, t in pulls)
        return self._resistance / 2 * (along_x[:, :-1] + along_x[:, 1:] + along_y[:, :, :-1] + along_y[:, :, 1:])


def _basis(terms: int) -> Array:
    return exponential_basis(CORRELATION_LENGTH, SIZE)[:terms]


def log_conductivity(x: Array) -> Array:
    """Coefficients (points, terms) to fields (points, x, y)."""
    return (x @ _basis(x.shape[1])).reshape(-1, SIZE, SIZE)


def _each_medium(x: Array, job: Callable[[int, Medium], None]) -> None:
    fields = log_conductivity(x)

    @np.errstate(all="ignore")
    def run(start: int, stop: int) -> None:
        for k in range(start, stop):
            job(k, Medium(fields[k]))

    with serial_blas():
        in_parallel(run, len(x), len(x) * _SOLVE_WORK)


class Aquifer(ArrayModel):
    """Output i * 51 + j is the head in the cell with centre ((i + 0.5) / 51, (j + 0.5) / 51)."""

    keys = {"terms": Setting(SIZE**2, 1, SIZE**2)}

    def sizes(self, s: Config) -> tuple[list[int], list[int]]:
        return [s["terms"]], [SIZE**2]

    def spec(self, s: Config) -> str:
        return f"z=normal(0,1)*{s['terms']}"

    def values(self, x: Array, s: Config) -> Array:
        return self.linearise(x, s, np.empty((0, SIZE**2)))[0]

    def linearise(self, x: Array, s: Config, sens: Array | None) -> tuple[Array, Array]:
        by_heads = (np.eye(SIZE**2) if sens is None else sens).reshape(-1, SIZE, SIZE)
        heads, by_field = np.empty((len(x), SIZE, SIZE)), np.empty((len(x), *by_heads.shape))

        def job(k: int, medium: Medium) -> None:
            heads[k] = medium.heads
            if len(by_heads):
                by_field[k] = medium.adjoint(by_heads)

        _each_medium(x, job)
        jacobians = by_field.reshape(-1, SIZE**2) @ _basis(x.shape[1]).T
        return heads.reshape(len(x), -1), jacobians.reshape(len(x), len(by_heads), x.shape[1])

    def tangent(self, x: Array, s: Config, vec: Array) -> Array:
        field, change = log_conductivity(np.vstack([x, vec]))
        return Medium(field).tangent(change).ravel()


class TravelTime(ArrayModel):
    """The time from the centre to the right edge, or with config `log` its natural logarithm."""

    keys = {**Aquifer.keys, "log": Setting(False, 0, 1)}
    spec = Aquifer.spec

    def sizes(self, s: Config) -> tuple[list[int], list[int]]:
        return [s["terms"]], [1]

    def _solve(self, x: Array, s: Config, adjoint: bool) -> tuple[Array, Array]:
        times, by_field = np.empty((len(x), 1)), np.empty((len(x) * adjoint, SIZE**2))

        def job(k: int, medium: Medium) -> None:
            path = Path(*medium.fluxes(medium.heads))
            times[k] = np.log(path.time) if s["log"] else path.time
            if adjoint:
                by_time = medium.adjoint(np.zeros((1, SIZE, SIZE)), path.gradient()).ravel()
                by_field[k] = by_time / path.time if s["log"] else by_time

        _each_medium(x, job)
        return times, by_field @ _basis(x.shape[1]).T

    def values(self, x: Array, s: Config) -> Array:
        return self._solve(x, s, False)[0]

    def linearise(self, x: Array, s: Config, sens: Array | None) -> tuple[Array, Array]:
        times, gradients = self._solve(x, s, True)
        return times, scalar_jacobians(gradients, sens)
