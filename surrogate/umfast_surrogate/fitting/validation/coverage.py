"""Whether a table's runs cover the inputs, so that an error measured on them holds for all.

Everything is judged in levels, the share of an input's distribution below a value. A discrete input has no runs between
its values, so each run gets a random level among those that give its value.
"""

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import ndtri

from ...common import Array, listed
from ...designs import validation_points
from ...designs.base import Scattered
from ...inputs.joint import Inputs
from ..result import Fit

_BY_CHANCE = 2e-4  # how seldom random points may set off a check
_LEAST_GAP = 0.06
_LEAST_INFERRED_GAP = 0.3  # A column whose distribution we guess may well thin out towards its ends.
_FARTHER = 1.7  # times the distance between the runs, from a typical point to the nearest
_SPAN = 0.5  # of the least variance that chance leaves along some direction
_PROBES, _MOST_RUNS, _MOST_INPUTS = 512, 20_000, 100
_CONSEQUENCE = "The error and the error bars hold only near the runs, and can be far larger elsewhere."


def _levels(inputs: Inputs, x: Array) -> Array:
    levels = inputs.levels(x)
    for j, law in inputs.discrete_inputs.items():
        levels[:, j] += law.probability(x[:, j]) * np.random.default_rng(j).uniform(-0.5, 0.5, len(x))
    return levels


def _absent_values(fit: Fit) -> str | None:
    for j, law in fit.inputs.categories.items():
        if absent := np.setdiff1d(law.values, fit.runs.points[fit.runs.answered, j]).tolist():
            return f"input '{fit.inputs.names[j]}' has no result for {listed(law.labels[int(k)] for k in absent)}."
    return None


def absent_label_warnings(fit: Fit) -> list[str]:
    if reason := _absent_values(fit):
        return [f"The runs miss a category: {reason} There the surrogate guesses, with no known error. Add runs."]
    return []


def _gaps(fit: Fit, levels: Array) -> str | None:
    count, size = levels.shape
    edges = np.vstack([np.zeros(size), np.sort(levels, axis=0), np.ones(size)])
    widths, starts = np.diff(edges, axis=0).max(axis=0), np.diff(edges, axis=0).argmax(axis=0)
    least = np.array([_LEAST_INFERRED_GAP if name in fit.inputs.inferred else _LEAST_GAP for name in fit.inputs.names])
    unlikely = size * (count + 1) * (1 - widths) ** count < _BY_CHANCE
    gapped = np.flatnonzero((widths > least) & unlikely & ~fit.inputs.discrete)
    if not len(gapped):
        return None
    j, names = gapped[widths[gapped].argmax()], fit.inputs.names
    low, high = fit.inputs.marginals[j].quantile(np.clip(edges[starts[j] : starts[j] + 2, j], 1e-4, 1 - 1e-4))
    distinct = len(np.unique(levels[:, j]))
    few = f" takes only {distinct} values, and" if distinct < count / 2 else ""
    others = f" There are gaps in {listed(names[k] for k in gapped if k != j)} too." if len(gapped) > 1 else ""
    return f"input '{names[j]}'{few} has no run between {low:.3g} and {high:.3g}.{others}"


def _ties(fit: Fit, levels: Array) -> str | None:
    """Random points' least variance is about (1 - sqrt(inputs / runs))^2, after Marchenko and Pastur."""
    inputs, (count, size) = fit.inputs, levels.shape
    if size < 2 or count < 3 * size + 10:
        return None
    from scipy.stats import rankdata  # It is slow to import, and a server never needs it.

    guessed = [name in inputs.inferred for name in inputs.names]  # Of those, only the ranks are known.
    levels = np.where(guessed, (rankdata(levels, axis=0) - 0.5) / count, levels)
    scores = ndtri(np.clip(levels, 0.5 / count, 1 - 0.5 / count))
    unmixing = np.linalg.inv(inputs.copula.root) if inputs.copula else np.eye(size)
    variances, directions = np.linalg.eigh(np.cov(scores @ unmixing, rowvar=False))
    if variances[0] > _SPAN * (1 - np.sqrt((size + 2) / count)) ** 2:
        return None
    weights = abs(unmixing @ directions[:, 0])
    tied = [name for name, weight in zip(inputs.names, weights) if weight > 0.4 * weights.max()]
    if len(tied) == 1 and (tied[0] in inputs.inferred or inputs.discrete[inputs.index(tied[0])]):
        return None
    if len(tied) == 1:
        return f"input '{tied[0]}' varies far less in the runs than its distribution says."
    start = f"the inputs {listed(tied)} move together in the runs."
    if inputs.inferred.intersection(tied):
        return f"{start} If one is an output, name the inputs with --inputs."
    return f"{start} If they do in life too, give --correlation."


