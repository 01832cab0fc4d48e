"""The posterior file, field by field. docs/files.md describes it."""

import numpy as np

from ..fitting.result import Origin
from ..inference.approximation import Approximation
from ..inference.conclusion import Conclusion
from ..inference.estimate import Estimate, standard_runs
from ..inference.frame import Frame
from ..inference.of_density import OfDensity
from ..inference.of_forward import OfForward
from ..inference.rounds import Round
from ..inference.smc import Cloud
from ..inference.target import Data, Target
from ..inputs.spec import parse_spec
from ..runs import Runs, values_or_whole_gradient
from .checks import Tree, indices, read_runs, shaped
from .emulator_trees import emulator_tree, read_emulator
from .surrogate_trees import ORIGIN, taken, written


def _read_frame(tree: Tree, size: int) -> Frame:
    return Frame(shaped(np.asarray(tree["centre"], float), size), shaped(np.asarray(tree["axes"], float), size, size))


def round_tree(done: Round) -> Tree:
    fields = written(done, ("purpose", "points", "predicted", "heat", "hidden", "actual"))
    return {**fields, "frame": written(done.frame, ("centre", "axes"))}


def read_round(tree: Tree, size: int) -> Round:
    """Its arrays may be lists, as a journal has them."""
    points = shaped(np.asarray(tree["points"], float), None, size)
    return Round(
        purpose=str(tree["purpose"]),
        points=points,
        predicted=shaped(np.asarray(tree["predicted"], float), len(points), finite=False),
        frame=_read_frame(tree["frame"], size),
        heat=float(tree["heat"]),
        hidden=float(tree["hidden"]),
        actual=None if tree["actual"] is None else shaped(np.asarray(tree["actual"], float), len(points), finite=False),
    )


def _approximation_tree(approximation: Approximation) -> Tree:
    if isinstance(approximation, OfForward):
        return {
            "emulator": emulator_tree(approximation.emulator),
            **written(approximation, ("observed", "scales", "offset")),
        }
    return written(approximation, ("parameters",))


def tree_of(conclusion: Conclusion) -> Tree:
    estimate, target = conclusion.estimate, conclusion.estimate.target
    return {
        "inputs": str(target.inputs),
        "origin": written(conclusion.origin, ORIGIN),
        "prior": target.prior,
        "output": target.output,
        "data": None if target.data is None else written(target.data, ("outputs", "observed", "root")),
        "runs": written(estimate.runs, ("points", "data", "orders")),
        "frame": written(estimate.frame, ("centre", "axes")),
        "approximation": _approximation_tree(estimate.approximation),
        "cloud": written(conclusion.cloud, ("t", "values")),
        "rounds": [round_tree(done) for done in conclusion.rounds],
        **written(conclusion, ("log_evidence", "evidence_error", "doubts", "seed", "other_runs")),
    }


def _read_data(tree: Tree | None, outputs: int) -> Data | None:
    if tree is None:
        return None
    count = len(indices(tree["outputs"], outputs))
    return Data(
        tree["outputs"], shaped(tree["observed"], count), shaped(tree["root"], *[count] * min(tree["root"].ndim, 2))
    )


def _read_approximation(tree: Tree, target: Target, runs: Runs, frame: Frame) -> Approximation:
    """A density's process is conditioned again, which takes under a second."""
    if target.data is None:
        standard, possible = standard_runs(target, runs)
        return OfDensity(target, standard[possible], frame, 1.0, shaped(tree["parameters"], len(target.inputs) + 3))
    observed = shaped(tree["observed"], None)
    emulator = read_emulator(tree["emulator"], target.inputs, len(observed))
    return OfForward(emulator, observed, shaped(tree["scales"], len(observed)), float(tree["offset"]))


def read(tree: Tree) -> Conclusion:
    inputs, origin = parse_spec(tree["inputs"]), Origin(**taken(tree["origin"], ORIGIN))
    size, outputs = len(inputs), sum(origin.output_sizes)
    if sum(origin.input_sizes) != len(inputs.all_names) or not tree["rounds"]:
        raise ValueError("the sizes do not match")
    target = Target(inputs, bool(tree["prior"]), _read_data(tree["data"], outputs), int(tree["output"]))
    runs, frame = read_runs(tree["runs"], size, outputs), _read_frame(tree["frame"], size)
    if not values_or_whole_gradient(runs.orders):
        raise ValueError("the derivatives do not match the inputs")
    t = shaped(tree["cloud"]["t"], None, size)
    return Conclusion(
        estimate=Estimate(target, runs, frame, _read_approximation(tree["approximation"], target, runs, frame)),
        cloud=Cloud(t, shaped(tree["cloud"]["values"], len(t))),
        rounds=[read_round(part, size) for part in tree["rounds"]],
        log_evidence=float(tree["log_evidence"]),
        evidence_error=float(tree["evidence_error"]),
        doubts=[str(doubt) for doubt in tree["doubts"]],
        origin=origin,
        seed=int(tree["seed"]),
        other_runs=int(tree["other_runs"]),
    )
