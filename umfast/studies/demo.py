"""The whole product in one run: serve, sample over HTTP, fit, republish, and query with the stock client."""

import time
from pathlib import Path
from typing import Any

import numpy as np
import umbridge
from matplotlib.figure import Figure

from umfast_server.models import built_in
from umfast_surrogate.designs import validation_points
from umfast_surrogate.fitting.pipeline import fit_runs
from umfast_surrogate.fitting.problem import Problem
from umfast_surrogate.protocol.calls import Request
from umfast_surrogate.surrogate import Surrogate

from ..fitting import fit
from ..inferring import infer
from ..launch import launched
from ..plots.canvas import draw_field, make_folder, panels, save_figure
from ..plots.posterior import corner_figure

_FITS: dict[str, dict[str, Any]] = {
    "darcy": {"runs": 1100, "method": "polar", "config": {"terms": 8}},
    "donut": {"runs": 1100, "method": "chebyshev"},
}
_QUERIES, _GRID = 100, 48


def _figure(surrogate: Surrogate) -> Figure:
    """Draw the surrogate over the first two inputs, with the others at their medians."""
    inputs, origin = surrogate.inputs, surrogate.origin
    u = np.full((_GRID**2, len(inputs)), 0.5)
    u[:, :2] = (np.indices((_GRID, _GRID)).reshape(2, -1).T + 0.5) / _GRID
    x = inputs.from_standard((2 * u - 1) * np.where(inputs.bounded, 1, 2.5))
    truth = built_in(origin.name).run_batch(x, origin.config, Request(jacobian=True))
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
    figure.suptitle(f"{origin.name}: {surrogate.total_runs} runs with gradients")
    return figure


def _compare(surrogate: Surrogate, original_url: str, surrogate_url: str) -> str:
    name, config = surrogate.origin.name, surrogate.origin.config
    points = validation_points(surrogate.inputs, _QUERIES, seed=1)
    values, seconds = [], []
    for url in (original_url, surrogate_url):
        client, started = umbridge.HTTPModel(url, name), time.perf_counter()
        values.append(np.array([client([point], config) for point in points.tolist()]))
        seconds.append((time.perf_counter() - started) / _QUERIES)
    many, started = np.tile(points, (100, 1)), time.perf_counter()
    surrogate.mean(many)
    direct = (time.perf_counter() - started) / len(many)
    error = np.sqrt(np.mean((values[1] - values[0]) ** 2)) / values[0].std()
    return (
        f"{name}: error {error:.2g} at {_QUERIES} fresh points. A request takes {1e3 * seconds[0]:.1f} ms on the "
        f"model and {1e3 * seconds[1]:.1f} ms on the surrogate; a point in process takes {1e6 * direct:.1f} µs."
    )


def _fitted(url: str, name: str, settings: dict[str, Any], file: Path) -> Surrogate:
    """Sample and fit, and then fit the same runs again, to show the time without the model and the compiler."""
    first = time.perf_counter()
    surrogate = fit(url, model=name, progress=True, **settings)
    second = time.perf_counter()
    fit_runs(Problem(surrogate.inputs, surrogate.options, surrogate.origin), surrogate.design, surrogate.runs)
    print(
        f"{name}: sampled {surrogate.total_runs} runs over HTTP and fitted them in {second - first:.1f} s. The fit of "
        f"{surrogate.nodes} lattice nodes with gradients by FFT takes {time.perf_counter() - second:.1f} s, and its "
        f"error is {surrogate.error:.2g}.",
        flush=True,
    )
    surrogate.save(file)
    return surrogate


def _infer_the_donut(url: str, folder: Path) -> None:
    posterior, file = infer(url, "uniform(-3.5,3.5)*2", 120, model="donut", gradients=False), folder / "posterior.npz"
    posterior.save(file)
    print(f"donut as a posterior: {posterior.total_runs} runs without gradients, error {posterior.error:.2g} nats.")
    print(f"Saved {file} and {save_figure(corner_figure(posterior), file.with_suffix('.png'))}", flush=True)


def run_demo(folder: Path) -> None:
    make_folder(folder)
    surrogates, files = [], [folder / f"{name}.npz" for name in _FITS]
    with launched(*_FITS) as original:
        print(f"Serving {' and '.join(_FITS)} at {original.url}", flush=True)
        for (name, settings), file in zip(_FITS.items(), files):
            surrogates.append(_fitted(original.url, name, settings, file))
        _infer_the_donut(original.url, folder)
        with launched(*files) as republished:
            print(f"Republished at {republished.url}; asking both servers with umbridge.HTTPModel")
            for surrogate in surrogates:
                print(_compare(surrogate, original.url, republished.url), flush=True)
    for surrogate, file in zip(surrogates, files):
        print(f"Saved {file} and {save_figure(_figure(surrogate), file.with_suffix('.png'))}")
