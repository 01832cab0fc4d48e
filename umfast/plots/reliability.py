"""A limit state with its runs, and the failure probability against the runs."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from umfast_surrogate.common import Array, listed
from umfast_surrogate.fitting.failure_probability import FailureProbability
from umfast_surrogate.fitting.result import output_indices
from umfast_surrogate.reliability.limit import Limit
from umfast_surrogate.surrogate import Surrogate

from .canvas import literal, panels

_GRID = 120
_MARGIN = 0.25  # The picture reaches this share of its width beyond what it must show.


def _window(surrogate: Surrogate, design_points: Array, margins: Array) -> Array:
    """Return each input's range. It holds the median, the design points and the half of the runs nearest the limit."""
    inputs, nearest = surrogate.inputs, np.argsort(abs(margins))[: -(-len(margins) // 2)]
    shown = np.vstack([inputs.quantile(np.full((1, len(inputs)), 0.5)), design_points, surrogate.runs.points[nearest]])
    low, high, (least, most) = shown.min(axis=0), shown.max(axis=0), inputs.support
    reach = _MARGIN * np.where(high > low, high - low, 1.0)
    # The end of a distribution's support can be infinitely far out in its normal scores.
    return np.column_stack([np.maximum(low - reach, (low + least) / 2), np.minimum(high + reach, (high + most) / 2)])


def _limit(surrogate: Surrogate, found: FailureProbability) -> Figure:
    """Draw the plane of the two most important inputs, through the likeliest failure point."""
    inputs, runs, (figure, (axes,)) = surrogate.inputs, surrogate.runs, panels(size=(6.4, 5.4))
    limit, outputs = Limit.of_answer(found), output_indices(surrogate.output_names, list(found["thresholds"]))
    points = np.array([list(branch["point"].values()) for branch in found["branches"]]).reshape(-1, len(inputs))
    order = np.argsort([-found["importance"].get(name, 0.0) for name in inputs.names], kind="stable")
    at_runs, first = limit.margins(runs.values[:, outputs]).min(axis=1), order[0]
    heights = runs.points[:, order[1]] if len(inputs) > 1 else at_runs
    if len(inputs) > 1:
        second, x = order[1], np.tile(points[0] if len(points) else runs.points[0], (_GRID**2, 1))
        window = _window(surrogate, points, at_runs)
        across, up = np.meshgrid(*(np.linspace(low, high, _GRID) for low, high in window[order[:2]]))
        axes.set(xlim=window[first], ylim=window[second])
        x[:, first], x[:, second] = across.ravel(), up.ravel()
        margins, std = limit.margins(surrogate.predictor.mean(x)[:, outputs]), surrogate.predictor.std(x)[:, outputs]
        fails = margins.min(axis=1).reshape(up.shape) < 0
        axes.contourf(across, up, fails, [0.5, 1.5], colors="C3", alpha=0.1)
        for deviations, style in ((0, "-"), (2, ":"), (-2, ":")):
            if (least := (margins + deviations * std).min(axis=1)).min() < 0 < least.max():
                axes.contour(across, up, least.reshape(up.shape), [0], colors="black", linestyles=style, linewidths=1)
        axes.plot(points[:, first], points[:, second], "k*", markersize=12, zorder=3, label="likeliest failure")
    for rows, style, label in (
        (at_runs >= 0, "C0.", "safe"),
        (at_runs < 0, "C3.", "fails"),
        (~runs.valued, "kx", "no result"),
    ):
        if rows.any():
            axes.plot(runs.points[rows, first], heights[rows], style, label=label)
    lines = [Line2D([], [], color="black", label="limit"), Line2D([], [], color="black", ls=":", label="its 95 % band")]
    figure.legend(
        handles=axes.get_legend_handles_labels()[0] + lines * (len(inputs) > 1), loc="outside lower center", ncols=3
    )
    side = "<" if found["below"] else ">"
    event = listed((f"{literal(name)} {side} {value:g}" for name, value in found["thresholds"].items()), 3)
    title = f"P({event.replace(', ', ' or ')}) {'<' if found['is_bound'] else '='} {found['probability']:.3g}"
    if len(inputs) > 2:
        title += "\nThe limit is a slice. Runs are projected onto it, so may cross it."
    axes.set(
        xlabel=literal(inputs.names[first]),
        ylabel=literal(inputs.names[order[1]]) if len(inputs) > 1 else "margin",
        title=title,
    )
    return figure


def _estimate(found: FailureProbability) -> Figure:
    figure, (axes,) = panels()
    runs, probability, surely, possibly = np.transpose(found["history"])
    axes.fill_between(runs, surely, possibly, alpha=0.3, label="from what surely fails to what could")
    axes.plot(runs, np.where(probability > 0, probability, np.nan), "o-", label="each round's rough estimate")
    final, (low, high) = found["probability"], found["interval"]
    name = "upper bound" if found["is_bound"] else "result"
    axes.errorbar(runs[-1], final, [[final - low], [high - final]], fmt="ks", capsize=4, label=f"{name}: {final:.3g}")
    axes.set(xlabel="runs", ylabel="failure probability", yscale="log", ylim=(final / 100, min(100 * high, 1)))
    axes.set_title(
        "Converged" if found["converged"] else "NOT CONVERGED", color="black" if found["converged"] else "red"
    )
    axes.legend()
    return figure


def reliability_figures(surrogate: Surrogate, found: FailureProbability) -> dict[str, Figure]:
    """A probability from a saved surrogate took no rounds of runs, so only its limit is drawn."""
    return {"limit": _limit(surrogate, found)} | ({"estimate": _estimate(found)} if found["history"] else {})
