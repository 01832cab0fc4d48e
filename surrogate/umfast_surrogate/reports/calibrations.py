"""The report on a bound of the discretisation error."""

import json

from .blocks import Blocks, Result, TextTable


def _listed_calibration(result: Result) -> Blocks:
    changes = ", ".join(f"{max(step):.2g}" for step in result["differences"])
    yield f"From each level to the next, the output changed by {changes}: a factor of {result['factor']:.2g} a level."
    if result["bound"] is None:
        yield "The differences do not decay plausibly, so there is no bound. Are the levels from coarse to fine?"
        return
    rows = ((json.dumps(rung["level"]), f"{rung['bound']:.3g}") for rung in result["ladder"])
    yield TextTable(("level", "bound on the RMSE"), *rows)


def calibration(result: Result) -> Blocks:
    if "levels" in result:
        yield from _listed_calibration(result)
        return
    for key, decay in result["keys"].items():
        steps = (f"{max(changes):.2g} (to {value:g})" for value, changes in zip(decay["values"], decay["differences"]))
        if not any(map(any, decay["differences"])):
            yield f"Doubling {key} changed nothing. Does the model read that key?"
            continue
        yield f"Doubling {key} changed the output by {', '.join(steps)}: rate {decay['rate']:.2f}."
    if result["bound"] is None:
        stuck = ", ".join(key for key, decay in result["keys"].items() if not decay["decays"])
        yield (
            f"The differences do not decay plausibly for {stuck}, so there is no bound. Try a finer level or more "
            "--samples; if doubling is not how the model is refined, list its --levels."
        )
        return
    rows = (
        (", ".join(f"{key} {value:g}" for key, value in rung["level"].items()), f"{rung['bound']:.3g}")
        for rung in result["ladder"]
    )
    yield TextTable(("level", "bound on the RMSE"), *rows)
    yield f"At the level asked for, the bound is {result['bound']:.3g}."
