"""Reading and writing delimited text, whatever its encoding, separator and decimal mark."""

import codecs
import csv
import io
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence, Set
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ...common import Array, UmfastError, listed
from ...inputs.discrete import FORMULA_STARTS
from ..atomic import PathLike
from .workbook import MARKS, read_sheets

_SAMPLED_ROWS = 200  # The layout of a table is judged on this many of its first rows.
# Fortran leaves out the letter of an exponent of three digits.
_WIDE_EXPONENT = re.compile(r"[+-]?[0-9]?\.[0-9]{3,}[+-][0-9]{3}")
_NUMBER = re.compile(rf"[+-]?([0-9]+[.,]?[0-9]*|[.,][0-9]+)([eEdD][+-]?[0-9]+)?|{_WIDE_EXPONENT.pattern}")
_DECORATED = re.compile(rf"[(<>~$€£]? ?({_NUMBER.pattern}) ?[^0-9]{{0,6}}")
_GROUPED = re.compile(r"[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}")  # a decimal, or a whole number with one separator
_THOUSANDS = re.compile(r"[+-]?[1-9][0-9]{0,2}(?P<mark>[.,' ])[0-9]{3}(?:(?P=mark)[0-9]{3})*(?P<rest>[.,][0-9]*)?")
_COMMENT = re.compile(r"sep=.$|\s*#(?![A-Z/0]+[!?]?([,;\t]|$)|[,;\t])")  # not #N/A, nor a column named #
_NO_RESULT = {"", "nan", "na", "n/a", "null", "none", "inf", "-inf", "+inf", "infinity", "-infinity", "-nan"}
TABLE_ENDINGS = (".csv", ".tsv", ".txt", ".dat", ".xlsx")  # These tell a table's path from other arguments.
TRUTH_VALUES = {"false": 0.0, "true": 1.0}
Rows = list[tuple[int, list[str]]]  # each with its row number in the file


def decoded(raw: bytes) -> str:
    """Return text in whichever encoding its first bytes show."""
    encoding = "utf-8-sig"
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif raw[:400].count(0) > len(raw[:400]) / 4:
        encoding = "utf-16-le" if raw[1:400:2].count(0) > raw[:400:2].count(0) else "utf-16-be"
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError:
        # Numbers read alike in every code page, and a misread name is reported as a missing column.
        text = raw.decode("cp1252", errors="replace")
    return text.replace("\x1a", "").replace("\ufeff", "")


def _clean(cell: str) -> str:
    if not cell.isascii():
        cell = unicodedata.normalize("NFC", cell).replace("\u2212", "-").replace("\u200b", "")
    cell = " ".join(cell.split())
    if cell.startswith('="') and cell.endswith('"'):
        return cell[2:-1]
    return cell[1:] if cell[:1] == "'" and (cell[1:2] in FORMULA_STARTS or _NUMBER.fullmatch(cell[1:])) else cell


def with_exponents(text: str) -> str:
    """Rewrite Fortran's exponents, as in 1.5D+03 and 0.123-105, in the usual way."""
    return f"{text[:-4]}e{text[-4:]}" if _WIDE_EXPONENT.fullmatch(text) else text.lower().replace("d", "e")


def is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell) or _THOUSANDS.fullmatch(cell))


def holds_numbers_as_text(cells: Sequence[str]) -> bool:
    """Say whether most cells are numbers with something added, such as (0.5), 0.5-, 5 % or 3.2 m."""
    return 2 * sum(bool(_DECORATED.fullmatch(cell)) for cell in cells) > len(cells)


def is_no_result(cell: str) -> bool:
    """Say whether a cell stands for a failed run: it is empty, NaN or the like, or a spreadsheet's error."""
    return cell.lower() in _NO_RESULT or bool(re.fullmatch(r"#[A-Z/0]+[!?]?", cell))


def _split(lines: list[str], separator: str) -> Rows:
    if separator == " ":
        lines = [line.strip() for line in lines]
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    rows = [(reader.line_num, [_clean(cell) for cell in row]) for row in reader]
    return [(number, cells) for number, cells in rows if any(cells)]


def _separator(lines: list[str]) -> str:
    """The separator under which the most rows hold numbers. A comma comes late: it may be a decimal mark."""

    def score(separator: str) -> tuple[bool, int]:
        rows = [cells for _, cells in _split(lines[:_SAMPLED_ROWS], separator)]
        numeric = [cells for cells in rows if any(map(is_number, cells))]
        return sum(len(cells) > 1 for cells in numeric) > len(numeric) / 2, len(numeric)

    scores = {separator: score(separator) for separator in ("\t", ";", "|", ",", " ")}
    best = max(scores, key=lambda separator: scores[separator])
    if scores[best][0] and best == "," and scores[";"][1] == scores[","][1]:
        # Every row is also one number with a decimal comma. Only a header of one name can say so.
        names = [cells for _, cells in _split(lines[:_SAMPLED_ROWS], ",") if not any(map(is_number, cells))]
        return ";" if names and len(names[-1]) == 1 else ","
    if not scores[best][0]:  # There may be one column, of numbers or of labels.
        return next((mark for mark in "\t;|," if not scores[";"][1] and all(mark in line for line in lines[:2])), ";")
    return best


