"""A Gaussian process on inducing points that is fitted to every run, at a cost that is linear in the runs.

The mean is that of the projected process (Rasmussen and Williams, 2006, section 8.3.4). Its variance is an exact
process's on the inducing points, each of which stands for the runs that are nearest to it.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve, lapack, solve_triangular

from ...common import Array, chunks
from ...emulators.process import Process
from ...emulators.transformed import transformed, undone
from ...gp.kernels.base import Expansion
from ...gp.posterior import ProcessPosterior
from ...gp.sites import Hyperparameters, Sites
from ...methods.record import Layout, Points
from ...transforms.base import applied
from ..task import Candidate
from ..tuning.training import Training, Tuned

_POOL, _MOST_POINTS = 4000, 2000  # The inducing points are chosen among the first runs. A run costs 2 * 2000^2 steps.
_NEGLIGIBLE = 0.003  # Points are added until the prior variance that they miss is this share of the noise.
_LEAST_NOISE = 1e-9  # With a smaller share of noise, the normal equations lose too many digits.
_PIECE = 4000  # So many runs' covariances are kept at a time.


class InducedCandidate(NamedTuple):
    """It is `complete` if more inducing points would change nothing, so that it equals an exact process."""

    candidate: Candidate
    complete: bool


def _covariances(layout: Layout, points: Array, theta: Array) -> Expansion:
    return replace(layout, design=Points(points, 0)).kernel().expansion(theta, np.zeros((1, len(points))))


class _NormalEquations:
    """Weighted least squares in a constant and the whitened covariances with the inducing points."""

    def __init__(self, covariances: Expansion, root: Array, outputs: int) -> None:
        self._covariances, self._root, size = covariances, root, len(root) + 1
        self._matrix, self._right = np.zeros((size, size)), np.zeros((size, outputs))
        self._energy, self._count, self.nearest = np.zeros(outputs), 0, np.zeros(size - 1)

    def add(self, t: Array, y: Array, weights: Array) -> None:
        for rows in chunks(len(t), _PIECE):
            cross, roots = self._covariances.cross(t[rows]), np.sqrt(weights[rows])
            self.nearest += np.bincount(cross.argmax(axis=1), weights[rows], len(self.nearest))
            columns = np.vstack(
                [solve_triangular(self._root, cross.T, lower=True, check_finite=False), np.ones(len(roots))]
            )
            columns *= roots
            self._matrix += columns @ columns.T
            self._right += columns @ (roots[:, None] * y[rows])
        self._energy, self._count = self._energy + weights @ y**2, self._count + len(t)

    def solved(self, noise: float) -> tuple[Array, Array, Array]:
        """Return each output's constant, its weights on the inducing points, and its prior's scale."""
        prior = np.diag(np.append(np.full(len(self._root), noise), 0.0))
        solution = cho_solve(cho_factor(self._matrix + prior), self._right)
        scales = np.maximum(self._energy - (solution * self._right).sum(axis=0), 1e-100) / (self._count * noise)
        return solution[-1], solve_triangular(self._root, solution[:-1], lower=True, trans="T").T, scales


def on_inducing_points(training: Training, tuned: Tuned) -> InducedCandidate | None:
    """Condition a kernel on all the task's values. Return None if they are too exact for that to work."""
    task, transforms, theta = training.task, training.transforms(tuned), tuned.hyper.theta
    noise = float(tuned.hyper.relative[0] + tuned.hyper.absolute[0])
    if noise < _LEAST_NOISE:
        return None
    task.progress(f"solving with all {len(task.runs)} runs")
    runs, held_out = applied(transforms, task.runs), task.holdout.rows
    others = np.setdiff1d(np.flatnonzero(runs.valued), held_out)
    pool = runs.points[others[:_POOL]]
    gram = _covariances(training.layout, pool, theta).cross(pool)
    factor, pivots, rank, _ = lapack.dpstrf(gram.T, tol=min(_NEGLIGIBLE * noise, 0.01), lower=1, overwrite_a=1)
    count = min(rank, _MOST_POINTS)
    points, root = pool[pivots[:count] - 1], np.tril(factor[:count, :count])
    covariances = _covariances(training.layout, points, theta)
    equations = _NormalEquations(covariances, root, runs.data.shape[2])
    weights = np.ones(len(runs)) if task.noise_shares is None else 1 / np.maximum(task.noise_shares, 1e-6)
    equations.add(runs.points[others], runs.values[others], weights[others])
    means, coefficients, _ = equations.solved(noise)
    predicted = means + covariances.cross(runs.points[held_out]) @ coefficients.T
    equations.add(runs.points[held_out], runs.values[held_out], weights[held_out])
    means, coefficients, scales = equations.solved(noise)
    layout = replace(training.layout, design=Points(points, 0))
    sites = Sites(layout.kernel(), shares=1 / np.maximum(equations.nearest, 1e-6))
    hyper = Hyperparameters(theta, np.zeros(1), np.array([noise]))
    process = Process(
        layout, ProcessPosterior(sites, hyper, means, scales, np.ascontiguousarray(coefficients)), tuned.history
    )
    left_out = undone(transforms, task.runs.points[held_out], predicted, process.variance(runs.points[held_out]))
    return InducedCandidate(Candidate(transformed(transforms, process), *left_out), complete=rank <= _MOST_POINTS)
