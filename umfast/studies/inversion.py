"""Recovering a permeability field from noisy heads at nine wells, over HTTP, beside a brute-force chain."""

import time
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from umfast_server.models.darcy.monitoring import WELLS
from umfast_surrogate.common import Array

from ..api.infer import infer
from ..plots.canvas import draw_field, panels
from ..plots.posterior import posterior_figures
from ..sources.launch import launched
from .heads_problem import HeadsProblem
from .report import StudyReport

_RUNS, _DRAWS = 240, 4000
_CHAIN_RUNS, _QUICK_CHAIN_RUNS = 400_000, 40_000


def _fields_figure(problem: HeadsProblem, draws: dict[str, Array]) -> Figure:
    settings, side = problem.settings, problem.settings["side"]
    truth = problem.model.log_permeability(problem.truth, settings)
    fields = {
        name: np.array([problem.model.log_permeability(z, settings) for z in points[:: len(points) // _DRAWS]])
        for name, points in draws.items()
    }
    ours, theirs = fields.values()
    signed = {"cmap": "RdBu_r", "vmin": -abs(truth).max(), "vmax": abs(truth).max()}
    spread = {"cmap": "magma", "vmin": 0, "vmax": theirs.std(axis=0).max()}
    maps = [
        ("true log permeability", truth, signed),
        *((f"posterior mean: {name}", field.mean(axis=0), signed) for name, field in fields.items()),
        ("gap between the means, in sd", abs(ours.mean(axis=0) - theirs.mean(axis=0)) / theirs.std(axis=0), {}),
        *((f"posterior sd: {name}", field.std(axis=0), spread) for name, field in fields.items()),
    ]
    figure, axes = panels(len(maps), 3)
    for panel, (title, field, style) in zip(axes, maps):
        draw_field(panel, field, (0, side) * 2, title, **style)
        panel.scatter(*(side * WELLS).T, 18, "white", edgecolors="black")
        panel.set(xlabel="x (m)", ylabel="y (m)")
    return figure


def run_study(folder: Path, quick: bool) -> Path:
    report, problem = StudyReport(folder, "A permeability field from heads at nine wells"), HeadsProblem()
    with launched("darcy-heads") as server:
        started = time.perf_counter()
        posterior = infer(
            server.url, runs=_RUNS, observed=problem.observed, noise=problem.noise, gradients=False, progress=True
        )
        seconds = time.perf_counter() - started
    posterior.save(report.folder / "posterior.npz")
    chain_runs = _QUICK_CHAIN_RUNS if quick else _CHAIN_RUNS
    draws, chain = posterior.draws(_DRAWS), problem.chain(chain_runs)
    off = float((abs(draws.mean(axis=0) - chain.mean(axis=0)) / chain.std(axis=0)).max())
    spread = float(abs(draws.std(axis=0) / chain.std(axis=0) - 1).max())
    report.results |= posterior.verdict() | {"chain_runs": chain_runs, "mean_off": off, "sd_off": spread}
    report.section(
        "The field",
        f"The field has {problem.terms} terms with a standard normal prior, and the heads have noise of "
        f"{1e3 * problem.noise:.2g} mm. umfast used {posterior.total_runs} runs without gradients, in {seconds:.0f} s. "
        f"The Metropolis chain used {chain_runs:,}. Their means differ by at most {off:.2f} standard deviations, and "
        f"their standard deviations by {spread:.0%}. {posterior.warning or ''}",
    )
    report.figure("fields", _fields_figure(problem, {"umfast": draws, "brute force": chain}))
    report.section("The terms", "Dots in the corner plot are model runs.")
    report.table(
        ["term", "truth", "mean", "chain's mean", "sd", "chain's sd"],
        zip(posterior.inputs.names, problem.truth, draws.mean(0), chain.mean(0), draws.std(0), chain.std(0)),
    )
    for name, figure in posterior_figures(posterior).items():
        report.figure(name, figure)
    return report.write()
