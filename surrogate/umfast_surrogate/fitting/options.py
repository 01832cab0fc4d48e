"""The choices behind a fit, and what follows from them before any model is run."""

import math
from dataclasses import dataclass, field
from numbers import Integral

from ..common import Array, UmfastError
from ..designs import Padded, make_design
from ..designs.base import Design
from ..gp.kernels import Layout
from ..inputs.joint import Inputs
from ..protocol.calls import Signature
from ..runs import first_orders
from .training import Noise

MANY_INPUTS, MANY_OUTPUTS = 100, 50
_DENSE_FIELD_NODES = 2048
_LARGEST_JACOBIANS = 2**26  # numbers, over all nodes


@dataclass(frozen=True)
class Options:
    """See `umfast.fit`. None leaves a choice to the data."""

    method: str = "auto"
    seed: int = 0
    gradients: bool = True
    validate: int | None = None
    tolerance: float | None = None
    smoothness: int = 2
    kernel: str | None = None
    noise: Noise = field(default_factory=Noise)
    components: int | None = None
    leading: int | None = None
    interactions: int = 0

    def __post_init__(self) -> None:
        if self.tolerance is not None and not 0 < self.tolerance < math.inf:
            raise UmfastError(f"The tolerance must be above 0, not {self.tolerance}.")
        for name, least, most in (("components", 1, 1024), ("leading", 1, 256), ("interactions", 0, 256)):
            value = getattr(self, name)
            if value is not None and not (isinstance(value, Integral) and least <= int(value) <= most):
                raise UmfastError(f"'{name}' must be a whole number from {least} to {most}, not {value}.")

    def kept_inputs(self, inputs: int, size: int) -> int:
        """How many leading inputs the Gaussian processes see."""
        if self.leading:
            return min(self.leading, inputs)
        return inputs if inputs <= MANY_INPUTS else min(max(size // 16, 4), 32)

    def reduces_outputs(self, outputs: int) -> bool:
        return self.components is not None or outputs > MANY_OUTPUTS

    def design(self, inputs: Inputs, size: int) -> Design:
        kept = self.kept_inputs(len(inputs), size)
        if kept == len(inputs):
            return make_design(self.method, inputs.bounded, size, self.seed)
        method = "dense" if self.method == "auto" and size <= _DENSE_FIELD_NODES else self.method
        if method == "dense":  # any leading inputs of this design will do, so the budget does not change it
            kept = min(64, len(inputs) - 1)
        leading = make_design(method, inputs.bounded[:kept], size, self.seed)
        return Padded(leading.method, size, leading, kept, self.seed)

    def gradients_at_nodes(self, design: Design, signature: Signature) -> bool:
        """Whether every node gets a whole Jacobian. A field's is taken only where a few tangents give it."""
        if not (self.gradients and signature.differentiable) or design.method == "digital":
            return False
        if isinstance(design, Padded):
            return False
        numbers = design.size * signature.inputs * signature.outputs
        cheap = signature.apply_jacobian and numbers <= _LARGEST_JACOBIANS
        return cheap or signature.outputs <= MANY_OUTPUTS

    def check(self, design: Design, inputs: Inputs, gradients: bool) -> None:
        """Raise now, before the model is run, whatever fitting on this design would raise."""
        if isinstance(design, Padded):
            inputs = inputs.leading(design.kept)
            design = design.leading.resized(design.size)
        self.layout(design, inputs, first_orders(len(inputs), gradients)).require_memory()

    def layout(self, design: Design, inputs: Inputs, orders: Array) -> Layout:
        return Layout(design.method, design, inputs, orders, self.smoothness, self.kernel or "se")
