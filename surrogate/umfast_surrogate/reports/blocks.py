"""A report is a run of sentences and tables, which can be laid out as text or as HTML."""

import sys
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from .rendering import render

Result = dict[str, Any]
MOST_ROWS = 12  # A longer list is left to --json.


class TextTable:
    """Rows of text. Unless the first is a `header`, each row begins with its own name."""

    def __init__(self, *rows: Sequence[str], header: bool = True) -> None:
        self.rows, self.header = rows, header

    def __str__(self) -> str:
        widths = [max(map(len, column)) for column in zip(*self.rows)]
        return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in self.rows)


Blocks = Iterator[str | TextTable]


def short(text: str, most: int = 300) -> str:
    return text if len(text) <= most else f"{text[:most]} ..."


def as_text(blocks: Blocks) -> str:
    return "\n".join(map(str, blocks))


def as_html(blocks: Blocks) -> str:
    return render("umfast_surrogate.reports", "blocks.html", blocks=blocks)


class Report(dict[str, Any]):
    """A dictionary that shows as tables in a notebook. It is pickled, and written as YAML, like a plain one."""

    def __init__(self, result: Result, report: Callable[[Result], Blocks]) -> None:
        super().__init__(result)
        self._report = report
        if yaml := sys.modules.get("yaml"):
            for dumper in (yaml.SafeDumper, yaml.Dumper):
                dumper.add_representer(Report, dumper.represent_dict)

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (dict(self),)

    def _repr_html_(self) -> str:
        return as_html(self._report(self))
