"""Outputs that are curves: generated families, fitted with and without alignment, and the cost of many outputs.

An error is pooled: the RMS error of all outputs over their RMS spread.
"""

from dataclasses import dataclass
from functools import partial
from unittest import mock

import numpy as np
from scipy.special import erfc

import umfast
from umfast_surrogate.common import Array

from .ensembles import Function, smooth
from .measure import FIRST_SEED, header, in_fresh_process, in_fresh_processes, row, timed

MOVING, STILL = ("front", "peak"), ("oscillation", "growth")


def _standardised(function: Function, x: Array) -> Array:
    """Return a function of the unit cube at points of [-1, 1]^d, scaled so that it spans about -1 to 1."""
    sample = function(np.random.default_rng(0).random((1000, x.shape[1])))
    return 2 * (function((x + 1) / 2) - sample.min()) / np.ptp(sample) - 1


@dataclass(frozen=True)
class Curves:
    """A curve on [0, 1], whose place, width and height are random smooth functions of inputs in [-1, 1]."""

    family: str
    seed: int
    inputs: int = 4
    outputs: int = 100

    def __call__(self, x: Array) -> Array:
        rng, axis = np.random.default_rng([10, self.seed]), np.linspace(0, 1, self.outputs)
        place, spread, height = (_standardised(smooth(rng, self.inputs), x)[:, None] for _ in range(3))
        width, travel, turns = rng.uniform(0.02, 0.05), rng.uniform(0.2, 0.35), rng.uniform(2, 5)
        distance = (axis - 0.5 - travel * place) / (width * np.exp(0.4 * spread))
        shapes = {
            "front": erfc(-distance) / 2,
            "peak": np.exp(-(distance**2) / 2),
            "oscillation": np.exp(-axis * (2 + spread)) * np.cos(2 * np.pi * turns * (1 + 0.15 * place) * axis),
            "growth": np.log1p(axis * np.exp(1 + place)) + 0.2 * spread * axis**2,
        }
        return shapes[self.family] * (1 + 0.3 * height)

    def points(self, count: int, stream: int) -> Array:
        return np.random.default_rng([11, self.seed, stream]).uniform(-1, 1, (count, self.inputs))

    def fit(self, runs: int) -> umfast.Surrogate:
        x = self.points(runs, 0)
        return umfast.fit_data(x, self(x), inputs=f"uniform(-1,1)*{self.inputs}")

    def judged(self, surrogate: umfast.Surrogate) -> tuple[float, float]:
        """Return the pooled error at fresh points, and the share of them that the 95 % intervals hold."""
        x = self.points(500, 1)
        values = self(x)
        misses = surrogate.mean(x) - values
        held = abs(misses) <= 1.96 * surrogate.std(x) + 1e-9
        return float(np.sqrt(np.mean(misses**2) / values.var(axis=0).mean())), float(held.mean())


def compared(family: str, seed: int) -> tuple[float, float, float]:
    """Return the error of the default fit, its coverage, and the error without alignment."""
    curves = Curves(family, seed, inputs=3 + seed % 3, outputs=(40, 100, 200)[seed // 3 % 3])
    error, coverage = curves.judged(curves.fit(64))
    with mock.patch("umfast_surrogate.fitting.wrappers.many_outputs.can_be_aligned", return_value=False):
        return error, coverage, curves.judged(curves.fit(64))[0]


def _seconds(family: str) -> float:
    return timed(partial(Curves(family, FIRST_SEED, inputs=6, outputs=500).fit, 200))[0]


def run() -> None:
    header("curve, 6 of each, 64 runs", "error", "gain from alignment", "least gain", "intervals hold", "target gain")
    for family in (*MOVING, *STILL):
        jobs = [partial(compared, family, seed) for seed in range(FIRST_SEED, FIRST_SEED + 6)]
        errors, coverages, unaligned = np.array(in_fresh_processes(jobs)).T
        gains = unaligned / errors
        gain, held = np.exp(np.log(gains).mean()), f"{coverages.min():.0%} to {coverages.max():.0%}"
        met = (gain >= 3 if family in MOVING else gains.min() >= 1 / 1.2) and 0.9 <= coverages.mean() <= 0.99
        figures = f"{np.exp(np.log(errors).mean()):.2g}", f"{gain:.2g}", f"{gains.min():.2g}", held
        row(family, *figures, "3" if family in MOVING else "0.83 at least", met=met)
    header("200 runs of 500 outputs in 6 inputs", "time", "memory", "target")
    for family in ("front", "oscillation"):
        seconds, memory = in_fresh_process(_seconds, family)
        row(family, f"{seconds:.0f} s", f"{memory:.2f} GB", "30 s, 1 GB", met=seconds < 30 and memory < 1)
