"""The emulators that may answer a query. Each is finished when it is made, so any thread may use it."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..common import Array
from ..emulators.blend import leader
from ..fitting.result import Fit


class Expert(ABC):
    """Points x are in the user's units, and have the inputs that vary."""

    @abstractmethod
    def predict(self, x: Array) -> tuple[Array, Array]:
        """Return the mean and the standard deviation, each (points, outputs)."""

    @abstractmethod
    def jacobian(self, x: Array) -> Array:
        """Return the mean's derivatives, (points, outputs, inputs), or NaN if it has none."""


@dataclass(frozen=True)
class Fitted(Expert):
    """An ordinary fit. It suits queries that are spread over the inputs."""

    fit: Fit

    def leader(self) -> "Fitted":
        """Return the fit's heaviest member alone. It is nearly as accurate, and takes a fraction of the time."""
        predictor = replace(self.fit.predictor, emulator=leader(self.fit.predictor.emulator))
        return Fitted(replace(self.fit, predictor=predictor))

    @cached_property
    def _blind(self) -> tuple[Array, Array, dict[int, Array]]:
        """The columns that were constant in the runs, their values, and the labels that each category has had."""
        inputs, runs = self.fit.inputs, self.fit.runs
        constant = [held for held in inputs.held if held.name in inputs.inferred]
        declared = [held.place for held in inputs.held if held.name not in inputs.inferred]
        columns = np.array([held.place - sum(place < held.place for place in declared) for held in constant], int)
        labels = {j: np.unique(runs.points[runs.answered, j]) for j in inputs.categories}
        return columns, np.array([held.value for held in constant]), labels

    def _own_columns(self, x: Array) -> Array:
        return np.delete(x, self._blind[0], axis=1) if len(self._blind[0]) else x

    def predict(self, x: Array) -> tuple[Array, Array]:
        (constant, values, labels), predictor, own = self._blind, self.fit.predictor, self._own_columns(x)
        knows = (x[:, constant] == values).all(axis=1)
        for j, seen in labels.items():
            knows &= np.isin(own[:, j], seen)
        if not predictor.extrapolates:
            knows &= predictor.inputs.contains(own).all(axis=1)
            own = np.clip(own, *predictor.inputs.support)
        mean, std = predictor.mean_and_std(own)
        return mean, np.where(knows[:, None], std, np.inf)

    def jacobian(self, x: Array) -> Array:
        predictor = self.fit.predictor
        if len(self._blind[0]) or not predictor.differentiable:
            return np.full((len(x), len(predictor.scale), x.shape[1]), np.nan)
        return predictor.jacobian(x if predictor.extrapolates else np.clip(x, *predictor.inputs.support))
