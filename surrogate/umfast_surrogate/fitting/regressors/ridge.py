"""Ridge regression, for runs that are too few to tune a kernel or to choose a polynomial's terms."""

import numpy as np

from ...common import Array
from ...emulators.polynomial import Basis, Polynomial
from ...emulators.trend_process import full_trend
from ...runs import Runs
from ..task import Candidate, Task
from .polynomial import input_quadrature
from .term_search import TOP_DEGREE, LeastSquaresSystem

_RUNS_A_TERM = 2  # With fewer values than this for each term of a plane, the runs are few.
_EXPLAINED = np.linspace(0.005, 0.995, 100)  # A priori, the plane is as likely to explain any share of the variance.


def has_few_runs(runs: Runs) -> bool:
    return not runs.has_derivatives and runs.answered.sum() < _RUNS_A_TERM * (runs.points.shape[1] + 1)


def _plane(basis: Basis, task: Task, rows: Array) -> Polynomial:
    """Fit a plane to these runs. Its slopes are averaged over the penalties, each weighted by its evidence."""
    degrees, values = full_trend(len(task.inputs), 1), task.runs.values[rows]
    columns = LeastSquaresSystem(basis, task.runs[rows]).columns(degrees).T
    centre, size, freedom = columns[:, 1:].mean(axis=0), len(degrees) - 1, len(rows) - 1
    left, singular, right = np.linalg.svd(columns[:, 1:] - centre, full_matrices=False)
    centred = values - values.mean(axis=0)
    projections, totals = left.T @ centred, (centred**2).sum(axis=0) + 1e-300
    penalties = size * (1 - _EXPLAINED[:, None]) / _EXPLAINED[:, None]
    kept = singular**2 / (singular**2 + penalties)
    squares = totals - kept @ projections**2
    evidence = (np.log1p(-kept).sum(axis=1, keepdims=True) - freedom * np.log(squares / totals)) / 2
    weights = np.exp(evidence - evidence.max(axis=0))
    weights /= weights.sum(axis=0)
    slopes = right.T @ ((singular / (singular**2 + penalties)).T @ weights * projections)
    penalty = float(np.exp(np.log(penalties[:, 0]) @ weights.mean(axis=1)))
    precision = columns.T @ columns + penalty * np.diag(degrees.any(axis=1))
    coefficients = np.vstack([values.mean(axis=0) - centre @ slopes, slopes])
    root = np.linalg.inv(np.linalg.cholesky(precision))
    return Polynomial(basis, degrees, coefficients, root, (weights * squares).sum(axis=0) / freedom)


def ridge_candidate(task: Task) -> Candidate:
    """Fit a plane whose slopes shrink towards 0 as far as the runs leave them in doubt."""
    basis = Basis.orthonormal_under(*input_quadrature(task.inputs), TOP_DEGREE)
    known, t = np.flatnonzero(task.runs.valued), task.runs.points
    means, variances = [], []
    for row in task.holdout.rows:
        without = _plane(basis, task, known[task.labels[known] != task.labels[row]])
        means.append(without.mean(t[[row]]))
        variances.append(without.variance(t[[row]]))
    return Candidate(_plane(basis, task, known), np.vstack(means), np.vstack(variances))
