"""A failure probability on a surrogate: its interval, design points, the inputs' importance, and a verdict."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize
from scipy.special import betaincinv, ndtr, ndtri

from ..common import Array
from ..emulators.predictor import Predictor
from ..fitting.failure_probability import FailureProbability
from ..inputs.joint import Inputs
from ..inputs.samples import Samples
from ..runs import Runs
from .learning import REACH, event_of
from .limit import Limit, Margins
from .sampling import SMALLEST, Margin, Sample, sample_of, subset_simulation

_PARTICLES, _DRAWS = 2000, 48_000  # These give a sampling error of 1 to 2 % in up to twenty inputs.
_DEVIATIONS = 2.0  # The interval moves the surrogate, and the sampling estimate, by this many standard deviations.
_REFUTING = 5.0  # A run that is this many standard deviations on the wrong side of the limit is no bad luck.
_TRUSTED = 1.5  # A converged answer has both ends of its interval within this factor.
_MOST_NEAR_FAILED = 0.1  # It has at most this share of its probability nearest to failed runs.
_MOST_BRANCHES, _LEAST_SHARE = 6, 0.02  # A branch with a smaller share of the probability is not listed.
_SAME_BRANCH = 0.6  # A failure belongs to a branch if it lies this share of the way to its design point, or further.
_MOST_FOR_SLSQP, _PROJECTIONS = 256, 8  # In more inputs that optimiser is too slow, and so many projections serve.
# Above this probability, failures are spread like the inputs, so they have no design point and show no importance.
_NEARLY_CERTAIN = 0.99
_STEP = 1e-4  # The step of the central differences, in scores.
_UNSURE = "The surrogate is too unsure near the limit. Run umfast reliability on the model, with more --runs."


def _design_point(margins: Margins, output: int, start: Array) -> Array:
    """Return the failure point that is nearest to the origin, searching from the failure `start`."""
    steps = _STEP * np.eye(len(start))

    def slope(z: Array) -> Array:
        ahead, behind = margins.mean(z + np.vstack([steps, -steps]))[:, output].reshape(2, -1)
        return (ahead - behind) / (2 * _STEP)

    if len(start) > _MOST_FOR_SLSQP:
        z = start
        for _ in range(_PROJECTIONS):  # These are the steps of Hasofer and Lind, and of Rackwitz and Fiessler.
            normal = slope(z)
            z = normal * (normal @ z - margins.mean(z[None])[0, output]) / (normal @ normal + 1e-300)
        return z if z @ z < start @ start else start
    unit = np.linalg.norm(slope(start)) + 1e-300
    fails = {
        "type": "ineq",
        "fun": lambda z: -margins.mean(z[None])[0, output] / unit,
        "jac": lambda z: -slope(z) / unit,
    }
    with suppress(ValueError), np.errstate(all="ignore"):
        end = minimize(lambda z: (z @ z / 2, z), start, jac=True, constraints=fails, options={"maxiter": 40}).x
        if end @ end < start @ start and margins.mean(end[None])[0, output] < 1e-3 * unit:
            return end
    return start


def _branches(margins: Margins, z: Array, weights: Array, owner: Array) -> list[tuple[int, Array, float]]:
    """Return each branch's output, design point and share. `z` are failures, and `owner` the output of each."""
    left, found = np.ones(len(z), bool), list[tuple[int, Array, float]]()
    while weights[left].sum() > _LEAST_SHARE and len(found) < _MOST_BRANCHES:
        row = np.flatnonzero(left)[(z[left] ** 2).sum(axis=1).argmin()]
        point, output = _design_point(margins, owner[row], z[row]), int(owner[row])
        own = left & (owner == output) & (z @ point >= _SAME_BRANCH * point @ point - 1e-3)
        left &= ~own
        left[row] = False
        found.append((output, point, float(weights[own].sum())))
    return sorted((branch for branch in found if branch[2] > _LEAST_SHARE), key=lambda branch: -branch[2])


