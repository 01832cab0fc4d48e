"""The surrogate file: named arrays and one JSON document in an `.npz`. See docs/files.md."""

import json
from dataclasses import asdict, fields
from typing import Any

import numpy as np

from ..common import Array, UmfastError
from ..designs import Padded
from ..designs.base import Design, Scattered
from ..designs.lattice import Lattice, PolarLattice
from ..designs.sobol import Net
from ..emulators.base import Emulator, Group, Processes
from ..emulators.reduced import Reduced, Trend
from ..fitting.assessment import Assessment
from ..fitting.options import Options
from ..fitting.training import Noise
from ..gp.kernels import Layout
from ..gp.likelihood import Hyperparameters
from ..gp.posterior import Posterior
from ..inputs.joint import Inputs
from ..inputs.spec import parse_spec
from ..runs import Runs
from ..surrogate import Origin, Record, Surrogate
from .archive import read_archive, write_archive
from .atomic import PathLike

FORMAT, FORMAT_VERSION = "umfast-surrogate", 1
_DESIGNS: dict[str, Any] = {"lattice": Lattice, "polar": PolarLattice, "net": Net, "scattered": Scattered}
_ASSESSED = ("errors", "rms", "bias", "scale", "floor")
Tree = dict[str, Any]


def _design_tree(design: Design) -> Tree:
    if isinstance(design, Padded):
        return {"type": "padded", "leading": _design_tree(design.leading), "kept": design.kept, "seed": design.seed}
    kind = next(kind for kind, cls in _DESIGNS.items() if type(design) is cls)
    return {"type": kind, **{f.name: getattr(design, f.name) for f in fields(design) if f.name != "size"}}


def _read_design(tree: Tree, size: int) -> Design:
    if tree["type"] == "padded":
        leading = _read_design(tree["leading"], size)
        return Padded(leading.method, size, leading, int(tree["kept"]), int(tree["seed"]))
    return _DESIGNS[tree["type"]](size=size, **{key: value for key, value in tree.items() if key != "type"})


def _emulator_tree(emulator: Emulator) -> Tree:
    core, layout = emulator.processes, emulator.layout
    tree: Tree = {
        "method": layout.method,
        "smoothness": layout.smoothness,
        "profile": layout.profile,
        "kinds": len(layout.orders),
        "offset": core.offset,
        "spread": core.spread,
        "groups": [
            {
                "outputs": group.outputs,
                "history": group.history,
                **asdict(group.posterior.hyper),
                **{name: getattr(group.posterior, name) for name in ("missing", "means", "scales", "weights")},
            }
            for group in core.groups
        ],
    }
    if isinstance(emulator, Reduced):
        parts = {name: getattr(emulator, name) for name in ("kept", "centre", "basis", "truncation")}
        tree["reduction"] = {**parts, **asdict(emulator.trend)}
    return tree


def _shaped(array: Array, *shape: int | None, finite: bool = True) -> Array:
    """Compiled loops do not check bounds, so every array is checked here. None stands for any length."""
    fits = array.ndim == len(shape) and all(want in (None, have) for want, have in zip(shape, array.shape))
    if not fits or array.dtype != np.float64 or (finite and not np.isfinite(array).all()):
        raise ValueError(f"an array of shape {array.shape} is not the finite one of shape {shape} that is needed")
    return array


def _indices(array: Array, size: int) -> Array:
    if array.ndim != 1 or array.dtype.kind != "i" or not ((array >= 0) & (array < size)).all():
        raise ValueError("an index is out of range")
    return array


def _read_processes(tree: Tree, layout: Layout) -> Processes:
    layout.require_memory()
    kernel, offset, groups = layout.kernel(), _shaped(tree["offset"], None), []
    if kernel.arrange(np.zeros((layout.design.size, len(layout.orders), 1))).shape[1:] != kernel.shape:
        raise ValueError("the design does not match the runs")
    low, high = np.transpose(kernel.bounds)
    for part in tree["groups"]:
        outputs, theta = _indices(part["outputs"], len(offset)), _shaped(part["theta"], len(low))
        if ((theta < low - 1e-9) | (theta > high + 1e-9)).any():
            raise ValueError("a hyperparameter is out of range")
        noise = (_shaped(part[name], kernel.kinds.size) for name in ("relative", "absolute"))
        hyper = Hyperparameters(theta, next(noise), next(noise), part["scale"], float(part["nugget"]))
        weights = _shaped(part["weights"], len(outputs), *kernel.shape)
        means, scales = (_shaped(part[name], len(outputs)) for name in ("means", "scales"))
        posterior = Posterior(kernel, hyper, _indices(part["missing"], weights[0].size), means, scales, weights)
        groups.append(Group(outputs, posterior, [(int(n), float(value)) for n, value in part["history"]]))
    return Processes(layout, offset, _shaped(tree["spread"], len(offset)), groups)


