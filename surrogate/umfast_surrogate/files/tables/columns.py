"""Which columns of a table are inputs, outputs and derivatives."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...common import Array, UmfastError, listed
from ...inputs.joint import Inputs
from ...inputs.spec import default_names
from ...runs import Runs, first_orders
from .text import Table

_DERIVATIVE = re.compile(r"d\s?(.+?)\s?[/_]\s?d\s?(.+)", re.IGNORECASE)


def derivative_name(output: str, input_name: str) -> str:
    return f"d{output}/d{input_name}"


def _folded(names: Sequence[str]) -> list[str]:
    return [name.casefold().lstrip("'") for name in names]


def _with_header(table: Table, names: Sequence[str]) -> tuple[Table, list[str]]:
    """The header is the row that names the most inputs, or else the last row of text before the numbers.

    It may be a comment, as NumPy writes it.
    """
    wanted, first = set(_folded(names)), table.rows[0][1]
    spaced = [(number, cells if len(cells) > 1 else cells[0].split()) for number, cells in table.comments]
    comments = [row for row in spaced if len(row[1]) == len(first)]
    candidates = comments + table.preamble + table.rows[:20]
    number, header = max(reversed(candidates), key=lambda row: len(wanted.intersection(_folded(row[1]))))
    if not wanted.intersection(_folded(header)):
        unnamed = tuple(names) == default_names(len(names))
        number, header = (table.preamble or (comments if unnamed else []) or [(0, [])])[-1]
    rows = [row for row in table.preamble + table.rows if row[0] > number and row[1] != header]
    if not rows:
        raise UmfastError(f"{table.path} has no rows under its header.")
    header = header[: max((k + 1 for k, name in enumerate(header) if name), default=0)]
    return replace(table, rows=rows), header


def _input_columns(table: Table, header: list[str], inputs: Inputs) -> list[int]:
    """By name. Inputs that were given no names, if the table uses none of x1, x2, ..., go by position."""
    folded, wanted = _folded(header), _folded(inputs.names)
    unnamed = tuple(wanted) == default_names(len(wanted))
    if not header or (unnamed and len(header) >= len(wanted) and not set(wanted) & set(folded)):
        return list(range(len(inputs)))
    for name, key in zip(inputs.names, wanted):
        if folded.count(key) != 1:
            problem = "no column" if key not in folded else "more than one column"
            raise UmfastError(f"{table.path} has {problem} for input '{name}'. Its header is: {listed(header)}.")
    return [folded.index(key) for key in wanted]


def _require_inside(table: Table, points: Array, inputs: Inputs, columns: list[int], slack: float) -> Array:
    """`slack` is the share of its range by which rounding may have pushed an input out."""
    low, high = inputs.support
    clipped = np.clip(points, low, high)
    points = np.where(abs(points - clipped) <= slack * np.where(inputs.bounded, high - low, 0), clipped, points)
    for row, j in np.argwhere(~inputs.contains(points))[:1]:
        raise UmfastError(
            f"{table.path}, row {table.rows[row][0]}, column {columns[j] + 1}: input '{inputs.names[j]}' is "
            f"{points[row, j]:.10g}, outside its range [{round(low[j], 300):.10g}, {high[j]:.10g}]."
        )
    return points


def read_points(table: Table, inputs: Inputs) -> Array:
    table, header = _with_header(table, inputs.names)
    columns = _input_columns(table, header, inputs)
    number, cells = table.rows[0]
    by_position = not set(_folded(header)) & set(_folded(inputs.names))
    if by_position and sum(map(bool, cells)) != len(inputs):
        raise UmfastError(
            f"{table.path}, row {number}: there are {sum(map(bool, cells))} columns for {len(inputs)} inputs. "
            f"Add a header that names them: {listed(inputs.names)}."
        )
    with np.errstate(invalid="ignore"):
        return _require_inside(table, table.numbers(columns, header, len(columns)), inputs, columns, 0.0)


def read_runs(table: Table, inputs: Inputs | None) -> tuple[Runs, list[str], list[str]]:
    """The runs, and the names of the inputs and of the outputs.

    A column dOUTPUT/dINPUT is a derivative, and any other with numbers that is not an input is an output. Without
    `inputs`, the last such column is the output, unless derivative columns name some.
    """
    table, header = _with_header(table, inputs.names if inputs else [])
    if not header:
        raise UmfastError(f"{table.path} needs a header row that names its inputs and outputs.")
    folded = _folded(header)
    for column, name in enumerate(folded):
        if name and folded.index(name) != column:
            raise UmfastError(f"{table.path}, column {column + 1}: the name '{header[column]}' is used twice.")
    partials: dict[tuple[int, int], int] = {}
    for column, name in enumerate(folded):
        if (match := _DERIVATIVE.fullmatch(name)) and match[1] in folded and match[2] in folded:
            partials[folded.index(match[1]), folded.index(match[2])] = column
        elif match and "/" in name and (match[1] in folded or match[2] in folded):
            raise UmfastError(
                f"{table.path}, column {column + 1}: '{header[column]}' is a derivative, but there are no "
                f"columns '{match[1]}' and '{match[2]}'."
            )
    plain = [
        column
        for column, name in enumerate(folded)
        if name and column not in partials.values() and not table.is_text(column)
    ]
    if inputs:
        columns = _input_columns(table, header, inputs)
    else:
        results = {output for output, _ in partials} or set(plain[-1:])
        columns = [column for column in plain if column not in results]
    outputs = [column for column in plain if column not in columns]
    if not outputs or not columns:
        raise UmfastError(f"{table.path} needs columns for the inputs and one for each output, such as 'y'.")
    by = [j for j, column in enumerate(columns) if any((output, column) in partials for output in outputs)]
    pairs = [(output, columns[j]) for j in by for output in outputs]
    for output, column in (pair for pair in pairs if pair not in partials):
        raise UmfastError(f"{table.path} lacks the column '{derivative_name(header[output], header[column])}'.")
    numbers = table.numbers([*columns, *outputs, *(partials[pair] for pair in pairs)], header, len(columns))
    points, data = np.split(numbers, [len(columns)], axis=1)
    if inputs:
        with np.errstate(invalid="ignore"):
            points = _require_inside(table, points, inputs, columns, 2e-3)
    orders = first_orders(len(columns), True)[[0, *(j + 1 for j in by)]]
    runs = Runs(points, data.reshape(len(points), len(orders), -1), orders)
    return runs, [header[column] for column in columns], [header[column] for column in outputs]