def _importance(inputs: Inputs, scores: Array, weights: Array) -> dict[str, float]:
    """Share out by how much failure changes each score's mean square. For a plane, that is FORM's alpha squared.

    A limit through the origin changes the means alone, so their squares count too.
    """
    changes = np.maximum(abs(weights @ scores**2 - 1), (weights @ scores) ** 2)
    return dict(zip(inputs.names, (changes / changes.sum()).tolist()))


def _mass(inputs: Inputs, margin: Margin | None, rng: np.random.Generator) -> float:
    simulation = event_of(inputs, margin, _PARTICLES, rng) if margin else None
    return simulation.probability if simulation and simulation.reached else 0.0


def _interval(sample: Sample, mean: Array, std: Array) -> tuple[float, float]:
    low, low_error = sample.expectation((mean + _DEVIATIONS * std).min(axis=1) < 0)
    high, high_error = sample.expectation((mean - _DEVIATIONS * std).min(axis=1) < 0)
    return max(low - _DEVIATIONS * low_error, 0.0), high + _DEVIATIONS * high_error


@dataclass(frozen=True)
class _Estimate:
    """The `probability` is 0 if no failure was found. A branch is an output, a point, its distance and its share."""

    probability: float
    low: float
    high: float
    doubts: list[str]
    branches: list[tuple[int, Array, float, float]]
    importance: dict[str, float]


def _is_trusted(probability: float, low: float, high: float) -> bool:
    return high <= _TRUSTED * probability and probability <= _TRUSTED * low


def _doubts(probability: float, low: float, high: float, sampling_error: float) -> list[str]:
    if probability and _DEVIATIONS * sampling_error > (1 - 1 / _TRUSTED) * probability:
        return ["The failure region could not be sampled precisely."]
    if probability and not _is_trusted(probability, low, high):
        return [_UNSURE]
    if not probability and high > ndtr(-REACH):
        return ["The surrogate cannot rule failure out. Run umfast reliability on the model, with more --runs."]
    return []


def _simulated(margins: Margins, inputs: Inputs, rng: np.random.Generator) -> _Estimate:
    events = [margins.least(), margins.least(-_DEVIATIONS)]
    simulations = [subset_simulation(event, len(inputs), _PARTICLES, rng) for event in events]
    expected, suspected = simulations
    sample = sample_of(simulations[:: 1 if expected.reached else -1], events[not expected.reached], _DRAWS, rng)
    mean, std = margins.mean_and_std(sample.z)
    failing = mean.min(axis=1) < 0
    probability, error = sample.expectation(failing)
    safe = sample.expectation(~failing)[0]
    if certain := probability > 0.5 and safe < 1 - _NEARLY_CERTAIN:
        probability = 1 - safe
    probability, (low, high) = min(probability, 1.0) * (probability > SMALLEST), _interval(sample, mean, std)
    high = max(high, suspected.probability * (suspected.reached and suspected.probability > _TRUSTED * high))
    doubts, branches, importance = _doubts(probability, low, high, error), [], {}
    if probability and not certain:
        z, weights = sample.z[failing], sample.weights[failing] / sample.weights[failing].sum()
        branches = [
            (output, inputs.from_scores(point[None])[0], float(np.linalg.norm(point)), share)
            for output, point, share in _branches(margins, z, weights, mean[failing].argmin(axis=1))
        ]
        importance = _importance(inputs, inputs.correlated_scores(z), weights)
    return _Estimate(probability, low, max(high, probability or float(ndtr(-REACH))), doubts, branches, importance)


def _binomial_range(fewest: int, most: int, count: int) -> tuple[float, float]:
    """Return Clopper and Pearson's lower limit for the `fewest` failures, and their upper one for the `most`."""
    tail = ndtr(-_DEVIATIONS)
    low = betaincinv(fewest, count - fewest + 1, tail) if fewest else 0.0
    return float(low), float(betaincinv(most + 1, count - most, 1 - tail) if most < count else 1.0)


