"""Emulators in a surrogate file. They nest there as they do in memory."""

import numpy as np

from ..common import Array
from ..emulators.base import Emulator
from ..emulators.blend import Blend, Member
from ..emulators.polynomial import Basis, Polynomial
from ..emulators.process import Process
from ..emulators.projected import Projected
from ..emulators.reduced import Reduced, Trend
from ..emulators.series import Series
from ..emulators.transformed import Transformed, behind
from ..emulators.trended import Trended
from ..gp.border import Border
from ..gp.posterior import Posterior
from ..gp.sites import Hyperparameters, Sites
from ..gp.tuning import History
from ..inputs.joint import Inputs
from ..inputs.spec import parse_spec
from ..methods import METHODS
from ..methods.record import Layout, Points
from ..series.neighbours import TOP_DEGREE
from ..transforms import TRANSFORMS
from .checks import Tree, indices, read_runs, shaped
from .design_trees import design_tree, read_design

_TRENDED = ("rotation", "degrees", "profile", "parameters")
_SERIES = ("degrees", "coefficients", "variances", "noise", "truncation", "history")


def _process_tree(process: Process) -> Tree:
    layout, posterior = process.layout, process.posterior
    design, hyper, border = layout.design, posterior.hyper, posterior.sites.border
    return {
        "type": "process",
        "method": layout.method.name,
        "design": {"points": design.t, "sloped": design.sloped} if isinstance(design, Points) else design_tree(design),
        "orders": layout.orders,
        "smoothness": layout.smoothness,
        "profile": layout.profile,
        "missing": posterior.sites.missing,
        "noise_shares": posterior.sites.shares,
        "border": None if border is None else {"points": border.t, "present": border.present},
        "theta": hyper.theta,
        "relative": hyper.relative,
        "absolute": hyper.absolute,
        "scale": hyper.scale,
        "nugget": hyper.nugget,
        "means": posterior.means,
        "scales": posterior.scales,
        "weights": posterior.weights,
        "history": process.history,
    }


def emulator_tree(emulator: Emulator) -> Tree:
    match emulator:
        case Process():
            return _process_tree(emulator)
        case Transformed():
            transform = emulator.transform
            arrays = {name: getattr(transform, name) for name in transform.stored}
            return {
                "type": "transformed",
                "transform": transform.kind,
                **arrays,
                "inner": emulator_tree(emulator.inner),
            }
        case Blend():
            members = [
                {"outputs": outputs, "weights": weights, "emulator": emulator_tree(member)}
                for member, outputs, weights in emulator.members
            ]
            return {"type": "blend", "constant": emulator.constant, "members": members}
        case Polynomial():
            return {
                "type": "polynomial",
                "centres": emulator.basis_functions.centres,
                "widths": emulator.basis_functions.widths,
                "degrees": emulator.degrees,
                "coefficients": emulator.coefficients,
                "root": emulator.root,
                "scales": emulator.scales,
            }
        case Series():
            return {"type": "series", **{name: getattr(emulator, name) for name in _SERIES}}
        case Trended():
            runs = {name: getattr(emulator.runs, name) for name in ("points", "data", "orders")}
            return {"type": "trended", "runs": runs, **{name: getattr(emulator, name) for name in _TRENDED}}
        case Projected():
            return {
                "type": "projected",
                "directions": emulator.directions,
                "inputs": str(emulator.inputs),
                "inner": emulator_tree(emulator.inner),
            }
        case Reduced():
            return {
                "type": "reduced",
                "kept": emulator.kept,
                "centre": emulator.centre,
                "basis": emulator.basis,
                "truncation": emulator.truncation,
                "linear": emulator.trend.linear,
                "quadratic": emulator.trend.quadratic,
                "core": emulator_tree(emulator.core),
            }
    raise TypeError(f"{type(emulator).__name__} has no form in a file")


def _read_layout(tree: Tree, inputs: Inputs) -> Layout:
    method, orders = METHODS[tree["method"]], shaped(tree["orders"], None, len(inputs), dtype=np.int64)
    if method.any_points:
        points = Points(shaped(tree["design"]["points"], None, len(inputs)), int(tree["design"]["sloped"]))
        if not 0 <= points.sloped <= points.size or not points.size:
            raise ValueError("there are more gradients than points")
        return Layout(method, points, inputs.bounded, orders, tree["smoothness"], tree["profile"])
    design = read_design(tree["design"], inputs)
    if design.method != method.name or design.size * len(orders) > tree["weights"].size:
        raise ValueError("the design does not match the weights")
    if design.points(inputs).shape != (design.size, len(inputs)):
        raise ValueError("the design does not match the inputs")
    return Layout(method, design, inputs.bounded, orders, tree["smoothness"], tree["profile"])


def _read_history(tree: Tree) -> History:
    return [(int(nodes), float(misfit)) for nodes, misfit in tree["history"]]


