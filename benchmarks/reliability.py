"""Failure probabilities in 200 runs, against known ones and OpenTURNS."""

from functools import partial

import numpy as np

import umfast
from umfast_server.models import built_in
from umfast_surrogate.reliability.sampling import sample_of, subset_simulation

from .limit_states import KINDS, NAMED, RP63, LimitState, at_scores, generated
from .measure import SEEDS, duration, header, in_fresh_processes, row, timed

RUNS, REPORTED = 200, range(1000, 1050)
_DARCY, _RATE, _HEAD = {"terms": 32, "cells": 32}, 0.016, 0.5e-3


def _figures(work: partial, probability: float) -> list[float]:
    """Return the estimate over the truth, the runs, the seconds, whether the interval holds, and the verdict."""
    time, found = timed(work)
    holds = found.interval[0] <= probability <= found.interval[1]
    return [found.probability / probability, found.surrogate.total_runs, time, holds, found.converged]


def _ours(problem: LimitState, seed: int) -> list[float]:
    work = partial(umfast.reliability, problem.function, problem.laws, RUNS, gradient=problem.gradient)
    return _figures(partial(work, below=0, seed=seed), problem.probability)


def _named(index: int, seed: int) -> list[float]:
    return _ours([*NAMED, RP63][index], seed)


def _generated(seed: int) -> list[float]:
    return _ours(generated(seed), seed)


def _openturns(index: int) -> list[str]:
    """Run FORM from the median, and subset simulation with 2000 points a level, both in normal scores."""
    import openturns as ot

    problem, cells = NAMED[index], []
    ot.Log.Show(ot.Log.NONE)
    ot.RandomGenerator.SetSeed(0)
    for name in ("FORM", "subset"):
        size = len(problem.laws)
        function = ot.PythonFunction(size, 1, lambda z: [at_scores(problem, np.clip(z, -8, 8))])
        event = ot.ThresholdEvent(ot.CompositeRandomVector(function, ot.RandomVector(ot.Normal(size))), ot.Less(), 0)
        if name == "FORM":
            solver = ot.Cobyla()
            solver.setStartingPoint([0.0] * size)
            method = ot.FORM(solver, event)
        else:
            method = ot.SubsetSampling(event)
            method.setMaximumOuterSampling(2000)
        try:
            method.run()
            result = method.getResult()
            estimate = result.getEventProbability() if name == "FORM" else result.getProbabilityEstimate()
            cells.append(f"{estimate / problem.probability:.2f} ({function.getEvaluationCallsNumber()})")
        except (RuntimeError, TypeError):
            cells.append("failed")
    return cells


def _medians(work: partial) -> np.ndarray:
    return np.median(in_fresh_processes([partial(work, seed) for seed in SEEDS]), axis=0)


def named_problems() -> None:
    jobs = [partial(_named, index, seed) for index in range(len(NAMED)) for seed in SEEDS]
    figures = np.median(np.reshape(in_fresh_processes(jobs), (len(NAMED), len(SEEDS), -1)), axis=1)
    peers = in_fresh_processes([partial(_openturns, index) for index in range(len(NAMED))])
    header("problem", "inputs", "probability", "umfast", "time", "FORM", "subset simulation")
    for problem, (ratio, runs, time, *_), theirs in zip(NAMED, figures, peers):
        about = problem.name, str(len(problem.laws)), f"{problem.probability:.1e}"
        row(*about, f"{ratio:.2f} ({runs:.0f})", duration(time), *theirs, met=time < 15)
    close, runs = (abs(figures[:, 0] - 1) <= 0.1).sum(), np.median(figures[:, 1])
    header("named problems", "measured", "target")
    row("within 10 %", f"{close} of {len(NAMED)}", "12", met=close >= 12)
    row("median runs", f"{runs:.0f}", "50", met=runs <= 50)


def generated_problems() -> None:
    figures = np.array(in_fresh_processes([partial(_generated, seed) for seed in REPORTED]))
    few = np.array([len(generated(seed).laws) <= 10 for seed in REPORTED])
    kinds = {kind: np.array(REPORTED) % len(KINDS) == k for k, kind in enumerate(KINDS)}
    columns = "within 20 %", "interval holds", "converged", "converged, and off twofold", "median runs"
    header("generated", "problems", *columns, "longest in up to 10 inputs")
    for name, rows in (kinds | {"all": np.ones(len(figures), bool)}).items():
        ratio, runs, _, holds, converged = figures[rows].T
        close, fooled = (abs(ratio - 1) <= 0.2).sum(), converged @ (abs(np.log2(ratio)) > 1)
        longest, counts = figures[rows & few, 2].max(), (rows.sum(), close, holds.sum(), converged.sum(), fooled)
        met = name != "all" or (min(close, holds.sum()) >= 45 and fooled <= 1 and longest < 15)
        row(name, *(f"{count:.0f}" for count in (*counts, np.median(runs))), duration(longest), met=met)


def _darcy(probability: float, seed: int) -> list[float]:
    spec = f"rate=fixed({_RATE}), normal(0,1)*{_DARCY['terms']}"
    return _figures(
        partial(umfast.reliability, "darcy", spec, RUNS, above=_HEAD, config=_DARCY, seed=seed), probability
    )


def with_gradients() -> None:
    """darcy's reference is by importance sampling on 100,000 solves."""
    model, rng = built_in("darcy"), np.random.default_rng(0)

    def margin(z: np.ndarray) -> np.ndarray:
        return _HEAD - model.values(np.column_stack([np.full(len(z), _RATE), z]), model.settings(_DARCY))[:, 0]

    sample = sample_of([subset_simulation(margin, _DARCY["terms"], 2000, rng)], margin, 56_000, rng)
    reference = sample.expectation(margin(sample.z) < 0)[0]
    header("with gradients", "probability", "umfast", "time", "converged", "target")
    cases = ("darcy, 32 terms", reference, partial(_darcy, reference), 0.15)
    for name, truth, work, most in (cases, ("RP63, 100 inputs", RP63.probability, partial(_named, len(NAMED)), 0.3)):
        ratio, runs, time, _, converged = _medians(work)
        cells = f"{truth:.2e}", f"{ratio:.2f} ({runs:.0f})", duration(time), "yes" if converged else "no"
        row(name, *cells, f"within {most:.0%}", met=abs(ratio - 1) <= most)


def run() -> None:
    named_problems()
    generated_problems()
    with_gradients()
