"""A surrogate as one C99 file and its header, and running such a file where there is a compiler."""

import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path
from typing import Any

import jinja2
import numpy as np

from .. import graph
from ..common import Array, UmfastError
from ..fitting.result import Fit
from ..graph.derivatives import MOST_UNROLLED, gradient, jacobian
from .c_function import Function, Tables
from .description import described_inputs, description

_TEMPLATES = jinja2.Environment(
    loader=jinja2.PackageLoader(__package__),
    autoescape=jinja2.select_autoescape(["xml"]),
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    keep_trailing_newline=True,
)
# A process of its own runs the library, since one that has been loaded cannot be unloaded or removed everywhere.
_CALLER = """
import ctypes, sys
function, inputs, outputs = getattr(ctypes.CDLL(sys.argv[1]), sys.argv[2]), int(sys.argv[3]), int(sys.argv[4])
while point := sys.stdin.buffer.read(8 * inputs):
    result = (ctypes.c_double * outputs)()
    function((ctypes.c_double * inputs).from_buffer_copy(point), result)
    sys.stdout.buffer.write(bytes(result))
"""


def filled(template: str, **values: Any) -> str:
    return _TEMPLATES.get_template(template).render(values)


def prefix_of(path: Path) -> str:
    """Return the file's stem as an identifier."""
    name = re.sub(r"[^A-Za-z0-9]+", "_", path.stem).strip("_")
    return name if name[:1].isalpha() else f"surrogate_{name}".rstrip("_")


def c_files(fit: Fit, prefix: str) -> tuple[str, str]:
    """Return the source and the header."""
    (y, x), tables = fit.predictor.lowered, Tables()
    by_rows = y.size > MOST_UNROLLED
    weights = graph.variable(y.size)
    mean = Function("mean", y, {x: "x"}, tables)
    if by_rows:
        derivatives = Function("derivatives", gradient(y, x, weights), {x: "x", weights: "weights"}, tables)
    else:
        derivatives = Function("derivatives", jacobian(y, x), {x: "x"}, tables)
    low, high = fit.inputs.limits
    shared = {"description": description(fit), "prefix": prefix, "inputs": x.size, "outputs": y.size}
    source = filled(
        "source.c",
        **shared,
        low=tables.name(low),
        high=tables.name(high),
        is_whole=tables.name(np.array([own.is_whole for own in described_inputs(fit)]), "int"),
        tables=tables.declarations(),
        uses_exp=any(node.operation == "exp" for node in graph.in_order(y)),
        mean=mean.lines(),
        derivatives=derivatives.lines(),
        by_rows=by_rows,
        stack_kb=2 + max(mean.stack_bytes, derivatives.stack_bytes) // 1000,
    )
    return source, filled("header.h", **shared)


def compiler() -> list[str] | None:
    """Return the command of the variable CC, or else a usual one that is installed."""
    commands = [shlex.split(os.environ["CC"])] if os.environ.get("CC") else [["cc"], ["gcc"], ["clang"]]
    return next((command for command in commands if shutil.which(command[0])), None)


def compiled_library(sources: list[Path], *flags: str) -> Path:
    """Compile the sources to a shared library beside the first."""
    library = sources[0].with_suffix(".library")
    command = [
        *(compiler() or []),
        "-std=c99",
        "-shared",
        "-fPIC",
        *flags,
        *map(str, sources),
        "-o",
        str(library),
        "-lm",
    ]
    done = subprocess.run(command, capture_output=True, text=True, errors="replace", check=False)
    if done.returncode:
        raise UmfastError(
            f"{command[0]} could not compile the export. Set CC to another compiler. {done.stderr[-500:]}"
        )
    return library


def called(library: Path, function: str, x: Array, outputs: int) -> Array:
    """Return what a function of the library gives at each point."""
    command = [sys.executable, "-I", "-c", _CALLER, str(library), function, str(x.shape[1]), str(outputs)]
    done = subprocess.run(command, input=x.tobytes(), capture_output=True, check=False)
    if done.returncode:
        raise UmfastError(f"The compiled export could not be run here. {done.stderr.decode(errors='replace')[-500:]}")
    return np.frombuffer(done.stdout).reshape(len(x), outputs)