@dataclass(frozen=True)
class Table:
    """Before the first row of numbers, `preamble` holds the rows of text and `comments` those after a #."""

    path: PathLike
    preamble: Rows
    rows: Rows
    comments: Rows
    separator: str
    notes: Sequence[str] = ()  # for the user: what was left out
    comment_lines: Set[int] = frozenset()  # the numbers of all rows after a #

    def where(self, number: int, column: int, header: Sequence[str]) -> str:
        name = f" ('{header[column]}')" if column < len(header) else ""
        return f"{self.path}, row {number}, column {column + 1}{name}"

    def _decimal_mark(self, columns: Sequence[int], header: Sequence[str]) -> str:
        sure: dict[str, str] = {}
        doubtful = None
        for number, cells in self.rows:
            for column in columns:
                cell = cells[column] if column < len(cells) else ""
                mark = cell[max(cell.rfind("."), cell.rfind(","))] if "." in cell or "," in cell else ""
                if mark and mark not in sure and cell.count(mark) == 1 and is_number(cell):
                    place = f"{self.where(number, column, header)} holds '{cell}'"
                    if not _GROUPED.fullmatch(cell) or (mark == "." and self.separator != ";"):
                        sure[mark] = place
                    doubtful = doubtful or place
        if len(sure) == 2:
            raise UmfastError(f"{sure['.']}, but {sure[',']}. Use one decimal mark throughout.")
        if doubtful and not sure:
            raise UmfastError(
                f"{doubtful}, where the mark could be a decimal one or separate thousands. "
                "Save the numbers without thousands separators, or with more decimals."
            )
        return next(iter(sure), ".")

    def cells(self, column: int) -> list[str]:
        """Those that are not empty."""
        return [cells[column] for _, cells in self.rows if column < len(cells) and cells[column]]

    def is_text(self, column: int) -> bool:
        """Whether no cell of the column is a number or stands for a failed run."""
        return not any(is_number(cell) or cell.lower() in _NO_RESULT for cell in self.cells(column))

    def numbers(self, columns: Sequence[int], header: Sequence[str], required: int) -> Array:
        """The given columns. The first `required` must hold numbers; in the rest, no result becomes NaN."""
        width = len(header) or Counter(len(cells) for _, cells in self.rows).most_common(1)[0][0]
        mark, values = self._decimal_mark(columns, header), np.full((len(self.rows), len(columns)), np.nan)
        for row, (number, cells) in zip(values, self.rows):
            if any(cells[width:]):
                raise UmfastError(
                    f"{self.where(number, width, header)}: the row has more cells than the {width} expected. "
                    "With decimal commas, separate the columns by semicolons."
                )
            for k, column in enumerate(columns):
                cell = text = cells[column] if column < len(cells) else ""
                if (grouped := _THOUSANDS.fullmatch(cell)) and grouped["mark"] != mark:
                    text = cell.replace(grouped["mark"], "")
                if _NUMBER.fullmatch(text) and ("," if mark == "." else ".") not in text:
                    row[k] = float(with_exponents(text.replace(",", ".")))
                elif cell.lower() in TRUTH_VALUES:
                    row[k] = TRUTH_VALUES[cell.lower()]
                elif k < required or not is_no_result(cell):
                    problem = f"'{cell[:40]}' is not a number" if cell else "the cell is empty"
                    raise UmfastError(f"{self.where(number, column, header)}: {problem}.")
        return np.where(np.isfinite(values) | (np.arange(len(columns)) < required), values, np.nan)


def _first_numbers(rows: Rows) -> int | None:
    """Return the first row that is half numbers, or that has its numbers in the columns where most rows do."""
    patterns = [tuple(k for k, cell in enumerate(cells) if is_number(cell)) for _, cells in rows[:_SAMPLED_ROWS]]
    usual, count = Counter(patterns).most_common(1)[0] if patterns else ((), 0)
    for k, (_, cells) in enumerate(rows):
        if 2 * sum(map(is_number, cells)) >= sum(map(bool, cells)):
            return k
        if usual and count > max(2, len(patterns) / 2) and patterns[k : k + 1] == [usual]:
            return k
    return None


def _table(
    path: PathLike, rows: Rows, remarks: Rows, separator: str, notes: Sequence[str] = (), labels: bool = False
) -> Table:
    first = _first_numbers(rows)
    if first is None and labels and len(rows) > 1:
        first = int(not any(cell in cells for cell in rows[0][1] if cell for _, cells in rows[1:]))
    if first is None:
        raise UmfastError(f"{path} holds no rows of numbers.")
    leading = [row for row in remarks if row[0] < rows[first][0]]
    return Table(path, rows[:first], rows[first:], leading, separator, notes, {number for number, _ in remarks})


def _from_workbook(raw: bytes, path: PathLike) -> Table:
    """The sheet with the most rows from its first numbers on."""
    sheets: dict[str, tuple[int, Rows]] = {}
    visible = read_sheets(raw, path)
    for name, sheet in visible.items():
        cleaned = ((number, [_clean(cell) for cell in cells]) for number, cells in enumerate(sheet.rows, 1))
        rows = [(number, cells) for number, cells in cleaned if any(cells)]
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
    return _table(path, sheets[longest][1], [], ";", notes)


def read_table(path: PathLike, labels: bool = False) -> Table:
    """Read delimited text or a workbook. With `labels`, a text file may hold categories and no numbers."""
    try:
        raw = Path(path).read_bytes()
        if raw.startswith(MARKS):
            return _from_workbook(raw, path)
        if "\0" in (text := decoded(raw)):
            raise UmfastError(f"{path} is not a text file. Save it as CSV.")
        lines = re.split(r"\r*\n|\r", text)
        comments = [line.lstrip(" \t#") if _COMMENT.match(line) else "" for line in lines]
        lines = ["" if _COMMENT.match(line) else line for line in lines]
        separator = _separator(lines)
        return _table(path, _split(lines, separator), _split(comments, separator), separator, labels=labels)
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
