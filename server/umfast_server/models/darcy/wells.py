"""`darcy`: the head at a critical location, between an injection and an extraction well."""

import numpy as np

from umfast_surrogate.common import Array, UmfastError
from umfast_surrogate.gp.linalg.threads import serial_blas
from umfast_surrogate.protocol.calls import Config

from ..base import ArrayModel, Setting
from .flow import Flow, drops
from .karhunen_loeve import matern_basis

_LARGEST_BASIS = 20_000_000  # terms * vertices
PLACES = {"injection": 140.0, "extraction": 80.0, "critical": 60.0}


def hat(s: Config, x: float, y: float) -> Array:
    """Bilinear weights of a point on the interior vertices."""
    vertices = np.arange(1, s["cells"])
    return np.outer(*(np.maximum(0, 1 - abs(vertices - at * s["cells"] / s["side"])) for at in (x, y)))


def _spread(s: Config, place: str) -> Array:
    return hat(s, s[f"{place}_x"], s[f"{place}_y"])


def transmissibilities(field: Array) -> tuple[Array, Array]:
    """The geometric means of exp(field) along the edges that touch an interior vertex."""
    root = np.exp(field / 2)
    return root[:-1, 1:-1] * root[1:, 1:-1], root[1:-1, :-1] * root[1:-1, 1:]


class Darcy(ArrayModel):
    """-div(exp(G) grad H) = injection - extraction on a square, with H = 0 on its edge."""

    keys = {
        "terms": Setting(32, 1, 1024),
        "cells": Setting(32, 4, 256),
        "side": Setting(200.0, 1e-3, 1e6),
        "injection_rate": Setting(0.031688, 1e-12, 1e6),
        "variance": Setting(1.0, 0, 25),
        "correlation_length": Setting(50.0, 1e-3, 1e6),
        **{f"{place}_{axis}": Setting(at, 0, 1e6) for place, at in PLACES.items() for axis in "xy"},
    }

    def settings(self, config: Config | None) -> Config:
        s = super().settings(config)
        if s["terms"] * (s["cells"] + 1) ** 2 > _LARGEST_BASIS:
            raise UmfastError(f"Config terms * (cells + 1)^2 must be at most {_LARGEST_BASIS:,}. Lower one.")
        if not 0.02 <= s["correlation_length"] / s["side"] <= 10:
            raise UmfastError("Config 'correlation_length' must be 0.02 to 10 times 'side'.")
        for key in (f"{place}_{axis}" for place in PLACES for axis in "xy"):
            if key in s and not 0 < s[key] < s["side"]:
                raise UmfastError(f"Config '{key}' is {s[key]:g}, which is not inside the side of {s['side']:g}.")
        return s

    def sizes(self, s: Config) -> tuple[list[int], list[int]]:
        return [1 + s["terms"]], [1]

    def spec(self, s: Config) -> str:
        return f"rate=uniform(0,{s['injection_rate']!r}), z=normal(0,1)*{s['terms']}"

    @staticmethod
    def _basis(s: Config) -> Array:
        return matern_basis(s["correlation_length"] / s["side"], s["cells"], s["terms"])

    def fields(self, point: Array, s: Config) -> tuple[Array, Array]:
        """G and H at all vertices."""
        field = self._field(point, s)
        source = s["injection_rate"] * _spread(s, "injection") - point[0] * _spread(s, "extraction")
        return field, np.pad(Flow(*transmissibilities(field)).solve(source[None])[0], 1)

    def _field(self, point: Array, s: Config) -> Array:
        return (np.sqrt(s["variance"]) * point[1:] @ self._basis(s)).reshape(s["cells"] + 1, -1)

    def _sensors(self, s: Config) -> Array:
        """For each output, its weights on the interior vertices."""
        return _spread(s, "critical")[None]

    @np.errstate(all="ignore")
    def _solve(self, x: Array, s: Config, sensors: Array, adjoints: Array) -> tuple[Array, Array]:
        """The heads at `sensors`, and the gradients of those at `adjoints`."""
        injection, extraction, basis = _spread(s, "injection"), _spread(s, "extraction"), self._basis(s)
        values, jacobians = np.empty((len(x), len(sensors))), np.empty((len(x), len(adjoints), x.shape[1]))
        with serial_blas():  # point by point, so that a result does not depend on its batch
            for point, value, jacobian in zip(x, values, jacobians):
                tx, ty = transmissibilities(self._field(point, s))
                source = s["injection_rate"] * injection - point[0] * extraction
                heads = Flow(tx, ty).solve(np.concatenate([source[None], adjoints]))
                value[:] = sensors.reshape(len(sensors), -1) @ heads[0].ravel()
                if len(adjoints):
                    along_x, along_y = (t * drop[0] * drop[1:] for t, drop in zip((tx, ty), drops(heads)))
                    by_field = np.zeros((len(adjoints), s["cells"] + 1, s["cells"] + 1))
                    by_field[:, :-1, 1:-1] += along_x
                    by_field[:, 1:, 1:-1] += along_x
                    by_field[:, 1:-1, :-1] += along_y
                    by_field[:, 1:-1, 1:] += along_y
                    jacobian[:, 0] = -(extraction * heads[1:]).sum(axis=(1, 2))
                    jacobian[:, 1:] = -0.5 * np.sqrt(s["variance"]) * by_field.reshape(len(adjoints), -1) @ basis.T
        return values, jacobians

    def values(self, x: Array, s: Config) -> Array:
        sensors = self._sensors(s)
        return self._solve(x, s, sensors, sensors[:0])[0]

    def linearise(self, x: Array, s: Config, sens: Array | None) -> tuple[Array, Array]:
        sensors = self._sensors(s)
        return self._solve(x, s, sensors, sensors if sens is None else np.tensordot(sens, sensors, 1))
