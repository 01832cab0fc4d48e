"""Commands that write tables and exports: evaluate and export."""

import shlex
import sys
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import umfast

from . import options as shared
from .run_flags import RunFlags, note, takes_run_flags

_LONGEST_HINT = 400  # A longer command would bury the line that it stands in.


@takes_run_flags(without=["max_failures"])
def evaluate(
    sources: shared.Sources,
    points: Annotated[Path, Argument(metavar="POINTS", help="A table with a column for each input.")],
    table: Annotated[Path, Option("-o", metavar="TABLE", help="The CSV file to write, which umfast fit --data reads.")],
    gradient: Annotated[bool, Option("--gradient", help="Add the derivatives.")] = False,
    inputs: shared.Spec = None,
    output: Annotated[list[str] | None, Option(metavar="NAME", help="An output to keep [default: all].")] = None,
    *,
    run: RunFlags,
) -> None:
    """Run a model at a table's points.

    The runs are journalled, so the same command resumes. A failed run gets empty cells.
    """
    import numpy as np

    with run.running(table) as keywords:
        found = umfast.evaluate(sources, points, inputs=inputs, gradients=gradient, outputs=output or None, **keywords)
    values = found[0] if gradient else found
    if np.isnan(values).all():
        raise umfast.UmfastError(f"None of the {len(values)} runs gave a result, so {table} has only their points.")
    note(f"Wrote {len(values)} runs to {table}.")


def export(
    file: Annotated[Path, Argument(metavar="FILE", help="A surrogate, a posterior or a journal.")],
    target: Annotated[
        Path | None,
        Option("-o", metavar="FILE", help="A .c, .onnx or .fmu file for the surrogate, or a .csv file for the runs."),
    ] = None,
    level: Annotated[
        int | None, Option(metavar="K", help="The level of a multi-fidelity fit, from 1 [default: the finest].")
    ] = None,
) -> None:
    """Write a surrogate as C, ONNX or an FMU, or its runs as CSV.

    Without -o, it prints the runs of a result or a journal.
    """
    from umfast_surrogate.files.kinds import Kind, require_replaceable
    from umfast_surrogate.files.tables.export import noise_name, replace_table, runs_as_csv

    from ..data.exporting import exported
    from .using import surrogate_in

    if target is not None and target.suffix.lower() != ".csv":
        if level is not None:
            raise umfast.UmfastError("--level chooses runs, so it goes with a .csv file.")
        note(surrogate_in(file).export(target))
        return
    found = exported(file, level)
    text = runs_as_csv(found.inputs, found.output_names, found.runs)
    if target is None:
        sys.stdout.write(text)
    else:
        require_replaceable(target, Kind.TABLE, [file])
        replace_table(text, target)
    spec = str(found.inputs) if found.described else ", ".join(found.inputs.names)
    noise = [] if found.runs.noise is None else ["--noise", ",".join(map(noise_name, found.output_names))]
    options = shlex.join(["--inputs", spec, *noise])
    hint = f" umfast fit --data reads them with {options}." * (len(options) < _LONGEST_HINT)
    others = f" The file has {found.levels} levels; --level chooses another." * (found.levels > 1)
    note(f"Exported {len(found.runs)} runs.{hint}{others}")
