"""Emulators in a surrogate file. They nest there as they do in memory."""

from dataclasses import asdict

from ..emulators.base import Emulator
from ..emulators.blend import Blend
from ..emulators.clipped import Clipped
from ..emulators.encoded import Encoded
from ..emulators.low_rank import LowRank
from ..emulators.noisy import Noisy
from ..emulators.polynomial import Polynomial
from ..emulators.process import Process
from ..emulators.projected import Projected
from ..emulators.reduced import Reduced
from ..emulators.series import Series
from ..emulators.transformed import Transformed
from ..emulators.trended import Trended
from ..methods.record import Points
from .checks import Tree
from .design_trees import design_tree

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
        case Encoded():
            return {"type": "encoded", "inner": emulator_tree(emulator.inner)}
        case Clipped():
            return {
                "type": "clipped",
                "low": emulator.low,
                "high": emulator.high,
                "inner": emulator_tree(emulator.inner),
            }
        case Noisy():
            models = [model and asdict(model) for model in emulator.models]
            return {"type": "noisy", "models": models, "inner": emulator_tree(emulator.inner)}
        case LowRank():
            return {"type": "low-rank", **asdict(emulator)}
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
