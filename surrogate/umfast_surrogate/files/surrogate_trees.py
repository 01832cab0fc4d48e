"""Versions 2 to 5 of the surrogate file, field by field. docs/files.md describes them."""

from dataclasses import replace

from ..emulators import read_emulator
from ..emulators.predictor import Predictor
from ..fitting.options import Noise, Options
from ..fitting.result import Fit, Level, Origin, Record
from ..fitting.validation.assessment import Assessment
from ..inputs.samples import Samples
from ..inputs.spec import parse_spec
from ..methods.design_trees import design_tree, read_design
from ..stored import Tree, indices, read_runs, shaped

# Plain JSON values, which have the same names in the file and in their classes.
ORIGIN = ("name", "input_sizes", "output_sizes", "config", "output_names", "version", "chosen", "model_outputs")
_ORIGIN_FLAGS = ("from_table", "named_by_model")  # Older files lack these.
_NOISE = ("values", "derivatives", "starting")
_OPTIONS = (
    "method", "seed", "gradients", "validate", "tolerance", "smoothness", "kernel", "transform",
    "components", "leading", "interactions", "failed",
)  # fmt: skip
_RECORD = (
    "growth", "failures", "warnings", "tolerance_met", "other_runs", "selection_runs", "adjoint_solves",
    "leave_one_out", "relative_error", "discretisation_variance",
)  # fmt: skip
_RUNS, _LEVEL = ("points", "data", "orders", "noise"), ("config", "cost", "other_runs", "used")
_BY_OUTPUT = ("errors", "rms", "bias")


def written(thing: object, names: tuple[str, ...]) -> Tree:
    return {name: getattr(thing, name) for name in names}


def taken(tree: Tree, names: tuple[str, ...]) -> Tree:
    return {name: tree[name] for name in names}


def tree_of(fit: Fit) -> Tree:
    return {
        "inputs": str(fit.inputs),
        "inferred_inputs": sorted(fit.inputs.inferred),
        "samples": fit.inputs.samples.rows if fit.inputs.samples else None,
        "origin": written(fit.origin, (*ORIGIN, *_ORIGIN_FLAGS)),
        "options": {**written(fit.options, _OPTIONS), "noise": written(fit.options.noise, _NOISE)},
        "design": design_tree(fit.design),
        "runs": written(fit.runs, _RUNS),
        "emulator": fit.predictor.emulator.tree(),
        "calibration": written(fit.predictor, ("scale", "floor")),
        "assessment": written(fit.assessment, ("error", "error_range", *_BY_OUTPUT, "rows", "predicted", "std")),
        "record": written(fit.record, (*_RECORD, "acceleration"))
        | {"reliability": fit.reliability, "optimum": fit.optimum},
        "levels": [
            written(level, (*_LEVEL, "table"))
            | {"design": design_tree(level.design), "runs": written(level.runs, _RUNS)}
            for level in fit.levels
        ],
    }


def _read_assessment(tree: Tree, runs: int, outputs: int) -> Assessment:
    rows, limits = indices(tree["rows"], runs), tree["error_range"]
    return Assessment(
        error=None if tree["error"] is None else float(tree["error"]),
        error_range=None if limits is None else (float(limits[0]), float(limits[1])),
        rows=rows,
        **{name: shaped(tree[name], outputs, finite=False) for name in _BY_OUTPUT},
        **{name: shaped(tree[name], len(rows), outputs, finite=False) for name in ("predicted", "std")},
    )


def read(tree: Tree) -> Fit:
    inputs = replace(parse_spec(tree["inputs"]), inferred=frozenset(tree.get("inferred_inputs", ())))
    if (rows := tree.get("samples")) is not None:
        inputs = replace(inputs, samples=Samples(shaped(rows, len(rows), len(inputs))))
    flags: Tree = {flag: bool(tree["origin"].get(flag)) for flag in _ORIGIN_FLAGS}
    origin = Origin(**taken(tree["origin"], ORIGIN), **flags)
    outputs = sum(origin.output_sizes)
    if sum(origin.input_sizes) != len(inputs.all_names) or len(origin.output_names) not in (0, outputs):
        raise ValueError("the sizes do not match")
    runs = read_runs(tree["runs"], len(inputs), outputs)
    scale, floor = (shaped(tree["calibration"][name], outputs, finite=False) for name in ("scale", "floor"))
    return Fit(
        predictor=Predictor(inputs, read_emulator(tree["emulator"], inputs, outputs), scale, floor),
        assessment=_read_assessment(tree["assessment"], len(runs), outputs),
        design=read_design(tree["design"], inputs),
        runs=runs,
        options=Options(**taken(tree["options"], _OPTIONS), noise=Noise(**taken(tree["options"]["noise"], _NOISE))),
        origin=origin,
        record=Record(**taken(tree["record"], _RECORD), acceleration=tree["record"].get("acceleration")),
        reliability=tree["record"].get("reliability"),
        optimum=tree["record"].get("optimum"),
        levels=tuple(
            Level(
                design=read_design(part["design"], inputs),
                runs=read_runs(part["runs"], len(inputs), outputs),
                table=part.get("table"),
                **taken(part, _LEVEL),
            )
            for part in tree["levels"]
        ),
    )
