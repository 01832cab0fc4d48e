"""Finding a table's header among its titles, units and comments."""

import re
from collections.abc import Sequence
from dataclasses import replace

from ...common import UmfastError, listed
from ...inputs.named import name_key
from ...inputs.spec import default_names
from .text import Table

_SYMBOL = r"([kMGcmµun]?(m|g|s|K|Pa|N|J|W|V|A|Hz|L|l|mol|bar|rad)|°[CF]?|deg[CF]?|min|h|d|yr|ft|in|lb|psi|rpm|%|1|-)"
_UNIT = re.compile(rf"\[.*\]|\(.*\)|{_SYMBOL}(\^?-?[0-9²³])?([/*·. ]{_SYMBOL}(\^?-?[0-9²³])?)*|")


def derivative_name(output: str, input_name: str) -> str:
    return f"d{output}/d{input_name}"


def folded_names(names: Sequence[str]) -> list[str]:
    return [name_key(name) for name in names]


def _without_units(table: Table, names: Sequence[str]) -> Table:
    """Less a last row of text that gives units: under a header that names inputs, one known unit is enough."""
    if len(table.preamble) < 2:
        return table
    (_, above), (number, cells), wanted = table.preamble[-2], table.preamble[-1], set(folded_names(names))
    if wanted.intersection(folded_names(above)):
        fewer = len(wanted.intersection(folded_names(cells))) < len(wanted.intersection(folded_names(above)))
        units = fewer and any(_UNIT.fullmatch(cell) for cell in cells if cell)
    else:
        full = len(set(above) - {""}) >= sum(map(bool, table.rows[0][1])) - 1 > 0
        units = full and not wanted.intersection(folded_names(cells)) and all(map(_UNIT.fullmatch, cells))
    if not units:
        return table
    note = f"Skipped row {number} as units: {listed(filter(None, cells))}."
    return replace(table, preamble=table.preamble[:-1], notes=[*table.notes, note])


def with_header(table: Table, names: Sequence[str]) -> tuple[Table, list[str]]:
    """The header is the row that names the most inputs, or else the last row of text before the numbers.

    It may be a comment, as NumPy writes it.
    """
    table = _without_units(table, names)
    wanted, first = set(folded_names(names)), table.rows[0][1]
    spaced = [(number, cells if len(cells) > 1 else cells[0].split()) for number, cells in table.comments]
    comments = [row for row in spaced if len(row[1]) == len(first)]
    candidates = comments + table.preamble + table.rows[:20]
    number, header = max(reversed(candidates), key=lambda row: len(wanted.intersection(folded_names(row[1]))))
    if not wanted.intersection(folded_names(header)):
        unnamed = tuple(names) == default_names(len(names))
        number, header = (table.preamble or (comments if unnamed else []) or [(0, [])])[-1]
    rows = [row for row in table.preamble + table.rows if row[0] > number and row[1] != header]
    if not rows:
        raise UmfastError(f"{table.path} has no rows under its header.")
    header = header[: max((k + 1 for k, name in enumerate(header) if name), default=0)]
    return replace(table, rows=rows), header
