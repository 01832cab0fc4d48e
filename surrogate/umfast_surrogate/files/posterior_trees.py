"""The posterior file, field by field. docs/files.md describes it."""

import numpy as np

from ..emulators import read_emulator
from ..fitting.result import Origin
from ..inference.approximation import Approximation, Patchwork
from ..inference.conclusion import Conclusion
from ..inference.curved_frame import CurvedFrame
from ..inference.data import Data
from ..inference.estimate import Estimate
from ..inference.exploration import Round
from ..inference.frame import Frame
from ..inference.local.base import LocalEmulator, Patch
from ..inference.local.choice import local_emulator
from ..inference.local.version_1 import WholeDensity, WholeForward, density_patch
from ..inference.on_surrogate.likelihood import OnSurrogate, WithError
from ..inference.sampling import Cloud
from ..inference.target import Target
from ..inference.verdict import Goodness
from ..inputs.spec import parse_spec
from ..runs import Runs, values_or_whole_gradient
from ..stored import Tree, indices, read_runs, shaped
from ..transforms.base import in_standard_coordinates
from . import surrogate_trees
from .surrogate_trees import ORIGIN, taken, written

_FRAME, _ROUND = ("centre", "axes"), ("purpose", "runs", "error", "inverse_temperature")
_GOODNESS = ("chi_squared", "predicted", "predicted_sd", "noise_factors")


def _part_tree(part: Approximation) -> Tree:
    if isinstance(part, OnSurrogate):
        error = written(part, ("typical", "log_factors", "temperature")) if isinstance(part, WithError) else {}
        return {"surrogate": surrogate_trees.tree_of(part.fit), **error}
    if isinstance(part, WholeForward):
        return {"emulator": part.emulator.tree(), **written(part, ("observed", "scales", "offset"))}
    assert isinstance(part, LocalEmulator)
    if isinstance(part, WholeDensity):
        return {"parameters": part.patch.parameters}
    frame = {**written(part.patch.frame.straight, _FRAME), **written(part.patch.frame, ("shifts", "log_scales"))}
    return {"frame": frame, **written(part.patch, ("rows", "roughness", "parameters"))}


def tree_of(conclusion: Conclusion) -> Tree:
    estimate, target, goodness = conclusion.estimate, conclusion.estimate.target, conclusion.goodness
    return {
        "inputs": str(target.inputs),
        "origin": written(conclusion.origin, ORIGIN),
        "prior": target.prior,
        "output": target.output,
        "data": target.data and written(target.data, ("outputs", "observed", "root", "unknown_noise")),
        "runs": written(estimate.runs, ("points", "data", "orders")),
        "frame": written(estimate.frame, _FRAME),
        "modes": [_part_tree(part) for part in estimate.approximation.parts],
        "cloud": written(conclusion.cloud, ("t", "values")),
        "rounds": [written(done, _ROUND) for done in conclusion.rounds],
        "goodness": goodness and written(goodness, _GOODNESS),
        **written(conclusion, ("log_evidence", "evidence_error", "doubts", "seed", "other_runs")),
        **written(conclusion, ("failures", "guesses", "knows_failures", "failure_marks", "widening")),
    }


def _read_frame(tree: Tree, size: int) -> Frame:
    return Frame(shaped(tree["centre"], size), shaped(tree["axes"], size, size))


def _read_curved_frame(tree: Tree, size: int) -> CurvedFrame:
    unbent = CurvedFrame.unbent(_read_frame(tree, size))
    shifts, log_scales = shaped(tree["shifts"], *unbent.shifts.shape), shaped(tree["log_scales"], size, size + 1)
    return CurvedFrame(unbent.straight, shifts, log_scales)


def _read_data(tree: Tree | None, outputs: int) -> Data | None:
    if tree is None:
        return None
    count = len(indices(tree["outputs"], outputs))
    root = shaped(tree["root"], *[count] * min(tree["root"].ndim, 2))
    return Data(tree["outputs"], shaped(tree["observed"], count), root, bool(tree.get("unknown_noise")))


