"""A table of runs: which columns are outputs, derivatives and noise, and which are left out."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from ...common import Array, UmfastError, listed
from ...inputs.joint import Inputs
from ...runs import Runs, first_orders
from .columns import checked_points, derivative_name, folded_names, input_columns, with_header
from .text import Table

_DERIVATIVE = re.compile(r"d\s?(.+?)\s?[/_]\s?d\s?(.+)", re.IGNORECASE)
_COUNTER = re.compile(r"(run|case|sample|row|trial|job|sim)?[ _.]?(id|no\.?|nr\.?|number|index|idx|#)?|unnamed: ?0")
_ROUNDING = 2e-3  # of its range, by which a table may have an input outside it
Partials = dict[tuple[int, int], int]  # the column for each output's and input's


@dataclass(frozen=True)
class Results:
    """`rows` are the runs' numbers in the table. `notes` and `warnings` tell what was left out."""

    runs: Runs
    input_names: list[str]
    output_names: list[str]
    rows: Array | None = None
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def _partials(table: Table, header: list[str]) -> Partials:
    folded, partials = folded_names(header), {}
    for column, name in enumerate(folded):
        if name and folded.index(name) != column:
            raise UmfastError(f"{table.path}, column {column + 1}: the name '{header[column]}' is used twice.")
        if (match := _DERIVATIVE.fullmatch(name)) and match[1] in folded and match[2] in folded:
            partials[folded.index(match[1]), folded.index(match[2])] = column
        elif match and "/" in name and (match[1] in folded or match[2] in folded):
            raise UmfastError(
                f"{table.path}, column {column + 1}: '{header[column]}' is a derivative, but there are no "
                f"columns '{match[1]}' and '{match[2]}'."
            )
    return partials


def _named(table: Table, header: list[str], names: Sequence[str]) -> list[int]:
    folded = folded_names(header)
    for name in names:
        if name.casefold() not in folded:
            raise UmfastError(f"{table.path} has no column '{name}'. Its header is: {listed(header)}.")
    return [folded.index(name.casefold()) for name in names]


def _counts_runs(table: Table, column: int, name: str, name_needed: bool) -> bool:
    """Distinct whole numbers under a name like 'run'; or, under any name, the rows' own numbers."""
    cells = table.cells(column)
    if len(set(cells)) < max(len(table.rows), 2) or not all(cell.isdecimal() and len(cell) < 19 for cell in cells):
        return False
    in_step = len(cells) > 4 and int(cells[0]) <= 1 and (np.diff(list(map(int, cells))) == 1).all()
    return bool(_COUNTER.fullmatch(name.casefold()) or (in_step and not name_needed))


def _left_out(table: Table, header: list[str], used: set[int], counters: list[int]) -> tuple[list[str], list[str]]:
    """Notes, and a warning for each column of text that sorts the runs into groups, and so may matter."""
    notes, warnings = [f"Left out the run numbers in column '{header[column]}'." for column in counters], []
    for column in set(range(len(header))) - used - set(counters):
        cells, name = table.cells(column), f"'{header[column]}'" if header[column] else str(column + 1)
        if table.is_text(column) and len(cells) == len(table.rows) and 1 < len(set(cells)) <= len(cells) / 3:
            warnings.append(
                f"Column {name} holds text ({listed(sorted(set(cells)), 4)}) and is left out. If it matters, it shows "
                "as noise: fit each group on its own, or turn it into numbers."
            )
        elif cells:
            notes.append(f"Left out column {name}" + (", which holds text." if table.is_text(column) else "."))
    return [*table.notes, *notes], warnings


def _slope_columns(
    table: Table, header: list[str], partials: Partials, inputs: list[int], outputs: list[int]
) -> tuple[list[int], Array]:
    """The derivatives' columns, by input and then output; and the multi-indices of all that is observed."""
    by = [j for j, column in enumerate(inputs) if any((output, column) in partials for output in outputs)]
    pairs = [(output, inputs[j]) for j in by for output in outputs]
    for output, column in (pair for pair in pairs if pair not in partials):
        raise UmfastError(f"{table.path} lacks the column '{derivative_name(header[output], header[column])}'.")
    return [partials[pair] for pair in pairs], first_orders(len(inputs), True)[[0, *(j + 1 for j in by)]]


def read_results(table: Table, inputs: Inputs | None, wanted: Sequence[str] = (), noise: Sequence[str] = ()) -> Results:
    """`wanted` names the outputs, and `noise` the columns of their standard deviations: one for each, or for all.

    A column dOUTPUT/dINPUT is a derivative. By default any other with numbers that is not an input is an output;
    without `inputs`, only the last is, unless derivative columns name some.
    """
    table, header = with_header(table, [*(inputs.all_names if inputs else ()), *wanted])
    if not header:
        raise UmfastError(f"{table.path} needs a header row that names its inputs and outputs.")
    partials, outputs, levels = _partials(table, header), _named(table, header, wanted), _named(table, header, noise)
    columns = input_columns(table, header, inputs) if inputs else {}
    taken = {*partials.values(), *outputs, *levels, *columns.values()}
    plain = [column for column, name in enumerate(header) if name and column not in taken and not table.is_text(column)]
    counters = [column for column in plain if _counts_runs(table, column, header[column], name_needed=not inputs)]
    if len(plain) - len(counters) < (not outputs) + (not inputs):
        counters = []  # they are all that there is to fit
    plain = [column for column in plain if column not in counters]
    if inputs:
        outputs = outputs or plain
    else:
        results = {output for output, _ in partials}
        outputs = outputs or sorted(results) or plain[-1:]
        columns = {header[column]: column for column in plain if column not in {*outputs, *results}}
    if not outputs or not columns or len({*outputs, *columns.values()}) < len(outputs) + len(columns):
        raise UmfastError(f"{table.path} needs columns for the inputs and one for each output, such as 'y'.")
    if len(levels) not in (0, 1, len(outputs)):
        raise UmfastError(f"Name one column of noise, or one for each of the {len(outputs)} outputs.")
    varying = [columns[name] for name in (inputs.names if inputs else columns)]
    slopes, orders = _slope_columns(table, header, partials, varying, outputs)
    used = [*columns.values(), *outputs, *slopes, *levels]
    numbers = table.numbers(used, header, len(columns))
    points, data, sds = np.split(numbers, [len(columns), len(used) - len(levels)], axis=1)
    points = checked_points(table, points, inputs, columns, _ROUNDING) if inputs else points
    by_row = np.broadcast_to(sds, (len(sds), len(outputs))).copy() if levels else None
    runs = Runs(points, data.reshape(len(points), len(orders), -1), orders, by_row)
    input_names, output_names = ([header[column] for column in part] for part in (varying, outputs))
    notes, warnings = _left_out(table, header, set(used), counters)
    return Results(runs, input_names, output_names, np.array([number for number, _ in table.rows]), notes, warnings)
