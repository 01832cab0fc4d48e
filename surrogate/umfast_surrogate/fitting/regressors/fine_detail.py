"""Finding structure in residuals that a smooth fit has taken for noise, by comparing the runs in the cells of grids."""

from itertools import combinations
from typing import NamedTuple

import numpy as np

from ...common import Array

_CELLS_ALONG = {
    1: (2, 4, 8, 16, 32, 64, 128),
    2: (2, 4, 8, 16, 24, 32, 48),
    3: (2, 4, 6, 8, 12),
}  # The key is the number of the grid's inputs.
_MOST_INPUTS = {1: 100, 2: 24, 3: 6}  # With more, there would be over 300 sets of inputs to try.
_SIGNIFICANT = 4.5  # Among some thousand grids, chance gives a score of about 3.5.


class Detail(NamedTuple):
    """The residuals depend on these `inputs`, most plainly on a grid with `cells` along each.

    `cell` is each run's place along each of those inputs.
    """

    inputs: tuple[int, ...]
    cells: int
    cell: Array


def _score(cell: Array, residuals: Array, squares: Array, fourths: Array) -> float:
    """Return how far the runs that share a cell agree, as a normal score. The noise may differ between runs."""
    counts = np.maximum(np.bincount(cell), 1)
    sums, energy, energy_squared = (np.bincount(cell, part) for part in (residuals, squares, fourths))
    spreads = 2 * np.maximum(energy**2 - energy_squared, 0) / counts**2
    if not spreads.any():
        return 0.0
    # The statistic is about chi-squared, and Wilson and Hilferty's cube root makes that normal.
    freedom = spreads.sum() ** 2 / (spreads**2).sum()
    ratio = 1 + ((sums**2 - energy) / counts).sum() / np.sqrt(spreads.sum() * freedom / 2)
    return float((np.cbrt(ratio) - 1 + 2 / (9 * freedom)) / np.sqrt(2 / (9 * freedom)))


def finest_detail(t: Array, residuals: Array) -> Detail | None:
    """Return the grid in one, two or three inputs that explains the residuals most surely, if any does."""
    residuals = (residuals - residuals.mean()) / (residuals.std() or 1.0)
    levels = np.array([np.searchsorted(np.sort(column), column) for column in t.T]) / len(t)
    powers, best, found = (residuals, residuals**2, residuals**4), _SIGNIFICANT, None
    for size, choices in _CELLS_ALONG.items():
        for cells in (cells for cells in choices if cells**size <= len(t) and len(levels) <= _MOST_INPUTS[size]):
            places = (levels * cells).astype(np.int64)
            for inputs in combinations(range(len(levels)), size):
                cell = sum(places[j] * cells**power for power, j in enumerate(inputs))
                if (score := _score(np.asarray(cell), *powers)) > best:
                    best, found = score, Detail(inputs, cells, places[list(inputs)])
    return found
