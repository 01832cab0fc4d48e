"""The Bernoulli kernel on a lattice, as it is or folded by the tent transform."""

from functools import partial

from ..common import UmfastError
from ..designs.lattice import Lattice, single_lattice
from ..gp.kernels.bernoulli import BernoulliFactor
from ..gp.kernels.lattice import LatticeKernel
from .record import Layout, Method, product_cost


def _kernel(layout: Layout, folded: bool) -> LatticeKernel:
    assert isinstance(layout.design, Lattice)
    factor = BernoulliFactor(layout.design, int(layout.orders.max()), layout.smoothness, folded)
    return LatticeKernel(layout.design, factor, layout.orders)


def _check(layout: Layout) -> None:
    highest = int(layout.orders.max())
    if layout.smoothness not in range(highest + 1, 5):
        raise UmfastError(
            f"With derivatives of order {highest} the smoothness must be {highest + 1} to 4, not {layout.smoothness}."
        )


def _method(name: str, folded: bool) -> Method:
    return Method(
        name,
        design=partial(single_lattice, name, "fold" if folded else "line"),
        kernel=partial(_kernel, folded=folded),
        cost=product_cost,
        check=_check,
        boxed=True,
        takes_kinks_for_noise=True,
    )


PERIODIC, TENT = _method("periodic", folded=False), _method("tent", folded=True)
