"""Models that rest on a floor, bend and jump, beside scikit-learn's process, its boosted trees and SMT's kriging."""

from collections.abc import Callable
from functools import partial

import numpy as np
from sklearn.ensemble import GradientBoostingRegressor

import umfast
from umfast_surrogate.common import Array
from umfast_surrogate.designs.sobol import scrambled_sobol
from umfast_surrogate.inputs.joint import Inputs
from umfast_surrogate.inputs.spec import parse_spec

from . import water
from .acceleration import Judged
from .measure import FIRST_SEED, SEEDS, header, in_fresh_processes, row
from .regimes import KINDS, Regimes

_SIZES, _RUNS_AN_INPUT, _FRESH = range(3, 7), 50, 1000
_LEVEL = 1.2  # An error within this factor of a peer's is level with it.
_NAMES = "umfast", "scikit-learn's process", "boosted trees", "SMT"


def boosted_trees(inputs: Inputs, x: Array, y: Array) -> Callable[[Array], Array]:
    return (
        GradientBoostingRegressor(n_estimators=500, learning_rate=0.05, subsample=0.7, random_state=0).fit(x, y).predict
    )


def _geometric_mean(errors: Array, axis: int) -> Array:
    return np.exp(np.log(np.maximum(errors, 1e-6)).mean(axis=axis))


def _compared(inputs: Inputs, x: Array, y: Array, fresh: Array, true: Array) -> tuple[Array, Array]:
    """Return the errors, (contenders, outputs), and which fresh points umfast's intervals hold."""
    from .value_peers import kriging, scikit_learn

    ours = umfast.fit_data(x, y, inputs=str(inputs))
    peers = [
        np.column_stack([fit(inputs, x, own)(fresh) for own in y.T]) for fit in (scikit_learn, boosted_trees, kriging)
    ]
    misses = np.array([ours.mean(fresh), *peers]) - true
    return np.sqrt(np.mean(misses**2, axis=1)) / true.std(axis=0), abs(misses[0]) <= 1.96 * ours.std(fresh)


def _generated(model: Regimes) -> list[float]:
    inputs = parse_spec(model.spec)
    x = scrambled_sobol(_RUNS_AN_INPUT * model.size, model.size, np.random.default_rng(model.seed))
    fresh = np.random.default_rng(model.seed).random((3 * _FRESH, model.size))
    errors, held = _compared(inputs, x, model(x)[:, None], fresh, model(fresh)[:, None])
    nearest = np.argsort(model.distances_to_a_threshold(fresh))[: len(fresh) // 10]
    return [*errors[:, 0], held.mean(), held[nearest].mean()]


def _real(simulate: Callable[[Array], list[float]], spec: str, outputs: int, runs: int) -> tuple[Array, Array]:
    inputs = parse_spec(spec)
    x = inputs.quantile(scrambled_sobol(runs, len(inputs), np.random.default_rng(FIRST_SEED)))
    fresh = inputs.quantile(np.random.default_rng(FIRST_SEED).random((_FRESH, len(inputs))))
    y, true = (np.array([simulate(point)[:outputs] for point in points]) for points in (x, fresh))
    return _compared(inputs, x, y, fresh, true)


def _accelerated(model: Regimes) -> tuple[int, float]:
    queries = np.random.default_rng(model.seed).random((10_000, model.size))
    judged = Judged(lambda x: model(x[None]), parse_spec(model.spec), 0.05 * model(queries).std())
    for x in queries:
        judged(x)
    return judged.runs, judged.held / max(len(judged.misses), 1)


def generated() -> None:
    header("generated model", *_NAMES, "cover, %", "near a threshold")
    for kind, words in KINDS.items():
        models = [Regimes(kind, size, seed) for size in _SIZES for seed in SEEDS]
        found = np.array(in_fresh_processes([partial(_generated, model) for model in models]))
        errors, (cover, near) = _geometric_mean(found[:, :4], 0), found[:, 4:].mean(axis=0)
        is_good = errors[0] < _LEVEL * errors[1:].min() and 0.9 <= cover <= 0.99 and near >= 0.8
        row(words, *(f"{error:.2g}" for error in errors), f"{100 * cover:.0f}", f"{100 * near:.0f}", met=is_good)


def real() -> None:
    from examples.pond import pond

    header("simulator", "runs", *_NAMES, "worst output, over the best peer's", "cover, %")
    simulators = {"pond": (pond.simulate, pond.INPUTS), "mains": (water.mains, water.MAINS_INPUTS)}
    cases = [(name, runs) for runs in (400, 100) for name in simulators]
    found = in_fresh_processes([partial(_real, *simulators[name], 4, runs) for name, runs in cases])
    for (name, runs), (errors, held) in sorted(zip(cases, found)):
        worst = (errors[0] / errors[1:].min(axis=0)).max()
        cells = (f"{error:.2g}" for error in _geometric_mean(errors, 1))
        row(name, f"{runs}", *cells, f"{worst:.2f}", f"{100 * held.mean():.0f}", met=worst <= _LEVEL)


def accelerated() -> None:
    header("accelerate, 10,000 queries", "runs", "answers that hold")
    kinds = "peak", "clip"
    found = in_fresh_processes([partial(_accelerated, Regimes(kind, 4, FIRST_SEED)) for kind in kinds])
    for kind, (runs, held) in zip(kinds, found):
        row(KINDS[kind], f"{runs}", f"{held:.2%}", met=runs < 1500 and held >= 0.99)


def run() -> None:
    generated()
    real()
    accelerated()