def _read_part(tree: Tree, target: Target, runs: Runs, frame: Frame) -> Approximation:
    """A local emulator is conditioned again on the `runs`, in standard coordinates, which takes under a second."""
    size = len(target.inputs)
    if "surrogate" in tree:
        fit = surrogate_trees.read(tree["surrogate"])
        if fit.inputs.all_names != target.inputs.all_names or len(fit.output_names) != runs.data.shape[2]:
            raise ValueError("the surrogate does not match")
        if target.data is None:
            return OnSurrogate(fit, target)
        typical, log_factors = shaped(tree["typical"], runs.data.shape[2]), shaped(tree["log_factors"], None)
        return WithError(fit, target, typical, log_factors, max(float(tree["temperature"]), 1.0))
    if "emulator" in tree:
        observed = shaped(tree["observed"], None)
        emulator = read_emulator(tree["emulator"], target.inputs, len(observed))
        return WholeForward(emulator, observed, shaped(tree["scales"], len(observed)), float(tree["offset"]))
    parameters = shaped(tree["parameters"], None)
    if "rows" not in tree:
        return WholeDensity(target, runs, density_patch(target, runs, frame, shaped(parameters, size + 3)))
    patch = Patch(
        _read_curved_frame(tree["frame"], size), indices(tree["rows"], len(runs)), float(tree["roughness"]), parameters
    )
    return local_emulator(target, runs, patch)


def _read_goodness(tree: Tree | None, data: Data | None) -> Goodness | None:
    if tree is None or data is None:
        return None
    chi_squared, factors = tree["chi_squared"], tree["noise_factors"]
    return Goodness(
        None if data.unknown_noise else float(chi_squared),
        shaped(tree["predicted"], len(data)),
        shaped(tree["predicted_sd"], len(data)),
        shaped(factors, None) if data.unknown_noise else None,
    )


def read(tree: Tree) -> Conclusion:
    inputs, origin = parse_spec(tree["inputs"]), Origin(**taken(tree["origin"], ORIGIN))
    size, outputs = len(inputs), sum(origin.output_sizes)
    if sum(origin.input_sizes) != len(inputs.all_names) or not tree["modes"]:
        raise ValueError("the sizes do not match")
    if bool(tree["rounds"]) == ("surrogate" in tree["modes"][0]):
        raise ValueError("a posterior has either rounds of runs or a surrogate")
    target = Target(inputs, bool(tree["prior"]), _read_data(tree["data"], outputs), int(tree["output"]))
    runs, frame = read_runs(tree["runs"], size, outputs), _read_frame(tree["frame"], size)
    if not values_or_whole_gradient(runs.orders):
        raise ValueError("the derivatives do not match the inputs")
    t, standard = shaped(tree["cloud"]["t"], None, size), in_standard_coordinates(inputs, runs)
    parts = Patchwork([_read_part(part, target, standard, frame) for part in tree["modes"]])
    return Conclusion(
        estimate=Estimate(target, runs, frame, parts),
        cloud=Cloud(t, shaped(tree["cloud"]["values"], len(t))),
        rounds=[Round(**taken(part, _ROUND)) for part in tree["rounds"]],
        log_evidence=float(tree["log_evidence"]),
        evidence_error=float(tree["evidence_error"]),
        doubts=[str(doubt) for doubt in tree["doubts"]],
        origin=origin,
        seed=int(tree["seed"]),
        other_runs=int(tree["other_runs"]),
        failures=list(tree["failures"]),
        guesses=shaped(tree["guesses"], None, size),
        goodness=_read_goodness(tree["goodness"], target.data),
        knows_failures=bool(tree["knows_failures"]),
        failure_marks=tuple(map(float, tree.get("failure_marks", ()))),
        widening=None if tree.get("widening") is None else float(tree["widening"]),
    )


def _round_of_version_1(tree: Tree) -> Tree:
    misses = (tree["actual"] - tree["predicted"])[np.isfinite(tree["actual"]) & np.isfinite(tree["predicted"])]
    error = float(misses.std(ddof=1)) if len(misses) > 2 else None
    return {
        "purpose": tree["purpose"],
        "runs": len(tree["points"]),
        "error": error,
        "inverse_temperature": tree["heat"],
    }


def read_version_1(tree: Tree) -> Conclusion:
    """Read version 1, which had one emulator for all modes, and kept each round's points and predictions."""
    rounds = [_round_of_version_1(part) for part in tree["rounds"]]
    added = {"failures": [], "knows_failures": False, "guesses": tree["runs"]["points"][:0], "goodness": None}
    return read({**tree, **added, "modes": [tree["approximation"]], "rounds": rounds})
