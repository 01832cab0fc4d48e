"""Finding a table's header among its titles, units and comments, with one name for each column."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace

from ...common import UmfastError, listed
from ...inputs.named import matches
from ...inputs.spec import default_names
from .cells import is_no_result, is_number
from .splitting import SPACES, Row, spaced_names
from .text import Table

_SYMBOL = r"([kMGcmµun]?(m|g|s|K|Pa|N|J|W|V|A|Hz|L|l|mol|bar|rad)|°[CF]?|deg[CF]?|min|h|d|yr|ft|in|lb|psi|rpm|%|1|-)"
_UNIT = re.compile(rf"\[.*\]|\(.*\)|{_SYMBOL}(\^?-?[0-9²³])?([/*·. ]{_SYMBOL}(\^?-?[0-9²³])?)*|")
_RULE = re.compile(r"[\s|+:]*[-=_]{3}[-=_\s|+:]*")
_TITLE_ROWS = 20  # A header is looked for among so many rows after the first numbers, which may be a title's.


class UnmatchedHeader(UmfastError):
    """A header does not have one name for each column."""


def derivative_name(output: str, input_name: str) -> str:
    return f"d{output}/d{input_name}"


def filled_width(cells: Sequence[str]) -> int:
    """Count the cells up to the last one that is not empty."""
    return next((k for k in range(len(cells), 0, -1) if cells[k - 1]), 0)


def usual_width(rows: Sequence[Row]) -> int:
    """Return the most cells that rows fill, unless only a stray row does."""
    widths = Counter(filled_width(row.cells) for row in rows)
    return max(width for width, count in widths.items() if 10 * count >= max(widths.values()))


def _readings(table: Table, header: Row) -> Iterator[list[str]]:
    """Yield the ways to split a line into names, the likeliest first."""
    cells = header.cells[: filled_width(header.cells)]
    if table.separator != SPACES and (len(cells) > 1 or header not in table.comments):
        yield cells
        if cells[:1] in (["#"], ["%"]):
            yield cells[1:]
    if table.separator in (SPACES, "\t") or len(cells) == 1:
        yield from spaced_names(header.line, table.rows[-1])


def _under(table: Table, header: Row) -> list[Row]:
    """Return the rows under a header, without the rules above them and without its repeats."""
    preamble = [row for row in table.preamble if not _RULE.fullmatch(row.line)]
    return [row for row in preamble + table.rows if row.number > header.number and row.cells != header.cells]


def _names(table: Table, header: Row) -> list[str] | None:
    """Return a name for each column under this line, or None if the line cannot be split so."""
    rows = [row for row in table.rows if row.number > header.number and row.cells != header.cells] or table.rows
    width = usual_width(rows)
    most = width if table.separator == SPACES else max(len(row.cells) for row in rows)
    return next((names for names in _readings(table, header) if width <= len(names) <= most), None)


def _count_named(table: Table, row: Row, wanted: Sequence[str]) -> int:
    return max((len(matches(wanted, names)) for names in _readings(table, row)), default=0)


def _gives_units(table: Table, lower: Row, upper: Row, wanted: Sequence[str]) -> bool:
    """Symbols such as m and h may be names too. They are units only under another row, or under a wanted name."""
    if re.fullmatch(r"([\s,;|]*(\([^()]*\)|\[[^\[\]]*\]))+[\s,;|]*", lower.line):
        return True
    is_under_names = upper in table.preamble or _count_named(table, upper, wanted) > 0
    return is_under_names and all(map(_UNIT.fullmatch, lower.cells))


def _is_misprinted_data(table: Table, lower: Row, upper: Row) -> bool:
    """Say whether a row of text holds a number or a gap under another's names."""
    if lower not in table.preamble or upper not in table.preamble:
        return False
    has_a_gap = len(lower.cells) == filled_width(upper.cells) and "" in lower.cells
    return has_a_gap or any(is_no_result(cell) or any(map(is_number, cell.split())) for cell in lower.cells if cell)