def _read_emulator(tree: Tree, design: Design, inputs: Inputs, runs: Runs) -> Emulator:
    reduction = tree.get("reduction")
    kept = int(reduction["kept"]) if reduction else len(inputs)
    if tree["method"] == "dense":
        design = Scattered("dense", len(runs), runs.points[:, :kept])
    elif isinstance(design, Padded):
        design = design.leading
    if design.method != tree["method"] or design.points(inputs.leading(kept)).shape != (len(runs), kept):
        raise ValueError("the design does not match the runs")
    orders = runs.orders[: tree["kinds"], :kept]
    layout = Layout(tree["method"], design, inputs.leading(kept), orders, tree["smoothness"], tree["profile"])
    core, outputs = _read_processes(tree, layout), runs.data.shape[2]
    count = len(core.offset)
    if not reduction or reduction["basis"] is None:
        _shaped(core.offset, outputs)
    if not reduction:
        return core
    basis = None if reduction["basis"] is None else _shaped(reduction["basis"], count, outputs)
    trend = Trend(_shaped(reduction["linear"], count, None), _shaped(reduction["quadratic"], None, count, None))
    centre, truncation = (_shaped(reduction[name], outputs) for name in ("centre", "truncation"))
    return Reduced(inputs, core, trend, centre, basis, truncation)


def _read_runs(tree: Tree, inputs: int, outputs: int) -> Runs:
    orders, points = tree["orders"], _shaped(tree["points"], None, inputs)
    if orders.dtype != np.int64 or orders.shape[1:] != (inputs,):
        raise ValueError("the derivatives do not match the inputs")
    return Runs(points, _shaped(tree["data"], len(points), len(orders), outputs, finite=False), orders)


def _read_version_1(tree: Tree) -> Surrogate:
    inputs, origin = parse_spec(tree["inputs"]), Origin(**tree["origin"])
    outputs = sum(origin.output_sizes)
    if sum(origin.input_sizes) != len(inputs) or len(origin.output_names) not in (0, outputs):
        raise ValueError("the sizes do not match")
    runs, validation = (_read_runs(tree[name], len(inputs), outputs) for name in ("runs", "validation"))
    design, assessed = _read_design(tree["design"], len(runs)), tree["assessment"]
    by_output = {name: _shaped(assessed[name], outputs, finite=False) for name in _ASSESSED}
    std = _shaped(assessed["std"], len(validation), outputs, finite=False)
    assessment = Assessment(assessed["error"], std=std, **by_output)
    surrogate = Surrogate(
        _read_emulator(tree["emulator"], design, inputs, runs),
        assessment,
        design,
        runs,
        validation,
        Options(**{**tree["options"], "noise": Noise(**tree["options"]["noise"])}),
        origin,
        Record(**tree["record"]),
    )
    surrogate.info()
    return surrogate


def save(surrogate: Surrogate, path: PathLike) -> None:
    arrays: dict[str, Array] = {}

    def by_reference(value: Any) -> Any:
        if isinstance(value, np.generic):
            return value.item()
        name = f"array{len(arrays)}"
        arrays[name] = np.asarray(value)
        return {"$array": name}

    tree = {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "inputs": str(surrogate.inputs),
        "design": _design_tree(surrogate.design),
        "emulator": _emulator_tree(surrogate.emulator),
        **{name: vars(getattr(surrogate, name)) for name in ("runs", "validation", "assessment")},
        **{name: asdict(getattr(surrogate, name)) for name in ("options", "origin", "record")},
    }
    text = json.dumps(tree, default=by_reference)
    write_archive(path, {"metadata": np.frombuffer(text.encode(), np.uint8), **arrays})


def load(path: PathLike) -> Surrogate:
    """Read a surrogate file. Nothing in it is run."""
    arrays = read_archive(path)
    try:
        text = arrays["metadata"].tobytes()
        header = json.loads(text)
        version = header["format_version"] if header["format"] == FORMAT else None
    except (KeyError, TypeError, ValueError, RecursionError):
        version = None
    if not isinstance(version, int):
        raise UmfastError(f"{path} is an archive of arrays, but not a umfast surrogate file.")
    if version > FORMAT_VERSION:
        raise UmfastError(
            f"{path} has format version {version}, from a newer umfast; this one reads up to {FORMAT_VERSION}. "
            "Upgrade umfast."
        )
    try:
        tree = json.loads(text, object_hook=lambda part: arrays.pop(part["$array"]) if "$array" in part else part)
        with np.errstate(all="ignore"):
            return _read_version_1(tree)
    except (ArithmeticError, AssertionError, AttributeError, LookupError, TypeError, ValueError) as error:
        raise UmfastError(f"{path} is damaged: {error}.") from None
