"""The directions among the inputs that matter, from gradients, after Constantine's active subspaces."""

from dataclasses import replace

import numpy as np

from ...common import Array
from ...designs.lattice import Lattice
from ...emulators.mapped import Mapped, Projection
from ...inputs.families import marginal
from ...inputs.joint import Inputs
from ...runs import Runs, first_orders
from ...transforms import Scaled
from ..options import Noise
from ..regressors.dense import DENSE_OBSERVATIONS
from ..task import Candidate, Fitter, Task
from ..transform_options import TransformOptions

_LEFT_OUT = 1e-6  # The dropped directions may hold this share of the gradients' mean square.
# As many directions are kept as give a dense process this many observations, between these limits.
_OBSERVATIONS, _FEWEST, _MOST = 4000, 6, 16


def _principal(runs: Runs, scales: Array, columns: Array) -> tuple[Array, Array]:
    """Return the gradients' mean square along each principal direction, largest first, and those as columns."""
    spread = np.maximum(Scaled.to_unit_size(runs).spread, 1e-300)
    gradients = runs.data[runs.complete, 1:][:, columns] / spread * scales[:, None]
    rows = gradients.transpose(0, 2, 1).reshape(-1, len(columns))
    _, singular, directions = np.linalg.svd(rows, full_matrices=len(rows) < len(columns) <= 256)
    signs = np.sign(directions[np.arange(len(directions)), abs(directions).argmax(axis=1)])
    return singular**2, directions.T * signs


def rotation(task: Task) -> Array | None:
    """Return an orthogonal matrix that sorts the unbounded inputs by importance, and keeps the others."""
    normal = np.flatnonzero(~task.inputs.bounded)
    if not task.runs.has_derivatives or len(normal) < 3 or not task.runs.complete.any() or task.noise.derivatives:
        return None
    turn = np.eye(len(task.inputs))
    turn[np.ix_(normal, normal)] = _principal(task.runs, np.ones(len(normal)), normal)[1]
    return turn


def _along(task: Task, directions: Array, inputs: Inputs, steps: Array | None = None) -> Task:
    """Return the task in the coordinates t @ directions. A unit step in one moves t by a column of `steps`."""
    runs, steps = task.runs, directions if steps is None else steps
    data = runs.data
    if runs.has_derivatives:
        data = np.concatenate([data[:, :1], np.einsum("ijk,jl->ilk", data[:, 1:], steps, optimize=True)], axis=1)
    orders = first_orders(len(inputs), runs.has_derivatives)
    return replace(task, inputs=inputs, runs=Runs(runs.points @ directions, data, orders, runs.noise))


def _standard_normal(size: int) -> Inputs:
    return Inputs(tuple(f"direction {k + 1}" for k in range(size)), (marginal("normal", (0, 1)),) * size)


def _rotated_inputs(inputs: Inputs) -> Inputs:
    """Return the inputs with directions in place of the unbounded ones."""
    directions = _standard_normal(int((~inputs.bounded).sum()))
    others = iter(zip(directions.names, directions.marginals))
    pairs = [
        own if bounded else next(others) for own, bounded in zip(zip(inputs.names, inputs.marginals), inputs.bounded)
    ]
    return Inputs(tuple(name for name, _ in pairs), tuple(law for _, law in pairs))


def turned(task: Task, turn: Array) -> Task:
    """Return the task after a `rotation` of its unbounded inputs."""
    return _along(task, turn, _rotated_inputs(task.inputs))


def _own_axes_do_better(task: Task, fitter: Fitter, candidate: Candidate) -> bool:
    """Say whether even a quick dense fit of the values, on the inputs' own axes, beats a rotated candidate."""
    if not task.allowed.profiles or task.observations > DENSE_OBSERVATIONS or not len(task.holdout.rows):
        return False
    return fitter(task.values_only().quick()).squared_error(task) < candidate.squared_error(task)


def rotated(fitter: Fitter) -> Fitter:
    """Fit in the coordinates of a lattice that has been rotated onto the active directions.

    Inexact gradients can hide from the survey that a rotation does harm, so the inputs' own axes may still win.
    """

    def fit(task: Task) -> Candidate:
        fast = task.allowed.fast
        if not (fast and isinstance(fast.design, Lattice) and fast.design.rotation is not None):
            return fitter(task)
        turn = fast.design.rotation
        allowed = replace(task.allowed, fast=replace(fast, design=replace(fast.design, rotation=None)))
        inner = replace(turned(task, turn), allowed=allowed, gradient_faults={})
        candidate = fitter(inner)
        off_lattice = replace(task, allowed=replace(task.allowed, fast=None))
        if _own_axes_do_better(off_lattice, fitter, candidate):
            return fitter(off_lattice)
        task.gradient_faults.update(inner.gradient_faults)
        return replace(candidate, emulator=Mapped(Projection(turn, inner.inputs), candidate.emulator))

    return fit


def projected(fitter: Fitter) -> Fitter:
    """Fit many inputs in their active subspace. The runs that measure the error have no say in it."""

    def fit(task: Task) -> Candidate:
        widths = np.where(task.inputs.bounded, 3**-0.5, 1.0)
        seen = task.runs[task.holdout.others(task.holdout.rows, len(task.runs))]
        squares, vectors = _principal(seen if seen.complete.any() else task.runs, widths, np.arange(len(widths)))
        wanted = int((np.cumsum(squares[::-1]) > _LEFT_OUT * squares.sum()).sum())
        size = max(1, min(wanted, int(np.clip(_OBSERVATIONS // len(task.runs) - 1, _FEWEST, _MOST))))
        directions, inputs = vectors[:, :size] / widths[:, None], _standard_normal(size)
        inner = replace(
            _along(task, directions, inputs, steps=vectors[:, :size] * widths[:, None]),
            allowed=replace(task.allowed, noise_model=False),
            noise=Noise(starting=task.noise.starting),  # What the dropped directions do is noise too.
            transform_options=TransformOptions(task.transform_options.output, np.full(size, np.nan)),
        )
        candidate = fitter(inner)
        return replace(candidate, emulator=Mapped(Projection(directions, inputs), candidate.emulator))

    return fit
