"""`accelerate` in front of samplers and of Monte Carlo, beside a scikit-learn process under the same rule.

Every emulated answer is compared with the model's.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
from scipy.optimize import minimize

import umfast
from umfast_surrogate.acceleration.tolerance import Tolerance
from umfast_surrogate.common import Array
from umfast_surrogate.inputs.joint import Inputs

from . import acceleration_service
from .calibrations import generated
from .measure import FIRST_SEED, header, in_fresh_processes, row, timed
from .problems import BOREHOLE, PISTON, Problem
from .simulators import Simulator
from .sklearn_stand_in import SklearnStandIn

CHAIN_QUERIES, MONTE_CARLO_QUERIES, CALIBRATIONS = 12_000, 10_000, 24
_WITH_THE_PEER = 4  # scikit-learn refits after every run, so it gets few problems, and no rough model.
Function = Callable[[Array], Array]


@dataclass
class Judged:
    """A stand-in whose runs are counted, and whose other answers are compared with the model's."""

    model: Function
    inputs: Inputs
    atol: float
    log_density: bool = False
    gradient: Function | None = None
    is_peer: bool = False
    misses: list[float] = field(default_factory=list)
    runs: int = 0

    def __post_init__(self) -> None:
        self._top = -np.inf
        options: dict[str, Any] = {"atol": self.atol, "log_density": self.log_density}
        if self.is_peer:
            self._ask = SklearnStandIn(self._run, self.inputs, **options)
        else:
            fast = umfast.accelerate(self._run, self.inputs, gradient=self.gradient, wait=True, **options)
            self._ask = lambda x: np.array(fast([x.tolist()])[0])

    def _run(self, x: Array) -> Array:
        value = np.atleast_1d(self.model(x))
        self.runs, self._top = self.runs + 1, np.fmax(self._top, value[0])
        return value

    def __call__(self, x: Array) -> Array:
        before, answer = self.runs, self._ask(x)
        if self.runs == before:
            true = np.atleast_1d(self.model(x))
            allowed = Tolerance.of(self.atol, 0, self.log_density, (len(true), len(x))).allowed(true, self._top)
            self.misses.append(float(np.nan_to_num(np.max(abs(answer - true) / allowed), nan=np.inf)))
        return answer

    @property
    def held(self) -> int:
        return int((np.array(self.misses) <= 1).sum())


def log_prior(inputs: Inputs, x: Array) -> float:
    if not inputs.contains(x).all():
        return -np.inf
    t, slopes = inputs.to_standard(x[None])[0], inputs.slopes(x[None])[0]
    densities = [
        law.log_standard_density(t[j : j + 1])[0] if law.bounded else -(t[j] ** 2) / 2
        for j, law in enumerate(inputs.marginals)
    ]
    return float(np.nan_to_num(np.sum(densities) + np.log(slopes).sum(), nan=-np.inf))


