"""The one way from a file, a data frame or an array to columns with names, and from those to numbers."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from ...common import Array, UmfastError, listed
from ...inputs.discrete import label_key
from ...inputs.named import matches, named_columns
from .cells import as_number, is_no_result, is_number
from .header import filled_width, usual_width, with_header
from .splitting import SPACES, Row
from .text import Table

_OF_RUNS = re.compile(
    r"(run|case|sample|row|trial|job|sim|simulation|member|experiment|eval|evaluation|reali[sz]ation)?[ _.-]?"
    r"(id|no\.?|nr\.?|num|number|index|idx|name|#)?|unnamed: ?0|(random[ _])?seed"
)
_GROUPED = re.compile(r"[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}")  # This is a decimal, or a whole number with a separator.


def is_a_tools_key(name: str) -> bool:
    """Say whether Dakota or PEST++ names its runs under this name."""
    return name.casefold().lstrip("%") in ("eval_id", "real_name")


@dataclass(frozen=True, eq=False)
class Source:
    """Where columns come from. `rows` has each row's number there, and `absent` the runs that it has no row for."""

    path: str
    rows: Sequence[int]
    has_header: bool
    separator: str = ","
    notes: Sequence[str] = ()
    absent: Mapping[int, str] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Column:
    """Column `index`, from 0, of its source. `data` is text, or an array where the source held numbers already."""

    source: Source
    index: int
    name: str
    data: list[str] | Array

    def __str__(self) -> str:
        return f"'{self.name}'" if self.name else str(self.index + 1)

    def where(self, row: int) -> str:
        """Say where a cell stands, to begin a message."""
        name = f" ('{self.name}')" if self.source.has_header else ""
        if row in self.source.absent:
            return f"{self.source.path}, which has no row for the run '{self.source.absent[row]}', column {self}"
        return f"{self.source.path}, row {self.source.rows[row]}, column {self.index + 1}{name}"

    @cached_property
    def cells(self) -> list[str]:
        return self.data if isinstance(self.data, list) else list(map(_text, self.data.tolist()))

    @cached_property
    def keys(self) -> list[str]:
        """The cells in the form in which they are compared."""
        return list(map(label_key, self.cells))

    @cached_property
    def _plain_numbers(self) -> Array | None:
        """The numbers, if every cell is written as Python would read it."""
        if not isinstance(self.data, list):
            return self.data
        try:
            return np.array(self.data, dtype=float) if re.fullmatch(r"[-+0-9.eE]*", "".join(self.data)) else None
        except ValueError:
            return None

    @cached_property
    def text_share(self) -> float:
        """The share of text among the cells that do not stand for a failed run. It is NaN if they all do."""
        if self._plain_numbers is not None:
            return 0.0 if np.isfinite(self._plain_numbers).any() else np.nan
        counts = {cell: count for cell, count in Counter(self.cells).items() if not is_no_result(cell)}
        text = sum(count for cell, count in counts.items() if not is_number(cell))
        return text / sum(counts.values()) if counts else np.nan

    @cached_property
    def tells_rows_apart(self) -> bool:
        return all(self.cells) and len(set(self.keys)) == len(self.keys)

    @cached_property
    def names_runs(self) -> bool:
        """Whether it holds words or whole numbers that all differ, under a name like 'run'."""
        if is_a_tools_key(self.name):
            return True
        if not (self.source.has_header and _OF_RUNS.fullmatch(self.name.casefold()) and len(self.cells) > 1):
            return False
        numbers = (key for cell, key in zip(self.cells, self.keys) if is_number(cell))
        return self.tells_rows_apart and all(re.fullmatch(r"[0-9]+\.0", key) for key in numbers)

    @cached_property
    def decimal_marks(self) -> dict[str, int]:
        """The first row that shows each decimal mark. The key '?' has the first whose mark may separate thousands."""
        found: dict[str, int] = {}
        if not isinstance(self.data, list):
            return found
        for mark in (mark for mark in ".," if mark in "".join(self.cells)):
            for row, cell in enumerate(self.cells):
                if cell.count(mark) == 1 and cell.rfind(mark) == max(map(cell.rfind, ".,")) and is_number(cell):
                    is_sure = not _GROUPED.fullmatch(cell) or (mark == "." and self.source.separator != ";")
                    found.setdefault(mark if is_sure else "?", row)
                    if is_sure:
                        break
        return found

    def numbers(self, decimal_mark: str, required: bool) -> Array:
        """Return the cells as numbers. Unless they are `required`, one that stands for a failed run is NaN."""
        values = self._plain_numbers if decimal_mark == "." or not isinstance(self.data, list) else None
        if values is None or (required and not np.isfinite(values).all()):
            values = np.full(len(self.cells), np.nan)
            for row, cell in enumerate(self.cells):
                if (number := as_number(cell, decimal_mark)) is not None:
                    values[row] = number
                elif required or not is_no_result(cell):
                    problem = f"'{cell[:40]}' is not a number" if cell else "the cell is empty"
                    raise UmfastError(f"{self.where(row)}: {problem}.")
        return values if required else np.where(np.isfinite(values), values, np.nan)


