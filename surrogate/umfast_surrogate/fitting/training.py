"""From runs on a design to tuned and conditioned processes for every output."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from numbers import Real

import numpy as np

from ..common import Array, UmfastError
from ..emulators.base import Group, Processes
from ..gp.kernels import Layout
from ..gp.kernels.base import Kernel
from ..gp.likelihood import Hyperparameters, Observations, misfit
from ..gp.posterior import condition
from ..gp.tuning import History, tune, tuning_sizes
from ..runs import Runs, change_variables

Tuned = tuple[Hyperparameters, History]
_STARTING_NOISE = 1e-4
_AS_GOOD = 0.05  # misfit per observation that an output gives up to share a kernel: about 5 % in error


@dataclass(frozen=True)
class Noise:
    """Standard deviations in the user's units, or None to fit them.

    `starting` is a standard deviation for the values at which the search begins.
    """

    values: float | None = None
    derivatives: float | None = None
    starting: float | None = None

    def __post_init__(self) -> None:
        for level in (self.values, self.derivatives, self.starting):
            if level is not None and not (isinstance(level, Real) and 0 <= float(level) < 1e150):
                raise UmfastError(f"A noise level must be a standard deviation from 0 to 1e150, not {level!r}.")


def _standardise(runs: Runs, data: Array) -> tuple[Array, Array]:
    """Shift and scale `data` in place. The spread of an output that never changes is 0."""
    offset = np.zeros(data.shape[2])
    if runs.has_values:
        offset = np.nanmedian(data[:, 0], axis=0)
        data[:, 0] -= offset
    size = np.nanmax(abs(data), axis=(0, 1))
    varies = size > 4 * np.finfo(float).eps * abs(offset)
    data /= np.where(varies, size, 1.0)
    root_mean_square = np.where(varies, np.sqrt(np.nanmean(data**2, axis=(0, 1))), 1.0)
    data /= root_mean_square
    return offset, np.where(varies, size * root_mean_square, 0.0)


def train(layout: Layout, runs: Runs, noise: Noise, bands: int = 6, effort: float = 1.0) -> Processes:
    """Up to `bands` outputs are each tuned for; more are tuned in that many bands."""
    layout.require_memory()
    usable = np.asarray(np.isfinite(runs.data).all(axis=2))
    kernel = cache(lambda size: layout.resized(size).kernel())
    first, second = layout.inputs.slopes(runs.points, not layout.radial)

    def to_standard(data: Array) -> Array:
        return change_variables(data, runs.orders, 1 / first, -second / first / first / first)

    data = to_standard(np.where(usable[:, :, None], runs.data, np.nan))
    offset, spread = _standardise(runs, data)

    def observe(size: int, outputs: Array) -> Observations:
        return Observations.of(kernel(size), data[:size, :, outputs], runs.has_values)

    kinds = kernel(len(runs)).kinds.size
    fixed = np.full(kinds, np.nan if noise.derivatives is None else noise.derivatives**2.0)
    if noise.derivatives:
        # Noise must be alike at all nodes to keep the FFT: use the chain rule's mean square factor.
        unit = np.tile(np.eye(len(runs.orders)), (len(runs), 1, 1))
        fixed *= _mean_squares(kernel(len(runs)), to_standard(unit))
    if runs.has_values:
        fixed[0] = np.nan if noise.values is None else noise.values**2

    def tuned(outputs: Array) -> Tuned:
        starting = (noise.starting / spread[outputs[0]]) ** 2 if noise.starting else _STARTING_NOISE
        variances = fixed / spread[outputs[0]] / spread[outputs[0]]
        return tune(layout, lambda size: observe(size, outputs), variances, starting, effort)

    varying = np.flatnonzero(spread)
    if len(varying) < 2 or np.nan_to_num(fixed).any():  # a fixed noise ties a kernel to its output's units
        choices = [(output, *tuned(output)) for output in varying[:, None]]
    else:
        observed = observe(tuning_sizes(layout, effort)[-1][0], varying)
        candidates, chosen = _share_kernels(observed, lambda outputs: tuned(varying[outputs]), bands)
        choices = [(varying[chosen == c], *candidates[c]) for c in np.unique(chosen)]
    groups = [Group(ks, condition(observe(len(runs), ks), hyper), history) for ks, hyper, history in choices]
    return Processes(layout, offset, spread, groups)


def _mean_squares(kernel: Kernel, unit: Array) -> Array:
    """The mean variance of each kind of observation, if each kind of datum has independent unit noise."""
    squares = (kernel.arrange(unit) ** 2).sum(axis=0)
    kinds = np.broadcast_to(kernel.kinds, kernel.shape).ravel()
    return np.bincount(kinds, squares.ravel()) / np.bincount(kinds)


def _misfits(observed: Observations, hyper: Hyperparameters) -> Array:
    solver = hyper.solver(observed.kernel, observed.missing)
    return misfit(solver, observed.residuals(solver)[1], None)[0]


def _share_kernels(observed: Observations, tuned: Callable[[Array], Tuned], bands: int) -> tuple[list[Tuned], Array]:
    """Tune a kernel on each band of about equally rough outputs, and say which kernel each output takes.

    An output that its band outvotes can do worse than with no tuning. Such outputs get kernels of their own.
    """
    noise = np.full(observed.kernel.kinds.size, _STARTING_NOISE)
    untuned = _misfits(observed, Hyperparameters(observed.kernel.starts[0], noise, 0 * noise, None, 0))
    candidates = [tuned(band) for band in np.array_split(np.argsort(untuned), min(bands, len(untuned)))]
    misfits = [_misfits(observed, hyper) for hyper, _ in candidates]
    while len(candidates) < min(2 * bands, len(untuned)):
        outvoted = np.flatnonzero(np.min(misfits, axis=0) > untuned)
        if not len(outvoted):
            break
        candidates.append(tuned(outvoted))
        misfits.append(_misfits(observed, candidates[-1][0]))
    return candidates, _assign(np.array(misfits))


def _assign(misfits: Array) -> Array:
    """Give each output (column) a kernel (row) that is about as good as its best, using few kernels."""
    acceptable = misfits <= misfits.min(axis=0) + _AS_GOOD
    chosen = np.zeros(misfits.shape[1], dtype=int)
    while acceptable.any():
        kernel = acceptable.sum(axis=1).argmax()
        served = acceptable[kernel].copy()
        chosen[served], acceptable[:, served] = kernel, False
    return chosen
