"""A posterior as it is known from the runs so far."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..common import Array
from ..runs import Runs
from ..transforms.base import in_standard_coordinates
from .approximation import Approximation, Barrier
from .frame import Frame
from .mixture import Mixture
from .of_density import OfDensity
from .of_forward import of_forward
from .smc import Cloud, sample
from .target import Target

_FROM_THE_REGION = 0.15  # of the particles, which keeps every mode within reach
_FARTHEST = 1e6  # standard coordinates beyond it count as this far out


def standard_runs(target: Target, runs: Runs) -> tuple[Runs, Array]:
    """In standard coordinates, and which are possible."""
    return in_standard_coordinates(target.inputs, runs), np.isfinite(target.from_model(runs.values))


@dataclass(frozen=True)
class Estimate:
    """`frame` is roughly where the posterior was thought to be. `runs` are in the user's units."""

    target: Target
    runs: Runs
    frame: Frame
    approximation: Approximation

    @classmethod
    def fitted(cls, target: Target, runs: Runs, frame: Frame, heat: float) -> "Estimate":
        standard, possible = standard_runs(target, runs)
        if target.data is not None:
            return cls(target, runs, frame, of_forward(target, target.data, standard[possible]))
        return cls(target, runs, frame, OfDensity(target, standard[possible], frame, heat))

    @cached_property
    def barrier(self) -> Barrier:
        standard, possible = standard_runs(self.target, self.runs)
        return Barrier(standard.points, possible, self.frame)

    @np.errstate(over="ignore", invalid="ignore")
    def from_model(self, t: Array) -> Array:
        return np.nan_to_num(self.approximation.cautious(t), nan=-1e200, neginf=-1e200)

    def log_density(self, t: Array, heat: float = 1.0, widening: float = 1.0) -> Array:
        """In standard coordinates. `heat` tempers the model's part, and `widening` all of it."""
        density = self.target.known(np.clip(t, -_FARTHEST, _FARTHEST))
        inside = np.isfinite(density)
        if inside.any():
            t = t[inside]
            density[inside] = widening * (density[inside] + heat * self.from_model(t)) - self.barrier(t)
        return density

    def cloud(self, count: int, rng: np.random.Generator, heat: float = 1.0, widening: float = 1.0) -> Cloud:
        inputs, around = self.target.inputs, Mixture([self.frame], np.ones(1), freedom=4.0 + len(self.frame.centre))
        anywhere = inputs.to_standard(inputs.quantile(rng.random((round(_FROM_THE_REGION * count), len(inputs)))))
        start = np.vstack([anywhere, around.draw(count - len(anywhere), rng)])

        def start_density(t: Array) -> Array:
            shares = np.log([_FROM_THE_REGION, 1 - _FROM_THE_REGION])
            return np.logaddexp(shares[0] + self.target.log_region(t), shares[1] + around.log_density(t))

        return sample(lambda t: self.log_density(t, heat, widening), start, start_density, rng)
