"""A posterior's corner plot, and how its rounds went."""

from itertools import combinations_with_replacement

import numpy as np
from matplotlib.figure import Figure

from umfast_surrogate.inference.conclusion import TRUSTED_ERROR
from umfast_surrogate.inference.rounds import CHECKING, LEARNING
from umfast_surrogate.posterior import Posterior

from .canvas import literal, panels

_MOST_INPUTS = 8
_DRAWS = 8000


def _title(figure: Figure, posterior: Posterior, remark: str = "") -> None:
    state = "converged" if posterior.converged else "NOT CONVERGED"
    text = f"{literal(posterior.origin.name)}: {posterior.total_runs} runs, {state}{remark}"
    figure.suptitle(text, color="black" if posterior.converged else "red")


def corner_figure(posterior: Posterior) -> Figure:
    """Draws in blue, and the model's runs as orange dots."""
    draws, runs, names = posterior.draws(_DRAWS), posterior.estimate.runs.points, posterior.inputs.names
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
    return figure


def rounds_figure(posterior: Posterior) -> Figure:
    figure, (depths, errors) = panels(2, size=(5.4, 4))
    rounds, estimate = posterior.rounds, posterior.estimate
    totals = np.cumsum([len(done.points) for done in rounds])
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


def posterior_figures(posterior: Posterior) -> dict[str, Figure]:
    return {"corner": corner_figure(posterior), "rounds": rounds_figure(posterior)}
