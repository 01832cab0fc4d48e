"""The Walsh kernel on a Sobol' net. It is discontinuous, so it has no derivatives."""

from functools import partial

from ..designs.sobol import Net, sobol_net
from ..gp.kernels.digital import DigitalKernel
from .record import Layout, Method, product_cost


def _kernel(layout: Layout) -> DigitalKernel:
    assert isinstance(layout.design, Net)
    return DigitalKernel(layout.design)


DIGITAL = Method(
    "digital", design=partial(sobol_net, "digital"), kernel=_kernel, cost=product_cost, boxed=True, gradients=False
)