def chain(log_likelihood: Callable[[Array], float], inputs: Inputs, start: Array, seed: int) -> Array:
    """Return the standard coordinates of emcee's walkers, (steps, walkers, inputs), from a small ball at the start."""
    import emcee

    def log_posterior(x: Array) -> float:
        prior = log_prior(inputs, x)
        return prior + np.nan_to_num(log_likelihood(x), nan=-np.inf, neginf=-np.inf) if prior > -np.inf else prior

    walkers, rng = max(16, 2 * len(inputs) + 4), np.random.default_rng(seed)
    ball = inputs.to_standard(start[None]) + 1e-3 * rng.standard_normal((walkers, len(inputs)))
    ball = np.where(inputs.bounded & (abs(ball) > 1), 2 * np.sign(ball) - ball, ball)
    sampler = emcee.EnsembleSampler(walkers, len(inputs), log_posterior)
    sampler.random_state = np.random.RandomState(seed).get_state()
    sampler.run_mcmc(inputs.from_standard(ball), CHAIN_QUERIES // walkers)
    draws = sampler.get_chain()
    return inputs.to_standard(draws.reshape(-1, len(inputs))).reshape(draws.shape)[len(draws) // 3 :]


def apart(first: Array, second: Array) -> float:
    """Return the largest difference between two chains' means, in standard deviations."""
    return float((abs(first.mean(axis=(0, 1)) - second.mean(axis=(0, 1))) / second.std(axis=(0, 1))).max())


@dataclass(frozen=True)
class Outcome:
    """`off` is how far the chain is from one on the model, and `chance` how far two of those are from each other."""

    runs: int
    emulated: int
    held: int
    seconds: float
    off: float = np.nan
    chance: float = np.nan


def sampled(judged: Judged, log_likelihood: Callable[[Array], float], start: Array, seed: int) -> Outcome:
    """`log_likelihood` takes the model's outputs."""
    inputs = judged.inputs

    def cost(t: Array) -> float:
        x = inputs.from_standard(t[None])[0]
        return min(
            1e30, -np.nan_to_num(log_likelihood(np.atleast_1d(judged.model(x))), nan=-1e30) - log_prior(inputs, x)
        )

    limits = [(-0.999, 0.999) if bounded else (-6, 6) for bounded in inputs.bounded]
    mode = inputs.from_standard(minimize(cost, inputs.to_standard(start[None])[0], bounds=limits).x[None])[0]
    seconds, ours = timed(lambda: chain(lambda x: log_likelihood(judged(x)), inputs, mode, seed))
    first, second = (
        chain(lambda x: log_likelihood(np.atleast_1d(judged.model(x))), inputs, mode, seed + k) for k in (1, 2)
    )
    return Outcome(judged.runs, len(judged.misses), judged.held, seconds, apart(ours, first), apart(second, first))


def calibration(seed: int, log_density: bool, is_peer: bool = False) -> Outcome:
    """The tolerance is a tenth of the noise for a forward model, and 0.2 nats for a log-likelihood."""
    problem = generated(seed)
    if log_density:
        judged = Judged(problem.log_likelihood, problem.inputs, 0.2, True, is_peer=is_peer)
        return sampled(judged, lambda y: y[0], problem.truth, seed)
    judged = Judged(problem.forward, problem.inputs, 0.1 * problem.noise, is_peer=is_peer)
    return sampled(judged, lambda y: -0.5 * (((y - problem.observed) / problem.noise) ** 2).sum(), problem.truth, seed)


def monte_carlo(model: Function, inputs: Inputs, seed: int, **options: Any) -> Outcome:
    """The tolerance is 1 % of the output's standard deviation."""
    points = inputs.quantile(np.random.default_rng(seed).random((MONTE_CARLO_QUERIES, len(inputs))))
    judged = Judged(model, inputs, 0.01 * np.std([model(x) for x in points[:2000]]), **options)
    seconds, _ = timed(lambda: [judged(x) for x in points])
    return Outcome(judged.runs, len(judged.misses), judged.held, seconds)


def built_in(problem: Problem, gradients: bool, is_peer: bool = False, seed: int = FIRST_SEED) -> Outcome:
    gradient = (lambda x: problem.run(x[None], jacobian=True).jacobians[0]) if gradients else None
    return monte_carlo(
        lambda x: problem.run(x[None]).values[0], problem.inputs, seed, gradient=gradient, is_peer=is_peer
    )


def generated_model(kind: str, is_peer: bool = False, seed: int = FIRST_SEED) -> Outcome:
    """The model has four inputs. It is smooth, or has a kink, a jump, or a multiple of the tolerance as noise."""
    simulator, rng = Simulator(seed, rough=kind == "kink", size=4), np.random.default_rng(seed)
    spread, normal = simulator.fresh[1].std(), rng.normal(size=4)
    noise = 0.01 * spread * {"slight noise": 0.2, "noise": 1.0}.get(kind, 0.0)

    def model(x: Array) -> Array:
        jump = spread * (kind == "jump") * ((x - 0.5) @ normal > 0.1)
        return simulator.values(x[None]) + jump + noise * rng.normal()

    return monte_carlo(model, simulator.inputs, seed, is_peer=is_peer)


def _held(outcomes: list[Outcome]) -> float:
    emulated = sum(own.emulated for own in outcomes)
    return sum(own.held for own in outcomes) / emulated if emulated else 1.0


def _chains() -> None:
    header(
        "emcee, 12,000 queries", "by", "median runs", "under 2000", "answers that hold", "means off, sd", "by chance"
    )
    for log_density, name in ((False, "forward models"), (True, "log-likelihoods")):
        for is_peer, count in ((False, CALIBRATIONS), (False, _WITH_THE_PEER), (True, _WITH_THE_PEER)):
            seeds = range(FIRST_SEED, FIRST_SEED + count)
            if is_peer or count == CALIBRATIONS:
                found = in_fresh_processes([partial(calibration, seed, log_density, is_peer) for seed in seeds])
            runs, held = np.array([own.runs for own in found[:count]]), _held(found[:count])
            off, chance = np.median([(own.off, own.chance) for own in found[:count]], axis=0)
            figures = f"{np.median(runs):.0f}", f"{(runs < 2000).sum()}", f"{held:.2%}", f"{off:.2f}", f"{chance:.2f}"
            is_good = np.median(runs) <= 300 and (runs < 2000).mean() >= 0.9 and held >= 0.99
            row(
                f"{count} {name}",
                "scikit-learn" if is_peer else "umfast",
                *figures,
                met=count < CALIBRATIONS or is_good,
            )


def _monte_carlo() -> None:
    header("Monte Carlo, 10,000 queries", "runs", "answers that hold", "scikit-learn's runs", "its answers that hold")
    cases: list[tuple[str, Callable[..., Outcome], int]] = [
        ("borehole", partial(built_in, BOREHOLE, False), 200),
        ("borehole, with gradients", partial(built_in, BOREHOLE, True), 200),
        ("piston", partial(built_in, PISTON, False), 1000),
        ("piston, with gradients", partial(built_in, PISTON, True), 1000),
        *(
            (kind, partial(generated_model, kind), 2**30)
            for kind in ("smooth", "kink", "jump", "slight noise", "noise")
        ),
    ]
    with_peer = [case for name, case, _ in cases if name in ("borehole", "piston", "smooth")]
    found = in_fresh_processes([*(partial(case, True) for case in with_peer), *(case for _, case, _ in cases)])
    peers, found = dict(zip(with_peer, found)), found[len(with_peer) :]

    def cells(own: Outcome | None) -> tuple[str, str]:
        return (f"{own.runs}", f"{_held([own]):.2%}" * bool(own.emulated)) if own else ("", "")

    for (name, case, most), ours in zip(cases, found):
        row(name, *cells(ours), *cells(peers.get(case)), met=ours.runs < most and _held([ours]) >= 0.98)


def run() -> None:
    warnings.simplefilter("ignore")
    _chains()
    _monte_carlo()
    acceleration_service.run()
