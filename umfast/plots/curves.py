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


def axis_of(names: Sequence[str]) -> tuple[Array, str]:
    """Return the axis and its label from names that differ in one number, like 'V(t=0.5)'. Else count the outputs."""
    parts = [match.groups() for name in names if (match := _NUMBERED.fullmatch(name))]
    if len(parts) == len(names) and len({(before, after) for before, _, after in parts}) == 1:
        axis = np.array([float(number) for _, number, _ in parts])
        if (np.diff(axis) > 0).all() or (np.diff(axis) < 0).all():
            return axis, f"{parts[0][0]}\N{HORIZONTAL ELLIPSIS}{parts[0][2]}"
    return np.arange(1, len(names) + 1), "output"


def curves(surrogate: Surrogate, k: int) -> Figure:
    """Draw left-out curves, from the best predicted to the worst, and the error along the axis."""
    figure, (drawn, errors) = panels(2, size=(5, 4.2))
    (axis, label), true, assessment = axis_of(surrogate.output_names), surrogate.measured.values, surrogate.assessment
    order = np.argsort(np.nansum((assessment.predicted - true) ** 2, axis=1))
    for number, row in enumerate(order[np.linspace(0, len(order) - 1, _SHOWN).astype(int)]):
        mean, band, colour = assessment.predicted[row], Z95 * assessment.std[row], f"C{number}"
        drawn.fill_between(axis, mean - band, mean + band, color=colour, alpha=0.2, linewidth=0)
        drawn.plot(axis, mean, color=colour, label=None if number else "surrogate, with its 95 % interval")
        drawn.plot(axis, true[row], ".", color=colour, markersize=3, label=None if number else "model")
    drawn.set(xlabel=literal(label), title="Left-out curves, from the best to the worst")
    drawn.legend()
    errors.plot(axis, assessment.rms)
    errors.set(xlabel=literal(label), ylabel="RMS error", title="Error along the curve", ylim=(0, None))
    return figure
