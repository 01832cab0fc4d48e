"""The columns of one table, or of several that lie side by side."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...common import Array, UmfastError, listed
from ...inputs.discrete import label_key
from ...inputs.named import name_key
from .header import with_header
from .text import Table, is_no_result, is_number

_COUNTER = re.compile(
    r"(run|case|sample|row|trial|job|sim|simulation|member|experiment|reali[sz]ation)?[ _.-]?"
    r"(id|no\.?|nr\.?|num|number|index|idx|#)?|unnamed: ?0|(random[ _])?seed"
)


def names_a_counter(name: str) -> bool:
    """Say whether this is what people call a column of run numbers."""
    return bool(_COUNTER.fullmatch(name.casefold()))


def are_run_numbers(numbers: Array) -> bool:
    return len(np.unique(numbers)) == max(len(numbers), 2) and bool(((numbers >= 0) & (numbers % 1 == 0)).all())


@dataclass(frozen=True, eq=False)
class Column:
    """Column `index`, from 0, of a table whose rows are those under its `header`. That is empty if it has none."""

    table: Table
    header: list[str]
    index: int
    name: str

    def __str__(self) -> str:
        return f"'{self.name}'" if self.name else str(self.index + 1)

    @cached_property
    def cells(self) -> list[str]:
        return [cells[self.index] if self.index < len(cells) else "" for _, cells in self.table.rows]

    @cached_property
    def text_share(self) -> float:
        """The share of text among the cells that do not stand for a failed run. It is NaN if they all do."""
        counts = {cell: count for cell, count in Counter(self.cells).items() if not is_no_result(cell)}
        text = sum(count for cell, count in counts.items() if not is_number(cell))
        return text / sum(counts.values()) if counts else np.nan

    @cached_property
    def run_numbers(self) -> Array | None:
        """The cells as numbers, if they are whole and all differ."""
        if not all(re.fullmatch(r"[0-9]{1,15}(\.0*)?|[0-9]\.[0-9]+e\+[0-9]+", cell) for cell in self.cells):
            return None
        numbers = np.array(self.cells, dtype=float)
        return numbers if are_run_numbers(numbers) else None

    def where(self, row: int) -> str:
        return self.table.where(self.table.rows[row][0], self.index, self.header)


def numbers_in(columns: Sequence[Column], required: int) -> Array:
    """Return the columns side by side. The first `required` must hold numbers; in the rest, no result is NaN."""
    found: dict[int, Array] = {}
    for table in {id(column.table): column.table for column in columns}.values():
        own = [k for k, column in enumerate(columns) if column.table is table]
        indices, header = [columns[k].index for k in own], columns[own[0]].header
        found |= dict(zip(own, table.numbers(indices, header, sum(k < required for k in own)).T))
    return np.column_stack([found[k] for k in range(len(columns))])


def columns_of(table: Table, names: Sequence[str]) -> list[Column]:
    """Return a table's columns. Its header is the row that has the most of these `names`."""
    table, header = with_header(table, names)
    widths = Counter(max(k for k, cell in enumerate(cells) if cell or not k) + 1 for _, cells in table.rows)
    width = len(header) or max(width for width, count in widths.items() if 10 * count >= max(widths.values()))
    return [Column(table, header, index, header[index] if header else "") for index in range(width)]


def _keys(column: Column) -> list[str]:
    return [label_key(cell) for cell in column.cells]


def _twins(earlier: list[Column], columns: list[Column]) -> list[tuple[Column, Column]]:
    """Return the pairs that have one name, and then those that number the same runs."""
    named = {name_key(column.name): column for column in earlier if column.name}
    pairs = [(named[name_key(column.name)], column) for column in columns if name_key(column.name) in named]
    first, second = (
        [column for column in part if column.header and names_a_counter(column.name) and column.run_numbers is not None]
        for part in (earlier, columns)
    )
    return pairs + [(a, b) for a in first for b in second if set(_keys(a)) == set(_keys(b))]


def _beside(earlier: list[Column], columns: list[Column]) -> list[Column]:
    """Return the next table's columns, less those that are there already. A shared key puts its rows in order."""
    first, table = earlier[0].table, columns[0].table
    if len(table.rows) != len(first.rows):
        raise UmfastError(
            f"{first.path} has {len(first.rows)} rows of data, but {table.path} has {len(table.rows)}. Tables lie "
            "side by side, so each needs one row for each run."
        )
    twins, order = _twins(earlier, columns), list(range(len(table.rows)))
    for old, new in twins:
        rows = {key: row for row, key in enumerate(_keys(new))}
        if len(rows) == len(order) and set(rows) == set(_keys(old)):
            order = [rows[key] for key in _keys(old)]
            break
    for old, new in twins:
        for row, (key, other) in enumerate(zip(_keys(old), np.array(_keys(new))[order])):
            if key != other:
                raise UmfastError(
                    f"{old.where(row)} differs from {new.where(order[row])}. Tables lie side by side: they hold the "
                    "same runs, and different columns. To add runs, put them in one table."
                )
    if order != sorted(order):
        note = f"Matched the rows of {table.path} to those of {first.path} by their shared column."
        table = replace(table, rows=[table.rows[row] for row in order], notes=[*table.notes, note])
    repeated = {new for _, new in twins}
    if len(repeated) == len(columns):
        raise UmfastError(f"{table.path} adds no column to those before it: {listed(map(str, earlier))}.")
    return [replace(column, table=table) for column in columns if column not in repeated]


def joined_columns(tables: Sequence[Table], names: Sequence[str]) -> list[Column]:
    """Return the columns of tables that hold the same runs."""
    columns = columns_of(tables[0], names)
    for table in tables[1:]:
        columns += _beside(columns, columns_of(table, names))
    return columns
