"""The demo's pictures."""

import numpy as np
from matplotlib.figure import Figure

from umfast_server.models import built_in
from umfast_surrogate.common import Array
from umfast_surrogate.protocol.calls import Request
from umfast_surrogate.surrogate import Surrogate

from ..plots.canvas import draw_field, panels

_GRID = 48


def donut_figure(surrogate: Surrogate) -> Figure:
    """Draw the surrogate and its derivative beside the truth."""
    inputs = surrogate.inputs
    x = inputs.quantile((np.indices((_GRID, _GRID)).reshape(2, -1).T + 0.5) / _GRID)
    truth = built_in("donut").run_batch(x, {}, Request(jacobian=True))
    mean, first = surrogate.mean(x), inputs.names[0]
    maps = {
        "truth": truth.values,
        "surrogate mean": mean,
        "standard deviation": surrogate.std(x),
        f"true derivative by {first}": truth.jacobians[:, :, 0],
        "surrogate's derivative": surrogate.gradient(x)[:, :, 0],
        "absolute error": abs(mean - truth.values),
    }
    figure, axes = panels(6, 3)
    extent = (x[0, 0], x[-1, 0], x[0, 1], x[-1, 1])
    for k, (panel, (title, values)) in enumerate(zip(axes, maps.items())):
        colours = "magma" if k % 3 == 2 else "viridis"
        draw_field(panel, values.reshape(_GRID, _GRID), extent, title, aspect="auto", cmap=colours)
        panel.set(xlabel=first, ylabel=inputs.names[1])
        panel.locator_params(axis="x", nbins=5)
    figure.suptitle(f"donut: {surrogate.total_runs} runs with gradients")
    return figure


def darcy_figure(runs: int, solved: Array, emulated: Array, heads: Array, limit: float) -> Figure:
    """Draw the surrogate's heads against the solver's, and the distribution of many of them. Heads are in metres."""
    figure, (check, spread) = panels(2, 2, (4.6, 3.6))
    check.axline((0, 0), slope=1, color="0.7", linewidth=1)
    check.plot(1e3 * solved, 1e3 * emulated, "o")
    check.set(title=f"{len(solved)} fresh points", xlabel="solver's head, mm", ylabel="surrogate's head, mm")
    spread.hist(1e3 * heads, 120, log=True)
    spread.axvline(1e3 * limit, color="C3", label=f"{np.mean(heads > limit):.2%} are above this limit")
    spread.set(title=f"{len(heads):,} heads from the surrogate", xlabel="head, mm", ylabel="count")
    spread.legend()
    figure.suptitle(f"darcy: {runs} runs with gradients")
    return figure
