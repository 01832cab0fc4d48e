"""A fine level as a multiple of a coarser one plus a correction: the factor, and the correction from very few runs."""

from itertools import product

import numpy as np
from scipy.linalg import solve_triangular
from scipy.optimize import minimize

from ..common import Array
from ..emulators.process import Process
from ..emulators.transformed import transformed
from ..gp.kernels.dense import PROFILES, DenseKernel
from ..gp.likelihood import Observations
from ..gp.posterior import Conditioned
from ..gp.sites import Hyperparameters, Sites
from ..gp.solver import BlockSolver
from ..methods import DENSE
from ..methods.record import Layout, Points
from ..transforms import Scaled
from .task import Candidate, Task, stacked

# A factor is estimated from so many, with gradients up to so many inputs.
_FACTOR_OBSERVATIONS, _MOST_WITH_GRADIENTS = 600, 40
_FEWEST_FOR_KERNEL = 5  # With fewer runs, the factor is that of ordinary least squares.
_FEW_AN_INPUT, _MOST_FEW = 8, 40  # With fewer values than both, choices among kernels and transforms are chance.
_MOST_INPUTS, _MOST_OUTPUTS = 12, 16  # Beyond these, the search below would be slow.
_TYPICAL, _TYPICAL_DOUBT = -3.0, 4.0  # This is the prior of the inputs' mean log(1 / length scale^2): a gentle bias.
_THETAS, _LOG_NOISES = (-14.0, 5.0), (-32.0, 0.0)  # At these bounds a Cholesky factor just exists.


def proportion(fine: Array, coarse: Array) -> tuple[Array, float]:
    """Return each output's least-squares factor, and the worst share left, for data (runs, kinds, outputs)."""
    both = np.isfinite(fine + coarse)
    parts = [np.where(both, data, 0.0) for data in (fine, coarse)]
    for data in parts:
        data[:, 0] -= both[:, 0] * data[:, 0].sum(axis=0) / np.maximum(both[:, 0].sum(axis=0), 1)
    (ff, fc), (_, cc) = np.einsum("aikl,bikl->abl", parts, parts)
    factors = fc / np.maximum(cc, 1e-300)
    return factors, float(np.max((ff - factors * fc) / np.maximum(ff, 1e-300)))


