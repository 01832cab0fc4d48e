"""The part of a model that a job is about. The ledger and the journal always hold whole runs."""

from dataclasses import dataclass, replace

import numpy as np

from umfast_surrogate.common import Array
from umfast_surrogate.fitting.result import Origin
from umfast_surrogate.inputs.joint import Inputs
from umfast_surrogate.protocol.calls import Batch, Request


@dataclass(frozen=True)
class View:
    """Points lack the inputs that are held still, and results have only the outputs that `origin` has chosen."""

    inputs: Inputs | None = None
    origin: Origin | None = None

    @property
    def chosen(self) -> list[int] | None:
        return self.origin.chosen if self.origin else None

    def whole(self, points: Array) -> Array:
        return self.inputs.whole(points) if self.inputs else points

    def request(self, request: Request) -> Request:
        if self.origin is None or self.chosen is None or not request.jacobian:
            return request
        choice = np.equal.outer(self.chosen, np.arange(self.origin.all_outputs)).astype(float)
        return replace(request, sens=choice if request.sens is None else request.sens @ choice)

    def values(self, values: Array) -> Array:
        return values if self.chosen is None else values[..., self.chosen]

    def batch(self, batch: Batch) -> Batch:
        jacobians = batch.jacobians[:, :, self.inputs.varying] if self.inputs and self.inputs.held else batch.jacobians
        return Batch(self.values(batch.values), jacobians)
