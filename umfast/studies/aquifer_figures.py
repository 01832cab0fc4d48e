"""The figures of the aquifer study."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from umfast_server.models.darcy.aquifer import INLET_HEAD, SIZE, Medium, log_conductivity
from umfast_server.models.darcy.tracking import Path
from umfast_surrogate.common import Array
from umfast_surrogate.fitting.validation.assessment import Z95
from umfast_surrogate.fitting.wrappers.reduced import relative_error

from ..plots.canvas import draw_field, panels

_SQUARE = (0.0, 1.0, 0.0, 1.0)


def paths(x: Array) -> Figure:
    figure, (one, many) = panels(2, size=(5, 4.2))
    conductivities = log_conductivity(x)
    routes = [Path(*medium.fluxes(medium.heads)).points for medium in map(Medium, conductivities)]
    draw_field(one, conductivities[0], _SQUARE, "log conductivity, and a particle's path")
    one.plot(*routes[0].T, color="white", linewidth=2)
    for route in routes:
        many.plot(*route.T, linewidth=0.8)
    many.set(xlim=(0, 1), ylim=(0, 1), aspect="equal", title=f"paths in {len(x)} fields")
    return figure


def fields(x: Array, true: Array, reduced: Array, predicted: Array) -> Figure:
    figure, axes = panels(4, 2, (4.4, 3.9))
    draw_field(axes[0], log_conductivity(x[None])[0], _SQUARE, "log conductivity")
    for panel, name, heads in zip(axes[1:], ("true", "reduced-rank", "predicted"), (true, reduced, predicted)):
        error = f", error {relative_error(heads[None], true[None]):.3f}" if heads is not true else ""
        draw_field(
            panel, heads.reshape(SIZE, SIZE), _SQUARE, f"{name} head{error}", cmap="Blues", vmin=0, vmax=INLET_HEAD
        )
        centres = (np.arange(SIZE) + 0.5) / SIZE
        panel.contour(
            centres, centres, heads.reshape(SIZE, SIZE).T, np.arange(10, 100, 10), colors="black", linewidths=0.5
        )
    return figure


def error_against_inputs(inputs: Sequence[int], errors: dict[str, list[float]]) -> Figure:
    figure, (axes,) = panels()
    for name, values in errors.items():
        axes.plot(inputs, values, "o-", label=name)
    axes.set(xlabel="leading inputs D", ylabel="mean relative error", title="8 components", ylim=(0, None))
    axes.legend()
    return figure


def distributions(exact: Array, ways: dict[str, tuple[Array, ...]]) -> Figure:
    """All samples are log times. Each way has its central samples, then those of its two limits."""
    figure, axes = panels(len(ways), size=(5.4, 4.2))
    grid = np.linspace(np.quantile(exact, 0.001), np.quantile(exact, 0.999), 200)

    def cdf(samples: Array) -> Array:
        return np.searchsorted(np.sort(samples), grid, side="right") / len(samples)

    truth, times = cdf(exact), np.exp(grid)
    margin = Z95 * np.sqrt(truth * (1 - truth) / len(exact))  # Greenwood's formula, without censoring
    for panel, (name, (central, low, high)) in zip(axes, ways.items()):
        panel.fill_between(times, cdf(low), cdf(high), color="C3", alpha=0.15, label="emulator's 95 % band")
        panel.semilogx(times, truth, "k", linewidth=1, label="solver")
        panel.plot(times, truth - margin, "k--", times, truth + margin, "k--", linewidth=0.5)[0].set_label(
            "solver's 95 % bounds"
        )
        panel.plot(times, cdf(central), "C3", linewidth=1, label="emulator")
        panel.set(xlabel="travel time", ylabel="probability of arrival", title=name)
    axes[0].legend()
    return figure
