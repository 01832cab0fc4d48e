"""The figures of `umfast plot`, each for one output."""

import numpy as np
from matplotlib.figure import Figure

from umfast_surrogate.common import listed
from umfast_surrogate.designs import validation_points
from umfast_surrogate.fitting.convergence import convergence
from umfast_surrogate.fitting.validation.assessment import Z95
from umfast_surrogate.fitting.wrappers.aligned import is_a_curve
from umfast_surrogate.surrogate import Surrogate
from umfast_surrogate.uses.analysis import analyze, select_outputs

from .canvas import literal, panels
from .curves import curves
from .reliability import reliability_figures

_MOST_INPUTS, _MOST_DIRECTIONS = 12, 4
_DRAWING_WORK = 2e9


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
    covered = np.mean(abs(mean - true) <= band)
    residual.set(xlabel="model", ylabel="surrogate - model", title=f"95 % intervals, which hold {100 * covered:.0f} %")
    return figure


def _convergence(surrogate: Surrogate, k: int) -> Figure:
    figure, (axes,) = panels()
    errors = convergence(surrogate)
    axes.loglog(list(errors), np.maximum(list(errors.values()), 1e-17), "o-")
    if surrogate.options.tolerance and surrogate.record.leave_one_out is None:
        axes.axhline(surrogate.options.tolerance, color="grey", linestyle="--", label="tolerance")
        axes.legend()
    axes.set_xticks(list(errors), [str(nodes) for nodes in errors])
    axes.set_xticks([], minor=True)
    axes.set(xlabel="nodes", ylabel="RMS error / standard deviation", title="Error against nodes")
    return figure


def _tuning(surrogate: Surrogate, k: int) -> Figure:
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


def _slices(surrogate: Surrogate, k: int) -> Figure:
    inputs = surrogate.inputs
    figure, axes = panels(min(len(inputs), _MOST_INPUTS))
    for j, panel in enumerate(axes):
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
        panel.set_xlabel(literal(inputs.names[j]))
        panel.locator_params(axis="x", nbins=4, integer=bool(inputs.discrete[j]))
        if law := inputs.categories.get(j):
            panel.set_xticks(law.values, map(literal, law.labels), rotation=45 * (len(law.labels) > 4))
    held = [f"{inputs.names[j]} = {law.labels[len(law.labels) // 2]}" for j, law in inputs.categories.items()]
    others = "the other inputs at their medians" + (f", and {literal(listed(held, 3))}" if held else "")
    figure.suptitle(f"{literal(surrogate.output_names[k])} with 95 % bands; {others}")
    return figure


def _distribution(surrogate: Surrogate, k: int) -> Figure:
    figure, (axes,) = panels()
    work = surrogate.predictor.emulator.work.mean + 100 * (len(surrogate.inputs) + len(surrogate.output_names))
    draws = int(np.clip(_DRAWING_WORK / work, 2**10, 2**15))
    values = surrogate.mean(validation_points(surrogate.inputs, draws, seed=1))[:, k]
    low, *marks, high = np.quantile(values, [0.001, 0.05, 0.5, 0.95, 0.999])
    spread = max(high - low, 1e-9 * abs(high)) or 1.0
    axes.hist(values, 60, range=(low - spread / 50, high + spread / 50), density=True)
    for mark, label, style in zip(marks, ("5 %", "median", "95 %"), (":", "-", "--")):
        axes.axvline(mark, color="black", linestyle=style, linewidth=1, label=f"{label}: {mark:.4g}")
    name = literal(surrogate.output_names[k])
    axes.set(xlabel=name, ylabel="density", title=f"Distribution of {name}, from {surrogate.total_runs} runs")
    axes.legend()
    return figure


def _sensitivities(surrogate: Surrogate, k: int) -> Figure:
    figure, (axes,) = panels()
    (result,) = analyze(surrogate, [surrogate.output_names[k]])["outputs"]
    names = sorted(result["total"], key=lambda name: -result["total"][name]["value"])[:_MOST_INPUTS]
    for shift, key, label in ((-0.2, "first_order", "first order"), (0.2, "total", "total")):
        values, errors = ([result[key][name][part] for name in names] for part in ("value", "uncertainty"))
        axes.barh(np.arange(len(names)) + shift, values, 0.4, xerr=errors, label=label)
    axes.set_yticks(range(len(names)), map(literal, names))
    axes.invert_yaxis()
    kind = "Kucherenko's" if surrogate.inputs.copula else "Sobol'"
    axes.set(xlabel="share of the variance", title=f"{kind} indices of {literal(result['name'])}")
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


def diagnostic_figures(surrogate: Surrogate, output: str | None) -> dict[str, Figure]:
    """Return the figures for the named output, or else the first; of a field, the middle one."""
    (k,) = select_outputs(surrogate, [output] if output else None, 1) if output or surrogate.is_field else [0]
    drawers = {"distribution": _distribution, "slices": _slices, "sensitivities": _sensitivities}
    if surrogate.reliability:  # The other figures would show it where it is not accurate.
        return reliability_figures(surrogate, surrogate.reliability)
    if surrogate.directions is not None:
        drawers["directions"] = _directions
    if surrogate.predictor.tuned_parts:
        drawers = {"tuning": _tuning, **drawers}
    if surrogate.error is not None:
        drawers = {"validation": _validation, "convergence": _convergence, **drawers}
        if is_a_curve(surrogate.runs):
            drawers["curves"] = curves
    return {name: draw(surrogate, k) for name, draw in drawers.items()}
