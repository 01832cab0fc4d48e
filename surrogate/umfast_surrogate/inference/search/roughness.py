"""Measuring a solver's scatter or rounding by differences along a short line, after More and Wild (2011)."""

import numpy as np

from ...learning import Steps
from ..exploration import Exploration

PROBE_RUNS = 4
_SPACING = 4e-4  # In scores. A fourth difference of a smooth model is then far below any scatter that matters.
_WIDER = 40  # The spacing grows by this factor if rounding hides the change from one point to the next.
_FOURTH_DIFFERENCE = np.array([1, -4, 6, -4, 1]) / np.sqrt(70)  # It leaves white noise its variance.


def measure_roughness(exploration: Exploration, row: int) -> Steps[float]:
    """Return the scatter near a run: of a forward model's residuals, or else of the log-density."""
    z, data = exploration.z[row], exploration.target.data
    direction = np.where(z > 0, -1.0, 1.0) * np.sqrt(np.arange(1, len(z) + 1) * 2 / len(z) / (len(z) + 1))
    for spacing in (_SPACING, _WIDER * _SPACING):
        rows = np.append(
            row, (yield from exploration.run(z + np.outer(spacing * np.arange(1, PROBE_RUNS + 1), direction)))
        )
        if not exploration.possible[rows].all():
            return 0.0
        values = exploration.residuals(rows) if data else exploration.from_model[rows, None]
        if np.mean(np.diff(values, axis=0) == 0) < 0.4:
            break
    return float(np.sqrt(np.mean((_FOURTH_DIFFERENCE @ values) ** 2)))
