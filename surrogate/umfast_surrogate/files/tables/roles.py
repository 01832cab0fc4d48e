"""The role of each column in a table of runs: an input, an output, a derivative, a noise level, or none."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...common import UmfastError, listed
from ...inputs.discrete import MOST_CATEGORIES, label_key
from ...inputs.joint import Inputs
from ...inputs.named import name_key, safe_name
from ...inputs.spec import default_names, named_inputs
from .columns import Column, names_a_counter
from .points import input_columns, source_of
from .text import TRUTH_VALUES, holds_numbers_as_text, is_no_result

_DERIVATIVE = re.compile(r"d\s?(.+?)\s?[/_]\s?d\s?(.+)", re.IGNORECASE)
_ROWS_A_CATEGORY = 3  # Text with fewer rows for each label than this is remarks, and not a category.
_MOSTLY_LABELS = 0.25  # With less text than this among its numbers, a column has misprints, and not labels like 316L.
Partials = dict[tuple[Column, Column], Column]  # It has the derivative's column for an output's and an input's.


@dataclass(frozen=True)
class Roles:
    """`inputs` has a name for each of `input_columns`. `notes` and `warnings` tell what was left out."""

    inputs: Inputs
    input_columns: dict[str, Column]
    outputs: list[Column]
    partials: Partials
    noise: list[Column]
    notes: list[str]
    warnings: list[str]


def _partials(columns: list[Column]) -> Partials:
    named, partials = dict[str, Column](), {}
    for column in columns:
        if column.name and named.setdefault(name_key(column.name), column) is not column:
            raise UmfastError(f"{column.table.path}, column {column.index + 1}: the name {column} is used twice.")
    for key, column in named.items():
        if (match := _DERIVATIVE.fullmatch(key)) and match[1] in named and match[2] in named:
            partials[named[match[1]], named[match[2]]] = column
        elif match and "/" in key and (match[1] in named or match[2] in named):
            raise UmfastError(
                f"{column.table.path}, column {column.index + 1}: {column} is a derivative, but there are no "
                f"columns '{match[1]}' and '{match[2]}'."
            )
    return partials


def _named(columns: list[Column], names: Sequence[str]) -> list[Column]:
    known = {name_key(column.name): column for column in columns}
    for name in names:
        if name_key(name) not in known:
            header = listed(column.name for column in columns)
            raise UmfastError(f"{source_of(columns)} has no column '{name}'. Its columns are: {header}.")
    return [known[name_key(name)] for name in names]


def _counts_runs(column: Column, name_needed: bool) -> bool:
    """Run numbers are distinct whole numbers under a name like 'run' or, under any name, the rows' own numbers."""
    if (numbers := column.run_numbers) is None:
        return False
    in_step = len(numbers) > 4 and numbers[0] <= 1 and bool((np.diff(numbers) == 1).all())
    if not column.header:
        return in_step and not column.index
    return names_a_counter(column.name) or (in_step and not name_needed)


def _with_default_names(columns: list[Column], inputs: Inputs | None) -> list[Column]:
    """Name the columns of tables without a header. Outputs follow the inputs, or are the last table or column."""
    unnamed = [column for column in columns if not column.header]
    if len(unnamed) > (len(inputs.all_names) if inputs else 1) + 1:
        unnamed = [column for column in unnamed if not _counts_runs(column, False)]
    if inputs:
        taken = input_columns([column for column in columns if column.header or column in unnamed], inputs)
        names = {column: name for name, column in taken.items() if not column.header}
    else:
        last = columns[-1:] if columns[0].table is columns[-1].table else _of_last_table(columns)
        others = [column for column in unnamed if column not in last]
        names = dict(zip(others, default_names(len(others))))
    outputs = [column for column in unnamed if column not in names]
    stem = "output" if any(re.fullmatch(r"y\d*", name, re.IGNORECASE) for name in names.values()) else "y"
    names |= {column: f"{stem}{k + 1 if len(outputs) > 1 else ''}" for k, column in enumerate(outputs)}
    return [replace(column, name=names[column]) if column in names else column for column in columns]


def _of_last_table(columns: list[Column]) -> list[Column]:
    return [column for column in columns if column.table is columns[-1].table]


def _labels(column: Column, rows: Sequence[int]) -> list[str]:
    """Return the column's labels if they sort these rows into groups, and else nothing."""
    if not column.text_share >= _MOSTLY_LABELS:
        return []
    labels = sorted({label_key(column.cells[row]): column.cells[row] for row in rows}.values())
    few = len(labels) <= min(len(rows) / _ROWS_A_CATEGORY, MOST_CATEGORIES)
    return labels if len(labels) > 1 and (few or {label.lower() for label in labels} == set(TRUTH_VALUES)) else []


