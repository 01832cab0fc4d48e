"""A seeded generator of calibration problems, to judge `infer` on problems that it was not built for.

A problem has 2 to 10 inputs, priors up to four decades wide, a truth that is drawn from the prior, and data with a
noise of 0.3 to 10 % of the outputs' root mean square. Models take arrays of points, so that references are quick.
"""

import zlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from umfast_surrogate.common import Array
from umfast_surrogate.inputs.joint import Inputs
from umfast_surrogate.inputs.spec import parse_spec

Model = Callable[[Array], Array]  # It maps (points, inputs) to (points, outputs).
Family = tuple[Model, list[str]]  # A model, and each input's prior.
Random = np.random.Generator


def _positive(rng: Random, centre: float, most_decades: float = 4.0) -> str:
    """Return a prior about `centre`: loguniform, lognormal or, if it is narrow, uniform."""
    decades, kind = rng.uniform(min(0.5, most_decades / 2), most_decades), rng.integers(3)
    low, high = centre * 10 ** (-decades / 2), centre * 10 ** (decades / 2)
    if kind == 0:
        return f"lognormal({np.log(centre):.6g},{decades * np.log(10) / 4:.6g})"
    return f"{'uniform' if kind == 1 and decades < 1.5 else 'loguniform'}({low:.6g},{high:.6g})"


def _reactions(rng: Random) -> Family:
    """First-order reactions among three to five species: a chain, and then branches and back reactions."""
    species = int(rng.integers(3, 6))
    chain = [(k, k + 1) for k in range(species - 1)]
    others = [(a, b) for a in range(species) for b in range(species) if a != b and (a, b) not in chain]
    edges = chain + [others[k] for k in rng.permutation(len(others))[: rng.integers(0, min(len(others), 6) + 1)]]
    seen = np.sort(rng.permutation(species)[: rng.integers(species - 1, species + 1)])

    def model(x: Array) -> Array:
        rates = np.zeros((len(x), species, species))
        for k, (source, product) in enumerate(edges):
            rates[:, product, source] += x[:, k]
            rates[:, source, source] -= x[:, k]
        step = np.minimum(abs(rates), 1e4) * np.sign(rates) * (0.025 / 512)
        flow, amounts = np.eye(species) + step + step @ step / 2, []
        for doubling in range(19):  # The times are 0.025, 0.05, ... 25.6.
            flow = flow @ flow
            amounts += [flow[:, seen, 0]] * (doubling >= 8)
        return np.hstack(amounts)

    return model, [_positive(rng, 10 ** rng.uniform(-0.5, 0.5)) for _ in edges]


def _oscillators(rng: Random) -> Family:
    """One or two damped oscillations about a level. Each frequency's prior spans several side lobes."""
    count, level, t = int(rng.integers(1, 3)), int(rng.integers(2)), np.linspace(0, rng.uniform(4, 10), 40)

    def model(x: Array) -> Array:
        parts = x[:, : 4 * count].reshape(len(x), count, 4, 1).transpose(2, 0, 1, 3)
        amplitude, damping, frequency, phase = parts
        waves = (amplitude * np.exp(-damping * t) * np.cos(frequency * t + phase)).sum(axis=1)
        return waves + x[:, 4 * count :].sum(axis=1, keepdims=True)

    priors = []
    for k in range(count):
        priors += [_positive(rng, 1, 1.5), _positive(rng, 0.15, 2), _positive(rng, 1.6 * 2.5**k, 0.45), "normal(0,0.7)"]
    return model, priors + ["normal(0,0.5)"] * level


def _exponentials(rng: Random) -> Family:
    """A sum of one to four decays, whose rates' priors lie one above the other, and perhaps a baseline."""
    count, baseline, decades = int(rng.integers(1, 5)), int(rng.integers(2)), rng.uniform(0.8, 1.3)
    t = np.geomspace(0.1 * 10 ** (-decades * count), 5, 10 + 6 * count)

    def model(x: Array) -> Array:
        decays = x[:, :count, None] * np.exp(-x[:, count : 2 * count, None] * t)
        return decays.sum(axis=1) + x[:, 2 * count :].sum(axis=1, keepdims=True)

    rates = [f"loguniform({0.5 * 10 ** (decades * k):.6g},{0.5 * 10 ** (decades * (k + 1)):.6g})" for k in range(count)]
    return model, [*(_positive(rng, 1, 2) for _ in range(count)), *rates, *["uniform(-0.3,0.3)"] * baseline]


def _saturating(rng: Random) -> Family:
    """A Michaelis-Menten law, a logistic growth curve, or one to three Hill curves that share a baseline."""
    kind, dose, t = rng.integers(3), np.geomspace(0.02, 50, 14), np.linspace(0, 12, 20)
    if kind == 0:
        inhibited = int(rng.integers(2))
        return (
            lambda x: x[:, :1] * dose / (x[:, 1:2] + dose + dose**2 * (1 / x[:, 2:]).sum(axis=1, keepdims=True)),
            [_positive(rng, 1), _positive(rng, 1), *[_positive(rng, 30, 3)] * inhibited],
        )
    if kind == 1:
        return (
            lambda x: x[:, :1] / (1 + (1 / x[:, 1:2] - 1) * np.exp(-x[:, 2:] * t)),
            [_positive(rng, 1, 3), "loguniform(0.001,0.3)", _positive(rng, 0.8, 1.2)],
        )
    count = int(rng.integers(1, 4))

    def hill(x: Array) -> Array:
        top, middle, steepness = x[:, 1:].reshape(len(x), count, 3, 1).transpose(2, 0, 1, 3)
        return (x[:, :1, None] + top / (1 + (middle / dose) ** steepness)).reshape(len(x), -1)

    curves = [[_positive(rng, 1, 1.5), _positive(rng, 1, 3), "uniform(0.6,3)"] for _ in range(count)]
    return hill, ["normal(0,0.2)", *(prior for curve in curves for prior in curve)]


