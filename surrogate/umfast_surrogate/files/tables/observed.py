"""Reading observed data and their noise."""

from collections import Counter

from ...common import Array, UmfastError
from ..atomic import PathLike
from .text import read_table


def read_numbers(path: PathLike) -> tuple[Array, list[str]]:
    """A table's block of numbers, and the names that head it or stand in a column beside it."""
    table = read_table(path)
    width = Counter(max(k for k, cell in enumerate(cells) if cell) + 1 for _, cells in table.rows).most_common(1)[0][0]
    header = table.preamble[-1][1] if table.preamble else []
    header = header if len(header) >= width else []
    columns = [k for k in range(width) if not table.is_text(k)]
    numbers = table.numbers(columns, header, required=len(columns))
    if len(columns) == 1 < width:
        return numbers, [cells[int(columns[0] == 0)] for _, cells in table.rows]
    return numbers, [header[k] for k in columns] if header and len(numbers) == 1 else []


def read_observed(path: PathLike) -> tuple[Array, list[str]]:
    numbers, names = read_numbers(path)
    if min(numbers.shape) > 1:
        raise UmfastError(
            f"{path} has {len(numbers)} rows of {numbers.shape[1]} numbers. Observed data are one row or one column."
        )
    return numbers.ravel(), names
