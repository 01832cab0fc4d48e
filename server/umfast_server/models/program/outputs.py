"""Reading a run's outputs from its folder: by a pattern, from a table, or along a grid."""

import math
import re
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from numbers import Real
from pathlib import Path

import numpy as np

from umfast_surrogate.common import Array, UmfastError, listed
from umfast_surrogate.files.tables.cells import cleaned, with_exponents
from umfast_surrogate.files.tables.columns import numbers_in
from umfast_surrogate.inputs.joint import Inputs
from umfast_surrogate.inputs.named import matches

from .entries import Entries, lies_within
from .run_files import STANDARD_ERROR as STANDARD_ERROR
from .run_files import STANDARD_OUTPUT as STANDARD_OUTPUT
from .run_files import ColumnName, RunFiles, Unreadable, shown_file
from .run_files import NoSuchColumn as NoSuchColumn

_KEYS = ("file", "pattern", "column", "along", "at", "gaps")
_MOST_GRID_POINTS = 100_000
_PRINTED_DIGITS = 1e-5  # Programs round what they print, so a table may stop short of its grid by this share.


@dataclass(frozen=True)
class Reader(ABC):
    """`place` says where it stands in the description. The readers of one run have its `files` in common."""

    place: str
    file: str
    files: RunFiles | None = field(default=None, kw_only=True, repr=False, compare=False)

    @property
    def _shown_file(self) -> str:
        return shown_file(self.file)

    @property
    def wanted(self) -> Sequence[ColumnName]:
        """The columns that it reads."""
        return ()

    @abstractmethod
    def read(self, files: RunFiles) -> Array:
        """Return a vector of outputs or, for a gradient, the derivatives (outputs, inputs)."""


@dataclass(frozen=True)
class ByPattern(Reader):
    """It reads the last match. For a gradient, it reads the last one for each of the `inputs`."""

    pattern: re.Pattern[str]
    inputs: Inputs | None = None

    def read(self, files: RunFiles) -> Array:
        texts = self.pattern.findall(files.text(self.file))
        count = len(self.inputs.all_names) if self.inputs else 1
        if len(texts) < count:
            found = f"only {len(texts)} of {count} matches" if texts else "no match"
            raise Unreadable(f"{self._shown_file} has {found} for the pattern {self.pattern.pattern}")
        return np.array([self._number(text) for text in texts[-count:]], ndmin=2 if self.inputs else 1)

    def _number(self, text: str) -> float:
        try:
            return float(with_exponents(cleaned(text)).replace("_", "?"))
        except ValueError:
            raise Unreadable(f"{self._shown_file} has '{text[:40]}' where a number should be") from None


@dataclass(frozen=True)
class FromTable(Reader):
    """It reads the last row of the `columns` or, with a `grid`, interpolates them linearly `along` another."""

    columns: Sequence[ColumnName]
    along: ColumnName | None = None
    grid: Array | None = None
    has_gaps: bool = False  # If so, the table may cover only a part of the grid.

    @property
    def wanted(self) -> Sequence[ColumnName]:
        return self.columns if self.along is None else [*self.columns, self.along]

    def _on_grid(self, axis: Array, values: Array) -> Array:
        assert self.grid is not None
        if axis[0] > axis[-1]:
            axis, values = axis[::-1], values[::-1]
        if (np.diff(axis) < 0).any():
            raise Unreadable(f"the column '{self.along}' of {self._shown_file} neither rises nor falls throughout")
        slack = _PRINTED_DIGITS * np.minimum(np.maximum(abs(axis[[0, -1]]), np.ptp(axis) / 10), np.ptp(axis) or np.inf)
        outside = (self.grid < axis[0] - slack[0]) | (self.grid > axis[-1] + slack[1])
        if outside.any() and not self.has_gaps:
            raise Unreadable(
                f"'{self.along}' in {self._shown_file} runs from {axis[0]:g} to {axis[-1]:g}, but the output is wanted "
                f"from {self.grid.min():g} to {self.grid.max():g}. If such runs are sound, add 'gaps = true'"
            )
        on_grid = np.column_stack([np.interp(self.grid, axis, column) for column in values.T])
        return np.where(outside[:, None], np.nan, on_grid)

    def _matrix(self, files: RunFiles) -> Array:
        """Return a row for each output, and a column for each of the `columns`."""
        found = files.table(self.file).chosen(self.wanted, every_row=self.along is not None)
        if self.along is None:
            return numbers_in(found, 0)[-1:]
        numbers = numbers_in(found, len(found))
        return self._on_grid(numbers[:, -1], numbers[:, :-1])

    def read(self, files: RunFiles) -> Array:
        matrix = self._matrix(files)
        if self.along is None and np.isnan(matrix).any():
            raise Unreadable(f"the last row of {self._shown_file} has no finite number for '{listed(self.columns)}'")
        return matrix if len(self.columns) > 1 else matrix[:, 0]


