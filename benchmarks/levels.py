"""Coarse levels and active directions. Medians over the seeds."""

import contextlib
import io
from functools import partial
from typing import Any

import numpy as np

import umfast
from umfast_server.models.darcy.wells import Darcy
from umfast_surrogate.common import Array

from . import problems as p
from .measure import SEEDS, duration, header, in_fresh_process, in_fresh_processes, row, timed

FINE = p.Problem("darcy", {"terms": 8, "cells": 128})
LEVELS, COSTS, BUDGET = [{"cells": 32}, {"cells": 128}], [1, 30], 80
_RIDGE = np.linalg.qr(np.random.default_rng(0).standard_normal((200, 4)))[0]
_KRIGING_RUNS = 400  # coarse ones; its fit takes minutes beyond


class NoisyWhenCoarse(Darcy):
    def linearise(self, x: Array, s: dict[str, Any], sens: Array | None) -> tuple[Array, Array]:
        if s["cells"] == 128:
            return super().linearise(x, s, sens)
        phases = 1e9 * x @ np.arange(1, 10)
        return 1e-3 * np.sin(phases)[:, None], 1e-3 * np.cos(phases)[:, None, None] * np.ones(9)

    def values(self, x: Array, s: dict[str, Any]) -> Array:
        return self.linearise(x, s, None)[0]


def _kriging(surrogate: Any, x: Array) -> Array:
    """SMT's MFK on the values of the same runs."""
    from smt.applications import MFK

    standard, coarse = surrogate.inputs.to_standard, surrogate.levels[0].runs
    with contextlib.redirect_stdout(io.StringIO()):
        model = MFK(theta0=[0.01] * len(surrogate.inputs), n_start=1, print_global=False)
        model.set_training_values(standard(coarse.points), coarse.values, name=0)
        model.set_training_values(standard(surrogate.runs.points), surrogate.runs.values)
        model.train()
        return np.vstack([model.predict_values(t) for t in np.array_split(standard(x), 8)])


def _darcy(fresh: tuple[Array, Array], seed: int) -> list[float]:
    vars(FINE)["fresh"], x = fresh, fresh[0]  # fills the cached property
    common: dict[str, Any] = {"config": {"terms": 8}, "levels": LEVELS, "seed": seed}
    both = umfast.fit("darcy", runs=BUDGET, costs=COSTS, **common)
    values = umfast.fit("darcy", runs=[_KRIGING_RUNS, 40], gradients=False, **common)
    noisy = umfast.fit(NoisyWhenCoarse("darcy"), runs=[200, 40], gradients=False, **common)
    fits = both, FINE.fit(seed, runs=BUDGET), values, noisy, FINE.fit(seed, runs=40, gradients=False)
    errors = [FINE.error(fit.mean(x)) for fit in fits]
    return [*errors, FINE.error(_kriging(values, x)), both.error / errors[0], both.total_runs]


def _shuffled(seed: int) -> float:
    order = np.append(0, 1 + np.random.default_rng(seed).permutation(32))
    back, problem = np.argsort(order), p.DARCY_32
    surrogate = umfast.fit(
        lambda x: problem.run(x[None, back]).values,
        problem.inputs,
        gradient=lambda x: problem.run(x[None, back], True).jacobians[0][:, order],
        runs=4500,
        seed=seed,
    )
    return problem.error(surrogate.mean(problem.fresh[0][:, order]))


def _in_order(seed: int) -> float:
    return p.DARCY_32.error(p.DARCY_32.fit(seed, runs=4500).mean(p.DARCY_32.fresh[0]))


def _ridge(x: Array) -> Array:
    a, b, c, d = (x @ _RIDGE).T
    return np.sin(a) + 0.5 * b * c + np.exp(0.4 * d) * np.cos(0.5 * a)


def _ridge_fit(seed: int) -> tuple[float, float]:
    def gradient(x: Array) -> Array:
        return _ridge(x + 1e-30j * np.eye(200)).imag * 1e30

    time, surrogate = timed(partial(umfast.fit, _ridge, "normal(0,1)*200", gradient=gradient, runs=200, seed=seed))
    x = np.random.default_rng(1).standard_normal((2000, 200))
    return time, float(np.sqrt(np.mean((surrogate.mean(x)[:, 0] - _ridge(x)) ** 2)) / _ridge(x).std())


def coarse_levels() -> None:
    figures = np.median(in_fresh_processes([partial(_darcy, FINE.fresh, seed) for seed in SEEDS]), axis=0)
    both, alone, values, noisy, few, kriging, honesty, fine_runs = figures
    header("darcy, 8 terms, at 128 cells", "error", "target")
    split = f"{fine_runs:.0f} fine; reported / true {honesty:.2f}"
    row(f"32 and 128 cells for the cost of 80 fine runs ({split})", f"{both:.1e}", "4e-3", met=both <= 4e-3)
    row("80 fine runs alone", f"{alone:.1e}", "5 times that", met=alone >= 5 * both)
    row(f"values only: {_KRIGING_RUNS} coarse and 40 fine runs", f"{values:.1e}", "")
    row("SMT's multi-fidelity kriging on those runs", f"{kriging:.1e}", "above ours", met=kriging > values)
    row("values only: 40 fine runs alone", f"{few:.1e}", "")
    row("the same with 200 coarse runs of pure noise", f"{noisy:.1e}", "1.5 times that", met=noisy <= 1.5 * few)


def directions() -> None:
    header("with gradients", "error", "target")
    runs = [in_fresh_process(_ridge_fit, seed) for seed in SEEDS]
    (time, error), peak = np.median([figures for figures, _ in runs], axis=0), max(peak for _, peak in runs)
    measured = f"{error:.1e} ({duration(time)}, {peak:.2f} GB)"
    row(
        "4 directions among 200 inputs, 200 runs",
        measured,
        "2e-2, 60 s, 2 GB",
        met=error <= 2e-2 and time < 60 and peak < 2,
    )
    errors = in_fresh_processes([partial(fit, seed) for seed in SEEDS for fit in (_in_order, _shuffled)])
    ordered, shuffled = np.median(np.reshape(errors, (-1, 2)), axis=0)
    row("darcy, 32 terms, 4500 runs", f"{ordered:.1e}", "6.5e-3", met=ordered <= 6.5e-3)
    row("with its terms shuffled", f"{shuffled:.1e}", "within a half", met=abs(shuffled / ordered - 1) < 0.5)


def run() -> None:
    coarse_levels()
    directions()
