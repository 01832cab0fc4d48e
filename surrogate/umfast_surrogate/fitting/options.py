"""The choices behind a fit, and what follows from them before any model is run."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from numbers import Integral, Real
from typing import Any

import numpy as np

from ..common import Array, UmfastError
from ..designs import Padded, random_stream
from ..designs.base import Design
from ..designs.lattice import Lattice
from ..gp.kernels.dense import PROFILES
from ..inputs.joint import Inputs
from ..methods import AUTO, DENSE, METHODS, fast_method, named_method
from ..methods.record import Layout, Method, Points
from ..runs import Runs, first_orders
from ..transforms.window import probable_ranges
from .transform_options import TransformOptions

MANY_INPUTS, MANY_OUTPUTS = 100, 50
POLYNOMIAL = "polynomial"
KERNELS = (*PROFILES, POLYNOMIAL)
DENSE_FIELD_NODES = 2048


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
    """Return the values that mark a failed run, from the library's argument: None, a number or several."""
    try:
        return (
            [] if failed is None else [mark for mark in np.ravel(failed).astype(float).tolist() if math.isfinite(mark)]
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

    def unmarked(self, runs: Runs) -> Runs:
        """Return the runs, with no result where an output has a value that stands for failure."""
        if not (self.failed and runs.has_values):
            return runs
        marked = np.asarray(np.isin(runs.values, self.failed).any(axis=1))
        return replace(runs, data=np.where(marked[:, None, None], np.nan, runs.data))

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

    def design(self, inputs: Inputs, size: int, windowed: bool = True) -> Design:
        """Return the design of `-n`. Unless it is `windowed`, it spans the inputs' bounds, as in version 0.1."""
        kept, method = self.kept_inputs(len(inputs), size), self.named
        self.require_suitable(inputs)
        off_lattice = (kept < len(inputs) or inputs.copula) and size <= DENSE_FIELD_NODES
        if method is None and (off_lattice or inputs.discrete_inputs):
            method = DENSE
        if kept < len(inputs) and method is not None and method.any_points:
            kept = min(64, len(inputs) - 1)  # any leading inputs of it will do, so the budget does not change it
        bounded = inputs.bounded[:kept]
        design = (method or fast_method(bounded)).design(size, bounded, random_stream(self.seed, "design"))
        design = replace(
            design, window=probable_ranges(inputs.leading(kept)) if windowed and not inputs.discrete_inputs else None
        )
        if isinstance(design, Lattice):
            warp = self.transform_options(inputs).for_inputs(slice(kept)).fixed_warp(inputs.leading(kept))
            design = replace(design, warp=warp and warp.within(design.window))
        return design if kept == len(inputs) else Padded(design.method, size, design, kept, self.seed)

    def layout(self, design: Design, inputs: Inputs, orders: Array) -> Layout:
        """Return the layout of the design's own method, on the inputs that it covers."""
        method = METHODS[design.method]
        if isinstance(design, Padded):
            inputs, orders = inputs.leading(design.kept), orders[:1, : design.kept]
            design = design.leading.resized(design.size)
        points = Points(np.empty((design.size, 0)), design.size if len(orders) > 1 else 0)
        return Layout(method, points if method.any_points else design, inputs.bounded, orders, self.smoothness)

    def check(self, design: Design, inputs: Inputs, gradients: bool) -> None:
        """Raise now, before the model is run, whatever fitting on this design would raise."""
        self.transform_options(inputs)
        layout = self.layout(design, inputs, first_orders(len(inputs), gradients))
        if not layout.method.any_points:
            layout.require_memory()
        elif self.named is not None:  # left to choose, a fit takes as many of the points as it can
            layout.require_memory(
                f"Use the method {fast_method(layout.bounded).name} on its own design, or go without gradients"
            )
