"""The designs that a user's options allow. `planning.py` chooses among them."""

from dataclasses import dataclass, replace

import numpy as np

from ..common import Array
from ..designs import Padded, random_stream
from ..designs.any_size import sized_within
from ..designs.base import MAX_NODES, Design
from ..designs.filling import Filling, filling
from ..designs.lattice import Lattice
from ..inputs.joint import Inputs
from ..methods import DENSE, METHODS, fast_method
from ..methods.record import Layout, Points
from ..runs import first_orders
from ..transforms import Warp
from ..transforms.window import probable_ranges
from .options import Options

DENSE_FIELD_NODES = 2048  # Up to so many nodes, reduced or correlated inputs are fitted densely.
_SPREAD_INPUTS = 64  # Of many inputs, so many get a design. Any leading part of it will do, whatever the budget.


@dataclass(frozen=True)
class Survey:
    """What a first batch of runs shows: the coordinates that suit a lattice, and the `error` of a dense fit.

    A model is `unsuited` to a lattice if it is rough, or needs a correlation or warps that no lattice can have.
    """

    warp_parameters: list[float]
    unsuited: bool
    rotation: list[list[float]] | None = None
    error: float = 0.0
    gradients_help: bool = True


def method_design(inputs: Inputs, options: Options, size: int, windowed: bool = True) -> Design:
    """Return the design of the named or the fast method. Unless it is `windowed`, it spans the inputs' bounds."""
    kept, method = options.kept_inputs(len(inputs), size), options.named
    options.require_suitable(inputs)
    off_lattice = (kept < len(inputs) or inputs.copula) and size <= DENSE_FIELD_NODES
    if method is None and (off_lattice or inputs.discrete_inputs):
        method = DENSE
    if kept < len(inputs) and method is not None and method.any_points:
        kept = min(_SPREAD_INPUTS, len(inputs) - 1)
    bounded = inputs.bounded[:kept]
    design = (method or fast_method(bounded)).design(size, bounded, random_stream(options.seed, "design"))
    if windowed and not inputs.discrete_inputs:
        design = replace(design, window=probable_ranges(inputs.leading(kept)))
    if isinstance(design, Lattice):
        warp = options.transform_options(inputs).for_inputs(slice(kept)).fixed_warp(inputs.leading(kept))
        design = replace(design, warp=warp and warp.within(design.window))
    return design if kept == len(inputs) else Padded(design.method, size, design, kept, options.seed)


def lattice_design(
    inputs: Inputs, options: Options, nodes: int, survey: Survey | None = None, windowed: bool = True
) -> Design:
    """Return the largest design of the method within `nodes`, in the coordinates that a survey suggests."""
    nodes = max(nodes, 1)
    design = method_design(inputs, options, 1 << min(nodes, MAX_NODES).bit_length() - 1, windowed)
    if survey and isinstance(design, Lattice):
        design = replace(design, rotation=None if survey.rotation is None else np.array(survey.rotation))
        if any(survey.warp_parameters):
            design = replace(design, warp=Warp(np.array(survey.warp_parameters), inputs.bounded).within(design.window))
    return sized_within(design, nodes)


def filling_design(inputs: Inputs, options: Options, size: int, beside: bool = False) -> Design:
    """Return the space-filling design. One that goes `beside` other runs differs, since those may be its points."""
    drops = options.kept_inputs(len(inputs), size) < len(inputs) and not inputs.samples
    kept = min(_SPREAD_INPUTS, len(inputs) - 1) if drops else len(inputs)
    design = filling(DENSE.name, size, kept, random_stream(options.seed, "growth" if beside else "design"))
    return Padded(design.method, size, design, kept, options.seed) if drops else design


def is_space_filling(design: Design) -> bool:
    return isinstance(design.leading if isinstance(design, Padded) else design, Filling)


def layout_of(design: Design, inputs: Inputs, options: Options, orders: Array) -> Layout:
    """Return the layout of the design's own method, on the inputs that it covers."""
    method = METHODS[design.method]
    if isinstance(design, Padded):
        inputs, orders = inputs.leading(design.kept), orders[:1, : design.kept]
        design = design.leading.resized(design.size)
    points = Points(np.empty((design.size, 0)), design.size if len(orders) > 1 else 0)
    return Layout(method, points if method.any_points else design, inputs.bounded, orders, options.smoothness)


def require_fittable(design: Design, inputs: Inputs, options: Options, gradients: bool) -> None:
    """Raise now, before the model is run, whatever fitting on this design would raise."""
    options.transform_options(inputs)
    layout = layout_of(design, inputs, options, first_orders(len(inputs), gradients))
    if not layout.method.any_points:
        layout.require_memory()
    elif options.named is not None:  # Left to choose, a fit takes as many of the points as it can.
        layout.require_memory(
            f"Use the method {fast_method(layout.bounded).name} on its own design, or go without gradients"
        )