@dataclass(frozen=True, kw_only=True)
class GradientColumn(FromTable):
    """Its one column has a row for each input: in their order, unless another column names them."""

    inputs: Inputs

    def read(self, files: RunFiles) -> Array:
        table = files.table(self.file)
        numbers = numbers_in(table.chosen(self.columns, every_row=True), 1)[:, 0]
        wanted = self.inputs.all_names
        for labels in table.columns:
            if rows := matches(wanted, labels.cells):
                for j, name in enumerate(self.inputs.names):
                    if len(rows.get(name, ())) != 1 and not self.inputs.discrete[j]:
                        count = "more than one" if name in rows else "no"
                        raise Unreadable(f"{self._shown_file} has {count} row for the input '{name}'")
                return np.array([[numbers[rows[name][0]] if name in rows else 0.0 for name in wanted]])
        if len(numbers) != len(wanted):
            raise Unreadable(f"{self._shown_file} has {len(numbers)} rows of derivatives for {len(wanted)} inputs")
        return numbers[None]


@dataclass(frozen=True)
class Output:
    """One entry of [outputs]. It has several `names` if it is read along a grid."""

    names: list[str]
    value: Reader
    gradient: Reader | None


def _files_for(readers: Sequence[Reader], folder: Path) -> RunFiles:
    wanted: dict[str, list[ColumnName]] = {}
    for reader in readers:
        wanted.setdefault(reader.file, []).extend(reader.wanted)
    return RunFiles(folder, wanted)


def for_one_run(outputs: Sequence[Output], folder: Path) -> list[Output]:
    """Return the outputs with readers that share the folder's files, so that each is parsed once."""
    files = _files_for([reader for own in outputs for reader in (own.value, own.gradient) if reader], folder)
    return [
        Output(own.names, replace(own.value, files=files), own.gradient and replace(own.gradient, files=files))
        for own in outputs
    ]


def read_from(reader: Reader, folder: Path) -> Array:
    try:
        return reader.read(reader.files or _files_for([reader], folder))
    except UmfastError as error:
        raise Unreadable(str(error).rstrip(".").replace(f"{folder}/", "")) from None


def _grid(entries: Entries) -> Array:
    wanted = "a number, a list of numbers, or a table like { start = 0, stop = 1, count = 100 }"
    given = entries.get("at", Real | list | tuple | np.ndarray | Mapping, wanted, required=True)
    if isinstance(given, Mapping):
        spacing = entries.within("at", wanted)
        spacing.require_only(("start", "stop", "count"))
        start, stop = (spacing.get(key, Real, "a number", required=True) for key in ("start", "stop"))
        if not 2 <= (count := spacing.get("count", int, "a whole number", required=True)) <= _MOST_GRID_POINTS:
            raise spacing.mistake("count", f"it must be from 2 to {_MOST_GRID_POINTS}, not {count}.")
        given = np.linspace(start, stop, count)
    points = [given] if isinstance(given, Real) else list(given)
    if not points or not all(isinstance(point, Real) and math.isfinite(point) for point in points):
        raise entries.mistake("at", f"it must be {wanted}.")
    return np.array(points, dtype=float)


