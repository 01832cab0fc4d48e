"""The choices that a user makes for a fit."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from numbers import Integral, Real
from typing import Any

import numpy as np

from ..common import UmfastError
from ..gp.kernels.dense import PROFILES
from ..inputs.joint import Inputs
from ..methods import AUTO, named_method
from ..methods.record import Method
from .transform_options import TransformOptions

MANY_INPUTS, MANY_OUTPUTS = 100, 50  # More than these are reduced, because a fit to them all would be slow.
POLYNOMIAL = "polynomial"
KERNELS = (*PROFILES, POLYNOMIAL)


@dataclass(frozen=True)
class Noise:
    """Standard deviations in the user's units, or None to fit them.

    `starting` is a standard deviation for the values at which the search begins.
    """

    values: float | None = None
    derivatives: float | None = None
    starting: float | None = None

    def __post_init__(self) -> None:
        for level in (self.values, self.derivatives, self.starting):
            if level is not None and not (isinstance(level, Real) and 0 <= float(level) < 1e150):
                raise UmfastError(f"A noise level must be a standard deviation from 0 to 1e150, not {level!r}.")

    @property
    def in_users_units(self) -> bool:
        """Whether a level is fixed above 0, which only a linear map of the output keeps the same everywhere."""
        return bool(self.values or self.derivatives)


def failure_marks(failed: Any) -> list[float]:
    """Return the values that mark a failed run, from the library's argument: None, a number or several.

    With NaN among them, no value is taken for a mark unless it is named.
    """
    try:
        return (
            [] if failed is None else [mark for mark in np.ravel(failed).astype(float).tolist() if not math.isinf(mark)]
        )
    except (TypeError, ValueError):
        raise UmfastError(f"The values that mark a failed run must be numbers, not {failed!r:.40}.") from None


@dataclass(frozen=True, kw_only=True)
class Options:
    """See `umfast.fit`. None leaves a choice to the data."""

    method: str = AUTO
    seed: int = 0
    gradients: bool = True
    validate: int | None = None
    tolerance: float | None = None
    smoothness: int = 2
    kernel: str | None = None
    transform: str = AUTO
    noise: Noise = field(default_factory=Noise)
    components: int | None = None
    leading: int | None = None
    interactions: int = 0
    failed: Sequence[float] = ()

    def __post_init__(self) -> None:
        named_method(self.method)
        if self.kernel not in (None, *KERNELS):
            raise UmfastError(f"Unknown kernel '{self.kernel}'. Choose from {', '.join(KERNELS)}.")
        if self.tolerance is not None and not 0 < self.tolerance < math.inf:
            raise UmfastError(f"The tolerance must be above 0, not {self.tolerance}.")
        for name, least, most in (("components", 1, 1024), ("leading", 1, 256), ("interactions", 0, 256)):
            value = getattr(self, name)
            if value is not None and not (isinstance(value, Integral) and least <= int(value) <= most):
                raise UmfastError(f"'{name}' must be a whole number from {least} to {most}, not {value}.")

    @property
    def named(self) -> Method | None:
        return named_method(self.method)

    def require_suitable(self, inputs: Inputs) -> None:
        """Raise if discrete inputs meet a lattice or a reduction."""
        if self.named and not self.named.any_points:
            inputs.require_continuous(f"The method {self.method}", "Leave the method to umfast.")
        if self.kept_inputs(len(inputs), 1) < len(inputs):
            inputs.require_continuous(
                "A reduction of the inputs", f"Fit up to {MANY_INPUTS} inputs, without --leading."
            )

    def transform_options(self, inputs: Inputs) -> TransformOptions:
        self.require_suitable(inputs)
        asked = TransformOptions.read(self.transform, inputs)
        if inputs.copula and self.kept_inputs(len(inputs), 1) < len(inputs):
            raise UmfastError("Correlated inputs cannot be reduced to the leading ones.")
        if self.noise.in_users_units and asked.fixes_output:
            raise UmfastError(
                "A fixed noise level is in the output's own units, so it cannot go with a transform of it."
            )
        return asked

    def kept_inputs(self, inputs: int, size: int) -> int:
        """Return how many leading inputs the Gaussian processes see."""
        if self.leading:
            return min(self.leading, inputs)
        return inputs if inputs <= MANY_INPUTS else min(max(size // 16, 4), 32)

    def reduces_outputs(self, outputs: int) -> bool:
        return self.components is not None or outputs > MANY_OUTPUTS
