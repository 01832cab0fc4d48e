"""A sparse polynomial behind given transforms."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from numpy.polynomial import hermite_e, legendre
from scipy.linalg import solve_triangular

from ...common import Array
from ...emulators.polynomial import Basis, Polynomial
from ...emulators.transformed import transformed, undone
from ...gp.linalg.threads import side_by_side
from ...inputs.joint import Inputs
from ...transforms.base import InputMap, Transform, applied
from ..holdout import groups_of
from ..task import Candidate, Task
from .term_search import TOP_DEGREE, LeastSquaresSystem, search_terms

_QUADRATURE = 48
_SEARCH_EQUATIONS, _FIT_EQUATIONS = 1300, 20_000
_WORTH_THREADS = 300  # With fewer equations, starting threads costs more than it saves.
# A polynomial with this multiple of the least error adds nothing to an average. With gradients it errs where they do.
_HOPELESS, _HOPELESS_WITH_GRADIENTS = 3.0, 1.5


def input_quadrature(inputs: Inputs) -> tuple[Array, Array]:
    """Return points in standard coordinates and their masses, with a column for each input."""
    nodes, weights = legendre.leggauss(_QUADRATURE)
    scores, score_weights = hermite_e.hermegauss(_QUADRATURE)
    t = np.where(
        inputs.bounded,
        inputs.to_standard(inputs.marginal_quantile(np.tile(nodes[:, None] + 1, len(inputs)) / 2)),
        scores[:, None],
    )
    t[:, inputs.discrete] = nodes[:, None]  # A few values would leave no polynomials of a higher degree.
    return t, np.where(inputs.bounded, weights[:, None] / 2, score_weights[:, None] / score_weights.sum())


def _range_quadrature(task: Task) -> tuple[Array, Array]:
    """Return the same for inputs that are uniform, in the user's units, over the range of the runs."""
    nodes, weights = legendre.leggauss(_QUADRATURE)
    low, high = task.inputs.from_standard(np.quantile(task.runs.points, [0, 1], axis=0))
    return task.inputs.to_standard(low + np.outer(nodes + 1, high - low) / 2), np.outer(weights / 2, np.ones(len(low)))


class _LeastSquares:
    """Terms that were chosen on the runs `rows`, with coefficients from all runs."""

    def __init__(
        self, task: Task, quadrature: tuple[Array, Array], transforms: Sequence[Transform], rows: Array
    ) -> None:
        self._task, self._transforms = task, transforms
        u, masses = quadrature
        for transform in transforms:
            u = transform.forward(u) if isinstance(transform, InputMap) else u
        basis, runs = Basis.orthonormal_under(u, masses, TOP_DEGREE), applied(transforms, task.runs)
        degrees = search_terms(LeastSquaresSystem(basis, runs[_first(task, rows, _SEARCH_EQUATIONS)]))
        measured = task.holdout.rows
        self._rows = np.union1d(_first(task, np.arange(len(runs)), _FIT_EQUATIONS), measured)
        equations = LeastSquaresSystem(basis, runs[self._rows])
        self._q, triangle = np.linalg.qr(equations.columns(degrees).T)
        projections = self._q.T @ equations.targets
        self._targets, self._run_of = equations.targets, self._rows[equations.run_of]
        self._residuals = equations.targets - self._q @ projections
        scales = np.maximum((self._residuals**2).sum(axis=0) / max(len(self._q) - len(degrees), 1), 1e-32)
        root = solve_triangular(triangle, np.eye(len(degrees))).T
        self.polynomial = Polynomial(basis, degrees, solve_triangular(triangle, projections), root, scales)

    def left_out(self, rows: Array) -> tuple[Array, Array]:
        """Return the mean and variance at these runs, each without the runs at its own point."""
        task = self._task
        z, unit = np.empty(task.runs.values.shape), np.empty(len(task.runs))
        for groups in groups_of(task.labels[self._run_of], task.labels[rows]):
            q = self._q[groups]
            inverses = np.linalg.inv((1 + 1e-12) * np.eye(groups.shape[1]) - q @ q.transpose(0, 2, 1))
            values = groups < len(self._rows)
            runs = self._run_of[groups[values]]
            z[runs] = (self._targets[groups] - inverses @ self._residuals[groups])[values]
            unit[runs] = np.einsum("gii->gi", inverses)[values]
        return undone(
            self._transforms, task.runs.points[rows], z[rows], np.outer(abs(unit[rows]), self.polynomial.scales)
        )


def _first(task: Task, rows: Array, equations: int) -> Array:
    """Return as many of these runs, with values, as make that many equations."""
    rows = rows[task.runs.valued[rows]]
    counts = task.runs.usable_observations[rows]
    return rows[np.cumsum(counts) <= max(equations, 16 * counts[0])]


class PolynomialFit:
    """A polynomial whose terms have been chosen. `error` is flattered by that choice, until `candidate` validates it.

    `by_fold` has the transforms that were learned without each fold, where they differ. With `among_runs`, the terms
    are orthogonal over the runs' ranges, and not under the inputs' distributions.
    """

    @np.errstate(over="ignore", invalid="ignore")
    def __init__(
        self,
        task: Task,
        transforms: Sequence[Transform],
        by_fold: Sequence[Sequence[Transform]] | None = None,
        among_runs: bool = False,
    ) -> None:
        holdout, count = task.holdout, len(task.runs)
        self._task, self._quadrature = task, _range_quadrature(task) if among_runs else input_quadrature(task.inputs)
        self._by_fold = by_fold or [transforms] * len(holdout.folds)
        rows = np.arange(count) if len(holdout.folds) > 1 else holdout.others(holdout.rows, count)
        whole = _LeastSquares(task, self._quadrature, transforms, rows)
        self._whole = Candidate(transformed(transforms, whole.polynomial), *whole.left_out(holdout.rows))
        self.error = self._whole.squared_error(task) ** 0.5

    @np.errstate(over="ignore", invalid="ignore")
    def _without_fold(self, transforms: Sequence[Transform], fold: Array) -> Array:
        task = self._task
        return _LeastSquares(task, self._quadrature, transforms, task.holdout.others(fold, len(task.runs))).left_out(
            fold
        )[0]

    def candidate(self, to_beat: float) -> Candidate | None:
        """Choose the terms again without each fold. Return None if `error` is far from `to_beat` already."""
        task = self._task
        if self.error > (_HOPELESS_WITH_GRADIENTS if task.mostly_gradients else _HOPELESS) * to_beat:
            return None
        if len(task.holdout.folds) < 2:
            return self._whole
        jobs = [partial(self._without_fold, own, fold) for own, fold in zip(self._by_fold, task.holdout.folds)]
        means = side_by_side(jobs) if task.observations > _WORTH_THREADS else [job() for job in jobs]
        return replace(self._whole, predicted=np.vstack(means))
