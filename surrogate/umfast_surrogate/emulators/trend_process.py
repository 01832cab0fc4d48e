"""A Gaussian process about a linear or quadratic trend, in local coordinates u. Its outputs share one kernel."""

from functools import cached_property
from itertools import combinations_with_replacement

import numpy as np
from scipy.linalg import qr, solve_triangular

from ..common import Array, by_chunks
from ..gp.kernels.dense import PROFILES, DenseKernel
from ..gp.solver import BlockSolver, batches
from ..gp.tuning import Descent, descend
from ..graph import Node
from ..runs import Runs
from ..series.terms import Terms
from .polynomial import Basis

_EVALUATIONS, _TUNING_WORK = (7, 25), 6e8  # A tuning takes so many likelihoods, each of which costs the size cubed.
_SCATTER_MARGIN = 16.0  # A measured scatter comes from few runs, so its variance may be too low by this factor.
_FREE_CONSTANT = 100.0  # the constant's prior width, over that of the other coefficients


def full_trend(size: int, degree: int) -> Array:
    """Return the degrees of all terms up to this total degree, the constant first."""
    units = np.eye(size + 1, size, k=-1, dtype=np.int64)
    return np.array([sum(factors) for factors in combinations_with_replacement(units, degree)])


def separable_trend(size: int) -> Array:
    """Return the degrees of a linear trend and of each input's square."""
    return np.vstack([full_trend(size, 1), 2 * np.eye(size, dtype=np.int64)])


class _OwnNoises(DenseKernel):
    """Each observation is a kind of its own, so that each can have its own noise."""

    def __init__(self, points: Array, with_gradients: int, profile: str) -> None:
        super().__init__(points, with_gradients, PROFILES[profile])
        self.order_of, self.kinds = self.kinds, np.arange(self.size)


class _Solution:
    """The model at one set of parameters. The trend's coefficients have a normal prior, and are integrated out.

    `scale` is the sum of the outputs' prior variances, so the largest outputs have the most say in the parameters.
    """

    def __init__(self, model: "TrendModel", parameters: Array) -> None:
        self.theta, (self.floor, self.level, self.breadth) = parameters[:-3], np.exp(parameters[-3:])
        self.prior = model.kernel.variances(self.theta)[0][model.kernel.order_of]
        for nugget in 1e-13 * 30.0 ** np.arange(10):
            try:
                noise = (self.floor + nugget) * self.prior + self.level * model.pattern
                self.solver = BlockSolver(model.kernel, self.theta, noise)
                break
            except np.linalg.LinAlgError:
                continue
        white = self.solver.whiten(np.vstack([model.columns, model.data]))
        terms = len(model.columns)
        self.white_columns, white = white[:terms], white[terms:]
        stacked = np.vstack([self.white_columns.T, np.eye(terms) / np.sqrt(self.breadth)])
        q, self.triangle = qr(stacked, mode="economic", overwrite_a=True, check_finite=False)
        self.span = q[:-terms].T
        self.coefficients = solve_triangular(self.triangle, self.span @ white.T).T
        self.white = white - self.coefficients @ self.white_columns
        self.ridge = (self.coefficients**2).sum() / self.breadth
        self.scale = max(((self.white**2).sum() + self.ridge) / self.white.shape[1], 1e-30)
        self.logdet = (
            self.solver.logdet + 2 * np.log(abs(self.triangle.diagonal())).sum() + terms * np.log(self.breadth)
        )

    @property
    def misfit(self) -> float:
        return float(self.white.shape[1] * np.log(self.scale) + self.logdet)