def _indicators(fit: Fit) -> str | None:
    """Find switches of which no two are ever on together, as one-hot columns are."""
    switches = [j for j, law in fit.inputs.discrete_inputs.items() if law.values.tolist() == [0, 1]]
    on = fit.runs.points[:, switches]
    together, expected = on.T @ on, np.outer(on.sum(axis=0), on.mean(axis=0))
    exclusive = ((together == 0) & (expected > -np.log(_BY_CHANCE) / 2)).any(axis=0)
    names = listed(fit.inputs.names[j] for j in np.compress(exclusive, switches))
    return (
        f"the switches {names} are never on together. If they are one category, give its labels in one column."
        if names
        else None
    )


def _distances(fit: Fit, points: Array) -> str | None:
    """Compare distances in the continuous inputs. Those whose distributions were guessed count by their ranks."""
    inputs, continuous = fit.inputs, np.flatnonzero(~fit.inputs.discrete)
    levels, measured, probes = map(inputs.levels, (points, fit.measured.points, validation_points(inputs, _PROBES, 0)))
    for j in (j for j in continuous if inputs.names[j] in inputs.inferred):
        ordered = np.sort(levels[:, j])
        for part in (levels, measured):
            part[:, j] = (np.searchsorted(ordered, part[:, j]) + np.searchsorted(ordered, part[:, j], "right")) / (
                2 * len(ordered)
            )
    levels, measured, probes = levels[:, continuous], measured[:, continuous], probes[:, continuous]
    between = cdist(measured[:_PROBES], levels)
    apart = np.where(between > 0, between, np.inf).min(axis=1)
    distances = cdist(probes, levels)
    slack = 1 + 4 / np.sqrt(len(apart)) / min(levels.shape[1], 4)
    ratio = np.quantile(distances.min(axis=1), 0.8) / np.quantile(apart, 0.8)
    if not ratio > slack * _FARTHER ** (2 / max(levels.shape[1], 2)) + 0.1:
        return None
    offsets = np.mean((probes - levels[distances.argmin(axis=1)]) ** 2, axis=0)
    names = [name for name, offset in zip(np.array(inputs.names)[continuous], offsets) if offset > 0.5 * offsets.max()]
    return (
        f"the runs lie in clusters or along lines. In {listed(names)}, a typical point is {ratio:.2g} times as far "
        "from them as they are from each other."
    )


def coverage_warnings(fit: Fit) -> list[str]:
    """Warn unless the measured runs are spread like the inputs, and no nearer to the others than is typical."""
    on_our_design = not isinstance(fit.design, Scattered) and (fit.assessment.rows < fit.design.size).all()
    if fit.error is None or on_our_design or len(fit.inputs) > _MOST_INPUTS:
        return absent_label_warnings(fit)
    valued = fit.runs[fit.runs.answered]
    distinct = _levels(fit.inputs, np.unique(fit.measured.points[:_MOST_RUNS], axis=0))
    reason = _absent_values(fit)
    if not fit.inputs.samples:  # Samples may well have gaps and ties of their own.
        reason = reason or _gaps(fit, distinct) or _indicators(fit) or _ties(fit, distinct)
    if not reason and len(valued) <= _MOST_RUNS and not fit.inputs.discrete.all():
        reason = _distances(fit, valued.points)
    if not reason:
        return []
    remedy = (
        "Add rows there, or predict only near the runs. If such a column is an output, name it with --output."
        if fit.inputs.inferred
        else "Add rows there (umfast design), or declare narrower --inputs."
    )
    return [f"The runs leave part of the inputs unexplored: {reason} {_CONSEQUENCE} {remedy}"]
