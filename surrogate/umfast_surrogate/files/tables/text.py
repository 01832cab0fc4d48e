"""Files as rows of cells, whatever their encoding and separator; and rows as CSV."""

import csv
import io
import math
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import charset_normalizer

from ...common import UmfastError, listed
from ...inputs.discrete import FORMULA_STARTS
from ..atomic import PathLike
from .cells import cleaned, is_number
from .splitting import SAMPLED_ROWS, Row, separator_of, split
from .workbook import MARKS, read_sheets

# A name or a cell may begin with such a mark too: #N/A, a column named #, or %Cu before a separator.
_COMMENT = re.compile(r"sep=.$|\s*(#(?![A-Z/0]+[!?]?([,;\t]|$)|[,;\t])|%(?![,;]|\S.*[,;\t])|!|//)[#%!/]*")
_ENCODINGS = ["utf_8", "utf_16", "utf_32", "cp1252", "latin_1"]
TABLE_ENDINGS = (".csv", ".tsv", ".txt", ".dat", ".xlsx")  # These tell a table's path from other arguments.


def decoded(raw: bytes) -> str:
    """Return the text in the encoding of its byte-order mark, or else as UTF-8 if it is valid, or as Windows-1252."""
    # Tables are no prose, so only one character is judged by its looks, and all must decode.
    matches = charset_normalizer.from_bytes(
        raw, steps=1, chunk_size=1, threshold=math.inf, cp_isolation=_ENCODINGS, preemptive_behaviour=False
    )
    return str(matches.best())


def lines_of(raw: bytes) -> list[str]:
    """Return a file's lines, without the characters that print nothing: stray marks, Ctrl-Z and single NULs."""
    return re.split(r"\r*\n|\r", re.sub("[\x1a\ufeff]|\0(?!\0)", "", decoded(raw)))


@dataclass(frozen=True)
class Table:
    """`rows` begin with the first row of numbers, and `preamble` holds those before. `comments` lack their marks."""

    path: PathLike
    preamble: list[Row]
    rows: list[Row]
    comments: Sequence[Row] = ()
    separator: str = ";"
    ends_within_a_row: bool = False  # If so, no line break follows the last row.
    notes: Sequence[str] = ()  # These tell the user what was left out.


def _first_numbers(rows: list[Row]) -> int | None:
    """Return the first row that is half numbers, or that has its numbers in the columns where most rows do."""
    patterns = [tuple(k for k, cell in enumerate(row.cells) if is_number(cell)) for row in rows[:SAMPLED_ROWS]]
    usual, count = Counter(patterns).most_common(1)[0] if patterns else ((), 0)
    for k, row in enumerate(rows):
        if 2 * sum(map(is_number, row.cells)) >= sum(map(bool, row.cells)):
            return k
        if usual and count > max(2, len(patterns) / 2) and patterns[k : k + 1] == [usual]:
            return k
    return None


def _table(path: PathLike, rows: list[Row], labels: bool) -> Table:
    first = _first_numbers(rows)
    if first is None and labels and len(rows) > 1:
        first = int(not any(cell in row.cells for cell in rows[0].cells if cell for row in rows[1:]))
    if first is None:
        raise UmfastError(f"{path} holds no rows of numbers.")
    return Table(path, rows[:first], rows[first:])


def _from_workbook(raw: bytes, path: PathLike) -> Table:
    """Read the sheet with the most rows from its first numbers on."""
    sheets: dict[str, tuple[int, list[Row]]] = {}
    visible = read_sheets(raw, path)
    for name, sheet in visible.items():
        rows = [Row(number, list(map(cleaned, cells))) for number, cells in enumerate(sheet.rows, 1)]
        rows = [row for row in rows if any(row.cells)]
        if (first := _first_numbers(rows)) is not None:
            sheets[name] = len(rows) - first, rows
    longest = max(sheets, key=lambda name: sheets[name][0], default="")
    for name, sheet in visible.items():  # An uncalculated sheet may look shorter than it is.
        if sheet.uncalculated and (name == longest or not sheets or len(sheet.rows) > len(visible[longest].rows)):
            raise UmfastError(
                f"{path} has formulas that were never calculated, on sheet '{name}'. Open it in a spreadsheet and "
                "save it."
            )
    if not sheets:
        raise UmfastError(f"{path} holds no rows of numbers.")
    others = listed(f"'{name}'" for name in sheets if name != longest)
    notes = [f"Read the longest sheet, '{longest}', and not {others}."] if others else []
    return replace(_table(path, sheets[longest][1], labels=False), notes=notes)


def _from_text(raw: bytes, path: PathLike, labels: bool) -> Table:
    lines = lines_of(raw)
    if any("\0" in line for line in lines):
        raise UmfastError(f"{path} is not a text file. Save it as CSV.")
    comments = {}
    for k, line in enumerate(lines):
        if mark := _COMMENT.match(line):
            comments[k + 1] = line[mark.end() :].strip()
            lines[k] = ""
    separator = separator_of(lines)
    table = _table(path, split(lines, separator), labels)
    remarks = [Row(number, row.cells, line) for number, line in comments.items() for row in split([line], separator)]
    is_open = table.rows[-1].number == len(lines)
    return replace(table, comments=remarks, separator=separator, ends_within_a_row=is_open)


def read_table(path: PathLike, labels: bool = False) -> Table:
    """Read delimited text or a workbook. With `labels`, a text file may hold categories and no numbers."""
    try:
        raw = Path(path).read_bytes()
        return _from_workbook(raw, path) if raw.startswith(MARKS) else _from_text(raw, path, labels)
    except OSError as error:
        raise UmfastError(f"Cannot read {path}: {error.strerror}.") from None
    except csv.Error as error:
        raise UmfastError(f"{path} is not a readable table: {error}. Look for an unclosed quote.") from None


def as_csv(header: Sequence[str], rows: Iterable[Sequence[float | str]]) -> str:
    """Text that a spreadsheet would take for a formula gets a leading apostrophe, as does a name like a number."""

    def as_text(cell: float | str) -> float | str:
        return f"'{cell}" if isinstance(cell, str) and cell.startswith(FORMULA_STARTS) and not is_number(cell) else cell

    stream = io.StringIO()
    writer = csv.writer(stream, lineterminator="\n")
    if header:
        writer.writerow(f"'{name}" if is_number(name) else as_text(name) for name in header)
    writer.writerows(map(as_text, row) for row in rows)
    return stream.getvalue()