class TrendModel:
    """`runs` are in local coordinates, and the trend's terms have the `degrees` (terms, inputs), up to 2.

    Run i's noise has the standard deviation level * noise_scales[i]. The parameters are the kernel's, then the
    logarithms of a common noise, of that level squared, and of the prior variance of the trend's coefficients.
    """

    def __init__(self, runs: Runs, noise_scales: Array, degrees: Array, profile: str = "multiquadric") -> None:
        with_gradients = runs.complete & (runs.has_derivatives)
        order = np.argsort(~with_gradients, kind="stable")
        runs, noise_scales, size = runs[order], noise_scales[order], runs.points.shape[1]
        self.kernel = kernel = _OwnNoises(runs.points, int(with_gradients.sum()), profile)
        self.data = kernel.arrange(runs.data)
        self._basis = Basis(np.zeros((3, size)), np.sqrt(np.arange(3.0))[:, None] * np.ones(size))
        self._terms = Terms(degrees)
        slopes = self.trend_slopes(runs.points[: kernel.with_gradients])
        self.columns = np.hstack([self.trend_columns(runs.points), slopes.reshape(len(slopes), -1)])
        reach = 1 + (runs.points**2).sum(axis=1)
        self.pattern = noise_scales[kernel.node_of] ** 2 / np.where(kernel.order_of, reach[kernel.node_of], 1.0)

    def trend_columns(self, u: Array) -> Array:
        columns = self._terms.columns(self._basis.tables(u, 2, derivatives=False)[0])
        columns[0] *= _FREE_CONSTANT
        return columns

    def lowered_trend_columns(self, u: Node) -> Node:
        columns = self._terms.lowered(self._basis.lowered(u, 2))
        return columns * np.append(_FREE_CONSTANT, np.ones(len(columns) - 1))

    def trend_slopes(self, u: Array) -> Array:
        return self._terms.column_gradients(self._basis.tables(u, 2, derivatives=True))

    def _centres(self) -> Array:
        size = self.kernel.points.shape[1]
        return np.concatenate([np.full(size, np.log(0.1 / size)), [-14.0, -8.0, 2.0]])

    def misfit(self, parameters: Array) -> tuple[float, Array]:
        solution, count = _Solution(self, parameters), self.kernel.size
        rows = np.vstack([solution.white / np.sqrt(solution.scale), solution.span])
        by_theta, by_noise, _ = solution.solver.gradient(rows)
        by_floor = by_noise * solution.floor * solution.prior
        by_theta[: len(by_theta) if self.kernel.with_gradients else 0] += np.bincount(self.kernel.order_of, by_floor)[
            1:
        ]
        by_breadth = (solution.span**2).sum() - solution.ridge / solution.scale
        gradient = np.concatenate([by_theta, [by_floor.sum(), solution.level * by_noise @ self.pattern, by_breadth]])
        pull = (parameters - self._centres()) / np.append(np.full(len(by_theta), 2.0**2), np.full(3, 10.0**2))
        value = solution.misfit + pull @ (parameters - self._centres())
        return value / (2 * count), (gradient + 2 * pull) / (2 * count)

    def tuned(self, earlier: Array | None = None) -> Array:
        """Return the likeliest parameters: from `earlier` ones, or from starts with an ever larger trend."""
        size = self.kernel.points.shape[1]
        bounds = np.array([(-14.0, 4.0)] * size + [(-30, 0), (-50, 5), (-8, 34)])
        units, centres = np.append(np.ones(size), [3.0] * 3), self._centres()
        starts = [np.append(centres[:-2], last) for last in (centres[-2:], (-8.0, 12.0), (-25.0, 30.0))]
        starts = starts if earlier is None else [earlier, starts[1]]
        start = Descent.starting_at(min(starts, key=lambda parameters: _Solution(self, parameters).misfit), units)
        evaluations = int(np.clip(_TUNING_WORK / self.kernel.size**3, *_EVALUATIONS))
        return descend(self.misfit, start, bounds, units, evaluations, 2e-3).parameters


class TrendProcess:
    """The model, conditioned. `scatter` is the variance, summed over the outputs, that the solver is known to add.

    A fitted noise beyond that is the emulator's own error, and counts in its standard deviation.
    """

    def __init__(self, model: TrendModel, parameters: Array, scatter: float) -> None:
        self._model, self._solution = model, _Solution(model, parameters)
        solution = self._solution
        self._weights = solution.solver.weights(solution.white)
        self._expansion = model.kernel.expansion(solution.theta, self._weights)
        self.noise = float(np.sqrt(min(solution.floor * solution.scale, _SCATTER_MARGIN * scatter)))
        self._floor = max(solution.floor - self.noise**2 / solution.scale, 0.0) + 1e-11

    @cached_property
    def _inverse_triangle(self) -> Array:
        return solve_triangular(self._solution.triangle, np.eye(len(self._solution.triangle)))

    def _parts(self, u: Array) -> tuple[Array, Array, Array]:
        """Return the mean, and two sets of rows whose products the covariance loses and gains."""
        solution, cross, columns = self._solution, self._expansion.cross(u), self._model.trend_columns(u).T
        mean, white = cross @ self._weights.T + columns @ solution.coefficients.T, solution.solver.whiten(cross)
        return mean, white, columns @ self._inverse_triangle - white @ solution.span.T

    def mean(self, u: Array) -> Array:
        return self._expansion.values(u) + self._model.trend_columns(u).T @ self._solution.coefficients.T

    def lowered(self, u: Node) -> Node:
        return self._expansion.lowered(u) + self._solution.coefficients @ self._model.lowered_trend_columns(u)

    def slopes(self, u: Array) -> Array:
        """Return the mean's derivatives, (points, outputs, inputs)."""

        def trend_jacobian(points: Array) -> Array:
            return np.tensordot(self._solution.coefficients, self._model.trend_slopes(points), 1).transpose(2, 0, 1)

        return self._expansion.slopes(u) + by_chunks(trend_jacobian, 64, u)

    def mean_and_std(self, u: Array) -> tuple[Array, Array]:
        """Return the mean (points, outputs), and the root of the outputs' summed variances (points,)."""
        mean, variance = np.empty((len(u), len(self._weights))), np.empty(len(u))
        for rows in batches(len(u), self._model.kernel.size, wide=True):
            mean[rows], white, unsure = self._parts(u[rows])
            variance[rows] = 1 - np.einsum("pi,pi->p", white, white) + np.einsum("pi,pi->p", unsure, unsure)
        return mean, np.sqrt(self._solution.scale * (np.maximum(variance, 0) + self._floor))

    @cached_property
    def output_shares(self) -> Array:
        """Each output's share of the summed variance."""
        squares = (self._solution.white**2).sum(axis=1)
        return squares / max(squares.sum(), 1e-300)

    def principal_shares(self) -> tuple[Array, Array]:
        """Return the share of the summed variance along each principal direction of the outputs, and those columns."""
        variances, directions = np.linalg.eigh(self._solution.white @ self._solution.white.T)
        return np.maximum(variances, 0) / max(variances.sum(), 1e-300), directions

    def covariance(self, u: Array) -> Array:
        _, white, unsure = self._parts(u)
        prior = (
            DenseKernel(u, 0, self._model.kernel.profile)
            .expansion(self._solution.theta, np.zeros((1, len(u))))
            .cross(u)
        )
        return self._solution.scale * (prior - white @ white.T + unsure @ unsure.T)
