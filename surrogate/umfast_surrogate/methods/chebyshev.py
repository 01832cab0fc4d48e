"""A lattice of angles whose cosines are the inputs, which makes a smooth model smooth and periodic."""

from functools import partial

from ..common import UmfastError
from ..designs.lattice import Lattice, single_lattice
from ..gp.kernels.lattice import LatticeKernel
from ..gp.kernels.poisson import PoissonFactor
from .record import Layout, Method, product_cost


def _kernel(layout: Layout) -> LatticeKernel:
    assert isinstance(layout.design, Lattice)
    return LatticeKernel(layout.design, PoissonFactor(layout.design, int(layout.orders.max())), layout.orders)


def _check(layout: Layout) -> None:
    if layout.orders.max() > 2:
        raise UmfastError("The method chebyshev takes derivatives up to order 2 in each input.")


CHEBYSHEV = Method(
    "chebyshev",
    design=partial(single_lattice, "chebyshev", "cosine"),
    kernel=_kernel,
    cost=product_cost,
    check=_check,
    suits=lambda bounded: bool(bounded.all()),
    boxed=True,
    takes_kinks_for_noise=True,
    has_series=True,
)
