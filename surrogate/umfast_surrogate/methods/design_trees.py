"""Designs in a surrogate file, with all that is needed to extend them."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..designs import Padded
from ..designs.base import MAX_NODES, Design, Scattered
from ..designs.filling import Filling
from ..designs.lattice import Lattice, PolarLattice, SingleLattice
from ..designs.sobol import Net
from ..inputs.joint import Inputs
from ..stored import Tree, shaped
from ..transforms import Warp
from . import METHODS


def _lattice_tree(design: Lattice) -> Tree:
    return {
        "vector": design.vector,
        "shifts": design.shifts,
        "adds_copies": design.adds_copies,
        "factors": design.factors,
        "warp": None if design.warp is None else design.warp.parameters,
        "turn": design.rotation,
    }


def _fields(design: Design) -> Tree:
    match design:
        case Padded():
            leading = design_tree(design.leading.resized(design.size))
            return {"type": "padded", "leading": leading, "kept": design.kept, "seed": design.seed}
        case SingleLattice():
            return {"type": "lattice", **_lattice_tree(design), "chart": design.chart}
        case PolarLattice():
            return {"type": "polar", **_lattice_tree(design), "radii": design.radii}
        case Net():
            return {"type": "net", "generators": design.generators, "shift": design.shift}
        case Filling():
            spacing = {"push": design.push, "widening": design.widening, "spread": design.spread}
            spacing["balanced"] = design.balanced
            spacing["in_turn"] = design.in_turn
            return {"type": "filling", "generators": design.generators, "shift": design.shift, **spacing}
        case Scattered():
            return {"type": "scattered", "nodes": design.nodes}
    raise TypeError(f"{type(design).__name__} has no form in a file")


def design_tree(design: Design) -> Tree:
    return {"method": design.method, "size": design.size, "window": design.window, **_fields(design)}


def _read_lattice(tree: Tree, method: str, size: int, inputs: Inputs) -> Lattice:
    vector, factors = (shaped(tree[name], None, dtype=np.int64) for name in ("vector", "factors"))
    shifts, adds_copies = (
        shaped(tree["shifts"], None, len(vector)),
        shaped(tree["adds_copies"], len(factors), dtype=bool),
    )
    warp = None if tree["warp"] is None else Warp(shaped(tree["warp"], len(inputs)), inputs.bounded)
    if (factors < 2).any():
        raise ValueError("a lattice does not grow")
    if tree["type"] == "polar":
        radii = shaped(tree["radii"], *shifts.shape)
        turn = None if tree["turn"] is None else shaped(tree["turn"], len(inputs), len(inputs))
        return PolarLattice(method, size, vector, shifts, adds_copies, radii, factors=factors, warp=warp, rotation=turn)
    if len(vector) != len(inputs) or adds_copies.any():
        raise ValueError("a lattice does not match the inputs")
    return SingleLattice(method, size, vector, shifts, adds_copies, tree["chart"], factors=factors, warp=warp)


def read_design(tree: Tree, inputs: Inputs) -> Design:
    design = _read_nodes(tree, inputs)
    if tree.get("window") is None:
        return design
    low, high = window = shaped(tree["window"], 2, len(inputs))
    if not (low < high).all():
        raise ValueError("a design's window is empty")
    return replace(design, window=window)


def read_design_from_json(tree: Tree, inputs: Inputs) -> Design:
    """Read a design whose arrays have become lists, as a journal keeps it."""

    def with_arrays(part: Any) -> Any:
        if isinstance(part, dict):
            return {key: with_arrays(value) for key, value in part.items()}
        return np.array(part) if isinstance(part, list) else part

    return read_design(with_arrays(tree), inputs)


def _read_nodes(tree: Tree, inputs: Inputs) -> Design:
    method, size, kind = METHODS[tree["method"]].name, int(tree["size"]), tree["type"]
    if kind == "scattered":
        return Scattered(method, size, shaped(tree["nodes"], size, len(inputs)))
    if not 1 <= size <= MAX_NODES:
        raise ValueError("a design's size is out of range")
    if kind == "padded":
        kept = int(tree["kept"])
        return Padded(method, size, read_design(tree["leading"], inputs.leading(kept)), kept, int(tree["seed"]))
    if kind in ("lattice", "polar"):
        return _read_lattice(tree, method, size, inputs)
    generators = shaped(tree["generators"], None, len(inputs), dtype=np.int64)
    shift = shaped(tree["shift"], len(inputs), dtype=np.int64)
    if kind == "net":
        return Net(method, size, generators, shift)
    spacing = float(tree["push"]), float(tree["widening"]), bool(tree["spread"]), bool(tree.get("balanced"))
    return Filling(method, size, generators, shift, *spacing, in_turn=bool(tree.get("in_turn")))
