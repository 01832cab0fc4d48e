"""Version 1 of the surrogate file, read by rewriting its tree as one of version 2.

It had one kernel family for all outputs, no transforms but scaling, and validation runs that were kept
apart and not fitted. The result predicts exactly what it did.
"""

from dataclasses import replace

import numpy as np

from ..common import Array
from ..fitting.result import Fit
from ..fitting.validation.assessment import range_of
from ..inputs.joint import Inputs
from ..inputs.spec import parse_spec
from ..methods import METHODS
from ..runs import Runs
from ..runs.matching import find_points
from ..stored import Tree, indices, read_runs, shaped
from . import surrogate_trees

_CHARTS = {"chebyshev": "cosine", "tent": "fold", "periodic": "line"}


def _design(tree: Tree, size: int) -> Tree:
    if tree["type"] == "padded":
        leading = _design(tree["leading"], size)
        return {**tree, "method": leading["method"], "size": size, "leading": leading}
    doublings = np.full(len(tree.get("adds_copies", ())), 2)
    return {
        **tree,
        "size": size,
        "factors": doublings,
        "warp": None,
        "turn": None,
        "chart": _CHARTS.get(tree["method"]),
    }


def _dense_fields(group: Tree, t: Array, kinds: int) -> Tree:
    """Reorder a dense process's observations, which version 1 kept node by node, kind by kind."""
    weights = shaped(group["weights"], None, 1, len(t), kinds)[:, 0]
    node, kind = np.divmod(indices(group["missing"], len(t) * kinds), kinds)
    return {
        "design": {"points": t, "sloped": len(t) if kinds > 1 else 0},
        "weights": weights.transpose(0, 2, 1).reshape(len(weights), -1),
        "missing": np.sort(kind * len(t) + node),
    }


def _processes(tree: Tree, design: Tree, inputs: Inputs, runs: Runs) -> Tree:
    method, offset, members = METHODS[tree["method"]], tree["offset"], []
    orders, constant = runs.orders[: tree["kinds"], : len(inputs)], offset.copy()
    shared = {name: tree[name] for name in ("method", "smoothness", "profile")}
    for group in tree["groups"]:
        outputs, weights = indices(group["outputs"], len(offset)), group["weights"]
        inner = {**group, **shared, "type": "process", "orders": orders, "border": None, "noise_shares": None}
        if method.any_points:
            inner |= _dense_fields(group, inputs.to_standard(runs.points[:, : len(inputs)]), len(orders))
        else:
            inner |= {"design": design.get("leading", design), "weights": weights.reshape(len(weights), -1)}
        if method.boxed and not inputs.bounded.all():
            inner = {"type": "transformed", "transform": "boxed", "inner": inner}
        scaled = {"transform": "scaled", "offset": offset[outputs], "spread": tree["spread"][outputs]}
        emulator = {"type": "transformed", **scaled, "inner": inner}
        members.append({"outputs": outputs, "weights": np.ones(len(outputs)), "emulator": emulator})
        constant[outputs] = 0.0
    return {"type": "blend", "constant": constant, "members": members}


def _emulator(tree: Tree, design: Tree, inputs: Inputs, runs: Runs) -> Tree:
    reduction = tree.get("reduction")
    if not reduction:
        return _processes(tree, design, inputs, runs)
    core = _processes(tree, design, inputs.leading(int(reduction["kept"])), runs)
    return {**reduction, "type": "reduced", "core": core}


def read(tree: Tree) -> Fit:
    inputs, outputs = parse_spec(tree["inputs"]), sum(tree["origin"]["output_sizes"])
    nodes, validation = (read_runs(tree[name], len(inputs), outputs) for name in ("runs", "validation"))
    design, assessed = _design(tree["design"], len(nodes)), tree["assessment"]
    rows = find_points(validation.points, nodes.points)  # without validation runs, nodes were left out
    runs = nodes.joined(validation[rows < 0])
    rows[rows < 0] = np.arange(len(nodes), len(runs))
    fit = surrogate_trees.read(
        {
            **tree,
            "options": {**tree["options"], "transform": "auto", "failed": []},
            "origin": {**tree["origin"], "chosen": None, "model_outputs": None},
            "levels": [],
            "design": design,
            "runs": {"points": runs.points, "data": runs.data, "orders": runs.orders},
            "emulator": _emulator(tree["emulator"], design, inputs, nodes),
            "calibration": assessed,
            "assessment": {**assessed, "error_range": None, "rows": rows, "predicted": validation.values},
            "record": {**tree["record"], "other_runs": 0},
        }
    )
    if fit.error is None:
        return fit
    predicted, assessment = fit.predictor.mean(validation.points), fit.assessment
    limits = range_of(
        fit.error, predicted - validation.values, assessment.errors, fit.predictor.emulator.basis is not None
    )
    return replace(fit, assessment=replace(assessment, predicted=predicted, error_range=limits))
