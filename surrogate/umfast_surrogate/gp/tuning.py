"""Maximum likelihood by L-BFGS-B, on as much of the design as a fixed amount of work allows."""

from collections.abc import Callable
from contextlib import nullcontext

import numpy as np
from scipy.optimize import OptimizeResult, minimize

from ..common import Array
from .kernels import Layout
from .likelihood import Hyperparameters, Likelihood, Observations
from .linalg.threads import serial_blas

# (most operations in one likelihood, operations in all): a cheap search, then a refinement on more nodes.
_STAGES = ((6e8, 6e10), (4e10, 4e11))
_STEPS = (10, 60)
_OBSERVATIONS_AN_INPUT = 16  # with fewer, inputs get switched off by chance and never come back
_STALLED = 2e-4  # gain in log-likelihood per observation, over four steps
_NOTICEABLE_NOISE, _CLEAR_MARGIN = 1e-4, 0.25  # relative variance; log-likelihood per observation

Observe = Callable[[int], Observations]
History = list[tuple[int, float]]


def tuning_sizes(layout: Layout, effort: float) -> list[tuple[int, int]]:
    """The number of nodes and of steps in each stage. The first nodes of a design are a design too."""
    stages: dict[int, int] = {}
    fewest = max(32, _OBSERVATIONS_AN_INPUT * len(layout.inputs) / len(layout.orders))
    for most, total in _STAGES:
        size = layout.design.size
        while size >= 2 * fewest and layout.resized(size).work > most * effort:
            size = 1 << ((size - 1).bit_length() - 1)
        stages.setdefault(size, int(np.clip(total * effort / layout.resized(size).work, *_STEPS)))
    return list(stages.items())


def _descend(likelihood: Likelihood, start: Array, steps: int) -> tuple[Array, list[float]]:
    values: list[float] = []

    def record(intermediate_result: OptimizeResult) -> None:
        values.append(float(intermediate_result.fun))
        if len(values) > 6 and values[-5] - values[-1] < _STALLED:
            raise StopIteration

    options = {"maxiter": steps, "maxfun": steps + 5, "maxls": 6, "ftol": 1e-9, "gtol": 1e-6, "maxcor": 20}
    result = minimize(
        likelihood, start, jac=True, method="L-BFGS-B", bounds=likelihood.bounds, callback=record, options=options
    )
    return result.x, values or [float(result.fun)]


def _search(
    layout: Layout, observe: Observe, noise: Array, starting_noise: float, effort: float
) -> tuple[Hyperparameters, History]:
    parameters: Array | None = None
    history: History = []
    for size, steps in tuning_sizes(layout, effort):
        likelihood = Likelihood(observe(size), noise)
        # Only large dense matrices gain from the BLAS's threads; elsewhere they get in the way of ours.
        with nullcontext() if layout.resized(size).block_size > 1000 else serial_blas():
            if parameters is None:
                parameters = min(likelihood.starts(starting_noise), key=likelihood.value)
            parameters, values = _descend(likelihood, parameters, steps)
        history += [(size, value) for value in values]
    assert parameters is not None
    return likelihood.unpack(parameters), history


def tune(
    layout: Layout, observe: Observe, noise: Array, starting_noise: float, effort: float
) -> tuple[Hyperparameters, History]:
    """`observe(nodes)` gives the outputs on the first nodes. The history has (nodes, misfit) for each step.

    The likelihood is quick to call a kink in the derivatives noise, and then smooths over exact
    data. So noise that is fitted along with derivatives must beat an exact fit by a clear margin.
    """
    hyper, history = _search(layout, observe, noise, starting_noise, effort)
    if len(noise) > 1 and hyper.relative.max() > _NOTICEABLE_NOISE and not layout.radial:
        exact = _search(layout, observe, np.nan_to_num(noise), starting_noise, effort)
        if exact[1][-1][1] < history[-1][1] + _CLEAR_MARGIN:
            return exact
    return hyper, history
