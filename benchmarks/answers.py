"""Answers on rough surrogates and under samples, against the truth."""

import warnings
from functools import partial

import numpy as np

import umfast
from umfast_surrogate.common import Array

from .calibrations import generated
from .measure import FIRST_SEED, header, in_fresh_processes, row
from .simulators import Simulator

_ACCURATE = 1.005  # A surrogate that widens the posterior by this factor moves it by about 0.1 standard deviations.


def from_a_table(seed: int) -> tuple[Array, float, float, bool]:
    """Calibrate on a table of 5 to 20 random rows for each input.

    Return which intervals hold the truth, the widening, the distance from the live model's posterior, and the verdict.
    A truth on the prior's bound is left out, since no central interval can hold it.
    """
    problem, rng = generated(seed), np.random.default_rng([34, seed])
    inputs, data = problem.inputs, {"observed": problem.observed, "noise": problem.noise}
    x = inputs.quantile(rng.random((int(rng.integers(5, 21)) * len(inputs), len(inputs))))
    posterior = umfast.infer(umfast.fit_data(x, [problem.forward(point) for point in x], inputs=inputs), **data)
    draws, widening, apart = posterior.draws(4000), posterior.info()["widening"], np.nan
    low, high = np.quantile(draws, [0.025, 0.975], axis=0)
    if widening < _ACCURATE:
        live = umfast.infer(problem.forward, inputs, 100 * len(inputs), **data).draws(4000)
        apart = (abs(draws.mean(axis=0) - live.mean(axis=0)) / live.std(axis=0)).max()
    is_inside = (inputs.support[0] < problem.truth) & (problem.truth < inputs.support[1])
    return ((low <= problem.truth) & (problem.truth <= high))[is_inside], widening, apart, posterior.converged


def dependent_samples(seed: int, size: int, count: int, rng: np.random.Generator) -> Array:
    """Return points of the unit cube that are ordered, sum to 1, lie in two clusters, along a curve, or are skewed."""
    shape, u, z = np.random.default_rng([35, seed]), rng.random((count, size)), rng.normal(size=(count, size))
    kinds = (
        lambda: np.sort(u),
        lambda: rng.dirichlet(shape.uniform(1, 4, size), count),
        lambda: shape.uniform(0.25, 0.75, (2, size))[rng.integers(2, size=count)] + 0.05 * z,
        lambda: 0.5 + 0.35 * np.sin(shape.uniform(1, 5, size) * u[:, :1] + shape.uniform(0, 6, size)) + 0.02 * z,
        lambda: 0.15 * np.exp(0.3 * z + 0.3 * z[:, :1]),
    )
    return np.clip(kinds[seed % len(kinds)](), 0, 1)


def under_samples(seed: int) -> list[bool]:
    """Say whether the mean and both quantiles hold: fitted on the samples, analysed under them, and from a table."""
    rng = np.random.default_rng([36, seed])
    simulator = Simulator(seed, size=int(rng.integers(2, 7)))
    size, inputs = len(simulator.inputs), simulator.inputs
    samples = inputs.quantile(dependent_samples(seed, size, int(10 ** rng.uniform(2.3, 3.7)), rng))
    values = simulator.values(inputs.quantile(dependent_samples(seed, size, 200_000, rng)))

    def model(x: Array) -> Array:
        return simulator.values(x[None])

    def holds(surrogate: umfast.Surrogate, other: Array | None = None) -> bool:
        (found,) = umfast.analyze(surrogate, inputs=other)["outputs"]
        figures = found["mean"], found["quantiles"]["0.05"], found["quantiles"]["0.95"]
        truths = values.mean(), *np.quantile(values, [0.05, 0.95])
        return all(abs(own["value"] - truth) <= 3 * own["uncertainty"] for own, truth in zip(figures, truths))

    return [
        holds(umfast.fit(model, samples, runs=15 * size)),
        holds(umfast.fit(model, inputs, runs=15 * size), samples),
        holds(umfast.fit_data(samples[:150], simulator.values(samples[:150]))),
    ]


