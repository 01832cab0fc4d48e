"""Tables of samples, read as inputs."""

import warnings
from dataclasses import replace

from ...common import UmfastError, UmfastWarning, listed
from ...inputs.inferred import of_samples, with_categories
from ...inputs.joint import Inputs
from ...inputs.named import name_key, safe_name
from ...inputs.spec import default_names, has_default_names, named_inputs
from .columns import Column, columns_of, names_a_counter
from .points import points_in
from .roles import holds_labels
from .text import Table, is_number

_WEIGHTS = {"weight", "weights", "log_weight", "log_weights"}


def _header(table: Table) -> list[str]:
    """Return the header if rows with a misprint follow it, which would be taken for the header themselves."""
    without_numbers = [cells for _, cells in table.preamble if not any(map(is_number, cells))]
    return without_numbers[-1] if without_numbers and without_numbers[-1] is not table.preamble[-1][1] else []


def _by_name(columns: list[Column], known: Inputs | None) -> dict[str, Column]:
    """Return the columns that are inputs: those that `known` names, or else all but the rows' numbers."""
    names = {name_key(name): name for name in (known.all_names if known else ())}
    if not (chosen := [column for column in columns if name_key(column.name) in names]):
        chosen = [
            column
            for column in columns
            if not (column.header and names_a_counter(column.name) and column.run_numbers is not None)
        ]
    given = [safe_name(column.name) or default for column, default in zip(chosen, default_names(len(chosen)))]
    if known and not any(name_key(column.name) in names for column in chosen):
        is_unnamed = has_default_names(known) or not columns[0].header or given == list(default_names(len(given)))
        if not is_unnamed or len(chosen) not in (len(known), len(known.all_names)):
            raise UmfastError(f"{columns[0].table.path} needs a header that names inputs: {listed(known.all_names)}.")
        given = list(known.names if len(chosen) == len(known) else known.all_names)
    if len(set(map(name_key, given))) < len(given):
        raise UmfastError(f"{columns[0].table.path} has two columns for one input: {listed(given)}.")
    for column in columns:
        if column not in chosen and name_key(column.name) in _WEIGHTS:
            text = f"The column {column} is ignored: every sample counts the same. Resample the rows by their weights."
            warnings.warn(text, UmfastWarning, stacklevel=2)
    return {names.get(name_key(name), name): column for name, column in zip(given, chosen)}


def read_samples(table: Table, known: Inputs | None) -> Inputs:
    """Return the inputs whose distribution is the table's rows. `known` has the names and categories to look for."""
    columns = _by_name(columns_of(table, known.all_names if known else _header(table)), known)
    categories = {known.names[j]: law for j, law in known.categories.items()} if known else {}
    inputs = replace(named_inputs([(name, categories.get(name)) for name in columns]), inferred=frozenset(columns))
    if not known:
        inputs = with_categories(inputs, {name: own.cells for name, own in columns.items() if holds_labels(own)})
    return of_samples(inputs, points_in(columns, inputs))