def _pattern(entries: Entries) -> re.Pattern[str]:
    text = entries.get("pattern", str, "a regular expression")
    for key in (key for key in ("column", "along", "at", "gaps") if key in entries.table):
        raise entries.mistake(key, "this key is for a table, and cannot go with a pattern.")
    try:
        pattern = re.compile(text, re.MULTILINE)
    except re.error as error:
        raise entries.mistake("pattern", f"it is no regular expression: {error}.") from None
    if pattern.groups != 1:
        raise entries.mistake(
            "pattern", f"it needs one group in brackets for the number, like 'gain = (\\S+)', but has {pattern.groups}."
        )
    return pattern


def _column_names(entries: Entries, key: str, several: bool = False) -> list[ColumnName]:
    wanted = "a column's name, or its number from 1"
    given = entries.get(key, str | int | list | tuple if several else str | int, wanted, required=True)
    names = list(given) if isinstance(given, list | tuple) else [given]
    if not all(name.strip() if isinstance(name, str) else type(name) is int and name > 0 for name in names):
        raise entries.mistake(key, f"it must be {wanted}, not {given!r:.60}.")
    return names


def _file(entries: Entries) -> str:
    file = entries.get("file", str, "a file's name") or STANDARD_OUTPUT
    if not lies_within(file):
        raise entries.mistake("file", f"{file} must lie within the run's own folder, or runs would share it.")
    return file


def _value_reader(entries: Entries) -> Reader:
    if "pattern" in entries.table:
        return ByPattern(entries.place(), _file(entries), _pattern(entries))
    if "column" not in entries.table:
        raise entries.mistake("", "give a 'pattern' that finds the number, or the 'column' of a table.")
    reader = FromTable(entries.place(), _file(entries), _column_names(entries, "column"))
    if not {"along", "at", "gaps"} & set(entries.table):
        return reader
    has_gaps = bool(entries.get("gaps", bool, "true or false"))
    return replace(reader, along=_column_names(entries, "along")[0], grid=_grid(entries), has_gaps=has_gaps)


def _gradient_reader(entries: Entries, value: Reader, inputs: Inputs) -> Reader:
    """A list of columns, one for each input, is read as the value is: from the last row, or along its grid."""
    entries.require_only(("file", "pattern", "column"))
    file, on_grid = _file(entries), isinstance(value, FromTable) and value.grid is not None
    if isinstance(entries.table.get("column"), list | tuple) or on_grid:
        if len(columns := _column_names(entries, "column", several=True)) != len(inputs.all_names):
            raise entries.mistake("column", f"it must list a column for each input: {listed(inputs.all_names)}.")
        as_the_value = value if isinstance(value, FromTable) else FromTable("", "", ())
        return replace(as_the_value, place=entries.place(), file=file, columns=columns)
    if "pattern" in entries.table:
        return ByPattern(entries.place(), file, _pattern(entries), inputs)
    return GradientColumn(entries.place(), file, _column_names(entries, "column"), inputs=inputs)


def _along(name: str, grid: Array) -> list[str]:
    """Name a curve's samples by their positions, with as many digits as tell them apart."""
    digits = next(digits for digits in range(6, 18) if len({f"{at:.{digits}g}" for at in grid}) == len(grid))
    return [f"{name}@{at:.{digits}g}" for at in grid]


def described_outputs(entries: Entries, inputs: Inputs) -> list[Output]:
    """Return the entries of the table [outputs]."""
    outputs = []
    for name in entries.table:
        own = entries.within(name, "a table like { pattern = 'gain = (\\S+)' }")
        own.require_only((*_KEYS, "gradient"))
        value, gradient = _value_reader(own), None
        if "gradient" in own.table:
            gradient = _gradient_reader(own.within("gradient", "a table like { column = 'dCD' }"), value, inputs)
        grid = value.grid if isinstance(value, FromTable) else None
        if grid is not None and len(set(grid)) < len(grid):
            raise own.mistake("at", "a position stands there twice.")
        outputs.append(Output([name] if grid is None or len(grid) == 1 else _along(name, grid), value, gradient))
    for name, output in zip(entries.table, outputs):
        if output.gradient is None and any(other.gradient for other in outputs):
            raise entries.mistake(name, "another output has a gradient, so this one needs one too.")
    return outputs
