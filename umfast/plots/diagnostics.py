"""The figures of `umfast plot`, each for one output."""

from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from umfast_surrogate.common import Array, listed
from umfast_surrogate.fitting.convergence import convergence
from umfast_surrogate.fitting.task import silent
from umfast_surrogate.fitting.validation.assessment import Z95
from umfast_surrogate.fitting.wrappers.aligned import is_a_curve
from umfast_surrogate.surrogate import Surrogate
from umfast_surrogate.uses.analysis import Groups, select_outputs
from umfast_surrogate.uses.scenario import Scenario

from .canvas import literal, panels
from .curves import curves
from .optimum import optimum_figures
from .reliability import reliability_figures
from .sensitivities import MOST_INPUTS, Indices, along_the_curve, distribution, interactions, sensitivities

_MOST_DIRECTIONS = 4


def _validation(surrogate: Surrogate, k: int) -> Figure:
    figure, (scatter, residual) = panels(2, size=(5, 4.2))
    known, assessment = np.isfinite(surrogate.measured.values[:, k]), surrogate.assessment
    true, mean = surrogate.measured.values[known, k], assessment.predicted[known, k]
    band = Z95 * assessment.std[known, k]
    scatter.axline((assessment.predicted[0, k],) * 2, slope=1, color="grey", linewidth=0.8)
    scatter.errorbar(true, mean, band, fmt=".", elinewidth=0.6)
    scatter.set(xlabel="model", ylabel="surrogate", title=f"{len(true)} runs, each left out of the fit")
    residual.axhline(0, color="grey", linewidth=0.8)
    residual.errorbar(true, mean - true, band, fmt=".", elinewidth=0.6, ecolor="lightsteelblue")
    title = f"Errors, with 95 % intervals; their RMS is {assessment.rms[k]:.2g}"
    residual.set(xlabel="model", ylabel="surrogate - model", title=title)
    return figure


def _convergence(surrogate: Surrogate, k: int, errors: dict[int, float]) -> Figure:
    figure, (axes,) = panels()
    axes.loglog(list(errors), np.maximum(list(errors.values()), 1e-17), "o-")
    if surrogate.options.tolerance and surrogate.record.leave_one_out is None:
        axes.axhline(surrogate.options.tolerance, color="grey", linestyle="--", label="tolerance")
        axes.legend()
    axes.set_xticks(list(errors), [str(nodes) for nodes in errors])
    axes.set_xticks([], minor=True)
    name = literal(surrogate.output_names[k])
    axes.set(xlabel="nodes", ylabel="RMS error / standard deviation", title=f"Error of {name} against nodes")
    return figure


def _tuning(surrogate: Surrogate) -> Figure:
    figure, (axes,) = panels()
    groups = surrogate.predictor.tuned_parts
    for number, group in enumerate(groups, 1):
        nodes, misfit = np.transpose(group.history)
        for size in np.unique(nodes):
            label = f"kernel {number}, on {size:.0f} nodes" if len(groups) > 1 else f"on {size:.0f} nodes"
            axes.plot(np.flatnonzero(nodes == size) + 1, misfit[nodes == size], ".-", label=label)
    axes.set(xlabel="step", ylabel="negative log-likelihood per observation", title="Tuning")
    if 0 < len(groups) <= 6:
        axes.legend()
    return figure


def _slices(surrogate: Surrogate, k: int, ranking: Array) -> Figure:
    """Draw the output along the inputs that come first in the `ranking`."""
    inputs = surrogate.inputs
    figure, axes = panels(min(len(inputs), MOST_INPUTS))
    for j, panel in zip(ranking, axes):
        u = np.full((101, len(inputs)), 0.5)
        u[:, j] = np.linspace(0, 1, 101) if inputs.bounded[j] else np.linspace(0.005, 0.995, 101)
        x = inputs.marginal_quantile(u)
        x = np.unique(x, axis=0)  # A discrete input repeats its values.
        mean, band = surrogate.mean(x)[:, k], Z95 * surrogate.std(x)[:, k]
        if inputs.discrete[j]:
            panel.errorbar(x[:, j], mean, band, fmt="o", capsize=3)
        else:
            panel.fill_between(x[:, j], mean - band, mean + band, alpha=0.3)
            panel.plot(x[:, j], mean)
        if surrogate.success.region and (fails := surrogate.success_probability(x) < 0.5).any():
            across = panel.get_xaxis_transform()
            panel.fill_between(x[:, j], 0, 1, fails, transform=across, color="0.85", zorder=0, label="the model fails")
            panel.legend()
        panel.set_xlabel(literal(inputs.names[j]))
        panel.locator_params(axis="x", nbins=4, integer=bool(inputs.discrete[j]))
        if law := inputs.categories.get(j):
            panel.set_xticks(law.values, map(literal, law.labels), rotation=45 * (len(law.labels) > 4))
    held = [f"{inputs.names[j]} = {law.labels[len(law.labels) // 2]}" for j, law in inputs.categories.items()]
    others = "the other inputs at their medians" + (f", and {literal(listed(held, 3))}" if held else "")
    figure.suptitle(f"{literal(surrogate.output_names[k])} with 95 % bands; {others}")
    return figure


