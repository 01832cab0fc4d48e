"""Data frames as tables."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ...common import UmfastError
from .text import Table


def _cell(value: Any) -> str:
    if isinstance(value, float | np.floating):
        return repr(float(value)).removesuffix(".0")
    return "" if value is None or str(value) in ("<NA>", "NaT") else str(value)


def as_table(columns: Mapping[str, Any]) -> Table:
    """Return a whole data frame as a table, to be understood like a file. Its rows are numbered from 0."""
    cells: list[Sequence[str]] = [[_cell(value) for value in np.ravel(column)] for column in columns.values()]
    if len({len(column) for column in cells}) != 1 or not cells[0]:
        raise UmfastError("The data's columns must all have the same length, above 0.")
    return Table("The data", [(-1, list(columns))], list(enumerate(map(list, zip(*cells)))), [], ",")
