"""The methods whose designs let a fast transform diagonalise the kernel."""

from functools import partial

from ..common import UmfastError
from ..designs.lattice import Lattice, PolarLattice, polar_lattice, single_lattice
from ..designs.sobol import Net, sobol_net
from ..gp.kernels import geometry
from ..gp.kernels.bernoulli import BernoulliFactor
from ..gp.kernels.digital import DigitalKernel
from ..gp.kernels.lattice import LatticeKernel
from ..gp.kernels.poisson import PoissonFactor
from ..gp.kernels.polar import PolarKernel
from .record import Cost, Layout, Method, product_cost


def _chebyshev_kernel(layout: Layout) -> LatticeKernel:
    """The inputs are the cosines of a lattice's angles, which makes a smooth model smooth and periodic."""
    assert isinstance(layout.design, Lattice)
    return LatticeKernel(layout.design, PoissonFactor(layout.design, int(layout.orders.max())), layout.orders)


def _chebyshev_check(layout: Layout) -> None:
    if layout.orders.max() > 2:
        raise UmfastError("The method chebyshev takes derivatives up to order 2 in each input.")


CHEBYSHEV = Method(
    "chebyshev",
    design=partial(single_lattice, "chebyshev", "cosine"),
    kernel=_chebyshev_kernel,
    cost=product_cost,
    check=_chebyshev_check,
    suits=lambda bounded: bool(bounded.all()),
    boxed=True,
    takes_kinks_for_noise=True,
    has_series=True,
)


def _polar_kernel(layout: Layout) -> PolarKernel:
    """Return the squared exponential on copies of a lattice that lie on circles: for unbounded inputs."""
    assert isinstance(layout.design, PolarLattice)
    return PolarKernel(geometry.polar(layout.design, layout.bounded, layout.has_derivatives))


def _polar_cost(layout: Layout) -> Cost:
    assert isinstance(layout.design, PolarLattice)
    observations, block = layout.observations, len(layout.orders) * layout.design.copies
    likelihood = observations * block * (2 * block + 350) + 2000 * layout.design.size * layout.design.copies
    return Cost(likelihood, observations * (400 + 2 * block), observations * (8 * block + 64), block)


POLAR = Method(
    "polar",
    design=partial(polar_lattice, "polar"),
    kernel=_polar_kernel,
    cost=_polar_cost,
    suits=lambda bounded: not bounded.all(),
    whole_gradient=True,
)


def _periodic_kernel(layout: Layout, folded: bool) -> LatticeKernel:
    """Return the Bernoulli kernel on a lattice, as it is or folded by the tent transform."""
    assert isinstance(layout.design, Lattice)
    factor = BernoulliFactor(layout.design, int(layout.orders.max()), layout.smoothness, folded)
    return LatticeKernel(layout.design, factor, layout.orders)


def _periodic_check(layout: Layout) -> None:
    highest = int(layout.orders.max())
    if layout.smoothness not in range(highest + 1, 5):
        raise UmfastError(
            f"With derivatives of order {highest} the smoothness must be {highest + 1} to 4, not {layout.smoothness}."
        )


def _periodic_method(name: str, folded: bool) -> Method:
    return Method(
        name,
        design=partial(single_lattice, name, "fold" if folded else "line"),
        kernel=partial(_periodic_kernel, folded=folded),
        cost=product_cost,
        check=_periodic_check,
        boxed=True,
        takes_kinks_for_noise=True,
    )


PERIODIC = _periodic_method("periodic", folded=False)
TENT = _periodic_method("tent", folded=True)


def _digital_kernel(layout: Layout) -> DigitalKernel:
    """Return the Walsh kernel on a Sobol' net. It is discontinuous, so it has no derivatives."""
    assert isinstance(layout.design, Net)
    return DigitalKernel(layout.design)


DIGITAL = Method(
    "digital",
    design=partial(sobol_net, "digital"),
    kernel=_digital_kernel,
    cost=product_cost,
    boxed=True,
    gradients=False,
)
