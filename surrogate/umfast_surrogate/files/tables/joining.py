"""Tables that lie side by side, and are joined by a column that they share."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from ...common import UmfastError, listed
from ...inputs.named import name_key
from .columns import Column, columns_of

Pair = tuple[Column, Column]


def _shared(earlier: list[Column], columns: list[Column]) -> list[Pair]:
    """Return the pairs that have one name or name the same runs. Those of run names come first."""
    known = {name_key(column.name): column for column in earlier if column.name}
    pairs = [(known[name_key(column.name)], column) for column in columns if name_key(column.name) in known]
    for old in (column for column in earlier if column.names_runs):
        pairs += [(old, new) for new in columns if new.names_runs and set(old.keys) == set(new.keys)]
    return sorted(dict.fromkeys(pairs), key=lambda pair: not pair[0].names_runs)


def _is_a_key(old: Column, new: Column) -> bool:
    """Any column that tells the same rows apart is a key. One of run names may lack some rows."""
    if not (old.tells_rows_apart and new.tells_rows_apart):
        return False
    names_runs = old.names_runs or old.text_share > 0
    return set(old.keys) == set(new.keys) or (names_runs and not set(old.keys).isdisjoint(new.keys))


def _in_order(columns: list[Column], key: Column, runs: dict[str, str]) -> list[Column]:
    """Return the columns with a row for each of the `runs`, which has their names by their keys."""
    if key.keys == list(runs):
        return columns
    places = {own: row for row, own in enumerate(key.keys)}
    order = [places.get(own) for own in runs]
    absent = {row: name for row, (own, name) in enumerate(runs.items()) if own not in places}
    sources = {}
    for source in dict.fromkeys(column.source for column in columns):
        note = f"Matched the rows of {source.path} to those beside it by the column {key}."
        if absent:
            note += f" It has no row for {listed(absent.values(), 4)}."
        rows = [0 if row is None else source.rows[row] for row in order]
        lacking = {new: source.absent[old] for new, old in enumerate(order) if old is not None and old in source.absent}
        sources[source] = replace(source, rows=rows, absent=absent | lacking, notes=[*source.notes, note])
    ordered = []
    for column in columns:
        cells = list(runs.values()) if column is key else ["" if row is None else column.cells[row] for row in order]
        ordered.append(replace(column, source=sources[column.source], data=cells))
    return ordered


def _beside(earlier: list[Column], columns: list[Column]) -> list[Column]:
    """Return the earlier columns, and then those of the next table that are not among them."""
    pairs = _shared(earlier, columns)
    places = [(earlier.index(old), columns.index(new)) for old, new in pairs]
    if key := next((pair for pair in pairs if _is_a_key(*pair)), None):
        runs = dict(zip(key[0].keys + key[1].keys, key[0].cells + key[1].cells))
        earlier = _in_order(earlier, key[0], runs)
        columns = _in_order(columns, key[1], runs)
    first, second = earlier[0].source, columns[0].source
    if len(first.rows) != len(second.rows):
        raise UmfastError(
            f"{first.path} has {len(first.rows)} rows of data, but {second.path} has {len(second.rows)}. Tables lie "
            "side by side, so each needs one row for each run, or both need a column of run names."
        )
    for old, new in ((earlier[j], columns[k]) for j, k in places):
        for row, (own, other) in enumerate(zip(old.keys, new.keys)):
            if own != other and row not in old.source.absent and row not in new.source.absent:
                raise UmfastError(
                    f"{old.where(row)} differs from {new.where(row)}. Tables lie side by side: they hold the "
                    "same runs, and different columns. To add runs, put them in one table."
                )
    repeated = {k for _, k in places}
    if len(repeated) == len(columns):
        raise UmfastError(f"{second.path} adds no column to those before it: {listed(map(str, earlier))}.")
    return earlier + [column for k, column in enumerate(columns) if k not in repeated]


def joined_columns(tables: Sequence[Any], wanted: Sequence[str]) -> list[Column]:
    """Return the columns of tables that hold the same runs. See `columns_of` for the arguments."""
    columns = columns_of(tables[0], wanted)
    for table in tables[1:]:
        columns = _beside(columns, columns_of(table, wanted))
    return columns


def share_run_names(first: Any, second: Any) -> bool:
    """Say whether two data frames have a column of run names in common."""
    return any(old.names_runs for old, _ in _shared(columns_of(first), columns_of(second)))
