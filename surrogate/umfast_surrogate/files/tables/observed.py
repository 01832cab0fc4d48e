"""Reading observed data, their noise, and correlation matrices."""

from collections import Counter

from ...common import Array, UmfastError
from ..atomic import PathLike
from .columns import with_header
from .text import read_table


def _read_numbers(path: PathLike) -> tuple[Array, list[str]]:
    """A table's block of numbers, and the names that head it or stand in a column beside it."""
    table, header = with_header(read_table(path), [])
    width = Counter(max(k for k, cell in enumerate(cells) if cell) + 1 for _, cells in table.rows).most_common(1)[0][0]
    header = header if len(header) >= width else []
    width, one_row = max(width, len(header)), len(table.rows) == 1
    labelled = width > 1 and table.is_text(0) and bool(table.cells(0)) and not (one_row and header)
    columns = [k for k in range(labelled, width) if table.cells(k) or (header and header[k])]
    numbers = table.numbers(columns, header, required=len(columns))
    if labelled and len(columns) == 1:
        return numbers.T, [cells[0] for _, cells in table.rows]
    return numbers, [header[k] for k in columns] if header and (len(columns) > 1 or one_row) else []


def _labelled(numbers: Array, names: list[str]) -> Array | dict[str, Array]:
    return dict(zip(names, numbers.T)) if len(set(names) - {""}) == numbers.shape[1] else numbers


def read_labelled(path: PathLike) -> Array | dict[str, Array]:
    """A row, a column or a matrix: by its columns' names, if it has any."""
    return _labelled(*_read_numbers(path))


def read_observed(path: PathLike) -> Array | dict[str, Array]:
    numbers, names = _read_numbers(path)
    if min(numbers.shape) > 1:
        raise UmfastError(
            f"{path} has {len(numbers)} rows of {numbers.shape[1]} numbers. Observed data are one row or one column."
        )
    return _labelled(numbers, names)