def _left_out(columns: list[Column], counters: list[Column], rows: Sequence[int]) -> tuple[list[str], list[str]]:
    """Return notes, and a warning for each column of text that may matter: it holds categories, or nearly numbers."""
    notes, warnings = [f"Left out the run numbers in column {column}." for column in counters], []
    if empty := [str(column) for column in columns if column.name and np.isnan(column.text_share)]:
        notes.append(f"Left out {listed(empty)}: no row has a number there.")
    for column in (column for column in columns if not np.isnan(column.text_share)):
        labels = _labels(column, rows)
        if labels and all(labels) and column.name:
            warnings.append(
                f"Column {column} holds categories ({listed(labels, 4)}) and is left out. If it matters, it shows as "
                "noise: add its name to --inputs."
            )
        elif column.text_share == 1 and holds_numbers_as_text(column.cells):
            warnings.append(
                f"Column {column} is left out, because cells such as '{max(column.cells, key=len)}' are not plain "
                "numbers. If it matters, write them without brackets or units, and with any sign in front."
            )
        else:
            notes.append(f"Left out column {column}" + (", which holds text." if column.text_share == 1 else "."))
    return notes, warnings


def _rows_with_results(outputs: list[Column]) -> list[int]:
    return [row for row, cell in enumerate(outputs[0].cells) if not is_no_result(cell)] if outputs else []


def roles(columns: list[Column], inputs: Inputs | None, wanted: Sequence[str], noise: Sequence[str]) -> Roles:
    """`wanted` names the outputs, and `noise` the columns of their standard deviations: one for each, or one for all.

    A column dOUTPUT/dINPUT is a derivative. With `inputs`, every other column of numbers is an output. Without, the
    outputs are those that have derivatives, or the last of several tables, or the last column; the rest are inputs.
    """
    columns = _with_default_names(columns, inputs)
    partials, outputs, levels = _partials(columns), _named(columns, wanted), _named(columns, noise)
    taken = input_columns([c for c in columns if c.name or c.header], inputs) if inputs else {}
    special = {*partials.values(), *levels, *taken.values()}
    free = [c for c in columns if c.name and c not in special and c not in outputs and not np.isnan(c.text_share)]
    counters = [column for column in free if column.header and _counts_runs(column, name_needed=not inputs)]
    numeric = [column for column in free if column.text_share < 1 and column not in counters]
    if len(numeric) < (not outputs) + (not inputs):  # The run numbers are all that there is to fit.
        numeric, counters = [column for column in free if column.text_share < 1], []
    if inputs:
        outputs = outputs or numeric
    else:
        several = columns[0].table is not columns[-1].table
        results = [c for c in columns if any(c is output for output, _ in partials)]
        results = results or [c for c in numeric if several and c in _of_last_table(columns)]
        outputs = outputs or results or numeric[-1:]
        rows = _rows_with_results(outputs)
        labelled = [c for c in free if (own := _labels(c, rows)) and all(c.cells) and own]
        taken = {safe_name(c.name): c for c in free if c in numeric + labelled and c not in outputs + results}
    empty = [column for column in outputs if np.isnan(column.text_share)]
    if len(empty) < len(outputs) and len(levels) < 2:
        outputs = [column for column in outputs if column not in empty]
    if not outputs or not taken or len({*outputs, *taken.values()}) < len(outputs) + len(taken):
        raise UmfastError(f"{source_of(columns)} needs columns for the inputs and one for each output, such as 'y'.")
    if len(levels) not in (0, 1, len(outputs)):
        raise UmfastError(f"Name one column of noise, or one for each of the {len(outputs)} outputs.")
    slopes = [column for (output, by), column in partials.items() if output in outputs and by in taken.values()]
    used = {*taken.values(), *outputs, *levels, *slopes, *counters}
    notes, warnings = _left_out([c for c in columns if c not in used], counters, _rows_with_results(outputs))
    about_tables = list(dict.fromkeys(note for column in columns for note in column.table.notes))
    inputs = inputs or named_inputs([(name, None) for name in taken])
    return Roles(inputs, taken, outputs, partials, levels, about_tables + notes, warnings)


def holds_labels(column: Column) -> bool:
    """Say whether an input's column holds categories, and not numbers."""
    return column.text_share == 1 or bool(_labels(column, range(len(column.cells))))
