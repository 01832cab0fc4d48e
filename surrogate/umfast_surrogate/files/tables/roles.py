"""The role of each column in a table of runs: an input, an output, a derivative, a noise level, or none."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...common import UmfastError, listed
from ...inputs.discrete import MOST_CATEGORIES, label_key
from ...inputs.inferred import with_categories
from ...inputs.joint import Inputs
from ...inputs.named import name_key, safe_name
from ...inputs.spec import default_names, named_inputs
from .cells import TRUTH_VALUES, holds_numbers_as_text, is_no_result
from .columns import Column, header_of, is_a_tools_key, named, source_of
from .points import input_columns, without_run_names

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
    known: dict[str, Column] = {}
    partials = {}
    for column in columns:
        if column.name and known.setdefault(name_key(column.name), column) is not column:
            raise UmfastError(f"{column.source.path}, column {column.index + 1}: the name {column} is used twice.")
    for key, column in known.items():
        if (match := _DERIVATIVE.fullmatch(key)) and match[1] in known and match[2] in known:
            partials[known[match[1]], known[match[2]]] = column
        elif match and "/" in key and (match[1] in known or match[2] in known):
            raise UmfastError(
                f"{column.source.path}, column {column.index + 1}: {column} is a derivative, but there are no "
                f"columns '{match[1]}' and '{match[2]}'."
            )
    return partials


def _named(columns: list[Column], names: Sequence[str]) -> list[Column]:
    found = named(columns, names)
    for name in (name for name in names if name not in found):
        raise UmfastError(f"{source_of(columns)} has no column '{name}'. {header_of(columns)}")
    return [found[name] for name in names]


def _numbers_its_rows(column: Column) -> bool:
    """Say whether a column counts five rows or more, from 0 or 1."""
    if len(column.data) < 5 or column.text_share:
        return False
    return any(all(key == f"{k}.0" for k, key in enumerate(column.keys, start)) for start in (0, 1))


def _with_default_names(columns: list[Column], inputs: Inputs | None) -> list[Column]:
    """Name the columns of tables without a header. Outputs follow the inputs, or are the last table or column."""
    unnamed = [column for column in columns if not column.source.has_header]
    if len(unnamed) > (len(inputs.all_names) if inputs else 1) + 1:
        unnamed = [column for column in unnamed if column.index or not _numbers_its_rows(column)]
    if inputs:
        taken = input_columns([column for column in columns if column.source.has_header or column in unnamed], inputs)
        names = {column: name for name, column in taken.items() if not column.source.has_header}
    else:
        last = columns[-1:] if columns[0].source is columns[-1].source else _of_last_table(columns)
        others = [column for column in unnamed if column not in last]
        names = dict(zip(others, default_names(len(others))))
    outputs = [column for column in unnamed if column not in names]
    stem = "output" if any(re.fullmatch(r"y\d*", name, re.IGNORECASE) for name in names.values()) else "y"
    names |= {column: f"{stem}{k + 1 if len(outputs) > 1 else ''}" for k, column in enumerate(outputs)}
    return [replace(column, name=names[column]) if column in names else column for column in columns]


def _of_last_table(columns: list[Column]) -> list[Column]:
    return [column for column in columns if column.source is columns[-1].source]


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
    taken = input_columns([c for c in columns if c.name or c.source.has_header], inputs) if inputs else {}
    special = {*partials.values(), *levels, *taken.values()}
    free = [c for c in columns if c.name and c not in special and c not in outputs and not np.isnan(c.text_share)]
    counters = [c for c in free if c.names_runs or (inputs and c.source.has_header and _numbers_its_rows(c))]
    numeric = [column for column in free if column.text_share < 1 and column not in counters]
    if len(numeric) < (not outputs) + (not inputs):  # The run numbers are all that there is to fit.
        counters = [column for column in counters if is_a_tools_key(column.name)]
        numeric = [column for column in free if column.text_share < 1 and column not in counters]
    if inputs:
        outputs = outputs or numeric
    else:
        several = columns[0].source is not columns[-1].source
        results = [c for c in columns if any(c is output for output, _ in partials)]
        results = results or [c for c in numeric if several and c in _of_last_table(columns)]
        outputs = outputs or results or numeric[-1:]
        rows = _rows_with_results(outputs)
        labelled = [c for c in free if c not in counters and _labels(c, rows) and all(c.cells)]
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
    about_tables = list(dict.fromkeys(note for column in columns for note in column.source.notes))
    inputs = inputs or named_inputs([(name, None) for name in taken])
    return Roles(inputs, taken, outputs, partials, levels, about_tables + notes, warnings)


def with_text_categories(inputs: Inputs, columns: dict[str, Column]) -> Inputs:
    """Make a category of each input without a distribution whose column holds labels, and not numbers."""
    texts = {
        name: column.cells
        for name, column in columns.items()
        if name in inputs.inferred and (column.text_share == 1 or _labels(column, range(len(column.data))))
    }
    return with_categories(inputs, texts)


def guessed_input_columns(columns: list[Column]) -> tuple[dict[str, Column], list[str]]:
    """Return the inputs of a table that holds no outputs, and notes on its run numbers and remarks."""
    kept = without_run_names(columns, 1)
    counters = sorted(set(columns) - set(kept), key=lambda column: column.index)
    notes = [f"Left out the run numbers in column {column}." for column in counters]
    found: dict[str, Column] = {}
    for column, default in zip(kept, default_names(len(kept))):
        if column.text_share == 1 and not 1 < len(set(column.keys)) <= len(column.keys) / 2:
            notes.append(f"Left out column {column}, whose text does not sort the runs into groups.")
        elif found.setdefault(safe_name(column.name) or default, column) is not column:
            raise UmfastError(f"{column.source.path}, column {column.index + 1}: the name {column} is used twice.")
    return found, notes
