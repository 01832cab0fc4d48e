"""Reading observed data, their noise, guesses and correlation matrices."""

import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import zip_longest
from typing import Any

import numpy as np

from ...common import Array, UmfastError, listed
from ...inputs.named import matches, name_key, named_columns
from ..atomic import PathLike
from .cells import TRUTH_VALUES, is_no_result, is_number
from .columns import Column, columns_of, columns_under, numbers_in
from .header import filled_width, with_header
from .splitting import Row
from .text import Table, read_table

OUTPUT_NAME = re.compile(r"(y|output)[0-9]+", re.IGNORECASE)
_UNCERTAINTY = re.compile(r"(.*[ _])?(sd|std|stdev|stddev|deviation|sigma|err|error|noise|uncertainty|weight|variance)")
Numbers = Array | dict[str, Array]  # A dict has the columns by their names.


def _counts_from_zero(cells: list[str]) -> bool:
    return cells == [str(number) for number in range(len(cells))]


def _without_pandas_header(table: Table) -> Table:
    """Leave out the numbers that pandas writes over unnamed columns, and then its numbers beside the rows."""
    first, *rest = table.rows
    if table.preamble or not rest:
        return table
    has_index = first.cells[0] in ("", "Unnamed: 0") and _counts_from_zero([row.cells[0] for row in rest])
    if has_index and len(first.cells) > 1 and _counts_from_zero(first.cells[1:]):
        return replace(table, rows=[row._replace(cells=row.cells[1:]) for row in rest])
    cells = [cell for row in rest for cell in row.cells if not is_no_result(cell)]
    if not (cells and _counts_from_zero(first.cells) and all(map(is_number, cells))):
        return table
    if len(first.cells) > 1 and all(re.search(r"[.eE]", cell) for cell in cells):
        return replace(table, rows=rest)
    values = numbers_in(columns_under(table, [])[:1], required=0)[1:]
    if len(first.cells) > 1 or (len(cells) > 2 and np.nanmin(abs(values)) > np.nanmax(values) - np.nanmin(values)):
        raise UmfastError(
            f"{table.path}, row {first.number}: '{','.join(first.cells)}' may be data, or the header that pandas "
            "gives unnamed columns. Write it with header=False, or head the data with the outputs' names."
        )
    return table


def _with_gaps_in_one_column(table: Table) -> Table:
    """In a single column, NaN at the top is a gap. So is an empty line, unless every other line is empty."""
    if any(filled_width(row.cells) > 1 for row in table.rows):
        return table
    preamble = list(table.preamble)
    rows = {row.number: row for row in table.rows}
    while preamble and all(map(is_no_result, preamble[-1].cells)):
        gap = preamble.pop()
        rows[gap.number] = gap
    numbers = sorted(rows)
    if not (np.diff(numbers) > 1).all():
        first = preamble[-1].number + 1 if preamble else numbers[0]
        numbers = sorted(set(range(first, numbers[-1] + 1)) - {row.number for row in table.comments})
    return replace(table, preamble=preamble, rows=[rows.get(number, Row(number, [""])) for number in numbers])


def _file_columns(path: PathLike, gaps: bool) -> list[Column]:
    table = _without_pandas_header(read_table(path))
    return columns_under(*with_header(_with_gaps_in_one_column(table) if gaps else table, []))


def _count_outputs(texts: Sequence[str], outputs: Sequence[str]) -> int:
    return len(matches(outputs, texts)) or sum(bool(OUTPUT_NAME.fullmatch(text)) for text in texts)


def _holds_data(column: Column, outputs: Sequence[str]) -> bool:
    """Remarks and run numbers are no data. A cell with a digit may be a misprinted datum, and so is reported."""
    if _count_outputs([column.name], outputs):
        return True
    if column.names_runs and (column.name or _counts_from_zero(column.cells)):
        return False
    if column.source.has_header and not column.name and column.cells == ["0"]:
        return False
    words = [cell.lower() for cell in column.cells if not is_no_result(cell)]
    if not words:
        return bool(column.name) or not column.source.has_header
    return any(word in TRUTH_VALUES or re.search(r"\d", word) for word in words) or not column.source.has_header


