"""The approximation of a forward model: a surrogate of its observed outputs, whose variance adds to the noise."""

from dataclasses import dataclass

import numpy as np

from ..common import Array
from ..emulators.base import Emulator
from ..fitting.candidates.output_groups import fit_outputs
from ..fitting.candidates.selection import CandidateSet
from ..fitting.options import Noise
from ..fitting.task import Holdout, Task
from ..fitting.transform_options import TransformOptions
from ..fitting.validation.assessment import calibration
from ..runs import Runs
from .approximation import Approximation
from .target import Data, Target

_MOST_COMPONENTS = 48
_UNSEEN = 1e-3  # of the noise: a component that varies less is left out
_MOST_OBSERVATIONS = 700, 1400  # of values, and with gradients
_DEEPEST = 1000.0  # nats; up to a third of the runs are left out for being deeper
_FIELD = CandidateSet(None, ("multiquadric", "product-se"), polynomials=True)


@dataclass(frozen=True)
class OfForward(Approximation):
    """The emulator gives components of the outputs in units of the noise, for which the data are `observed`.

    `offset` is the log-likelihood of a match in all of them, and `scales` calibrate its standard deviations.
    """

    emulator: Emulator
    observed: Array
    scales: Array
    offset: float

    def _misses(self, t: Array) -> tuple[Array, Array]:
        return (self.emulator.mean(t) - self.observed) ** 2, self.emulator.variance(t) * self.scales**2

    def cautious(self, t: Array) -> Array:
        squares, variance = self._misses(t)
        return self.offset - 0.5 * (squares / (1 + variance) + np.log1p(variance)).sum(axis=1)

    def hopeful(self, t: Array) -> Array:
        squares, variance = self._misses(t)
        return self.offset - 0.5 * (squares / (1 + 4 * variance)).sum(axis=1)

    def covariance(self, t: Array) -> Array:
        return self.emulator.covariance(t, np.tile(self.scales, (len(t), 1)))


def _worth_fitting(heights: Array, runs: Runs) -> Array:
    depths, kinds = heights.max() - heights, len(runs.orders)
    fewest = max(2 * len(runs) // 3, 4 * runs.points.shape[1] // kinds + 8)
    count = min(max(int((depths <= _DEEPEST).sum()), fewest), _MOST_OBSERVATIONS[kinds > 1] // kinds)
    return np.sort(np.argsort(depths, kind="stable")[:count])


def of_forward(target: Target, data: Data, runs: Runs) -> OfForward:
    """`runs` are the possible ones, in standard coordinates."""
    runs = runs[_worth_fitting(target.from_model(runs.values), runs)]
    white, observed = data.whitened(runs.data[:, :, data.outputs]), data.whitened(data.observed)
    centre = white[:, 0].mean(axis=0)
    changes = np.vstack([white[:, 0] - centre, *np.nan_to_num(white[:, 1:])])
    _, singular, directions = np.linalg.svd(changes, full_matrices=False)
    basis = directions[: int(np.clip((singular > _UNSEEN * np.sqrt(len(runs))).sum(), 1, _MOST_COMPONENTS))]
    outside = centre - observed - (centre - observed) @ basis.T @ basis
    components, rows = Runs(runs.points, white @ basis.T, runs.orders), np.arange(len(runs))
    task = Task(
        inputs=target.inputs,
        runs=components,
        node=np.full(len(runs), -1),
        labels=rows,
        weights=np.ones(len(runs)),
        holdout=Holdout((rows,), blind=False),  # fresh runs measure the error
        noise=Noise(),
        transform_options=TransformOptions.read("auto", target.inputs),
        effort=0.5,
    )
    candidate = fit_outputs(task, _FIELD, alone=0, shared=0)
    scales = calibration(candidate.predicted - components.values, candidate.variance)[0]
    return OfForward(candidate.emulator, basis @ observed, scales, data.log_peak - 0.5 * float(outside @ outside))
