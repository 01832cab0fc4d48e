"""Many outputs: constant ones are set aside, and those that suit one kernel are fitted together."""

from dataclasses import replace

import numpy as np

from ...common import Array
from ...gp.likelihood import Solution
from ...gp.linalg.threads import considerate_blas
from ...gp.sites import Hyperparameters
from ...methods import DENSE
from ...methods.placement import place
from ...methods.record import Layout, Points
from ...transforms import Power, Scaled
from ...transforms.base import applied
from ..regressors.lattice import own_coordinates
from ..task import Candidate, Fitter, Task, stacked
from ..transform_options import TransformChain
from ..tuning.training import STARTING_NOISE, Stage, Training

_AS_GOOD = 0.05  # To share a kernel, an output gives up this misfit per observation: about 5 % in error.
_QUICK_OBSERVATIONS = 400  # With no more than this, one output's fit takes a few seconds at most.
_ALONE = 6, 16  # So many outputs are fitted one by one: where that is slow, and where it is quick.
_SORTING = Stage(each=3e8, total=6e9, most=40)


class _Sorter:
    """It tunes a plain kernel for some outputs, and says how well it suits every output."""

    def __init__(self, task: Task) -> None:
        runs, allowed = task.runs, task.allowed
        self._layout = allowed.fast or Layout(DENSE, Points(runs.points, 0), task.inputs.bounded, runs.orders)
        self._task, self._maps, self._rows = task, own_coordinates(self._layout, runs), np.arange(len(runs))
        training = self._training(np.arange(runs.data.shape[2]))
        size = training.size(self._rows, _SORTING)[0]
        rows = self._rows if allowed.fast else np.flatnonzero(runs.valued)[:size]
        sample = applied(training.chain.fixed, runs[rows])
        placement = place(self._layout.resized(size), sample, task.node[rows], bordered=False)
        self._observations = placement.observations(sample)
        noise = np.full(placement.sites.kernel.kind_count, STARTING_NOISE)
        self.untuned = self._misfits(Hyperparameters(placement.sites.kernel.starts[0], noise, 0 * noise))

    def _training(self, outputs: Array) -> Training:
        task = self._task.for_outputs(outputs)
        return Training(task, self._layout, TransformChain((*self._maps, Scaled.to_unit_size(task.runs))))

    def _misfits(self, hyper: Hyperparameters) -> Array:
        return Solution(self._observations, hyper).misfits

    def misfits_under_kernel_of(self, outputs: Array) -> Array:
        return self._misfits(self._training(outputs).tune(self._rows, _SORTING).hyper)


def _assign(misfits: Array) -> Array:
    """Give each output (column) a kernel (row) that is about as good as its best, using few kernels."""
    acceptable = misfits <= misfits.min(axis=0) + _AS_GOOD
    chosen = np.zeros(misfits.shape[1], dtype=int)
    while acceptable.any():
        kernel = acceptable.sum(axis=1).argmax()
        served = acceptable[kernel].copy()
        chosen[served], acceptable[:, served] = kernel, False
    return chosen


def _bands(task: Task, most_alone: int) -> list[Array]:
    """Return the outputs of each band.

    A kernel is tuned on each group of about equally rough outputs, and each output then takes the best.
    An output that its band outvotes can do worse than with no tuning. Such outputs get kernels of their own.
    """
    count, shared = task.runs.data.shape[2], task.allowed.bands
    if count <= most_alone or task.noise.in_users_units:  # A fixed noise ties a kernel to its output's units.
        return list(np.arange(count)[:, None])
    task.progress("grouping the outputs")
    sorter = _Sorter(task)
    misfits = [sorter.misfits_under_kernel_of(band) for band in np.array_split(np.argsort(sorter.untuned), shared)]
    while len(misfits) < 2 * shared and len(outvoted := np.flatnonzero(np.min(misfits, axis=0) > sorter.untuned)):
        misfits.append(sorter.misfits_under_kernel_of(outvoted))
    chosen = 2 * _assign(np.array(misfits))
    if task.runs.has_values and not task.transform_options.linear:  # Outputs of one sign can share a power.
        chosen += Power.suits(task.runs)
    return [np.flatnonzero(chosen == band) for band in np.unique(chosen)]


def by_bands(fitter: Fitter) -> Fitter:
    """Fit the outputs one by one or, if they are many, in bands that share a kernel. One with bounds stays alone."""

    @considerate_blas()
    def fit(task: Task) -> Candidate:
        scaled, quick = Scaled.to_unit_size(task.runs), task.observations <= _QUICK_OBSERVATIONS
        varying, constant = scaled.spread > 0, np.where(scaled.spread == 0, scaled.offset, 0.0)
        has_bounds = varying & (task.bounds is not None and np.isfinite(task.bounds).any(axis=0))
        free, most_alone = np.flatnonzero(varying & ~has_bounds), task.allowed.most_alone or _ALONE[quick]
        bands = [free[band] for band in _bands(task.for_outputs(free), most_alone)]
        bands += list(np.flatnonzero(has_bounds)[:, None])
        task = replace(task, effort=task.effort * min(1.0, 2 / max(len(bands), 1)))
        return stacked(task, [(outputs, fitter(task.for_outputs(outputs))) for outputs in bands], constant)

    return fit
