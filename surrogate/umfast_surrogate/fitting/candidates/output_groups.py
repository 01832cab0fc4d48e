"""Many outputs: constant ones are set aside, and those that suit one kernel are fitted together."""

from dataclasses import replace

import numpy as np

from ...common import Array
from ...emulators.blend import Member, blended
from ...gp.likelihood import Solution
from ...gp.linalg.threads import considerate_blas
from ...gp.sites import Hyperparameters
from ...methods import DENSE
from ...methods.placement import place
from ...methods.record import Layout, Points
from ...transforms import Power, Scaled
from ...transforms.base import applied
from ..task import Candidate, Task
from ..transform_options import TransformChain
from .lattice import own_coordinates
from .selection import CandidateSet, best_candidate
from .training import STARTING_NOISE, Stage, Training

_AS_GOOD = 0.05  # misfit per observation that an output gives up to share a kernel: about 5 % in error
_SORTING = Stage(each=3e8, total=6e9, most=40)


class _Sorter:
    """Tunes a plain kernel for some outputs, and says how well it suits every output."""

    def __init__(self, task: Task, allowed: CandidateSet) -> None:
        runs = task.runs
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


def _bands(task: Task, allowed: CandidateSet, alone: int, shared: int) -> list[Array]:
    """A kernel is tuned on each band of about equally rough outputs, and each output then takes the best.

    An output that its band outvotes can do worse than with no tuning. Such outputs get kernels of their own.
    """
    count = task.runs.data.shape[2]
    if count <= alone or task.noise.in_users_units:  # a fixed noise ties a kernel to its output's units
        return list(np.arange(count)[:, None])
    if not shared:
        return [np.arange(count)]
    task.progress("grouping the outputs")
    sorter = _Sorter(task, allowed)
    misfits = [sorter.misfits_under_kernel_of(band) for band in np.array_split(np.argsort(sorter.untuned), shared)]
    while len(misfits) < 2 * shared and len(outvoted := np.flatnonzero(np.min(misfits, axis=0) > sorter.untuned)):
        misfits.append(sorter.misfits_under_kernel_of(outvoted))
    chosen = 2 * _assign(np.array(misfits))
    if task.runs.has_values and not task.transform_options.linear:  # outputs that keep their sign can share a power
        chosen += Power.suits(task.runs)
    return [np.flatnonzero(chosen == band) for band in np.unique(chosen)]


@considerate_blas()
def fit_outputs(task: Task, allowed: CandidateSet, alone: int = 6, shared: int = 6) -> Candidate:
    """Up to `alone` outputs are fitted one by one, and more in about `shared` bands; with none, all together."""
    scaled = Scaled.to_unit_size(task.runs)
    varying, constant = np.flatnonzero(scaled.spread), np.where(scaled.spread == 0, scaled.offset, 0.0)
    bands = [varying[band] for band in _bands(task.for_outputs(varying), allowed, alone, shared)]
    predicted = np.tile(constant, (len(task.holdout.rows), 1))
    variance, members = np.zeros_like(predicted), []
    task = replace(task, effort=task.effort * min(1.0, 2 / max(len(bands), 1)))
    for outputs in bands:
        emulator, predicted[:, outputs], variance[:, outputs] = best_candidate(task.for_outputs(outputs), allowed)
        members.append(Member(emulator, outputs, np.ones(len(outputs))))
    return Candidate(blended(constant, members), predicted, variance)
