"""The part of a model that a job is about. The store always holds whole runs."""

from dataclasses import dataclass, replace

import numpy as np

from umfast_surrogate.common import Array, shown
from umfast_surrogate.fitting.result import Origin
from umfast_surrogate.inputs.joint import Inputs
from umfast_surrogate.protocol.calls import Batch, Request


@dataclass(frozen=True)
class ModelView:
    """Points lack the inputs that are held still, and results have only the outputs that `origin` has chosen."""

    inputs: Inputs | None = None
    origin: Origin | None = None
    columns: Array | None = None  # of a whole point, where a coarse level takes fewer inputs

    @property
    def chosen(self) -> list[int] | None:
        return self.origin.chosen if self.origin else None

    def whole(self, points: Array) -> Array:
        whole = self.inputs.whole(points) if self.inputs else points
        return whole if self.columns is None else whole[:, self.columns]

    def shown(self, whole: Array) -> str:
        """Format a point as the model takes it for a message, by the inputs' names where it has them all."""
        return self.inputs.shown(whole) if self.inputs and self.columns is None else shown(whole)

    def request(self, request: Request) -> Request:
        if self.origin is None or self.chosen is None or not request.jacobian:
            return request
        choice = np.equal.outer(self.chosen, np.arange(self.origin.all_outputs)).astype(float)
        return replace(request, sens=choice if request.sens is None else request.sens @ choice)

    def batch(self, batch: Batch) -> Batch:
        jacobians = batch.jacobians
        if self.inputs and self.columns is not None:
            jacobians = np.zeros((*jacobians.shape[:2], len(self.inputs.all_names)))
            jacobians[:, :, self.columns] = batch.jacobians
        if self.inputs and self.inputs.held:
            jacobians = jacobians[:, :, self.inputs.varying]
        return Batch(batch.values[:, self.chosen or slice(None)], jacobians)