def _decimal_mark(columns: Sequence[Column]) -> str:
    places: dict[str, str] = {}
    for column in columns:
        for mark, row in column.decimal_marks.items():
            places.setdefault(mark, f"{column.where(row)} holds '{column.cells[row]}'")
    if "." in places and "," in places:
        raise UmfastError(f"{places['.']}, but {places[',']}. Use one decimal mark throughout.")
    if list(places) == ["?"]:
        raise UmfastError(
            f"{places['?']}, where the mark could be a decimal one or separate thousands. "
            "Save the numbers without thousands separators, or with more decimals."
        )
    return "," if "," in places else "."


def numbers_in(columns: Sequence[Column], required: int) -> Array:
    """Return the columns side by side. The first `required` must hold numbers; in the rest, no result is NaN."""
    sources = dict.fromkeys(column.source for column in columns)
    marks = {source: _decimal_mark([column for column in columns if column.source is source]) for source in sources}
    return np.column_stack([column.numbers(marks[column.source], k < required) for k, column in enumerate(columns)])


def _text(value: Any) -> str:
    if isinstance(value, float | np.floating):
        return repr(float(value)).removesuffix(".0")
    return "" if value is None or str(value) in ("<NA>", "NaT") else " ".join(str(value).split())


def _of_arrays(arrays: Iterable[Any], names: Sequence[str]) -> list[Column]:
    """Rows are numbered from 0. Without `names`, there is no header. A single value stands for a whole column."""
    given = [np.asarray(array) for array in arrays]
    lengths = {array.size for array in given if array.ndim} or {1}
    if len(lengths) != 1 or 0 in lengths:
        raise UmfastError("The data's columns must all have the same length, above 0.")
    flat = [np.broadcast_to(array.ravel(), max(lengths)) for array in given]
    source = Source("The data", range(len(flat[0])), has_header=bool(names))
    data = [array.astype(float) if array.dtype.kind in "fiu" else list(map(_text, array)) for array in flat]
    return [Column(source, index, names[index] if names else "", own) for index, own in enumerate(data)]


def _has_a_blank_field(row: Row, full: Row) -> bool:
    """Say whether the last cell of a short, padded row stands to the right of its place in a full one."""
    ends = [word.end() for word in re.finditer(r"\S+", full.line)]
    start = row.line.rfind(row.cells[-1])
    return bool(re.search(r"\s\s|\t", row.line)) and start >= ends[min(len(row.cells), len(ends)) - 1]


def columns_under(table: Table, names: Sequence[str]) -> list[Column]:
    """Return the columns of a table's rows, under these names or under none."""
    width = len(names) or usual_width(table.rows)
    full = max(table.rows, key=lambda row: len(row.cells))
    for row in (row for row in table.rows if len(row.cells) != width):
        if filled_width(row.cells) > width:
            raise UmfastError(
                f"{table.path}, row {row.number}, column {width + 1}: the row has more cells than the {width} "
                "expected. With decimal commas, separate the columns by semicolons."
            )
        if table.separator == SPACES and _has_a_blank_field(row, full):
            raise UmfastError(f"{table.path}, row {row.number}: a blank field shifts the columns. Write NaN there.")
    source = Source(str(table.path), [row.number for row in table.rows], bool(names), table.separator, table.notes)
    cells = zip(*(row.cells + [""] * (width - len(row.cells)) for row in table.rows))
    return [Column(source, k, names[k] if names else "", list(own)) for k, own in zip(range(width), cells)]


def columns_of(given: Any, wanted: Sequence[str] = ()) -> list[Column]:
    """Return the columns of a `Table`, a data frame, a mapping or an array. The `wanted` names show a file's header.

    A data frame's index is a column if it is named as run numbers are.
    """
    if isinstance(given, Table):
        return columns_under(*with_header(given, wanted))
    is_series = hasattr(given, "iloc") and np.ndim(given) == 1
    if not is_series and (columns := named_columns(given)):
        index = getattr(getattr(given, "index", None), "name", None)
        if isinstance(index, str) and index not in columns and _of_arrays([given.index], [index])[0].names_runs:
            columns = {index: given.index, **columns}
        return _of_arrays(list(columns.values()), list(columns))
    try:
        array = np.asarray(given)
    except ValueError:
        raise UmfastError("The data's rows must all have the same length.") from None
    if array.ndim not in (1, 2) or not array.size:
        raise UmfastError(f"The data must be a table with one row for each point, not of shape {array.shape}.")
    return _of_arrays(array.reshape(len(array), -1).T, [])


def source_of(columns: Sequence[Column]) -> str:
    """Name the tables that the columns come from."""
    return " beside ".join(dict.fromkeys(column.source.path for column in columns))


def header_of(columns: Sequence[Column]) -> str:
    """Tell a user who misses a column what there is."""
    header = listed(column.name for column in columns if column.name)
    return f"Its header is: {header}." if header else f"It has {len(columns)} columns and no header."


def named(columns: Sequence[Column], wanted: Sequence[str]) -> dict[str, Column]:
    """Return the column of each wanted name that has one."""
    found = matches(wanted, [column.name for column in columns])
    for name in (name for name, places in found.items() if len(places) > 1):
        raise UmfastError(f"{source_of(columns)} has more than one column '{name}'. {header_of(columns)}")
    return {name: columns[found[name][0]] for name in wanted if name in found}
