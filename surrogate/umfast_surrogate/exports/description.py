"""What an export says of itself: its inputs and outputs, their ranges, and the measured error."""

import json
from dataclasses import dataclass

import numpy as np

from .. import __version__
from ..fitting.result import Fit

SIGNATURE = "Written by umfast"  # It stands near the start of every export, so that only an export is ever replaced.


def quoted(text: str) -> str:
    """Return a user's text in quotes, and without anything that could end a comment or a line, in C or in XML."""
    escaped = (
        json.dumps(text, ensure_ascii=False).replace("*/", "*\\/").replace("/*", "/\\u002a").replace("??", "?\\u003f")
    )
    return "".join(own if own.isprintable() else json.dumps(own)[1:-1] for own in escaped)


@dataclass(frozen=True)
class Input:
    name: str
    low: float
    high: float
    middle: float
    is_whole: bool
    meaning: str


def described_inputs(fit: Fit) -> list[Input]:
    inputs, found = fit.inputs, []
    middles = inputs.quantile(np.full((1, len(inputs)), 0.5))[0].tolist()
    for j, (name, law) in enumerate(zip(inputs.names, inputs.marginals)):
        low, high = law.support
        meaning = f"from {round(low, 300):.10g} to {high:.10g}"
        if j in inputs.categories:
            meaning = ", ".join(f"{k} for {quoted(label)}" for k, label in enumerate(inputs.categories[j].labels))
        elif law.discrete and name not in inputs.inferred:
            meaning = inputs.discrete_inputs[j].allowed
        is_declared = law.discrete and (j in inputs.categories or name not in inputs.inferred)
        found.append(
            Input(
                name, low, high, middles[j], is_declared and not (inputs.discrete_inputs[j].values % 1).any(), meaning
            )
        )
    return found


def described_errors(fit: Fit) -> list[str]:
    pairs = zip(fit.assessment.rms.tolist(), fit.assessment.errors.tolist())
    return [
        f"RMS error {rms:.2g}, which is {error:.2g} of its standard deviation"
        if np.isfinite(error)
        else "error not measured"
        for rms, error in pairs
    ]


def description(fit: Fit) -> list[str]:
    """Return the lines that head an export."""
    lines = [f"{SIGNATURE} {__version__}: a surrogate of {quoted(fit.origin.name)}, from {fit.total_runs} runs.", ""]
    lines += [f"x[{j}]  {quoted(own.name)}: {own.meaning}" for j, own in enumerate(described_inputs(fit))]
    lines += [f"Not in x, since it was fixed at {value:.10g}: {quoted(name)}" for _, name, value in fit.inputs.held]
    lines += [
        "",
        *(
            f"y[{k}]  {quoted(name)}: {error}"
            for k, (name, error) in enumerate(zip(fit.output_names, described_errors(fit)))
        ),
    ]
    lines += ["", "The errors were measured on runs that the fit had left out."] if fit.error is not None else []
    return lines + [f"Warning: {quoted(text)}" for text in fit.record.warnings]
