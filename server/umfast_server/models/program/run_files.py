"""The files that one run has written. Each is parsed once, and a table that could be misread is refused."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import zip_longest
from pathlib import Path

from umfast_surrogate.files.tables.cells import as_number, is_number
from umfast_surrogate.files.tables.columns import Column, columns_under, header_of, named
from umfast_surrogate.files.tables.header import UnmatchedHeader, with_header
from umfast_surrogate.files.tables.splitting import SPACES, Row
from umfast_surrogate.files.tables.text import Table, lines_of, read_table

STANDARD_OUTPUT, STANDARD_ERROR = "umfast.out", "umfast.err"  # A run's two streams go to these files in its folder.
_DIGITS = re.compile(r"[+-]?[0-9]*[.,]?(?P<decimals>[0-9]*)(?:(?:[eEdD][+-]?|[+-])(?P<exponent>[0-9]+))?")
_NUMERALS = re.compile(r"(?![0-9]{4}-[0-9]{2}-[0-9]{2}$)[-+.]*[0-9][-+.0-9eEdD]*|\*{3,}")  # A date is one cell.

ColumnName = str | int  # A number counts from 1.


class Unreadable(Exception):
    """An output cannot be read from this run's files."""


class NoSuchColumn(Unreadable):
    """A table has a header and rows of numbers, but not the column that the description names."""


def shown_file(file: str) -> str:
    return "the standard output" if file == STANDARD_OUTPUT else file


def _is_cut_short(cell: str, others: Sequence[str]) -> bool:
    """Say whether a number lacks the exponent that all the others have, or some of their fixed decimals."""
    forms = [form for other in others if is_number(other) and (form := _DIGITS.fullmatch(other))]
    if not forms or not (own := _DIGITS.fullmatch(cell)):
        return False
    if all(form["exponent"] for form in forms):
        return len(own["exponent"] or "") < min(len(form["exponent"]) for form in forms)
    decimals = [form["decimals"] for form in forms]
    # Equal lengths may be chance. A padding zero, or several numbers too short for full precision, show a format.
    is_padded = any(len(digits) > 1 and digits.endswith("0") for digits in decimals)
    is_fixed = len(set(map(len, decimals))) == 1 and (is_padded or (len(decimals) > 2 and 1 < len(decimals[0]) < 15))
    return is_fixed and not own["exponent"] and len(own["decimals"]) < len(decimals[0])


def _shows_a_fixed_format(cell: str) -> bool:
    """Say whether a number has an exponent where a general format, such as %g or Fortran's G, would write none."""
    return "E" in cell and 0.1 <= abs(as_number(cell, ".") or 0) < 1e4


def _require_whole_last_row(table: Table) -> None:
    """A program that dies while it writes leaves a short row, or a last number without its end."""
    last = table.rows[-1]
    before = table.rows[-2].cells if len(table.rows) > 1 else []
    if any(is_number(cell) and not is_number(own) for cell, own in zip_longest(before, last.cells, fillvalue="")):
        raise Unreadable(f"row {last.number} of {table.path}, its last, lacks numbers that the row before has")
    cell = last.cells[-1]
    above = [row.cells[-1] for row in table.rows[:-1]]
    others = above or [other for other in last.cells[:-1] if not other.isdigit()]
    if table.ends_within_a_row:
        may_be_cut = last.line.endswith(cell)
    else:  # A filter such as grep adds the line break that a cut row lacks.
        may_be_cut = "." in cell and any(map(_shows_a_fixed_format, above))
    if may_be_cut and _is_cut_short(cell, others):
        raise Unreadable(f"{table.path} ends in '{cell}', which seems cut short beside numbers such as '{others[-1]}'")


@dataclass(frozen=True)
class OutputTable:
    """A program's table: the rows under its header, and their columns."""

    table: Table
    columns: list[Column]

    def _require_separate_cells(self, row: Row) -> None:
        """Between spaces, a cell is known by the count of those before it, so none may be missing."""
        place = f"row {row.number} of {self.table.path}"
        if len(row.cells) < len(self.columns):
            raise Unreadable(f"{place} has {len(row.cells)} cells for {len(self.columns)} columns")
        if not self.columns[0].source.has_header:
            for cell in (cell for cell in row.cells if not is_number(cell) and _NUMERALS.fullmatch(cell)):
                raise Unreadable(f"{place} has '{cell[:40]}', where numbers have overflowed or run together")

    def chosen(self, wanted: Sequence[ColumnName], every_row: bool) -> list[Column]:
        """Return the wanted columns, which are to be read in every row or in the last."""
        found: dict[ColumnName, Column] = {column.index + 1: column for column in self.columns}
        found.update(named(self.columns, [name for name in wanted if isinstance(name, str)]).items())
        for name in (name for name in wanted if name not in found):
            problem = f"{self.table.path} has no column '{name}'. {header_of(self.columns).rstrip('.')}"
            raise NoSuchColumn(problem) if self.columns[0].source.has_header else Unreadable(problem)
        if self.table.separator == SPACES:
            for row in self.table.rows if every_row else self.table.rows[-1:]:
                self._require_separate_cells(row)
        return [found[name] for name in wanted]


@dataclass
class RunFiles:
    """`wanted` has the columns that are read from each file. Their names show which of its lines is the header."""

    folder: Path
    wanted: Mapping[str, Sequence[ColumnName]]
    _texts: dict[str, str] = field(default_factory=dict)
    _tables: dict[str, OutputTable] = field(default_factory=dict)

    def _path(self, file: str) -> Path:
        if not (self.folder / file).is_file():
            raise Unreadable(f"it wrote no file {file}")
        return self.folder / file

    def text(self, file: str) -> str:
        if file not in self._texts:
            self._texts[file] = "\n".join(lines_of(self._path(file).read_bytes()))
        return self._texts[file]

    def _parsed(self, file: str) -> OutputTable:
        table = replace(read_table(self._path(file)), path=shown_file(file))
        names = [name for name in self.wanted[file] if isinstance(name, str)]
        try:
            table, header = with_header(table, names)
        except UnmatchedHeader as error:
            if names:
                raise Unreadable(f"{error} Or give the column by its number") from None
            header = []
        _require_whole_last_row(table)
        return OutputTable(table, columns_under(table, header))

    def table(self, file: str) -> OutputTable:
        if file not in self._tables:
            self._tables[file] = self._parsed(file)
        return self._tables[file]
