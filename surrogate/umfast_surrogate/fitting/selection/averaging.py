"""Averaging candidates with the weights that predict left-out runs best."""

from collections.abc import Sequence

import numpy as np
from scipy.optimize import nnls

from ...common import Array
from ...emulators.blend import Member, blended, flattened
from ..task import Candidate, Task

_WORTH_KEEPING = 0.04  # One more member must remove this share of the squared error, since it slows predictions.
_FOLDS = 8
_FEWEST = 8  # With fewer measured runs, weights would be chance, and the first candidate is taken.


def _best_weights(misses: Array) -> tuple[Array, float]:
    """Return weights that are not negative and sum to 1, and the squared error of the result."""
    lengths = np.linalg.norm(misses, axis=0) + 1e-150
    scaled = misses / lengths
    # Minimising |E w|^2 + (1 - sum w)^2 gives the constrained weights, up to their sum.
    weights = nnls(np.vstack([scaled, lengths.min() / lengths]), np.append(np.zeros(len(scaled)), 1.0))[0] / lengths
    weights /= weights.sum()
    return weights, float(((misses @ weights) ** 2).sum())


def _weights(misses: Array) -> Array:
    """Return the weights for `misses` (runs, candidates). Members join, the most useful first, while they pay."""
    squares = (misses**2).sum(axis=0)
    chosen, weights, error = [int(squares.argmin())], np.ones(1), squares.min()
    while others := [c for c in range(len(squares)) if c not in chosen]:
        (more, smaller), joiner = min(
            ((_best_weights(misses[:, [*chosen, c]]), c) for c in others), key=lambda o: o[0][1]
        )
        if smaller > (1 - _WORTH_KEEPING) * error:
            break
        chosen, weights, error = [*chosen, joiner], more, smaller
    return np.bincount(chosen, weights, len(squares))


def _contenders(misses: Array) -> Array:
    """Say which candidates would be worth keeping if their errors were independent of the best one's.

    Any other often goes wild at a single run. Weights that are blind to that run would favour it.
    """
    squares = (misses**2).mean(axis=(0, 1))
    return np.asarray(_WORTH_KEEPING * squares <= squares.min())


def _average(task: Task, predictions: Sequence[tuple[Array, Array]]) -> tuple[Array, Array, Array]:
    """Return the weights of some held-out means and variances, and their averages. A run's weights are blind to it."""
    rows = task.holdout.rows
    weights = np.eye(len(predictions))[0]
    if len(rows) < _FEWEST or len(predictions) == 1:
        return weights, *predictions[0]
    means, variances = (np.stack(part, axis=-1) for part in zip(*predictions))
    misses = np.stack([task.misses(mean) for mean, _ in predictions], axis=-1)
    kept = np.flatnonzero(_contenders(misses))
    misses = misses[..., kept]
    mean, variance = np.empty((2, *means.shape[:2]))
    fold = np.unique(task.labels[rows], return_inverse=True)[1] % _FOLDS
    for k in np.unique(fold):
        shares = _weights(misses[fold != k].reshape(-1, len(kept)))
        used = shares > 0
        mean[fold == k] = means[fold == k][..., kept[used]] @ shares[used]
        variance[fold == k] = variances[fold == k][..., kept[used]] @ shares[used]
    return np.bincount(kept, _weights(misses.reshape(-1, len(kept))), len(predictions)), mean, variance


@np.errstate(over="ignore", invalid="ignore")
def averaged(task: Task, candidates: list[Candidate]) -> Candidate:
    """Average the candidates, with one set of weights for all outputs."""
    weights, mean, variance = _average(task, [(candidate.predicted, candidate.variance) for candidate in candidates])
    outputs = np.arange(task.runs.data.shape[2])
    order = [c for c in np.argsort(-weights) if weights[c] > 0]
    members = [Member(candidates[c].emulator, outputs, np.full(len(outputs), weights[c])) for c in order]
    return Candidate(blended(np.zeros(len(outputs)), members), mean, variance)


@np.errstate(over="ignore", invalid="ignore")
def averaged_by_output(task: Task, first: Candidate, rivals: list[tuple[Array, Candidate]]) -> Candidate:
    """Average a candidate of all outputs with rivals for some of them, with weights for each output."""
    count = first.predicted.shape[1]
    entries = [(np.arange(count), first), *rivals]
    weights = [np.zeros(len(outputs)) for outputs, _ in entries]
    predicted, variance = first.predicted.copy(), first.variance.copy()
    for k in range(count):
        places = [(n, place) for n, (outputs, _) in enumerate(entries) for place in np.flatnonzero(outputs == k)]
        columns = [(entries[n][1].predicted[:, [place]], entries[n][1].variance[:, [place]]) for n, place in places]
        shares, predicted[:, [k]], variance[:, [k]] = _average(task.for_outputs(np.array([k])), columns)
        for (n, place), share in zip(places, shares):
            weights[n][place] = share
    members = [Member(candidate.emulator, outputs, own) for (outputs, candidate), own in zip(entries, weights)]
    members = [own for member in sorted(members, key=lambda member: -member.weights.sum()) for own in flattened(member)]
    return Candidate(blended(np.zeros(count), members), predicted, variance)
