"""The figure of outputs that are the samples of one curve."""

import re
from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from umfast_surrogate.common import Array
from umfast_surrogate.fitting.validation.assessment import Z95
from umfast_surrogate.surrogate import Surrogate

from .canvas import literal, panels

_SHOWN = 5
_NUMBERED = re.compile(r"(.*?)(-?\d+\.?\d*(?:e[-+]?\d+)?)(\D*)")


def axis_of(names: Sequence[str]) -> tuple[list[int], Array, str]:
    """Return the outputs that form the curve, their axis and its label.

    Most names must differ in one number alone, like 'V(t=0.5)'. Otherwise the axis counts all outputs.
    """
    families: dict[str, dict[int, float]] = {}
    for k, name in enumerate(names):
        if match := _NUMBERED.fullmatch(name):
            families.setdefault(f"{match[1]}\N{HORIZONTAL ELLIPSIS}{match[3]}", {})[k] = float(match[2])
    label, positions = max(families.items(), key=lambda family: len(family[1]), default=("", {}))
    axis = np.array(list(positions.values()))
    if 2 * len(axis) > len(names) and ((np.diff(axis) > 0).all() or (np.diff(axis) < 0).all()):
        return list(positions), axis, label
    return list(range(len(names))), np.arange(1, len(names) + 1), "output"


def curves(surrogate: Surrogate) -> Figure:
    """Draw left-out curves, from the best predicted to the worst, and the error along the axis."""
    figure, (drawn, errors) = panels(2, size=(5, 4.2))
    (outputs, axis, label), assessment = axis_of(surrogate.output_names), surrogate.assessment
    true, predicted = surrogate.measured.values[:, outputs], assessment.predicted[:, outputs]
    order = np.argsort(np.nansum((predicted - true) ** 2, axis=1))
    for number, row in enumerate(order[np.linspace(0, len(order) - 1, _SHOWN).astype(int)]):
        mean, band, colour = predicted[row], Z95 * assessment.std[row, outputs], f"C{number}"
        drawn.fill_between(axis, mean - band, mean + band, color=colour, alpha=0.2, linewidth=0)
        drawn.plot(axis, mean, color=colour, label=None if number else "surrogate, with its 95 % interval")
        drawn.plot(axis, true[row], ".", color=colour, markersize=3, label=None if number else "model")
    drawn.set(xlabel=literal(label), title="Left-out curves, from the best to the worst")
    drawn.legend()
    errors.plot(axis, assessment.rms[outputs])
    errors.set(xlabel=literal(label), ylabel="RMS error", title="Error along the curve", ylim=(0, None))
    return figure
