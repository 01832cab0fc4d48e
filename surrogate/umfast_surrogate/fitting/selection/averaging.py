"""Averaging candidates with the weights that predict left-out runs best."""

import numpy as np
from scipy.optimize import nnls

from ...common import Array
from ...emulators.blend import Member, blended
from ..task import Candidate, Task

_WORTH_KEEPING = 0.04  # One more member must remove this share of the squared error, since it slows predictions.
_FOLDS = 8
_FEWEST = 8  # With fewer measured runs, weights would be chance, and the first candidate is taken.


def _best_weights(misses: Array) -> tuple[Array, float]:
    """Return weights that are not negative and sum to 1, and the squared error of the result."""
    lengths = np.linalg.norm(misses, axis=0)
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


def _contenders(task: Task, candidates: list[Candidate]) -> list[Candidate]:
    """Drop those that would not be worth keeping even if their errors were independent of the best one's.

    Such a candidate often goes wild at a single run. Weights that are blind to that run would favour it.
    """
    squares = [candidate.squared_error(task) for candidate in candidates]
    return [candidate for candidate, own in zip(candidates, squares) if _WORTH_KEEPING * own <= min(squares)]


@np.errstate(over="ignore", invalid="ignore")
def averaged(task: Task, candidates: list[Candidate]) -> Candidate:
    """Average the candidates, with one set of weights for all outputs. A run's prediction uses weights blind to it."""
    rows, values = task.holdout.rows, task.runs.values
    if len(rows) < _FEWEST or len(candidates := _contenders(task, candidates)) == 1:
        return candidates[0]
    predicted = np.stack([candidate.predicted for candidate in candidates], axis=-1)
    variances = np.stack([candidate.variance for candidate in candidates], axis=-1)
    misses = np.stack([task.misses(candidate.predicted) for candidate in candidates], axis=-1)
    mean, variance = np.empty((2, *predicted.shape[:2]))
    fold = np.unique(task.labels[rows], return_inverse=True)[1] % _FOLDS
    for k in np.unique(fold):
        weights = _weights(misses[fold != k].reshape(-1, len(candidates)))
        used = weights > 0
        mean[fold == k], variance[fold == k] = (
            part[fold == k][..., used] @ weights[used] for part in (predicted, variances)
        )
    weights, outputs = _weights(misses.reshape(-1, len(candidates))), np.arange(values.shape[1])
    order = [c for c in np.argsort(-weights) if weights[c] > 0]
    members = [Member(candidates[c].emulator, outputs, np.full(len(outputs), weights[c])) for c in order]
    return Candidate(blended(np.zeros(len(outputs)), members), mean, variance)
