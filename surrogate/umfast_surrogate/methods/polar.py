"""The squared exponential on copies of a lattice that lie on circles: for unbounded inputs."""

from functools import partial

from ..designs.lattice import PolarLattice, polar_lattice
from ..gp.kernels import geometry
from ..gp.kernels.polar import PolarKernel
from .record import Cost, Layout, Method


def _kernel(layout: Layout) -> PolarKernel:
    assert isinstance(layout.design, PolarLattice)
    return PolarKernel(geometry.polar(layout.design, layout.bounded, layout.has_derivatives))


def _cost(layout: Layout) -> Cost:
    assert isinstance(layout.design, PolarLattice)
    observations, block = layout.observations, len(layout.orders) * layout.design.copies
    likelihood = observations * block * (2 * block + 350) + 2000 * layout.design.size * layout.design.copies
    return Cost(likelihood, observations * (400 + 2 * block), observations * (8 * block + 64), block)


POLAR = Method(
    "polar",
    design=partial(polar_lattice, "polar"),
    kernel=_kernel,
    cost=_cost,
    suits=lambda bounded: not bounded.all(),
    whole_gradient=True,
)