def smoothest_factors(task: Task, coarse: Array) -> Array:
    """Return each output's factor that leaves the smoothest correction, by generalised least squares."""
    runs, size = task.runs, len(task.inputs)
    with_gradients = runs.has_derivatives and size <= _MOST_WITH_GRADIENTS
    data = np.concatenate([runs.data, coarse], axis=2)[:, : None if with_gradients else 1]
    rows = np.flatnonzero(np.isfinite(data).all(axis=(1, 2)))[: _FACTOR_OBSERVATIONS // data.shape[1]]
    if len(rows) < _FEWEST_FOR_KERNEL:
        return proportion(runs.data, coarse)[0]
    kernel, found = DenseKernel(runs.points[rows], len(rows) * with_gradients, PROFILES["multiquadric"]), []
    observed = np.vstack([kernel.arrange(data[rows]), kernel.kinds == 0])
    for width, noise in product(np.geomspace(0.003, 10, 8) / size, (1e-9, 1e-2)):
        theta = np.full(size, np.log(width))
        solver = BlockSolver(kernel, theta, noise * kernel.variances(theta)[0])
        *white, constant = solver.whiten(observed)
        fine, rough = np.split(white - np.outer(white @ constant, constant) / (constant @ constant), 2)
        factors = (fine * rough).sum(axis=1) / np.maximum((rough**2).sum(axis=1), 1e-300)
        squares = ((fine - factors[:, None] * rough) ** 2).sum(axis=1)
        found.append((kernel.size * np.log(squares + 1e-300) + solver.logdet, factors))
    misfits, factors = np.array(found).transpose(1, 0, 2)
    return factors[misfits.argmin(axis=0), np.arange(factors.shape[1])]


def has_few_values(task: Task) -> bool:
    """Say whether the task is one for `correction_from_few`."""
    size, (_, kinds, outputs) = len(task.inputs), task.runs.data.shape
    few = _FEWEST_FOR_KERNEL < task.observations < min(_FEW_AN_INPUT * size + _FEWEST_FOR_KERNEL, _MOST_FEW)
    plain = kinds == 1 and not task.inputs.categories and task.noise.values is None and len(task.holdout.folds) > 1
    return few and plain and size <= _MOST_INPUTS and outputs <= _MOST_OUTPUTS


def _misfit(parameters: Array, lags: Array, columns: Array) -> tuple[float, float]:
    """Return the restricted likelihood's misfit with its prior, and the factor. `columns` are 1, coarse and fine.

    A Cauchy prior pulls the length scales together, and still lets an input that does not matter go.
    """
    theta, count = parameters[:-1], len(columns)
    root = np.linalg.cholesky(np.exp(-lags @ np.exp(theta)) + np.exp(parameters[-1]) * np.eye(count))
    triangle = np.asarray(np.linalg.qr(solve_triangular(root, columns, lower=True, check_finite=False), mode="r"))
    sizes = np.log(abs(triangle.diagonal()) + 1e-14)
    prior = np.log1p((theta - theta.mean()) ** 2).sum() + ((theta.mean() - _TYPICAL) / _TYPICAL_DOUBT) ** 2 / 2
    misfit = (count - 2) * sizes[2] + sizes[:2].sum() + np.log(root.diagonal()).sum() + prior
    return misfit, triangle[1, 2] / triangle[1, 1] if abs(triangle[1, 1]) > 1e-10 else 0.0


def _tuned(t: Array, columns: Array, starts: list[Array]) -> tuple[Array, float, float]:
    """Return the likeliest parameters, their misfit and their factor."""
    lags, bounds = (t[:, None] - t) ** 2 / 2, [*[_THETAS] * t.shape[1], _LOG_NOISES]
    options = {"eps": 1e-2, "maxiter": 30, "ftol": 1e-4}  # So large a step is not upset by rounding.
    found = (
        minimize(lambda p: _misfit(p, lags, columns)[0], start, bounds=bounds, options=options) for start in starts
    )
    best = min(found, key=lambda result: result.fun).x
    return best, *_misfit(best, lags, columns)


def _one_output(task: Task, coarse: Array) -> tuple[float, Candidate]:
    """Each fold is predicted with a factor and length scales that were tuned without it."""
    valued, fine = np.flatnonzero(task.runs.valued), task.runs.values[:, 0]
    t, unit = task.runs.points[valued], np.nanstd(fine) or 1.0
    columns = np.column_stack([np.ones(len(fine)), (coarse - coarse.mean()) / unit, (fine - np.nanmean(fine)) / unit])
    layout = Layout(DENSE, Points(t, 0), task.inputs.bounded, task.runs.orders)

    def conditioned(parameters: Array, factor: float) -> Conditioned:
        observations = Observations(Sites(layout.kernel()), ((fine - factor * coarse) / unit)[None, valued], True)
        return Conditioned(observations, Hyperparameters(parameters[:-1], np.exp(parameters[-1:]), np.zeros(1)))

    starts = [np.append(np.full(t.shape[1], theta), noise) for theta, noise in product((-5, -3, -1), (-30, -8))]
    parameters, misfit, factor = _tuned(t, columns[valued], starts)
    whole, predicted, variance = conditioned(parameters, factor), [], []
    for fold in task.holdout.folds:
        others, groups = np.setdiff1d(valued, fold), np.searchsorted(valued, fold)[:, None]
        own, _, own_factor = _tuned(task.runs.points[others], columns[others], starts[2:4])
        predicted.append(
            (fine - factor * coarse)[fold] - unit * conditioned(own, own_factor).left_out(groups)[0].ravel()
        )
        variance.append(unit**2 * whole.posterior.scales * whole.left_out(groups)[1].ravel())
    process = Process(layout, whole.posterior, [(len(t), misfit / len(t))])
    emulator = transformed([Scaled(np.zeros(1), np.array([unit]))], process)
    return factor, Candidate(emulator, np.concatenate(predicted)[:, None], np.concatenate(variance)[:, None])


def correction_from_few(task: Task, coarse: Array) -> tuple[Array, Candidate]:
    """Return each output's factor, and a correction with one plain kernel that is tuned together with it."""
    outputs = np.arange(coarse.shape[1])[:, None]
    factors, candidates = zip(*(_one_output(task.for_outputs(own), coarse[:, own[0]]) for own in outputs))
    return np.array(factors), stacked(task, list(zip(outputs, candidates)))