def _success(surrogate: Surrogate) -> Figure:
    """Draw the runs along the two inputs that most decide whether they fail, over a slice through a typical failure."""
    inputs, runs = surrogate.inputs, surrogate.runs[:2000]
    rng = np.random.default_rng(0)

    def change_by_shuffling(j: int) -> float:
        x = runs.points.copy()
        x[:, j] = rng.permutation(x[:, j])
        return float(abs(surrogate.success.probability(x) - runs.answered).mean())

    first, second = sorted(sorted(range(len(inputs)), key=change_by_shuffling)[-2:])
    across, up = np.meshgrid(*(np.linspace(own.min(), own.max(), 60) for own in runs.points.T[[first, second]]))
    x = np.tile(np.quantile(runs.points[~runs.answered], 0.5, axis=0, method="nearest"), (across.size, 1))
    x[:, first], x[:, second] = across.ravel(), up.ravel()
    figure, (axes,) = panels(size=(6, 4.6))
    chances = surrogate.success.probability(x).reshape(across.shape)
    shading = axes.contourf(across, up, chances, np.linspace(0, 1, 11), cmap="RdYlBu", alpha=0.5)
    figure.colorbar(shading, label="success probability")
    axes.plot(*runs.points[runs.answered].T[[first, second]], "k.", markersize=4, label="result")
    axes.plot(*runs.points[~runs.answered].T[[first, second]], "x", color="darkred", label="failure")
    axes.set(xlabel=literal(inputs.names[first]), ylabel=literal(inputs.names[second]), title="Where the model works")
    axes.legend()
    return figure


def _directions(surrogate: Surrogate, k: int) -> Figure:
    assert surrogate.directions is not None
    directions, inputs, runs = surrogate.directions[:, :_MOST_DIRECTIONS], surrogate.inputs, surrogate.runs[:2000]
    figure, axes = panels(2 * directions.shape[1], directions.shape[1])
    for number, (direction, weights, values) in enumerate(zip(directions.T, axes, axes[directions.shape[1] :]), 1):
        weights.vlines(range(1, len(inputs) + 1), 0, direction)
        largest = ", ".join(literal(inputs.names[j]) for j in np.argsort(-abs(direction))[:3])
        weights.set(xlabel="input", ylabel="weight", title=f"direction {number}: {largest}, ...")
        values.plot(inputs.to_standard(runs.points) @ direction, runs.values[:, k], ".", markersize=3)
        values.set(xlabel=f"direction {number}", ylabel=literal(surrogate.output_names[k]))
    return figure


def diagnostic_figures(
    surrogate: Surrogate,
    output: str | None,
    inputs: Any = None,
    second_order: bool = False,
    groups: Groups | None = None,
    progress: Callable[[str], None] = silent,
) -> dict[str, Figure]:
    """Return the figures for the named output, or else the first; of a field, the middle one."""
    (k,) = select_outputs(surrogate, [output] if output else None, 1) if output or surrogate.is_field else [0]
    if surrogate.reliability:  # The other figures would show it where it is not accurate.
        return reliability_figures(surrogate, surrogate.reliability)
    if surrogate.optimum:
        return optimum_figures(surrogate, surrogate.optimum)
    scenario, name, figures = Scenario.of(surrogate, inputs).where_it_works(), surrogate.output_names[k], {}
    indices = Indices.of(scenario, [k], progress, groups, second_order)
    by_input = Indices.of(Scenario.of(surrogate), [k], progress) if groups or inputs is not None else indices
    if surrogate.error is not None:
        progress("fitting fewer runs")
        figures["validation"] = _validation(surrogate, k)
        figures["convergence"] = _convergence(surrogate, k, convergence(surrogate, k))
    if surrogate.predictor.tuned_parts:
        figures["tuning"] = _tuning(surrogate)
    figures["distribution"], figures["slices"] = distribution(scenario, k), _slices(surrogate, k, by_input.ranking)
    figures["sensitivities"] = sensitivities(indices, name)
    if "second" in indices.figures:
        figures["interactions"] = interactions(indices, name)
    if surrogate.success.region and len(surrogate.inputs) > 1:
        figures["success"] = _success(surrogate)
    if surrogate.directions is not None:
        figures["directions"] = _directions(surrogate, k)
    if surrogate.error is not None and is_a_curve(surrogate.runs):
        figures["curves"], figures["bands"] = curves(surrogate), along_the_curve(scenario, groups, progress)
    return figures
