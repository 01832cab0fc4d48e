"""Many outputs: constant ones are set aside, and those that suit one kernel are fitted together."""

from dataclasses import replace

import numpy as np

from ...common import Array
from ...emulators.blend import Blend, Member, blended
from ...emulators.encoded import Encoded
from ...gp.likelihood import Solution
from ...gp.linalg.threads import considerate_blas
from ...gp.sites import Hyperparameters
from ...inputs.encoding import Encoding
from ...methods import DENSE
from ...methods.placement import place
from ...methods.record import Layout, Points
from ...runs import Runs, first_orders
from ...transforms import Power, Scaled
from ...transforms.base import applied
from ..task import Candidate, Task
from ..transform_options import TransformChain
from .bounds import within_bounds
from .lattice import own_coordinates
from .selection import CandidateSet, best_candidate
from .training import STARTING_NOISE, Stage, Training

_AS_GOOD = 0.05  # misfit per observation that an output gives up to share a kernel: about 5 % in error
_QUICK_OBSERVATIONS = 400  # With no more than this, one output's fit takes a few seconds at most.
_ALONE = 6, 16  # So many outputs are fitted one by one: where that is slow, and where it is quick.
_MOST_APART = 3  # Of more outputs, the worst few are tried on their own. The worst one sets the error.
_GOOD_ENOUGH = 0.01  # An output with a smaller error stays in its band.
_WORTH_A_KERNEL = 0.8  # On its own, an output must have less than this share of its squared error in the band.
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


def _one_band(task: Task, allowed: CandidateSet) -> Candidate:
    bounded = task.bounds is not None and np.isfinite(task.bounds).any()
    return within_bounds(task, allowed) if bounded else best_candidate(task, allowed)


def _with_worst_apart(
    task: Task, allowed: CandidateSet, fitted: list[tuple[Array, Candidate]], most: int
) -> list[tuple[Array, Candidate]]:
    """Fit the outputs that do worst in a band on their own. Those that gain from it are appended, and override it."""
    errors = {
        int(output): error
        for outputs, candidate in fitted
        if len(outputs) > 1 and len(task.holdout.rows)
        for output, error in zip(outputs, np.mean(task.for_outputs(outputs).misses(candidate.predicted) ** 2, axis=0))
    }
    better = []
    for output in sorted(errors, key=lambda output: -errors[output])[:most]:
        own = task.for_outputs(np.array([output]))
        if errors[output] > _GOOD_ENOUGH**2:
            candidate = best_candidate(own, allowed)
            if candidate.squared_error(own) < _WORTH_A_KERNEL * errors[output]:
                better.append((np.array([output]), candidate))
    return fitted + better


def _encoded(task: Task, encoding: Encoding) -> Task:
    """Return the task in the encoding's columns. Derivatives by discrete inputs mean nothing, and are dropped."""
    runs, columns, continuous = task.runs, encoding.columns, np.flatnonzero(~task.inputs.discrete)
    kinds = np.append(0, 1 + continuous) if len(runs.orders) > 1 else [0]
    orders = first_orders(len(columns), True)[: len(kinds)]
    warps = np.zeros(len(columns))
    warps[: len(encoding.copied)] = task.transform_options.warp_parameters[encoding.copied]
    warps[[j for j, law in columns.discrete_inputs.items() if len(law.values) == 2]] = 0.0
    return replace(
        task,
        inputs=columns,
        runs=Runs(encoding.encode(runs.points), runs.data[:, kinds], orders, runs.noise),
        transform_options=replace(task.transform_options, warp_parameters=warps),
    )


@considerate_blas()
def fit_outputs(task: Task, allowed: CandidateSet, alone: int | None = None, shared: int = 6) -> Candidate:
    """Up to `alone` outputs are fitted one by one, and more in about `shared` bands; with none, all together.

    By default `alone` is as many as are quick to fit, and the outputs that do worst in a band may leave it.
    """
    if not task.inputs.discrete_inputs:
        return _fit_bands(task, allowed, alone, shared)
    encoding = Encoding(task.inputs)
    candidate = _fit_bands(_encoded(task, encoding), allowed, alone, shared)
    if isinstance(candidate.emulator, Blend) and not candidate.emulator.parts:  # Every output is constant.
        return candidate
    return candidate._replace(emulator=Encoded(encoding, candidate.emulator))


def _fit_bands(task: Task, allowed: CandidateSet, alone: int | None, shared: int) -> Candidate:
    scaled, quick = Scaled.to_unit_size(task.runs), task.observations <= _QUICK_OBSERVATIONS
    varying, constant = scaled.spread > 0, np.where(scaled.spread == 0, scaled.offset, 0.0)
    bounded = varying & (task.bounds is not None and np.isfinite(task.bounds).any(axis=0))
    free, most_alone = np.flatnonzero(varying & ~bounded), _ALONE[quick] if alone is None else alone
    bands = [free[band] for band in _bands(task.for_outputs(free), allowed, most_alone, shared)]
    bands += list(np.flatnonzero(bounded)[:, None])
    task = replace(task, effort=task.effort * min(1.0, 2 / max(len(bands), 1)))
    fitted = [(outputs, _one_band(task.for_outputs(outputs), allowed)) for outputs in bands]
    if alone is None and quick:
        fitted = _with_worst_apart(task, allowed, fitted, _MOST_APART)
    predicted = np.tile(constant, (len(task.holdout.rows), 1))
    variance, owner = np.zeros_like(predicted), np.zeros(len(constant), dtype=int)
    for number, (outputs, candidate) in enumerate(fitted):
        predicted[:, outputs], variance[:, outputs], owner[outputs] = candidate.predicted, candidate.variance, number
    members = [
        Member(candidate.emulator, outputs, 1.0 * (owner[outputs] == number))
        for number, (outputs, candidate) in enumerate(fitted)
    ]
    return Candidate(blended(constant, members), predicted, variance)