def _counted(margins: Margins, inputs: Inputs, samples: Samples) -> _Estimate:
    """Count the samples that fail. Each output's design point is its failure with the most central normal scores."""
    mean, std = margins.mean_and_std(samples.picking_scores)
    surely, failing, possibly = ((mean + own * std).min(axis=1) < 0 for own in (_DEVIATIONS, 0, -_DEVIATIONS))
    count, failures, probability = len(samples), int(failing.sum()), float(failing.mean())
    low, high = _binomial_range(int(surely.sum()), int(possibly.sum()), count)
    doubts, branches, importance = [] if _is_trusted(probability, low, high) else [_UNSURE], [], {}
    if not _is_trusted(probability, *_binomial_range(failures, failures, count)):
        doubts = [
            f"{failures or 'None'} of the {count:,} samples fail, and so few cannot show a smaller probability well. "
            "Give more samples, or the inputs' distributions with --inputs."
        ]
    if 0 < probability < _NEARLY_CERTAIN:
        scores, owner = ndtri(samples.levels[failing]), mean[failing].argmin(axis=1)
        precision = samples.copula.precision if samples.copula else np.eye(len(inputs))
        distances = np.sqrt((scores @ precision * scores).sum(axis=1))
        for output in np.argsort(-np.bincount(owner))[: min(len(set(owner)), _MOST_BRANCHES)]:
            row = np.where(owner == output, distances, np.inf).argmin()
            branches.append((int(output), samples.rows[failing][row], float(distances[row]), np.mean(owner == output)))
        importance = _importance(inputs, scores, np.full(failures, 1 / failures))
    return _Estimate(probability, low, high, doubts, branches, importance)


def contradictions(predictor: Predictor, runs: Runs, outputs: Array, limit: Limit, finds_none: bool) -> list[str]:
    """Say if the runs themselves refute the surrogate's verdicts, or an answer that `finds_none` of the failures."""
    runs = runs[runs.outputs(outputs).valued]
    fails = (limit.margins(runs.values[:, outputs]) < 0).any(axis=1)
    mean, std = limit.predicted_margins(predictor, runs.points, outputs)
    seems_safe = ((mean - _REFUTING * std).min(axis=1) > 0) | finds_none
    seems_to_fail = (mean + _REFUTING * std).min(axis=1) < 0
    if count := int(np.where(fails, seems_safe, seems_to_fail).sum()):
        return [f"{count} of the runs lie on the other side of the limit than the estimate has them."]
    return []


def answer(
    margins: Margins, inputs: Inputs, limit: Limit, names: list[str], unknown: Margin | None, rng: np.random.Generator
) -> FailureProbability:
    """Estimate the failure probability. If no failure is found, it is an upper bound that the runs' reach limits.

    The margin `unknown` is negative near the runs that gave no result, if there are any.
    """
    found = _counted(margins, inputs, inputs.samples) if inputs.samples else _simulated(margins, inputs, rng)
    probability, doubts, near_failed = found.probability, found.doubts, _mass(inputs, unknown, rng)
    if near_failed > _MOST_NEAR_FAILED * (probability or found.high):
        text = (
            f"A probability of about {near_failed:.2g} lies nearest to runs that failed, and may be failure too. Mend "
            "the model there, or let it return a value beyond the threshold."
        )
        doubts = [text, *doubts]
    high = min(found.high + near_failed, 1.0)
    return {
        "probability": probability or high,
        "is_bound": not probability,
        "interval": [min(found.low, probability), high],
        "reliability_index": float(-ndtri(min(probability or high, 1 - SMALLEST))),
        "converged": not doubts,
        "doubts": doubts,
        "below": limit.below,
        "thresholds": dict(zip(names, limit.thresholds.tolist())),
        "branches": [
            {
                "output": names[output],
                "share": float(share),
                "distance": distance,
                "point": dict(zip(inputs.names, point.tolist())),
            }
            for output, point, distance, share in found.branches
        ],
        "importance": found.importance,
        "near_failed_runs": near_failed,
        "history": [],
    }