def gain_on_a_posterior(seed: int) -> float:
    """Return the error at a posterior's draws of 50 runs on the prior, over that of 50 runs on its samples."""
    problem = generated(seed)
    posterior = umfast.infer(problem.forward, problem.inputs, 400, observed=problem.observed, noise=problem.noise)
    points, output = posterior.draws(300, seed=1), len(problem.observed) // 2
    true = np.array([problem.forward(point)[output] for point in points])
    fits = (umfast.fit(problem.forward, own, runs=50, outputs=[output]) for own in (problem.inputs, posterior))
    on_prior, on_samples = (np.sqrt(np.mean((fit.mean(points)[:, 0] - true) ** 2)) for fit in fits)
    return float(on_prior / on_samples)


def names_a_pattern(seed: int, patterned: bool) -> bool:
    """Fit a curve to 30 to 150 data. A pattern is correlated noise, or a term that the model lacks."""
    rng = np.random.default_rng([37, seed])
    times, truth = np.linspace(0, 1, rng.integers(30, 151)), rng.uniform(0.7, 2.3, 3)
    curves = (
        lambda x: x[0] + x[1] * times + x[2] * times**2,
        lambda x: x[0] * np.exp(-2 * x[1] * times) + x[2],
        lambda x: x[0] * np.sin(3 * x[1] * times + x[2]),
    )
    curve, errors, sd = curves[seed % 3], rng.normal(size=len(times)), 10 ** rng.uniform(-2.3, -1.3)
    if patterned and seed % 2:
        correlation = rng.uniform(0.7, 0.95) ** abs(np.subtract.outer(*[np.arange(len(times))] * 2))
        errors = np.linalg.cholesky(correlation) @ errors
    elif patterned:
        errors += rng.uniform(1.5, 3) * np.sin(rng.uniform(12, 25) * times + rng.uniform(0, 6))
    noise = sd if seed % 4 < 2 else None
    posterior = umfast.infer(curve, "uniform(0,3)*3", observed=curve(truth) + sd * errors, noise=noise)
    return "form a pattern" in " ".join(posterior.info()["warnings"])


def run() -> None:
    warnings.simplefilter("ignore")
    seeds = range(FIRST_SEED, FIRST_SEED + 40)
    holds, widenings, apart, converged = zip(*in_fresh_processes([partial(from_a_table, seed) for seed in seeds]))
    held, apart = np.concatenate(holds), np.array(apart)[np.isfinite(apart)]
    header("figure", "measured")
    row(
        "40 calibrations on tables: 95 % intervals that hold the truth",
        f"{held.sum()} of {len(held)}",
        met=held.mean() >= 0.9,
    )
    row("those that have converged; the median widening", f"{sum(converged)}; {np.median(widenings):.2g}")
    measured = f"{apart.max(initial=0):.2f} sd, in {len(apart)}"
    row("on accurate surrogates, the largest distance from the live posterior", measured, met=(apart < 0.2).all())
    counts = np.sum(in_fresh_processes([partial(under_samples, seed) for seed in seeds[:20]]), axis=0)
    for way, count in zip(("a fit on them", "a fit on their box", "a table of 150 of them"), counts):
        row(f"20 sets of dependent samples: the mean and two quantiles hold, from {way}", f"{count}", met=count >= 18)
    gains = in_fresh_processes([partial(gain_on_a_posterior, seed) for seed in seeds[:16]])
    measured = f"{np.median(gains):.3g} (least {min(gains):.2g})"
    row(
        "16 posteriors: the median gain of 50 runs on their samples over 50 on the prior",
        measured,
        met=np.median(gains) >= 5,
    )
    named, false = (
        sum(in_fresh_processes([partial(names_a_pattern, seed, patterned) for seed in seeds[:count]]))
        for patterned, count in ((True, 20), (False, 40))
    )
    row(
        "patterns that are named, of 20; and of 40 with independent noise",
        f"{named}; {false}",
        met=named >= 18 and false <= 1,
    )
