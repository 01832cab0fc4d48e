"""The decay of the differences between levels, and the bound that follows."""

import numpy as np
from matplotlib.figure import Figure

from umfast_client.calibration.bound import Bound, Calibration
from umfast_client.calibration.listed import ListedCalibration

from .canvas import literal, panels


def _listed_figure(calibration: ListedCalibration) -> Figure:
    figure, (axes,) = panels()
    k, places = int(np.argmax(np.sum(calibration.differences, axis=0))), np.arange(len(calibration.levels))
    axes.plot(places[1:] - 0.5, np.array(calibration.differences)[:, k], "o-", label="change between levels")
    bounds = [bound[k] for level in calibration.levels if (bound := calibration.bound(level)) is not None]
    if bounds:
        axes.plot(bounds, "*--", color="purple", markersize=11, label="bound on the RMSE")
    axes.set_xticks(places, [literal("\n".join(f"{k} {v}" for k, v in name.items())) for name in calibration.names()])
    title = "Discretisation error" if bounds else "The differences do not decay plausibly: no bound"
    axes.set(ylabel="RMS", title=title, yscale="log" if np.any(calibration.differences) else "linear")
    axes.legend()
    return figure


def decay_figure(calibration: Bound) -> Figure:
    """Of the output with the largest differences."""
    if isinstance(calibration, ListedCalibration):
        return _listed_figure(calibration)
    assert isinstance(calibration, Calibration)
    figure, (axes,) = panels()
    k = int(np.argmax(sum(np.sum(decay.differences, axis=0) for decay in calibration.keys.values())))
    ladder = calibration.ladder()
    for key, decay in calibration.keys.items():
        rate, constant = (part[k] for part in decay.law())
        if constant:
            label = f"doubling {literal(key)}: rate {rate:.2f}"
            (dots,) = axes.semilogy(np.array(decay.differences)[:, k], "o", label=label)
            axes.semilogy(constant * np.array(decay.values, float) ** rate, color=dots.get_color())
    bounds = [bound[k] for level in ladder if (bound := calibration.bound(level)) is not None]
    if bounds:
        axes.plot(bounds, "*--", color="purple", markersize=11, label="bound on the RMSE")
    axes.set_xticks(range(len(ladder)), [", ".join(f"{value:g}" for value in level.values()) for level in ladder])
    title = "Discretisation error" if bounds else "The differences do not decay plausibly: no bound"
    axes.set(xlabel=literal(", ".join(calibration.keys)), ylabel="RMS", title=title)
    axes.legend()
    return figure
