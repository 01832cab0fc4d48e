"""Tasmanian's adaptive sparse grids, which choose their own points up to a budget."""

from collections.abc import Callable
from itertools import count, product

import numpy as np
import Tasmanian

from umfast_surrogate.common import Array
from umfast_surrogate.inputs.joint import Inputs

_REFINEMENTS = "iptotal", "ipcurved", "surplus", "local"  # The first two estimate the anisotropy.
_NORMAL_REACHES = 2.0, 3.5  # An unbounded input's grid spans so many standard deviations, and extrapolates beyond.
_FIRST_SHARE = 0.5  # The first grid is isotropic, and has at most this share of the runs.
_GROWTH = 0.1  # Each refinement adds this share of the points.


def _candidates(grid: Tasmanian.SparseGrid, refinement: str) -> Array:
    if refinement == "local":
        return grid.getCandidateConstructionPointsSurplus(0.0, "classic", 0)
    if refinement == "surplus":
        grid.finishConstruction()
        surpluses = abs(grid.getHierarchicalCoefficients()[:, 0])
        for share in 2.0 ** -np.arange(1, 40):  # The largest surpluses are refined first.
            grid.setSurplusRefinement(share * surpluses.max() / abs(grid.getLoadedValues()).max(), 0)
            if grid.getNumNeeded() > _GROWTH * grid.getNumLoaded():
                break
        points = grid.getNeededPoints()
        grid.clearRefinement()
        grid.beginConstruction()
        return points
    return grid.getCandidateConstructionPoints(refinement, 0)


def _built(model: Callable[[Array], Array], size: int, runs: int, refinement: str) -> Tasmanian.SparseGrid:
    """Grow a grid on [-1, 1]^size, of Leja points or of local quadratics."""

    def of_depth(depth: int) -> Tasmanian.SparseGrid:
        if refinement == "local":
            return Tasmanian.makeLocalPolynomialGrid(size, 1, depth, 2, "semi-localp")
        return Tasmanian.makeSequenceGrid(size, 1, depth, "iptotal", "leja")

    grid = of_depth(next(depth for depth in count(1) if of_depth(depth + 1).getNumPoints() > _FIRST_SHARE * runs))
    grid.loadNeededValues(model(grid.getNeededPoints())[:, None])
    spent = grid.getNumLoaded()
    grid.beginConstruction()
    while spent < runs and len(points := _candidates(grid, refinement)[: runs - spent]):
        points = points if refinement == "surplus" else points[: 1 + int(_GROWTH * spent)]
        grid.loadConstructedPoint(points, model(points)[:, None])
        spent += len(points)
    return grid


def predictions(model: Callable[[Array], Array], inputs: Inputs, runs: int, fresh: Array) -> list[Array]:
    """Return what each setting predicts at the `fresh` points. Each has its own `runs`."""
    found = []
    for refinement, reach in product(_REFINEMENTS, _NORMAL_REACHES[: 1 if inputs.bounded.all() else None]):
        scale = np.where(inputs.bounded, 1.0, reach)
        grid = _built(lambda t, scale=scale: model(inputs.from_standard(scale * t)), len(inputs), runs, refinement)
        t = inputs.to_standard(fresh) / scale
        found.append(grid.evaluateBatch(np.clip(t, -1, 1) if refinement == "local" else t)[:, 0])
    return found