def _row_labels(columns: list[Column], outputs: Sequence[str]) -> Column | None:
    """Return the column that names the rows: by the outputs' names, or as the first or only one of text."""
    texts = [column for column in columns if column.text_share == 1 and not _count_outputs([column.name], outputs)]
    if not texts or len(columns) == 1:
        return None
    best = max(texts, key=lambda column: _count_outputs(column.cells, outputs))
    if _count_outputs(best.cells, outputs):
        return best
    is_one_row = best.source.has_header and len(best.cells) == 1
    is_first_or_only = best is columns[0] or (len(columns) == 2 and best.tells_rows_apart)
    return best if is_first_or_only and not is_one_row else None


def _by_rows(labels: Column, columns: list[Column], numbers: Array) -> dict[str, Array]:
    """Return the numbers in each label's rows, which are repeats."""
    for column in columns:
        if len(columns) > 1 and _UNCERTAINTY.fullmatch(column.name.casefold()):
            raise UmfastError(
                f"{column.source.path}: the column {column} would be read as repeats of the data. Remove it, and give "
                "the standard deviations with --noise."
            )
    spelling = {name_key(cell): cell for cell in labels.cells}
    repeats: dict[str, list[float]] = {}
    for row, cell in enumerate(labels.cells):
        if not cell:
            raise UmfastError(f"{labels.where(row)}: the row has no name.")
        repeats.setdefault(spelling[name_key(cell)], []).extend(numbers[row])
    return dict(zip(repeats, np.array(list(zip_longest(*repeats.values(), fillvalue=np.nan))).T))


def _require_a_true_header(columns: list[Column], outputs: Sequence[str]) -> None:
    """Raise if an output's name stands over others. That row is then no header, but a datum that is not a number."""
    for column in columns:
        if column.text_share == 1 and _count_outputs([column.name], outputs) and _count_outputs(column.cells, outputs):
            values = listed(f"'{other.name}'" for other in columns if other is not column)
            raise UmfastError(f"{column.source.path}: {values}, in the row of {column}, is not a number.")


def _numbers(columns: list[Column], outputs: Sequence[str], gaps: bool) -> Numbers:
    """Return a table's numbers, by the names that head them or stand beside them. With `gaps`, cells may be empty."""
    _require_a_true_header(columns, outputs)
    labels = _row_labels(columns, outputs)
    others = [column for column in columns if column is not labels]
    data = [column for column in others if _holds_data(column, outputs)] or others
    numbers = numbers_in(data, required=0 if gaps else len(data))
    names = [column.name for column in data]
    heads_outputs = _count_outputs(names, outputs)
    if labels and not gaps and len(data) > 1 and sorted(labels.cells) == sorted(names):
        numbers = numbers[[labels.cells.index(name) for name in names]]  # A matrix's rows follow its columns.
    elif labels and not heads_outputs:
        is_a_list = len(data) == 1 and labels.tells_rows_apart
        if is_a_list or _count_outputs(labels.cells, outputs):
            return _by_rows(labels, data, numbers)
    has_names = len(set(names) - {""}) == len(names)
    if heads_outputs and not has_names:
        raise UmfastError(f"{data[0].source.path} has columns without a name of their own. Name each once.")
    is_a_vector = len(data) == 1 < len(numbers) and not matches(outputs, names)
    return dict(zip(names, numbers.T)) if has_names and not is_a_vector else numbers


def read_labelled(path: PathLike, outputs: Sequence[str] = ()) -> Numbers:
    """Read a row, a column or a matrix: by its names, if it has any."""
    return _numbers(_file_columns(path, gaps=False), outputs, gaps=False)


def read_observed(path: PathLike, outputs: Sequence[str] = ()) -> Numbers:
    """Read data that may have repeats and gaps. The model's `outputs` show which cells are names."""
    return _numbers(_file_columns(path, gaps=True), outputs, gaps=True)


def observed_in_frame(frame: Any, outputs: Sequence[str]) -> Numbers:
    """Read a data frame as its file would be read. An index of text names the rows."""
    columns = named_columns(frame) or {}
    index = list(getattr(frame, "index", ()))
    if index and all(isinstance(label, str) for label in index):
        columns = {"": index, **columns}
    return _numbers(columns_of(columns), outputs, gaps=True)
