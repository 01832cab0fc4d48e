"""Splitting lines of text into cells: at a separator, or at spaces as programs print them."""

import csv
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from .cells import cleaned, is_number

SAMPLED_ROWS = 200  # The layout of a table is judged on this many of its first rows.
SPACES = " "  # This separator stands for any run of white space.
_FLOAT = r"[+-]?[0-9]*\.[0-9]*(?:[eEdD][+-]?[0-9]+|[+-][1-3][0-9]{2}(?![0-9.]))?"
_FIELD = rf"{_FLOAT}|[+-]?[0-9]+|\*{{3,}}|[+-]?(?i:nan|infinity|inf)"
# Fields of fixed width touch where one fills its width: it then begins with a sign, or is all stars.
_TOUCHING = re.compile(rf"(?>{_FIELD})(?:(?:(?=[+-](?![0-9]+(?:[+-]|$))|\*)|(?<=\*))(?>{_FIELD}))+")
_MAY_TOUCH = re.compile(r'[0-9.nNfy][+-]|[*("]')
_VECTOR = re.compile(r"(?<!\S)\((?:[()\s]*[+-]?(?:[0-9.][-+0-9.eE]*+|nan|inf)){2,}[()\s]*\)(?!\S)")
_WORD = re.compile(r'"(?:[^"]|"")*"(?!\S)|\S+')
_NAME = r'"[^"]*"|(?:\((?:[^()]|\([^()]*\))*\)|\[[^\[\]]*\]|\S)+'  # Spaces within quotes or brackets do not end it.
_NAME_AND_UNIT = re.compile(rf"(?:{_NAME})(?:\s+(?=[(\[])(?:{_NAME}))*")


class Row(NamedTuple):
    """`number` counts the file's lines from 1. `line` is the text that the cells were split from."""

    number: int
    cells: list[str]
    line: str = ""


def _unquoted(word: str) -> str:
    return cleaned(word[1:-1].replace('""', '"') if len(word) > 1 and word[0] == word[-1] == '"' else word)


def _words(line: str) -> list[str]:
    """Split a line at spaces, between numbers that touch, and into the components of vectors such as (1 2 3)."""
    if line.isascii() and "'" not in line and not _MAY_TOUCH.search(line):
        return line.split()
    line = _VECTOR.sub(lambda vector: re.sub(r"[()]", " ", vector[0]), line)
    cells: list[str] = []
    for word in map(_unquoted, _WORD.findall(line)):
        cells += re.findall(_FIELD, word) if _TOUCHING.fullmatch(word) else [word]
    return cells


def split(lines: Sequence[str], separator: str) -> list[Row]:
    """Return the rows that are not empty."""
    if separator == SPACES:
        rows = [Row(number, _words(line), line) for number, line in enumerate(lines, 1)]
    else:
        reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
        rows = [Row(reader.line_num, list(map(cleaned, cells)), lines[reader.line_num - 1]) for cells in reader]
    return [row for row in rows if any(row.cells)]


def _holds_several_numbers(cell: str) -> bool:
    return not is_number(cell) and len(words := _words(cell)) > 1 and all(map(is_number, words))


def separator_of(lines: Sequence[str]) -> str:
    """Return the separator under which the most rows hold numbers. A comma comes late: it may be a decimal mark."""
    sample = [line for line in lines if line.strip()][:SAMPLED_ROWS]
    rows = {separator: split(sample, separator) for separator in ("\t", ";", "|", ",", SPACES)}
    numeric = {separator: [row for row in own if any(map(is_number, row.cells))] for separator, own in rows.items()}
    wide = [separator for separator, own in numeric.items() if 2 * sum(len(row.cells) > 1 for row in own) > len(own)]
    if not wide:  # There may be one column, of numbers or of labels.
        return next((mark for mark in "\t;|," if not numeric[";"] and all(mark in line for line in sample[:2])), ";")
    # Titles and footers hold numbers between spaces too, so spaces need many more rows than a mark does.
    best = max(wide, key=lambda separator: len(numeric[separator]) / (3 if separator == SPACES else 1))
    if best == "," and len(numeric[";"]) == len(numeric[","]):
        # Every row is also one number with a decimal comma. Only a header of one name can say so.
        names = [row.cells for row in rows[","] if not any(map(is_number, row.cells))]
        return ";" if names and len(names[-1]) == 1 else ","
    last = numeric[best][-1]
    may_be_spaces = best == "\t" or (best == "," and all(map(is_number, last.line.split())) and ", " not in last.line)
    return SPACES if may_be_spaces and any(map(_holds_several_numbers, last.cells)) else best


def _component_names(name: str, size: int) -> list[str]:
    """Name the numbers of one field: U gives U_x, U_y and U_z, and forces(pressure viscous) gives six names."""
    stem, _, inner = name.partition("(")
    parts = [f"{stem}_{part}".lstrip("_") for part in inner.rstrip(")").split()] or [name]
    if size == 1:
        return [name]
    if size == len(parts):
        return parts
    if size == 3 * len(parts):
        return [f"{part}_{axis}" for part in parts for axis in "xyz"]
    return [f"{name}_{k + 1}" for k in range(size)]


def spaced_names(line: str, data: Row) -> Iterator[list[str]]:
    """Yield the ways to read a header whose names stand apart by spaces, and may hold spaces themselves."""
    line = re.sub(r"^\s*[^\w\s(\[\"]+\s", "", line)  # Any mark may begin a comment.
    if _VECTOR.search(data.line):
        names = re.findall(_NAME, line)
        sizes = [len(_words(field)) for field in re.findall(_NAME, data.line)]
        if len(names) == len(sizes):
            yield [part for name, size in zip(names, sizes) for part in _component_names(name, size)]
    joined = _NAME_AND_UNIT.sub(lambda name: _unquoted(name[0]).replace(" ", "\0"), line).strip()
    for gap in (r"\s+", r"\s{2,}|\t", r"\s*\t\s*", r"\s*,\s*"):
        yield [cleaned(name.replace("\0", " ")) for name in re.split(gap, joined)]
