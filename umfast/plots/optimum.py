"""The best value against the runs, and slices through the best design with its limits."""

import numpy as np
from matplotlib.figure import Figure

from umfast_surrogate.common import Array
from umfast_surrogate.fitting.best_design import BestDesign
from umfast_surrogate.optimization.forecast import Forecast
from umfast_surrogate.optimization.goal import Goal
from umfast_surrogate.surrogate import Surrogate

from .canvas import literal, panels

_MOST_SLICES, _POINTS = 12, 81


def _progress(surrogate: Surrogate, goal: Goal, found: BestDesign) -> Figure:
    figure, (axes,) = panels()
    responses = goal.responses(surrogate.runs).values
    numbers, values = np.arange(1, len(responses) + 1), goal.sign * responses[:, 0]
    failed, meets = np.isnan(values), (responses[:, 1:] <= 0).all(axis=1) & ~np.isnan(values)
    for rows, style, label in ((meets, "C0.", "keeps to the limits"), (~meets & ~failed, "C3.", "breaks one")):
        if rows.any():
            axes.plot(numbers[rows], values[rows], style, label=label if goal.limits else "run")
    if failed.any():
        axes.plot(numbers[failed], [0.02] * failed.sum(), "kx", transform=axes.get_xaxis_transform(), label="no result")
    if found["errors"] is None:
        best = goal.sign * np.fmin.accumulate(np.where(meets, responses[:, 0], np.nan))
        axes.step(numbers, best, "k", where="post", label="best so far")
    else:
        axes.axhline(found["value"], color="black", label="the answer")
    title = ("" if found["feasible"] else "NOT FEASIBLE; ") + ("converged" if found["converged"] else "NOT CONVERGED")
    axes.set(xlabel="run", ylabel=literal(found["objective"]), title=f"{found['value']:.6g}: {title}")
    axes.legend()
    return figure


def _along(forecast: Forecast, best: Array, j: int) -> Array:
    """Return designs that differ from the best one in this input."""
    law = forecast.space.inputs.discrete_inputs.get(j)
    places = np.linspace(-1, 1, _POINTS) if law is None or len(law.values) > _POINTS else law.to_standard(law.values)
    designs = np.tile(best, (len(places), 1))
    designs[:, j] = places
    return designs


def _slices(surrogate: Surrogate, goal: Goal, found: BestDesign) -> Figure:
    forecast = Forecast(goal, surrogate, np.random.default_rng(0))
    inputs = forecast.space.inputs
    best = inputs.to_standard(np.array([found["x"]]))[0]
    labels = [*(f"breaks {literal(str(limit))}" for limit in goal.limits), "the model fails"]
    offsets = np.zeros(len(at_best := forecast.responses(best[None])[0]))
    for k, state in enumerate(found["limits"], 1):
        if state["binds"] and state["holds"]:  # This small sample would put the limit's edge beside the design.
            offsets[k] = -at_best[k]
    figure, axes = panels(min(len(inputs), _MOST_SLICES))
    for j, panel in enumerate(axes):
        designs = _along(forecast, best, j)
        x, responses = forecast.space.points(designs)[:, j], forecast.responses(designs) + offsets
        panel.plot(x, goal.sign * responses[:, 0] * forecast.spreads[0], "ko" if inputs.discrete[j] else "k")
        across = panel.get_xaxis_transform()
        for k, (label, excess) in enumerate(zip(labels, responses[:, 1:].T), 1):
            panel.fill_between(
                x, 0, 1, excess > 0, step="mid", transform=across, color=f"C{k}", alpha=0.25, label=label
            )
        panel.plot(found["x"][j], found["value"], "C0*", markersize=14, label="best design")
        panel.set(xlabel=literal(inputs.names[j]), ylabel=literal(found["objective"]))
        panel.locator_params(axis="x", nbins=4)
        if law := inputs.categories.get(j):
            panel.set_xticks(law.values, map(literal, law.labels))
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=min(len(axes) + 1, 4))
    figure.suptitle("Slices through the best design, on the surrogate")
    return figure


def optimum_figures(surrogate: Surrogate, found: BestDesign) -> dict[str, Figure]:
    goal = Goal.of_answer(surrogate.inputs, surrogate.output_names, found)
    return {"progress": _progress(surrogate, goal, found), "slices": _slices(surrogate, goal, found)}