def _ridges(rng: Random) -> Family:
    """The outputs see fewer combinations than there are inputs: products of powers, some of them of a sum."""
    inputs = int(rng.integers(2, 8))
    combinations, t = int(rng.integers(1, min(inputs, 4))), np.linspace(0.1, 3, 15)
    powers = rng.choice([-1, -0.5, 0, 0.5, 1], (inputs, combinations))
    powers[np.arange(inputs), np.arange(inputs) % combinations] = 1
    added = rng.random() < 0.5

    def model(x: Array) -> Array:
        factors = np.column_stack([x[:, 0] + added * x[:, -1], x[:, 1:]])
        c = np.hstack([np.exp(np.log(factors) @ powers), np.ones((len(x), 3))])
        return c[:, :1] * t / (c[:, 1:2] / 2 + t) + np.log(c[:, 2:3]) * c[:, :1] * np.exp(-2 * t) / 3

    return model, [_positive(rng, 1, 1.5) for _ in range(inputs)]


def _mirrors(rng: Random) -> Family:
    """Two modes fit alike: two rates can be exchanged, or only the square of an offset is seen."""
    t, extra = np.linspace(0.1, 8, 24), int(rng.integers(4))
    amplitudes = [_positive(rng, 1, 2), "normal(0,0.3)", "normal(0,0.03)"][:extra]

    def scaled(curve: Array, rest: Array) -> Array:
        scale, level, drift = np.hstack([rest, np.tile([1.0, 0, 0][extra:], (len(rest), 1))]).T[:, :, None]
        return scale * curve + level + drift * t

    if rng.random() < 0.5:
        rate = _positive(rng, 0.7, 3)
        return lambda x: scaled(np.exp(-x[:, :1] * t) + np.exp(-x[:, 1:2] * t), x[:, 2:]), [rate, rate, *amplitudes]
    return (
        lambda x: scaled(1 / np.sqrt(0.1 + x[:, :1] ** 2 + (t - x[:, 1:2]) ** 2), x[:, 2:]),
        [f"normal({rng.uniform(-0.5, 0.5):.3g},1.5)", "uniform(1,7)", *amplitudes],
    )


_PLAIN = (_reactions, _oscillators, _exponentials, _saturating, _ridges, _mirrors)
FAMILIES = ("reactions", "oscillators", "exponentials", "saturating", "ridge", "mirror", "bound", "rough solver")


@dataclass(frozen=True)
class Calibration:
    """`smooth` is the true model. The solver adds a `scatter`, or rounds its results to some `digits`."""

    name: str
    smooth: Model
    inputs: Inputs
    truth: Array
    observed: Array
    noise: float
    scatter: float = 0.0
    digits: int = 0

    def forward(self, x: Array) -> Array:
        """Run the solver at one point. Its scatter is the same whenever the point is."""
        with np.errstate(all="ignore"):
            y = self.smooth(x[None])[0]
        y = y + self.scatter * np.random.default_rng(zlib.crc32(x.tobytes())).standard_normal(len(y))
        return np.array([float(f"{value:.{self.digits}g}") for value in y]) if self.digits else y

    def log_likelihood(self, x: Array) -> float:
        return float(-0.5 * (((self.forward(x) - self.observed) / self.noise) ** 2).sum())

    @cached_property
    def budgets(self) -> dict[str, int]:
        return {"forward": max(150, 50 * len(self.inputs)), "density": 150 * len(self.inputs)}


def generated(seed: int) -> Calibration:
    """Return the problem of this seed. Successive seeds go through the families in turn."""
    rng, family = np.random.default_rng([2026, seed]), seed % len(FAMILIES)
    model, priors = _PLAIN[family if family < len(_PLAIN) else rng.integers(4)](rng)
    inputs = parse_spec(", ".join(priors))
    truth = inputs.quantile(rng.random((1, len(inputs))))
    if FAMILIES[family] == "bound":  # One input's prior ends at its true value.
        j = int(rng.choice(np.flatnonzero(truth[0] > 0)))
        ends = sorted([truth[0, j], truth[0, j] * 10 ** (rng.choice([-1, 1]) * rng.uniform(0.2, 1))])
        priors[j] = f"uniform({float(ends[0])!r},{float(ends[1])!r})"
        inputs = parse_spec(", ".join(priors))
    (exact,) = model(truth)
    noise = float(10 ** rng.uniform(np.log10(0.003), -1) * np.sqrt(np.mean(exact**2)))
    observed = exact + noise * rng.standard_normal(len(exact))
    problem = Calibration(f"{FAMILIES[family]} {seed}", model, inputs, truth[0], observed, noise)
    if FAMILIES[family] != "rough solver":
        return problem
    if rng.random() < 0.5:
        return replace(problem, scatter=noise * rng.uniform(0.01, 0.08))
    return replace(problem, digits=int(rng.integers(4, 7)))
