"""An ordinary Gaussian process, on any points."""

from functools import partial

from ..common import UmfastError
from ..designs.sobol import sobol_net
from ..gp.kernels.dense import PROFILES, DenseKernel
from .record import Cost, Layout, Method, Points


def _kernel(layout: Layout) -> DenseKernel:
    assert isinstance(layout.design, Points)
    return DenseKernel(layout.design.t, layout.design.with_gradients, PROFILES[layout.profile], len(layout.orders) - 1)


def _cost(layout: Layout) -> Cost:
    size = layout.observations
    likelihood = size**2 * (size + 300) + 100 * layout.design.size**2 * len(layout.bounded)
    return Cost(likelihood, size * (400 + size), size * (8 * size + 64), size)


def _check(layout: Layout) -> None:
    if layout.profile not in PROFILES:
        raise UmfastError(f"Unknown kernel '{layout.profile}'. Choose from {', '.join(PROFILES)}.")


DENSE = Method(
    "dense",
    design=partial(sobol_net, "dense"),
    kernel=_kernel,
    cost=_cost,
    check=_check,
    any_points=True,
    whole_gradient=True,
)