def _above_the_data(table: Table, wanted: Sequence[str]) -> list[Row]:
    """Return the lines that may be the header. Units or a misprinted row under a line as wide as the data are not."""
    comments = [row for row in table.comments if row.number < table.rows[0].number]
    lines = sorted(row for row in [*comments, *table.preamble] if not _RULE.fullmatch(row.line))
    width = usual_width(table.rows[:_TITLE_ROWS])
    while len(lines) > 1:
        upper, lower = lines[-2:]
        is_wide = len(set(upper.cells) - {""}) >= (width - 1 if width > 2 else width)  # An index may have no name.
        if not is_wide or _count_named(table, lower, wanted) > _count_named(table, upper, wanted):
            break
        if not (_gives_units(table, lower, upper, wanted) or _is_misprinted_data(table, lower, upper)):
            break
        lines.pop()
    return lines


def _line_that_names(table: Table, lines: list[Row], wanted: Sequence[str]) -> Row | None:
    """Return the last line with the most wanted names. A comment that lacks some, and does not fit, is a remark."""
    later = [row for row in table.rows[:_TITLE_ROWS] if not (lines and all(map(is_number, row.cells)))]
    counts = [(_count_named(table, row, wanted), row) for row in lines + later]
    counts = [
        (count, row)
        for count, row in counts
        if count and (row not in table.comments or count == len(set(wanted)) or _names(table, row))
    ]
    if not counts:
        return None
    most = max(count for count, _ in counts)
    best = [row for count, row in counts if count == most]
    header = next(row for row in best if row.line == best[-1].line and row.cells == best[-1].cells)  # It may recur.
    if header in table.comments and (names := _names(table, header)):
        for rival in best:
            if (others := _names(table, rival)) and matches(wanted, others) != matches(wanted, names):
                raise UmfastError(
                    f"{table.path}: either of the comments in rows {rival.number} and {header.number} could be the "
                    "header. Remove one."
                )
    return header


def _last_line(table: Table, lines: list[Row], wanted: Sequence[str]) -> Row | None:
    """Return the last line of text, unless it is a title. A comment counts if it fits, and no names are expected."""
    if text := [row for row in lines if row in table.preamble]:
        is_title = table.separator != SPACES and filled_width(text[-1].cells) == 1 < usual_width(table.rows)
        return None if is_title else text[-1]
    is_unnamed = tuple(wanted) == default_names(len(wanted))
    return lines[-1] if lines and is_unnamed and _names(table, lines[-1]) else None


def _without_units(table: Table) -> Table:
    """Leave out a first row of units. Under a header, one known unit among words is enough."""
    first = table.rows[0]
    words = [cell for cell in first.cells if cell]
    has_data = any(is_no_result(cell) or (is_number(cell) and cell != "1") for cell in words)
    if first not in table.preamble or has_data or not any(map(_UNIT.fullmatch, words)):
        return table
    note = f"Skipped row {first.number} as units: {listed(words)}."
    return replace(table, rows=table.rows[1:], notes=[*table.notes, note])


def _require_one_table(table: Table, names: list[str]) -> None:
    """Raise if a comment among the rows heads other columns."""
    for comment in table.comments:
        if table.rows[0].number < comment.number < table.rows[-1].number:
            for others in _readings(table, comment):
                if len(others) == len(names) and others != names and others[0] == names[0]:
                    raise UmfastError(f"{table.path}, row {comment.number}: a second header names other columns.")


def with_header(table: Table, wanted: Sequence[str]) -> tuple[Table, list[str]]:
    """Return the rows under the header, and its names, of which there are none if the table has no header.

    The header is the line with the most `wanted` names, or else the last line of text above the numbers.
    """
    lines = _above_the_data(table, wanted)
    header = _line_that_names(table, lines, wanted) or _last_line(table, lines, wanted)
    if header is None:
        return table, []
    if not (rows := _under(table, header)):
        raise UmfastError(f"{table.path} has no rows under its header.")
    names = _names(table, header)
    if names is None:
        width = usual_width(rows)
        if table.separator == SPACES:
            fix = "Put two spaces between names that hold a space, and begin a title with #."
        else:
            fix = "Each column needs a name. With decimal commas, separate the columns by semicolons."
        raise UnmatchedHeader(
            f"{table.path}, row {header.number}: the names in '{header.line.strip() or listed(header.cells):.200}' "
            f"cannot be matched to the {width} columns under them. {fix}"
        )
    table = _without_units(replace(table, rows=rows))
    _require_one_table(table, names)
    return table, names
