"""Runs as a table that `fit --data` reads."""

import csv
import math
import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ...common import Array, UmfastError
from ...inputs.joint import Inputs
from ...runs import Runs
from ..atomic import PathLike, atomic_write
from ..kinds import Kind, require_replaceable
from .header import derivative_name
from .points import with_labels
from .text import as_csv

Rows = list[list[str]]  # The first is the header.


def _kind_name(output: str, inputs: Inputs, order: Array) -> str:
    """Name one derivative of an output, like dy/da or d2y/dadb. Of order 0, that is the output's own name."""
    by = [name for name, count in zip(inputs.names, order) for _ in range(count)]
    if len(by) < 2:
        return derivative_name(output, by[0]) if by else output
    return f"d{len(by)}{output}/" + "".join(f"d{name}" for name in by)


def noise_name(output: str) -> str:
    return f"{output}_noise"


def runs_as_csv(inputs: Inputs, outputs: Sequence[str], runs: Runs) -> str:
    """Return a row for each run: its inputs, outputs, derivatives and any noise. What it lacks is left empty."""
    header, columns = list(inputs.all_names), [inputs.whole(runs.points)]
    for kind, order in enumerate(runs.orders):
        header += [_kind_name(output, inputs, order) for output in outputs]
        columns.append(runs.data[:, kind])
    if runs.noise is not None:
        header, columns = [*header, *map(noise_name, outputs)], [*columns, runs.noise]
    rows = with_labels(np.hstack(columns), inputs, inputs.all_names)
    return as_csv(
        header, (["" if isinstance(cell, float) and math.isnan(cell) else cell for cell in row] for row in rows)
    )


def encoded(text: str) -> bytes:
    """Return a table's bytes. Spreadsheets need a byte order mark to see UTF-8."""
    return text.encode("ascii" if text.isascii() else "utf-8-sig")


def write_table(text: str, path: PathLike) -> None:
    with atomic_write(path) as stream:
        stream.write(encoded(text))


def would_be_lost(path: PathLike, reason: str) -> UmfastError:
    return UmfastError(f"{path} {reason}, and would be lost. Choose another name for the table, or remove that file.")


def rows_of(text: str) -> Rows:
    return list(csv.reader(text.splitlines()))


def rows_in(path: PathLike | None) -> Rows:
    """Return the rows of a file that exists. Only one that is as umfast wrote it can be recognised."""
    if path is None or not os.path.isfile(path):
        return []
    try:
        return rows_of(Path(path).read_text("utf-8-sig"))
    except (UnicodeError, csv.Error):
        raise would_be_lost(path, "is no table of runs") from None


def replace_table(text: str, path: PathLike) -> None:
    """Write a table, unless the file that it would replace has a row that it lacks."""
    require_replaceable(path, Kind.TABLE)
    if not set(map(tuple, rows_in(path))) <= set(map(tuple, rows_of(text))):
        raise would_be_lost(path, "holds something other than these runs")
    write_table(text, path)
