"""`darcy-heads`: the heads of `darcy`'s flow at nine monitoring wells, at a fixed extraction rate."""

from itertools import product

import numpy as np

from umfast_surrogate.common import Array
from umfast_surrogate.protocol.calls import Config

from ..base import Setting
from .wells import Darcy, hat

WELLS = np.array(list(product((0.25, 0.5, 0.75), repeat=2)))  # as shares of the side


class DarcyHeads(Darcy):
    keys = {
        **{key: setting for key, setting in Darcy.keys.items() if not key.startswith("critical")},
        "terms": Setting(8, 1, 1024),
        "cells": Setting(16, 4, 256),
        "rate": Setting(0.01, 0, 1e6),
    }

    def sizes(self, s: Config) -> tuple[list[int], list[int]]:
        return [s["terms"]], [len(WELLS)]

    def spec(self, s: Config) -> str:
        return f"z=normal(0,1)*{s['terms']}"

    def log_permeability(self, z: Array, s: Config) -> Array:
        """At all vertices."""
        return self._field(np.append(s["rate"], z), s)

    def _sensors(self, s: Config) -> Array:
        return np.array([hat(s, *(s["side"] * well)) for well in WELLS])

    def _solve(self, x: Array, s: Config, sensors: Array, adjoints: Array) -> tuple[Array, Array]:
        values, jacobians = super()._solve(np.insert(x, 0, s["rate"], axis=1), s, sensors, adjoints)
        return values, jacobians[:, :, 1:]