def _read_process(tree: Tree, inputs: Inputs, outputs: int) -> Process:
    layout = _read_layout(tree, inputs)
    kernel, border = layout.kernel(), None
    if tree["border"] is not None:
        t = shaped(tree["border"]["points"], None, len(inputs))
        border = Border(kernel, t, shaped(tree["border"]["present"], len(t), kernel.kind_count, dtype=bool))
    shares = None if tree["noise_shares"] is None else shaped(tree["noise_shares"], kernel.size)
    if shares is not None and (border is not None or not layout.method.any_points):
        raise ValueError("only a dense process has a noise for each run")
    sites = Sites(kernel, indices(tree["missing"], kernel.size), border, shares)
    theta, (low, high) = shaped(tree["theta"], len(kernel.bounds)), np.transpose(kernel.bounds)
    if ((theta < low - 1e-9) | (theta > high + 1e-9)).any():
        raise ValueError("a hyperparameter is out of range")
    relative, absolute = (shaped(tree[name], kernel.kind_count) for name in ("relative", "absolute"))
    hyper = Hyperparameters(theta, relative, absolute, tree["scale"], float(tree["nugget"]))
    means, scales = (shaped(tree[name], outputs) for name in ("means", "scales"))
    posterior = Posterior(sites, hyper, means, scales, shaped(tree["weights"], outputs, sites.size))
    return Process(layout, posterior, _read_history(tree))


def _read_transformed(tree: Tree, inputs: Inputs, outputs: int) -> Emulator:
    kind, lengths = TRANSFORMS[tree["transform"]], {"inputs": len(inputs), "outputs": outputs}
    arrays: dict[str, Array] = {
        name: shaped(tree[name], lengths[length] if isinstance(length, str) else length)
        for name, length in kind.stored.items()
    }
    return behind([kind.restored(arrays, inputs)], _read_inner(tree["inner"], inputs, outputs))


def _read_blend(tree: Tree, inputs: Inputs, outputs: int) -> Blend:
    members = []
    for part in tree["members"]:
        own = indices(part["outputs"], outputs)
        members.append(Member(_read_inner(part["emulator"], inputs, len(own)), own, shaped(part["weights"], len(own))))
    return Blend(shaped(tree["constant"], outputs), members)


def _read_polynomial(tree: Tree, inputs: Inputs, outputs: int) -> Polynomial:
    centres, degrees = (
        shaped(tree["centres"], None, len(inputs)),
        shaped(tree["degrees"], None, len(inputs), dtype=np.int64),
    )
    indices(degrees.ravel(), len(centres))
    return Polynomial(
        Basis(centres, shaped(tree["widths"], *centres.shape)),
        degrees,
        shaped(tree["coefficients"], len(degrees), outputs),
        shaped(tree["root"], len(degrees), len(degrees)),
        shaped(tree["scales"], outputs),
    )


def _read_series(tree: Tree, inputs: Inputs, outputs: int) -> Series:
    degrees = shaped(tree["degrees"], None, len(inputs), dtype=np.int16)
    indices(degrees.ravel(), TOP_DEGREE + 1)
    coefficients, variances = (shaped(tree[name], len(degrees)) for name in ("coefficients", "variances"))
    noise, truncation = float(tree["noise"]), float(tree["truncation"])
    if outputs != 1 or not min(variances.min(), noise, truncation) >= 0:
        raise ValueError("a series has several outputs or a negative variance")
    return Series(degrees, coefficients, variances, noise, truncation, _read_history(tree))


def _read_trended(tree: Tree, inputs: Inputs, outputs: int) -> Trended:
    degrees = shaped(tree["degrees"], None, len(inputs), dtype=np.int64)
    indices(degrees.ravel(), 3)
    runs, parameters = read_runs(tree["runs"], len(inputs), 1), shaped(tree["parameters"], len(inputs) + 3)
    emulator = Trended(runs, shaped(tree["rotation"], len(inputs), len(inputs)), degrees, tree["profile"], parameters)
    if outputs != 1 or abs(parameters).max() > 60 or not np.isfinite(emulator.mean(runs.points[:1])).all():
        raise ValueError("a process with a trend has several outputs or cannot be conditioned")
    return emulator


def _read_projected(tree: Tree, inputs: Inputs, outputs: int) -> Projected:
    own = parse_spec(tree["inputs"])
    return Projected(shaped(tree["directions"], len(inputs), len(own)), own, _read_inner(tree["inner"], own, outputs))


def _read_inner(tree: Tree, inputs: Inputs, outputs: int) -> Emulator:
    readers = {
        "process": _read_process,
        "transformed": _read_transformed,
        "blend": _read_blend,
        "projected": _read_projected,
        "polynomial": _read_polynomial,
        "series": _read_series,
        "trended": _read_trended,
    }
    return readers[tree["type"]](tree, inputs, outputs)


def read_emulator(tree: Tree, inputs: Inputs, outputs: int) -> Emulator:
    """A reduction can only be the outermost."""
    if tree["type"] != "reduced":
        return _read_inner(tree, inputs, outputs)
    basis = None if tree["basis"] is None else shaped(tree["basis"], None, outputs)
    count, kept = outputs if basis is None else len(basis), len(inputs.leading(int(tree["kept"])))
    trend = Trend(shaped(tree["linear"], count, None), shaped(tree["quadratic"], None, count, None))
    if trend.linear.shape[1] not in (0, len(inputs)) or max(trend.quadratic.shape[::2]) > len(inputs):
        raise ValueError("the trend does not match the inputs")
    core = _read_inner(tree["core"], inputs.leading(kept), count)
    return Reduced(core, kept, trend, shaped(tree["centre"], outputs), basis, shaped(tree["truncation"], outputs))
