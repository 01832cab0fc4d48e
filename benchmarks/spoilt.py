"""Fits with gradients that are spoilt as real adjoints spoil them, against fits of the values alone.

Both fits get the same total of runs, and each chooses its own design.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

import umfast
from umfast_surrogate.common import Array

from .ensembles import smooth
from .measure import FIRST_SEED, header, in_fresh_processes, row, timed
from .simulators import Simulator

FAULTS = "scaled", "biased", "noisy", "zero", "diverged", "missing"
Gradient = Callable[[Array], Array]


def _luck(x: Array) -> np.random.Generator:
    """Return random numbers that depend on the point alone, as a solver's errors do."""
    return np.random.default_rng(np.frombuffer(x.tobytes(), np.uint32))


def spoilt(exact: Gradient, size: int, fault: str, seed: int) -> Gradient:
    """Return the gradient with one of the `FAULTS`, whose strength the seed chooses."""
    rng = np.random.default_rng([8, seed])
    level, column, share = 10 ** rng.uniform(-2, -0.8), rng.integers(size), rng.uniform(0.03, 0.15)
    factors = 1 - level if rng.random() < 0.5 else 1 + rng.uniform(-3, 3, size) * level
    biases, blow_up = [smooth(rng, size) for _ in range(size)], 10 ** rng.uniform(1, 8)
    faults: dict[str, Gradient] = {
        "scaled": lambda x: factors * exact(x),
        "biased": lambda x: exact(x) * (1 + level * np.concatenate([bias(x[None]) for bias in biases])),
        "noisy": lambda x: exact(x) * (1 + level * _luck(x).normal(size=size)),
        "zero": lambda x: exact(x) * (np.arange(size) != column),
        "diverged": lambda x: exact(x) * (blow_up * _luck(x).normal(size=size) if _luck(x).random() < share else 1),
        "missing": lambda x: exact(x) * (np.nan if x[column] > 0.9 - 2 * share else 1),
    }
    return faults[fault]


@dataclass(frozen=True)
class Case:
    """Every other round of the faults has enough runs for a lattice: as a total, or as a number of nodes."""

    seed: int
    has_a_kink: bool = False

    @property
    def fault(self) -> str:
        return FAULTS[self.seed % len(FAULTS)]

    @property
    def simulator(self) -> Simulator:
        rng = np.random.default_rng([9, self.seed])
        return Simulator(int(rng.integers(10**6)), rng.random() < 0.7, self.has_a_kink, int(rng.integers(2, 8)))

    @property
    def size(self) -> dict[str, Any]:
        return [{"runs": 50}, {"runs": 300}, {"runs": 100}, {"n": 128}][self.seed // len(FAULTS) % 4]

    def fit(self, gradient: Gradient | None) -> tuple[umfast.Surrogate, float]:
        simulator = self.simulator
        surrogate = umfast.fit(lambda x: simulator.values(x[None]), simulator.inputs, gradient=gradient, **self.size)
        return surrogate, simulator.error(surrogate.mean(simulator.fresh[0]))


def _gradient_warnings(surrogate: umfast.Surrogate) -> str:
    return " ".join(
        text for text in surrogate.info()["warnings"] if text.startswith("The gradients") or "missing" in text
    )


def with_a_fault(case: Case) -> tuple[float, float, str, str]:
    """Return the errors with spoilt gradients and with none, the design, and what was said of the gradients."""
    simulator = case.simulator
    try:
        surrogate, error = case.fit(spoilt(simulator.gradient, len(simulator.inputs), case.fault, case.seed))
    except umfast.UmfastError as refusal:
        return np.nan, np.nan, "refused", str(refusal)
    return error, case.fit(None)[1], surrogate.info()["design"], _gradient_warnings(surrogate)


def with_exact_gradients(case: Case) -> tuple[float, float, str]:
    """Return the error, the time and what was said. Every third gradient has single precision."""
    precision = np.float32 if case.seed % 3 == 0 else np.float64
    time, (surrogate, error) = timed(partial(case.fit, lambda x: case.simulator.gradient(x).astype(precision)))
    return error, time, _gradient_warnings(surrogate)


def _gain_under_noise(seed: int) -> float:
    simulator = Simulator(seed, size=20)

    def gradient(x: Array) -> Array:
        return simulator.gradient(x) * (1 + 0.05 * _luck(x).normal(size=20))

    fits = (
        umfast.fit(lambda x: simulator.values(x[None]), simulator.inputs, runs=40, gradient=own)
        for own in (None, gradient)
    )
    alone, noisy = (simulator.error(fit.mean(simulator.fresh[0])) for fit in fits)
    return alone / noisy


def _compare(models: str, cases: list[Case]) -> None:
    results = in_fresh_processes([partial(with_a_fault, case) for case in cases])
    ratios = np.array([max(error, 1e-12) / max(alone, 1e-12) for error, alone, _, _ in results])
    header(models, "fits", "on a lattice", "refused", "warned of", "median error over the values'", "largest")
    for fault in FAULTS:
        rows = [k for k, case in enumerate(cases) if case.fault == fault]
        designs, warned = [results[k][2] for k in rows], sum(bool(results[k][3]) for k in rows)
        counts = len(rows), sum(own in ("chebyshev", "polar") for own in designs), designs.count("refused"), warned
        row(fault, *map(str, counts), f"{np.nanmedian(ratios[rows]):.2f}", f"{np.nanmax(ratios[rows]):.2f}")
    header(models, "measured", "target")
    within = int((ratios <= 1.5).sum())
    is_harmless = within >= 57 and np.nanmax(ratios) <= 3
    row("spoilt fits within 1.5 times the values' error", f"{within} of 60", "57", met=is_harmless)
    exact = in_fresh_processes([partial(with_exact_gradients, case) for case in cases[:40]])
    warned = sum(bool(said) for _, _, said in exact)
    row("fits with exact gradients that are warned of", f"{warned} of 40", "none", met=not warned)


def run() -> None:
    seeds = range(FIRST_SEED, FIRST_SEED + 60)
    _compare("smooth models", [Case(seed) for seed in seeds])
    _compare("models with a kink", [Case(seed, has_a_kink=True) for seed in seeds])
    header("figure", "measured", "target")
    gains = np.array(in_fresh_processes([partial(_gain_under_noise, seed) for seed in seeds[:6]]))
    gain = np.exp(np.log(gains).mean())
    row(
        "gain from gradients with 5 % of noise: 20 inputs, 40 runs, 6 models",
        f"{gain:.1f} (least {gains.min():.1f})",
        "2",
        met=gain >= 2,
    )
