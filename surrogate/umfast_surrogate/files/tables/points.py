"""The columns of a table that hold the inputs, as points."""

from collections.abc import Sequence

import numpy as np

from ...common import Array, UmfastError, listed
from ...inputs.joint import Inputs
from ...inputs.named import name_key
from ...inputs.points import assumed_categories, category_indices, checked
from ...inputs.spec import has_default_names
from .columns import Column, columns_of, numbers_in
from .text import Table


def source_of(columns: Sequence[Column]) -> str:
    """Name the tables that the columns come from."""
    return " beside ".join(dict.fromkeys(str(column.table.path) for column in columns))


def input_columns(columns: list[Column], inputs: Inputs, optional: Sequence[str] = ()) -> dict[str, Column]:
    """Return each input's column: by name, or else the next one of a table without a header.

    Inputs without names go by position if the table uses none of x1, x2 and so on. A held input, or an `optional` one,
    may have no column.
    """
    keys, wanted = [name_key(column.name) for column in columns], list(map(name_key, inputs.all_names))
    if has_default_names(inputs) and len(columns) >= len(wanted) and not set(wanted) & set(keys):
        return dict(zip(inputs.all_names, columns))
    unnamed, found = (column for column in columns if not column.header), {}
    for name, key in zip(inputs.all_names, wanted):
        column = columns[keys.index(key)] if key in keys else next(unnamed, None)
        if keys.count(key) > 1 or (column is None and name in inputs.names and name not in optional):
            problem = "no column" if column is None else "more than one column"
            header = listed(column.name for column in columns if column.name)
            fix = f"Its header is: {header}." if header else f"It has {len(columns)} columns and no header."
            raise UmfastError(f"{source_of(columns)} has {problem} for input '{name}'. {fix}")
        if column is not None:
            found[name] = column
    return found


def points_in(columns: dict[str, Column], inputs: Inputs, slack: float = 0.0) -> Array:
    """Return the inputs that vary. `slack` is the share of its range by which rounding may have pushed one out."""

    def place(row: int, name: str) -> str:
        return f"{columns[name].where(row)}: input"

    laws = {inputs.names[j]: law for j, law in inputs.categories.items() if inputs.names[j] in columns}
    found = {name: category_indices(law, name, columns[name].cells, place) for name, law in laws.items()}
    if numeric := [name for name in columns if name not in laws]:
        found |= dict(zip(numeric, numbers_in([columns[name] for name in numeric], len(numeric)).T))
    rows = len(next(iter(found.values())))
    found |= {name: np.full(rows, index) for name, index in assumed_categories(inputs, list(columns)).items()}
    for name, law in zip(inputs.names, inputs.marginals):
        if law.bounded and name not in inputs.inferred:
            clipped = np.clip(found[name], *law.support)
            found[name] = np.where(abs(found[name] - clipped) <= slack * np.ptp(law.support), clipped, found[name])
    whole = inputs.whole(np.column_stack([found[name] for name in inputs.names]))
    for held in inputs.held:
        whole[:, held.place] = found.get(held.name, held.value)
    return checked(inputs, whole, place)


def read_points(table: Table, inputs: Inputs) -> Array:
    """Return the points of a table, whose other columns are ignored."""
    columns = columns_of(table, inputs.all_names)
    if not {name_key(column.name) for column in columns} & set(map(name_key, inputs.all_names)):
        number, cells = columns[0].table.rows[0]
        if (width := sum(map(bool, cells))) != len(inputs.all_names):
            raise UmfastError(
                f"{table.path}, row {number}: there are {width} columns for {len(inputs.all_names)} inputs. "
                f"Add a header that names them: {listed(inputs.all_names)}."
            )
    texts = [inputs.names[j] for j in inputs.categories if inputs.names[j] in inputs.inferred]
    return points_in(input_columns(columns, inputs, texts), inputs)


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
