"""The figures that sample a surrogate: its output's distribution, and the Sobol' indices."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import combinations

import numpy as np
from matplotlib.figure import Figure

from umfast_surrogate.common import Array
from umfast_surrogate.designs import validation_points
from umfast_surrogate.uses.analysis import Groups, group_columns
from umfast_surrogate.uses.propagation import Figures, Propagation
from umfast_surrogate.uses.scenario import Scenario

from .canvas import literal, panels
from .curves import axis_of

MOST_INPUTS = 12  # A figure with more inputs is hard to read.
_MOST_LINES = 6  # So is one with more indices along a curve.
_PLACES_ON_A_CURVE = 48
_DRAWING_WORK = 2e9
_VISIBLE = 3e-3  # A picture cannot show a smaller error than this share of the output's standard deviation.


@dataclass(frozen=True)
class Indices:
    """The `figures` of the inputs or groups with these `names`, for some `outputs`."""

    names: list[str]
    outputs: list[int]
    figures: Figures
    kind: str

    @classmethod
    def of(
        cls,
        scenario: Scenario,
        outputs: list[int],
        progress: Callable[[str], None],
        groups: Groups | None = None,
        second_order: bool = False,
    ) -> "Indices":
        columns = group_columns(scenario.inputs, groups, second_order)
        propagation = Propagation(scenario, outputs, 0, progress, _VISIBLE)
        figures = propagation.figures(list(columns.values()), second_order, quantiles=False)
        return cls(list(columns), outputs, figures, "Kucherenko's" if scenario.inputs.dependence else "Sobol'")

    @property
    def ranking(self) -> Array:
        """The inputs or groups, from the one that causes the most variance."""
        return np.argsort(-self.figures["total"][0] @ self.figures["variance"][0], kind="stable")


def _draws(scenario: Scenario) -> Array:
    work = scenario.predictor.emulator.work.mean + 100 * (len(scenario.inputs) + len(scenario.fit.output_names))
    count = int(np.clip(_DRAWING_WORK / work, 2**10, 2**14))
    return scenario.predictor.mean(validation_points(scenario.inputs, count, seed=1))


def distribution(scenario: Scenario, k: int) -> Figure:
    (figure, (axes,)), values, samples = panels(), _draws(scenario)[:, k], scenario.inputs.samples
    low, *marks, high = np.quantile(values, [0.001, 0.05, 0.5, 0.95, 0.999])
    spread = max(high - low, 1e-9 * abs(high)) or 1.0
    bins = min(60, int(1.5 * np.sqrt(len(samples or values))))
    axes.hist(values, bins, range=(low - spread / 50, high + spread / 50), density=True)
    for mark, label, style in zip(marks, ("5 %", "median", "95 %"), (":", "-", "--")):
        axes.axvline(mark, color="black", linestyle=style, linewidth=1, label=f"{label}: {mark:.4g}")
    name = literal(scenario.fit.output_names[k])
    source = f"over {len(samples):,} samples" if samples else f"from {scenario.fit.total_runs} runs"
    axes.set(xlabel=name, ylabel="density", title=f"Distribution of {name}, {source}")
    axes.legend()
    return figure


def sensitivities(indices: Indices, output: str) -> Figure:
    (figure, (axes,)), shown = panels(), indices.ranking[:MOST_INPUTS]
    for shift, key, label in ((-0.2, "first", "first order"), (0.2, "total", "total")):
        values, errors = (part[shown, 0] for part in indices.figures[key])
        axes.barh(np.arange(len(shown)) + shift, values, 0.4, xerr=errors, label=label)
    axes.set_yticks(range(len(shown)), [literal(indices.names[j]) for j in shown])
    axes.invert_yaxis()
    axes.set(xlabel="share of the variance", title=f"{indices.kind} indices of {literal(output)}")
    axes.legend()
    return figure


def interactions(indices: Indices, output: str) -> Figure:
    (figure, (axes,)), (values, errors) = panels(), (part[:, 0] for part in indices.figures["second"])
    names, shown = [", ".join(pair) for pair in combinations(indices.names, 2)], np.argsort(-values)[:MOST_INPUTS]
    axes.barh(range(len(shown)), values[shown], 0.6, xerr=errors[shown])
    axes.set_yticks(range(len(shown)), [literal(names[k]) for k in shown])
    axes.invert_yaxis()
    axes.set(xlabel="share of the variance", title=f"Second-order indices of {literal(output)}")
    return figure


def along_the_curve(scenario: Scenario, groups: Groups | None, progress: Callable[[str], None]) -> Figure:
    """Draw the bands in which the curve lies, and the total indices along it."""
    figure, (bands, shares) = panels(2, size=(5, 4.2))
    outputs, axis, label = axis_of(scenario.fit.output_names)
    quantiles = np.quantile(_draws(scenario)[:, outputs], [0.05, 0.25, 0.5, 0.75, 0.95], axis=0)
    bands.fill_between(axis, quantiles[0], quantiles[4], color="C0", alpha=0.2, linewidth=0, label="5 to 95 %")
    bands.fill_between(axis, quantiles[1], quantiles[3], color="C0", alpha=0.4, linewidth=0, label="25 to 75 %")
    bands.plot(axis, quantiles[2], color="C0", label="median")
    bands.set(xlabel=literal(label), title="Distribution along the curve")
    bands.legend()
    places = np.unique(np.linspace(0, len(axis) - 1, _PLACES_ON_A_CURVE).round().astype(int))
    indices = Indices.of(scenario, [outputs[place] for place in places], progress, groups)
    variance = indices.figures["variance"][0]
    varies = np.where(variance > _VISIBLE**2 * variance.max(), 1.0, np.nan)  # Elsewhere an index means little.
    for j in indices.ranking[:_MOST_LINES]:
        shares.plot(axis[places], varies * indices.figures["total"][0][j], label=literal(indices.names[j]))
    shares.set(xlabel=literal(label), ylabel="share of the variance", title=f"Total {indices.kind} indices")
    shares.set(xlim=bands.get_xlim(), ylim=(0, None))
    shares.legend()
    return figure
