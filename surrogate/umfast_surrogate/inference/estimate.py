"""A posterior density as it is known from the runs."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..common import Array
from ..fitting.result import Fit
from ..runs import Runs
from .approximation import Barrier, Patchwork
from .frame import Frame
from .on_surrogate.likelihood import OnSurrogate
from .target import Target

_FARTHEST = 1e6  # Standard coordinates beyond this count as this far out.


@dataclass(frozen=True)
class Estimate:
    """`runs` are in the user's units. Distances to those without a result are measured in the `frame`."""

    target: Target
    runs: Runs
    frame: Frame
    approximation: Patchwork

    @property
    def surrogate(self) -> Fit | None:
        """The surrogate that stands in for the model, if the posterior took no runs of its own."""
        part = self.approximation.parts[0]
        return part.fit if isinstance(part, OnSurrogate) else None

    @cached_property
    def barrier(self) -> Barrier:
        possible = np.isfinite(self.target.from_model(self.runs.values))
        return Barrier(self.target.inputs.to_standard(self.runs.points), possible, self.frame)

    @np.errstate(over="ignore", invalid="ignore")
    def from_model(self, t: Array) -> Array:
        """Return the model's part of the log-density, at points in standard coordinates."""
        return self.approximation.cautious(t)

    def log_density(self, t: Array) -> Array:
        """Return the log-density of the standard coordinates, which is not normalised."""
        density = self.target.known(np.clip(t, -_FARTHEST, _FARTHEST))
        if (inside := np.isfinite(density)).any():
            density[inside] += self.from_model(t[inside]) - self.barrier(t[inside])
        return density
