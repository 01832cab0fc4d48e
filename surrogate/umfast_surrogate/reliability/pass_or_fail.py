"""A limit state that an output jumps across, so that its values say only which side of it a run is on."""

import numpy as np

from ..common import Array
from ..emulators.base import Emulator
from ..emulators.gated import Gated, constant
from ..gp.classifier import classify
from ..runs import Runs


class PassOrFail:
    """It predicts as a `LimitState` does, but a latent value that is positive where the output is on its upper side."""

    widening = 1.0

    def __init__(self, runs: Runs, is_upper: Array) -> None:
        self._classifier = classify(runs.points, is_upper)[0]
        self._lower, self._upper = (float(np.median(runs.values[side])) for side in (~is_upper, is_upper))

    @property
    def emulator(self) -> Emulator:
        """It gives each side's median."""
        return Gated(constant(self._lower), constant(self._upper), self._classifier)

    def mean(self, t: Array) -> Array:
        return self._classifier.mean(t)

    def mean_and_std(self, t: Array) -> tuple[Array, Array]:
        return self._classifier.mean(t), self._classifier.std(t)

    def covariance(self, t: Array) -> Array:
        return self._classifier.covariance(t)
