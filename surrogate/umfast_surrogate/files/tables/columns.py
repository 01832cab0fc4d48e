"""A table's header, and the columns that hold the inputs."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...common import Array, UmfastError, listed
from ...inputs.joint import Inputs
from ...inputs.spec import default_names
from .text import Table

_SYMBOL = r"([kMGcmµun]?(m|g|s|K|Pa|N|J|W|V|A|Hz|L|l|mol|bar|rad)|°[CF]?|deg[CF]?|min|h|d|yr|ft|in|lb|psi|rpm|%|1|-)"
_UNIT = re.compile(rf"\[.*\]|\(.*\)|{_SYMBOL}(\^?-?[0-9²³])?([/*·. ]{_SYMBOL}(\^?-?[0-9²³])?)*|")


def derivative_name(output: str, input_name: str) -> str:
    return f"d{output}/d{input_name}"


def folded_names(names: Sequence[str]) -> list[str]:
    return [name.casefold().lstrip("'") for name in names]


def _without_units(table: Table, names: Sequence[str]) -> Table:
    """Less a last row of text that gives units: under a header that names inputs, one known unit is enough."""
    if len(table.preamble) < 2:
        return table
    (_, above), (number, cells), wanted = table.preamble[-2], table.preamble[-1], set(folded_names(names))
    if wanted.intersection(folded_names(above)):
        fewer = len(wanted.intersection(folded_names(cells))) < len(wanted.intersection(folded_names(above)))
        units = fewer and any(_UNIT.fullmatch(cell) for cell in cells if cell)
    else:
        full = len(set(above) - {""}) >= sum(map(bool, table.rows[0][1])) - 1 > 0
        units = full and not wanted.intersection(folded_names(cells)) and all(map(_UNIT.fullmatch, cells))
    if not units:
        return table
    note = f"Skipped row {number} as units: {listed(filter(None, cells))}."
    return replace(table, preamble=table.preamble[:-1], notes=[*table.notes, note])


def with_header(table: Table, names: Sequence[str]) -> tuple[Table, list[str]]:
    """The header is the row that names the most inputs, or else the last row of text before the numbers.

    It may be a comment, as NumPy writes it.
    """
    table = _without_units(table, names)
    wanted, first = set(folded_names(names)), table.rows[0][1]
    spaced = [(number, cells if len(cells) > 1 else cells[0].split()) for number, cells in table.comments]
    comments = [row for row in spaced if len(row[1]) == len(first)]
    candidates = comments + table.preamble + table.rows[:20]
    number, header = max(reversed(candidates), key=lambda row: len(wanted.intersection(folded_names(row[1]))))
    if not wanted.intersection(folded_names(header)):
        unnamed = tuple(names) == default_names(len(names))
        number, header = (table.preamble or (comments if unnamed else []) or [(0, [])])[-1]
    rows = [row for row in table.preamble + table.rows if row[0] > number and row[1] != header]
    if not rows:
        raise UmfastError(f"{table.path} has no rows under its header.")
    header = header[: max((k + 1 for k, name in enumerate(header) if name), default=0)]
    return replace(table, rows=rows), header


def input_columns(table: Table, header: list[str], inputs: Inputs) -> dict[str, int]:
    """By name; a held input may have none. Inputs without names go by position, if the table uses none of x1, ...."""
    folded, wanted = folded_names(header), folded_names(inputs.all_names)
    unnamed = tuple(wanted) == default_names(len(wanted))
    if not header or (unnamed and len(header) >= len(wanted) and not set(wanted) & set(folded)):
        return {name: column for column, name in enumerate(inputs.all_names)}
    for name, key in zip(inputs.all_names, wanted):
        if folded.count(key) > 1 or (key not in folded and name in inputs.names):
            problem = "no column" if key not in folded else "more than one column"
            raise UmfastError(f"{table.path} has {problem} for input '{name}'. Its header is: {listed(header)}.")
    return {name: folded.index(key) for name, key in zip(inputs.all_names, wanted) if key in folded}


def checked_points(table: Table, numbers: Array, inputs: Inputs, columns: dict[str, int], slack: float) -> Array:
    """Of the inputs that vary. `slack` is the share of its range by which rounding may have pushed one out."""
    try:
        points = inputs.as_points(dict(zip(columns, numbers.T)))
    except UmfastError as error:
        raise UmfastError(f"{table.path}: {error}") from None
    low, high = inputs.support
    clipped = np.clip(points, low, high)
    with np.errstate(invalid="ignore"):
        points = np.where(abs(points - clipped) <= slack * np.where(inputs.bounded, high - low, 0), clipped, points)
    points, inside = inputs.rounded_in(points)
    for row, j in np.argwhere(~inside)[:1]:
        name = inputs.names[j]
        raise UmfastError(
            f"{table.path}, row {table.rows[row][0]}, column {columns[name] + 1}: input '{name}' is "
            f"{points[row, j]:.10g}, outside its range [{round(low[j], 300):.10g}, {high[j]:.10g}]."
        )
    return points


def read_points(table: Table, inputs: Inputs) -> Array:
    table, header = with_header(table, inputs.all_names)
    columns = input_columns(table, header, inputs)
    number, cells = table.rows[0]
    by_position = not set(folded_names(header)) & set(folded_names(inputs.all_names))
    if by_position and sum(map(bool, cells)) != len(columns):
        raise UmfastError(
            f"{table.path}, row {number}: there are {sum(map(bool, cells))} columns for {len(columns)} inputs. "
            f"Add a header that names them: {listed(inputs.all_names)}."
        )
    return checked_points(table, table.numbers(list(columns.values()), header, len(columns)), inputs, columns, 0.0)
