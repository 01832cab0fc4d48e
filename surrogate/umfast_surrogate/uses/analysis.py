"""Moments, quantiles and Sobol' indices of a surrogate's outputs, as `analyze` reports them."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from itertools import combinations
from typing import Any

import numpy as np

from ..common import Array, UmfastError, UmfastWarning, listed
from ..designs import random_stream
from ..fitting.result import Fit, output_indices
from ..inputs.joint import Inputs
from ..reports import statistics
from ..reports.blocks import Report
from .propagation import LEVELS, Propagation
from .scenario import Scenario
from .tails import Tail

TAIL_LEVELS = (1e-6, 1e-4, 1 - 1e-4, 1 - 1e-6)
_MOST_INDICES = 64  # Inputs past these get none, as each costs a pass over all points.
_MOST_WITH_TAILS = 4  # With more outputs, as of a field, the tails would take most of the time.
_MOST_OUTPUTS = 16  # No more are analysed unless they are named.
Groups = Mapping[str, Sequence[str] | str]


def select_outputs(surrogate: Fit, names: list[str] | None, most: int) -> list[int]:
    """Return the named outputs, or all of them, or `most` spread evenly."""
    known = surrogate.output_names
    if names:
        return output_indices(known, list(dict.fromkeys(names))).tolist()
    count = min(most, len(known))
    return [(2 * k + 1) * len(known) // (2 * count) for k in range(count)]


def group_columns(inputs: Inputs, groups: Groups | None, second_order: bool) -> dict[str, Array]:
    """Return each group's columns. By default every input is a group of its own."""
    if groups and not (isinstance(groups, Mapping) and all(len(members) for members in groups.values())):
        raise UmfastError("Give each group a name and at least one input, like groups={'soil': ['a', 'b']}.")
    columns = {
        str(name): np.unique([inputs.index(own) for own in ([members] if isinstance(members, str) else members)])
        for name, members in (groups or {name: name for name in inputs.names[:_MOST_INDICES]}).items()
    }
    if second_order:
        _require_second_order(inputs, columns)
    return columns


def _require_second_order(inputs: Inputs, columns: dict[str, Array]) -> None:
    if inputs.dependence:
        raise UmfastError(
            "Second-order indices need independent inputs, and these depend on each other. For the share of a pair, "
            "give it as a group, like --group 'pair=a,b'."
        )
    for (first, own), (second, other) in combinations(columns.items(), 2):
        if shared := listed(inputs.names[j] for j in np.intersect1d(own, other)):
            raise UmfastError(
                f"The groups '{first}' and '{second}' share {shared}, so they have no second-order index."
            )


def analysis(
    scenario: Scenario,
    outputs: list[str] | None,
    seed: int,
    second_order: bool,
    groups: Groups | None,
    progress: Callable[[str], None],
) -> dict[str, Any]:
    """Return the report of `umfast.analyze`."""
    fit, inputs = scenario.fit, scenario.inputs
    chosen, columns = select_outputs(fit, outputs, _MOST_OUTPUTS), group_columns(inputs, groups, second_order)
    for text in (own_warnings := scenario.warnings(chosen)):
        warnings.warn(text, UmfastWarning, stacklevel=3)
    propagation, names = Propagation(scenario, chosen, seed, progress), list(columns)
    figures = propagation.figures(list(columns.values()), second_order)
    if (cubature := scenario.predictor.average()) is not None:
        figures["mean"] = cubature[0][chosen], cubature[1][chosen]
    rng, size = random_stream(seed, "check"), propagation.largest_size(len(columns) + 2)
    tail_levels = TAIL_LEVELS if len(chosen) <= _MOST_WITH_TAILS and not inputs.samples else ()

    def figure(key: str, *index: int) -> dict[str, float]:
        return {"value": float(figures[key][0][index]), "uncertainty": float(figures[key][1][index])}

    def tail_quantile(output: int, level: float) -> dict[str, float]:
        progress(f"the {level:g} quantile of {fit.output_names[output]}")
        tail = Tail(scenario.predictor, output, 1.0 if level > 0.5 else -1.0)
        return dict(zip(("value", "uncertainty"), tail.quantile(min(level, 1 - level), size, rng)))

    def interactions(k: int) -> dict[str, dict[str, dict[str, float]]]:
        found: dict[str, dict[str, dict[str, float]]] = {name: {} for name in names}
        for number, (first, second) in enumerate(combinations(names, 2)):
            found[first][second] = found[second][first] = figure("second", number, k)
        return found

    sampled_by = "the samples' average" if inputs.samples else "quasi-Monte Carlo"
    result = {
        "samples": propagation.points,
        "mean_method": sampled_by if cubature is None else "Bayesian cubature",
        "error": fit.error,
        "success_share": scenario.success_share,
        "correlated": bool(inputs.dependence),
        "input_samples": len(inputs.samples) if inputs.samples else None,
        "groups": {name: [inputs.names[j] for j in own] for name, own in columns.items()} if groups else None,
        "notes": scenario.notes,
        "warnings": [*own_warnings, *fit.record.warnings],
        "outputs": [
            {
                "name": fit.output_names[output],
                **{key: figure(key, k) for key in ("mean", "variance", "noise_variance", "noise_share")},
                "quantiles": {f"{level:g}": figure("quantiles", q, k) for q, level in enumerate(LEVELS)},
                "tail_quantiles": {f"{level:g}": tail_quantile(output, level) for level in tail_levels},
                "first_order": {name: figure("first", j, k) for j, name in enumerate(names)},
                "total": {name: figure("total", j, k) for j, name in enumerate(names)},
                **({"second_order": interactions(k)} if second_order else {}),
            }
            for k, output in enumerate(chosen)
        ],
    }
    return Report(result, statistics.analysis)
