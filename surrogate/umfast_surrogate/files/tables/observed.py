"""Reading observed data, their noise, and correlation matrices."""

import re
from collections import Counter
from dataclasses import replace

import numpy as np

from ...common import Array, UmfastError
from ..atomic import PathLike
from .header import with_header
from .text import TRUTH_VALUES, Table, is_no_result, is_number, read_table

_OUTPUT_NAME = re.compile(r"y[0-9]+", re.IGNORECASE)


def _holds_remarks(table: Table, column: int, name: str) -> bool:
    """Remarks are words. A cell with a digit may be a misprinted datum, and so is reported and not left out."""
    words = [cell.lower() for cell in table.cells(column) if not is_no_result(cell)]
    may_be_data = any(word in TRUTH_VALUES or re.search(r"\d", word) for word in words)
    return bool(words) and not may_be_data and not _OUTPUT_NAME.fullmatch(name)


def _counts_from_zero(cells: list[str]) -> bool:
    return cells == [str(number) for number in range(len(cells))]


def _without_pandas_labels(table: Table) -> Table:
    """Leave out the numbers that pandas writes over unnamed columns, and those that it writes beside the rows."""
    (number, first), *rest = table.rows
    cells = [cell for _, row in rest for cell in row if not is_no_result(cell)]
    above = table.preamble[-1][1] if table.preamble else first
    body = table.rows if table.preamble else rest
    is_header = len(above) > 1 and above[0] in ("", "Unnamed: 0") and (table.preamble or _counts_from_zero(first[1:]))
    if is_header and body and _counts_from_zero([row[0] for _, row in body]):
        preamble = [(place, row[1:]) for place, row in table.preamble]
        return replace(table, preamble=preamble, rows=[(place, row[1:]) for place, row in body])
    if table.preamble or not (cells and _counts_from_zero(first) and all(map(is_number, cells))):
        return table
    if len(first) > 1 and all(re.search(r"[.eE]", cell) for cell in cells):
        return replace(table, rows=rest)
    values = np.array(table.numbers([0], [], required=0)[1:, 0])
    if len(first) > 1 or (len(cells) > 2 and np.nanmin(abs(values)) > np.nanmax(values) - np.nanmin(values)):
        raise UmfastError(
            f"{table.path}, row {number}: '{','.join(first)}' may be data, or the header that pandas gives unnamed "
            "columns. Write it with header=False, or head the data with the outputs' names."
        )
    return table


def _with_gaps_in_one_column(table: Table) -> Table:
    """In a single column, an empty line is an empty cell, unless every other line is empty.

    So is a first cell such as NaN, which is no header. Under a header, a misprinted number is not one either.
    """
    if any(any(cells[1:]) for _, cells in table.rows):
        return table
    preamble, rows = list(table.preamble), dict(table.rows)
    while preamble and not any((cells := preamble[-1][1])[1:]):
        if not (is_no_result(cells[0]) or (len(preamble) > 1 and re.search(r"\d[.,．]\d", cells[0]))):
            break
        rows[preamble.pop()[0]] = cells
    numbers = sorted(rows)
    if not (np.diff(numbers) > 1).all():
        first = preamble[-1][0] + 1 if preamble else numbers[0]
        numbers = [number for number in range(first, numbers[-1] + 1) if number not in table.comment_lines]
    return replace(table, preamble=preamble, rows=[(number, rows.get(number, [""])) for number in numbers])


def _read_numbers(path: PathLike, gaps: bool) -> tuple[Array, list[str]]:
    """Return a table's block of numbers, and the names that head it or stand in a column beside it.

    With `gaps`, a cell that is empty or says NaN is read as NaN.
    """
    table = _without_pandas_labels(read_table(path))
    table, header = with_header(_with_gaps_in_one_column(table) if gaps else table, [])
    widths = Counter(max(k for k, cell in enumerate(cells) if cell or not k) + 1 for _, cells in table.rows)
    width = max(widths) if gaps else widths.most_common(1)[0][0]
    header = header if len(header) >= width else []
    width, one_row = max(width, len(header)), len(table.rows) == 1
    labelled = width > 1 and table.is_text(0) and bool(table.cells(0)) and not (one_row and header)
    columns = [k for k in range(labelled, width) if table.cells(k) or (header and header[k])]
    if header:
        columns = [k for k in columns if not _holds_remarks(table, k, header[k])] or columns
    if gaps and columns and not header:
        columns = list(range(columns[0], width))
    numbers = table.numbers(columns, header, required=0 if gaps else len(columns))
    labels = [cells[0] for _, cells in table.rows]
    if labelled and (len(columns) == 1 or (gaps and all(map(_OUTPUT_NAME.fullmatch, labels)))):
        return numbers.T, labels
    return numbers, [header[k] for k in columns] if header and (len(columns) > 1 or one_row) else []


def _labelled(numbers: Array, names: list[str]) -> Array | dict[str, Array]:
    return dict(zip(names, numbers.T)) if len(set(names) - {""}) == numbers.shape[1] else numbers


def read_labelled(path: PathLike) -> Array | dict[str, Array]:
    """Read a row, a column or a matrix: by its columns' names, if it has any."""
    return _labelled(*_read_numbers(path, gaps=False))


def read_observed(path: PathLike) -> Array | dict[str, Array]:
    """Read data that may have repeats and gaps."""
    return _labelled(*_read_numbers(path, gaps=True))
