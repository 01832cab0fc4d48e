"""Emulators from their trees in a surrogate file, with every array checked."""

import numpy as np

from ..common import Array
from ..emulators.base import Emulator
from ..emulators.blend import Blend, Member
from ..emulators.clipped import Clipped
from ..emulators.encoded import Encoded
from ..emulators.low_rank import LowRank
from ..emulators.noisy import NoiseModel, Noisy
from ..emulators.polynomial import Basis, Polynomial
from ..emulators.process import Process
from ..emulators.projected import Projected
from ..emulators.reduced import Reduced, Trend
from ..emulators.series import Series
from ..emulators.transformed import behind
from ..emulators.trended import Trended
from ..gp.border import Border
from ..gp.posterior import Posterior
from ..gp.sites import Hyperparameters, Sites
from ..gp.tuning import History
from ..inputs.encoding import Encoding
from ..inputs.joint import Inputs
from ..inputs.spec import parse_spec
from ..methods import METHODS
from ..methods.record import Layout, Points
from ..series.neighbours import TOP_DEGREE
from ..transforms import TRANSFORMS
from .checks import Tree, indices, read_runs, shaped
from .design_trees import read_design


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


def _read_encoded(tree: Tree, inputs: Inputs, outputs: int) -> Encoded:
    encoding = Encoding(inputs)
    return Encoded(encoding, _read_inner(tree["inner"], encoding.columns, outputs))


def _read_clipped(tree: Tree, inputs: Inputs, outputs: int) -> Clipped:
    low, high = (shaped(tree[name], outputs, finite=False) for name in ("low", "high"))
    return Clipped(_read_inner(tree["inner"], inputs, outputs), low, high)


def _read_noise_model(tree: Tree, inputs: Inputs) -> NoiseModel:
    columns = indices(tree["columns"], len(inputs) + 1)
    knots = shaped(tree["knots"], len(columns), None)
    return NoiseModel(columns, knots, shaped(tree["heights"], *knots.shape), shaped(tree["widening"], len(knots[0])))


def _read_noisy(tree: Tree, inputs: Inputs, outputs: int) -> Noisy:
    if len(tree["models"]) != outputs:
        raise ValueError("the noise models do not match the outputs")
    models = [model and _read_noise_model(model, inputs) for model in tree["models"]]
    return Noisy(_read_inner(tree["inner"], inputs, outputs), models)


def _read_low_rank(tree: Tree, inputs: Inputs, outputs: int) -> LowRank:
    coefficients = shaped(tree["coefficients"], None, None)
    factors, cosines = coefficients.shape
    if outputs != 1 or not factors:
        raise ValueError("a low-rank approximation has several outputs or no factor")
    centres, widths = (shaped(tree[name], len(inputs)) for name in ("centres", "widths"))
    terms, own = (shaped(tree[name], factors, dtype=np.int64) for name in ("terms", "inputs"))
    roots = shaped(tree["roots"], factors, cosines, cosines)
    return LowRank(centres, widths, terms, indices(own, len(inputs)), coefficients, roots, float(tree["noise"]))


def _read_inner(tree: Tree, inputs: Inputs, outputs: int) -> Emulator:
    readers = {
        "process": _read_process,
        "transformed": _read_transformed,
        "blend": _read_blend,
        "projected": _read_projected,
        "polynomial": _read_polynomial,
        "series": _read_series,
        "trended": _read_trended,
        "encoded": _read_encoded,
        "clipped": _read_clipped,
        "noisy": _read_noisy,
        "low-rank": _read_low_rank,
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
