"""A posterior's corner plot, its fit to the data, and how its rounds went."""

from itertools import combinations_with_replacement

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from umfast_surrogate.inference.data import Data
from umfast_surrogate.inference.exploration import CHECKING, LEARNING
from umfast_surrogate.inference.verdict import TRUSTED_ERROR, Goodness
from umfast_surrogate.posterior import Posterior

from .canvas import literal, panels

_MOST_INPUTS = 8
_MOST_NAMED_TICKS = 6  # More names would overlap.
_DRAWS = 8000


def _title(figure: Figure, posterior: Posterior, remark: str = "") -> None:
    state = "converged" if posterior.converged else "NOT CONVERGED"
    text = f"{literal(posterior.origin.name)}: {posterior.total_runs} runs, {state}{remark}"
    figure.suptitle(text, color="black" if posterior.converged else "red")


def corner_figure(posterior: Posterior) -> Figure:
    """Show the draws in blue, and the model's runs as orange dots."""
    draws, runs, names = posterior.draws(_DRAWS), posterior.estimate.runs.points, posterior.inputs.names
    if fit := posterior.estimate.surrogate:
        runs = fit.inputs.whole(fit.runs.points)[:, posterior.inputs.varying]
    size = min(len(names), _MOST_INPUTS)
    low, high = np.quantile(draws, [0.001, 0.999], axis=0)
    limits = np.transpose([low - 0.1 * (high - low), high + 0.1 * (high - low)])
    figure = Figure(figsize=(max(1.6 * size, 6),) * 2, layout="constrained")
    for column, row in combinations_with_replacement(range(size), 2):
        axes = figure.add_subplot(size, size, row * size + column + 1)
        if row == column:
            axes.hist(draws[:, row], 40, range=tuple(limits[row]))
            axes.set_yticks([])
        else:
            axes.hist2d(
                draws[:, column], draws[:, row], bins=60 if size < 4 else 30, range=limits[[column, row]], cmap="Blues"
            )
            axes.plot(runs[:, column], runs[:, row], ".", color="darkorange", markersize=4 if size < 4 else 1.5)
            axes.set(ylim=limits[row], ylabel=literal(names[row]) if column == 0 else "")
        axes.set(xlim=limits[column], xlabel=literal(names[column]) if row == size - 1 else "")
        axes.tick_params(labelbottom=row == size - 1, labelleft=column == 0, labelsize=8)
    _title(figure, posterior, f" (the first {size} inputs)" if size < len(names) else "")
    if size > 1:
        key = [
            Patch(color="C0", label="posterior"),
            Line2D([], [], color="darkorange", marker=".", ls="", label="runs"),
        ]
        figure.legend(handles=key, loc="upper right", bbox_to_anchor=(0.98, 0.9))
    return figure


def rounds_figure(posterior: Posterior) -> Figure:
    figure, (depths, errors) = panels(2, size=(5.4, 4))
    rounds, estimate = posterior.rounds, posterior.estimate
    totals = np.cumsum([done.runs for done in rounds])
    heights = estimate.target.from_model(estimate.runs.values)
    colours = np.repeat(np.arange(len(rounds)) % 2, np.diff(totals, prepend=0))
    depths.scatter(np.arange(len(heights)) + 1, heights.max() - heights, 9, np.array(["C0", "C1"])[colours])
    depths.set_yscale("symlog", linthresh=1)
    depths.set(xlabel="run (the colour changes with the round)", ylabel="nats below the best run", ylim=(-0.1, None))
    for purpose, style in ((LEARNING, "o-"), (CHECKING, "s")):
        measured = [
            (total, done.error) for total, done in zip(totals, rounds) if done.purpose == purpose and done.error
        ]
        if measured:
            errors.semilogy(*np.transpose(measured), style, label=f"{purpose} round")
    errors.axhline(TRUSTED_ERROR, color="grey", linestyle="--", label="the most that is trusted")
    errors.set(xlabel="runs", ylabel="error on the round's fresh runs, nats")
    errors.legend()
    _title(figure, posterior)
    return figure


def data_figure(posterior: Posterior, data: Data, goodness: Goodness) -> Figure:
    """Show the data against the posterior's predictions, and their residuals."""
    figure, (values, residuals) = panels(2, size=(5.4, 4))
    noise = data.widths * (1.0 if goodness.noise_factors is None else np.median(goodness.noise_factors))
    order = np.argsort(data.outputs, kind="stable")
    number, mean, sd = data.outputs[order] + 1, goodness.predicted[order], goodness.predicted_sd[order]
    for width, shade, label in ((np.hypot(sd, noise[order]), 0.2, "with the noise"), (sd, 0.6, "prediction")):
        values.vlines(
            number, mean - 2 * width, mean + 2 * width, "C0", linewidth=6, alpha=shade, label=f"{label}, 95 %"
        )
    values.plot(data.outputs + 1, data.observed, "k.", label="observed")
    values.set(ylabel="value")
    values.legend()
    residuals.axhspan(-2, 2, color="C0", alpha=0.2)
    residuals.plot(data.outputs + 1, (data.observed - goodness.predicted) / noise, "k.")
    residuals.set(ylabel="observed less predicted, over the noise")
    for axes in (values, residuals):
        axes.set(xlabel="output")
        axes.locator_params(axis="x", integer=True)
        if 0 < len(names := posterior.origin.output_names) <= _MOST_NAMED_TICKS:
            axes.set_xticks(range(1, len(names) + 1), map(literal, names))
    squares = goodness.chi_squared
    _title(figure, posterior, "" if squares is None else f"; χ² is {squares:.4g} for {len(data)} data")
    return figure


def posterior_figures(posterior: Posterior) -> dict[str, Figure]:
    figures = {"corner": corner_figure(posterior)} | ({"rounds": rounds_figure(posterior)} if posterior.rounds else {})
    if (data := posterior.estimate.target.data) is not None and posterior.goodness is not None:
        figures["data"] = data_figure(posterior, data, posterior.goodness)
    return figures
