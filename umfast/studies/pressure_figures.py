"""The figures of the pressure study."""

from collections.abc import Callable, Sequence

import numpy as np
from matplotlib.figure import Figure

from umfast_server.models.darcy.wells import PLACES, Darcy
from umfast_surrogate.common import Array
from umfast_surrogate.uses.risk import QuickRisk

from ..plots.canvas import draw_field, panels

_RATE = 0.01
_RATE_LABEL = "extraction rate (m³/s)"


def _realisation(terms: int, cells: int) -> tuple[Array, Array, tuple[float, ...]]:
    """Return the same field at any level: log permeability, head, and their extent."""
    model = Darcy("darcy")
    settings = model.settings({"terms": terms, "cells": cells})
    point = np.array([_RATE, *np.random.default_rng(0).standard_normal(terms)])
    return *model.fields(point, settings), (0, settings["side"]) * 2


def field_and_pressure() -> Figure:
    figure, axes = panels(2, size=(5, 4.2))
    field, head, extent = _realisation(256, 64)
    draw_field(axes[0], field, extent, "log permeability")
    reach = 1e3 * np.quantile(abs(head), 0.995)
    draw_field(axes[1], 1e3 * head, extent, f"head (mm) at rate {_RATE} m³/s", cmap="RdBu_r", vmin=-reach, vmax=reach)
    for panel in axes:
        for (place, at), marker in zip(PLACES.items(), "v^*"):
            panel.scatter(at, at, 90, "white", marker=marker, edgecolors="black", label=place)
        panel.set(xlabel="x (m)", ylabel="y (m)")
    axes[1].legend(loc="lower right")
    return figure


def fields_by_level() -> Figure:
    figure, axes = panels(3)
    for panel, (terms, cells) in zip(axes, ((8, 16), (256, 16), (256, 64))):
        field, _, extent = _realisation(terms, cells)
        draw_field(panel, field, extent, f"{terms} terms, {cells} cells", vmin=-2.5, vmax=2.5)
    return figure


def curves(risks: dict[str, QuickRisk], brute: Callable[[float, float], float], thresholds: Sequence[float]) -> Figure:
    figure, axes = panels(len(thresholds), 2, (5, 3.3))
    rates = np.linspace(0, 0.016, 65)
    for panel, threshold in zip(axes, thresholds):
        panel.plot(rates[::4], [brute(rate, threshold) for rate in rates[::4]], "ko", markersize=4, label="brute force")
        for name, aware, style in (("umfast", False, "C0-"), ("umfast", True, "C0--"), ("paper", False, "C1:")):
            confidence = [risks[name].coarse_confidence(rate, threshold, aware) for rate in rates]
            panel.plot(rates, confidence, style, label=f"{name}, error-aware" if aware else name)
        panel.set(xlabel=_RATE_LABEL, ylabel="confidence", title=f"threshold {1e3 * threshold:g} mm")
        panel.locator_params(axis="x", nbins=5)
    axes[0].legend()
    return figure


def confidence_maps(maps: dict[str, Array], rates: Array, thresholds: Array) -> Figure:
    figure, axes = panels(3)
    extent = (rates[0], rates[-1], 1e3 * thresholds[0], 1e3 * thresholds[-1])
    draw_field(axes[0], maps["umfast"], extent, "confidence (umfast), 90 % line", aspect="auto")
    axes[0].contour(rates, 1e3 * thresholds, maps["umfast"].T, [0.9], colors="black")
    for panel, name in zip(axes[1:], ("umfast", "paper")):
        gap = maps[name] - maps["brute force"]
        reach = abs(gap).max()
        draw_field(panel, gap, extent, f"{name} - brute force", aspect="auto", cmap="RdBu_r", vmin=-reach, vmax=reach)
    for panel in axes:
        panel.set(xlabel=_RATE_LABEL, ylabel="threshold (mm)")
    return figure
