"""What counts as failure, and how far a surrogate puts a point from it."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from ..common import Array, UmfastError
from ..emulators.predictor import Predictor
from ..fitting.failure_probability import FailureProbability
from .sampling import Margin


@dataclass(frozen=True)
class Limit:
    """The system fails where any output is beyond its threshold: under it if `below`, and else over it."""

    thresholds: Array
    below: bool

    @staticmethod
    def check(below: Any, above: Any) -> Array:
        """Return the one or more thresholds that were given."""
        if (below is None) == (above is None):
            raise UmfastError("Say which outputs are failures, with either --below or --above.")
        given = np.ravel(above if below is None else below)
        if not (len(given) and all(isinstance(value, Real) and math.isfinite(value) for value in given)):
            raise UmfastError(f"A threshold must be a finite number, not {given.tolist()!r:.60}.")
        return given.astype(float)

    @classmethod
    def of(cls, below: Any, above: Any, outputs: int) -> "Limit":
        if len(given := cls.check(below, above)) not in (1, outputs):
            raise UmfastError(f"There are {len(given)} thresholds for {outputs} outputs. Give one, or one for each.")
        return cls(np.resize(given, outputs), below is not None)

    @classmethod
    def of_answer(cls, found: FailureProbability) -> "Limit":
        """Return the limit for which this probability was estimated."""
        return cls(np.array(list(found["thresholds"].values())), found["below"])

    @property
    def sign(self) -> float:
        return 1.0 if self.below else -1.0

    def margins(self, values: Array) -> Array:
        """Return how far each output is on the safe side of its threshold."""
        return self.sign * (values - self.thresholds)

    def predicted_margins(self, predictor: Predictor, x: Array, outputs: Array) -> tuple[Array, Array]:
        """Return the margins' means and stds. An output that rests on its threshold does not fail."""
        thresholds = np.nextafter(self.thresholds, -np.inf) if self.below else self.thresholds
        margins, stds = predictor.margins_below(x, outputs, thresholds)
        return -self.sign * margins, stds


@dataclass(frozen=True)
class Margins:
    """Each output's margin as a function of the scores: its `mean`, and its `mean_and_std`, all (points, outputs).

    The outputs' margins are on like scales, so that the least of them leads to the nearest failure.
    """

    mean: Callable[[Array], Array]
    mean_and_std: Callable[[Array], tuple[Array, Array]]

    def least(self, deviations: float = 0.0) -> Margin:
        """Return the system's margin, with each output moved by this many standard deviations towards safety."""

        def margin(z: Array) -> Array:
            if not deviations:
                return self.mean(z).min(axis=1)
            mean, std = self.mean_and_std(z)
            return (mean + deviations * std).min(axis=1)

        return margin

    @classmethod
    def of_surrogate(cls, predictor: Predictor, outputs: Array, limit: Limit, spreads: Array) -> "Margins":
        def mean_and_std(z: Array) -> tuple[Array, Array]:
            margins, stds = limit.predicted_margins(predictor, predictor.inputs.from_scores(z), outputs)
            return margins / spreads, stds / spreads

        def mean(z: Array) -> Array:
            if predictor.has_atoms[outputs].any():
                return mean_and_std(z)[0]
            return limit.margins(predictor.mean(predictor.inputs.from_scores(z))[:, outputs]) / spreads

        return cls(mean, mean_and_std)
