"""The columns of a table that hold the inputs, as points."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ...common import Array, UmfastError, listed
from ...inputs.joint import Inputs
from ...inputs.points import category_indices, checked
from ...inputs.spec import has_default_names
from .columns import Column, columns_of, header_of, named, numbers_in, source_of


def without_run_names(columns: list[Column], needed: int) -> list[Column]:
    """Leave out the columns that name the runs, unless fewer than `needed` would be left."""
    others = [column for column in columns if not column.names_runs]
    return others if len(others) >= needed else columns


def input_columns(columns: list[Column], inputs: Inputs) -> dict[str, Column]:
    """Return each input's column: by name, or else the next one of a table without a header.

    Inputs without names go by position if the table uses none of x1, x2 and so on. A held input may have no column.
    """
    by_name = named(columns, inputs.all_names)
    if has_default_names(inputs) and len(columns) >= len(inputs.all_names) and not by_name:
        return dict(zip(inputs.all_names, without_run_names(columns, len(inputs.all_names))))
    unnamed = (column for column in columns if not column.source.has_header)
    found = {}
    for name in inputs.all_names:
        if column := by_name.get(name) or next(unnamed, None):
            found[name] = column
        elif name in inputs.names:
            raise UmfastError(f"{source_of(columns)} has no column for input '{name}'. {header_of(columns)}")
    return found


def points_in(columns: dict[str, Column], inputs: Inputs, slack: float = 0.0) -> Array:
    """Return the inputs that vary. `slack` is the share of its range by which rounding may have pushed one out."""

    def place(row: int, name: str) -> str:
        return f"{columns[name].where(row)}: input"

    laws = {inputs.names[j]: law for j, law in inputs.categories.items()}
    found = {name: category_indices(law, name, columns[name].cells, place) for name, law in laws.items()}
    if numeric := [name for name in columns if name not in laws]:
        found |= dict(zip(numeric, numbers_in([columns[name] for name in numeric], len(numeric)).T))
    for name, law in zip(inputs.names, inputs.marginals):
        if law.bounded and name not in inputs.inferred:
            clipped = np.clip(found[name], *law.support)
            found[name] = np.where(abs(found[name] - clipped) <= slack * np.ptp(law.support), clipped, found[name])
    whole = inputs.whole(np.column_stack([found[name] for name in inputs.names]))
    for held in inputs.held:
        whole[:, held.place] = found.get(held.name, held.value)
    return checked(inputs, whole, place)


def read_points(table: Any, inputs: Inputs) -> Array:
    """Return the points of a table, whose other columns are ignored."""
    columns = columns_of(table, inputs.all_names)
    if not named(columns, inputs.all_names):
        filled = [column for column in without_run_names(columns, len(inputs.all_names)) if any(column.cells)]
        if len(filled) != len(inputs.all_names):
            raise UmfastError(
                f"{source_of(columns)}, row {columns[0].source.rows[0]}: there are {len(filled)} columns for "
                f"{len(inputs.all_names)} inputs. Add a header that names them: {listed(inputs.all_names)}."
            )
    return points_in(input_columns(columns, inputs), inputs)


def with_labels(points: Array, inputs: Inputs, names: Sequence[str]) -> list[list[float | str]]:
    """Return rows to write, whose first columns are the inputs `names`: labels for categories, and whole integers."""
    rows = points.astype(object)
    for j in inputs.discrete_inputs:
        column = names.index(inputs.names[j])
        if j in inputs.categories:
            rows[:, column] = np.array(inputs.categories[j].labels)[points[:, column].round().astype(int)]
        elif not (points[:, column] % 1).any():
            rows[:, column] = points[:, column].astype(np.int64).tolist()
    return rows.tolist()
