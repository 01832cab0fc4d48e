"""A study's output: figures, a JSON file of its numbers, and one self-contained HTML page."""

import base64
import json
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from html import escape
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from umfast_server.markup import html_page, html_table
from umfast_surrogate.files.atomic import atomic_write

from ..plots.canvas import make_folder, save_figure


@contextmanager
def poor_on_purpose() -> Iterator[None]:
    """For a fit that is only there to be compared with."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Poor fit|The field as a whole")
        yield


class StudyReport:
    def __init__(self, folder: Path, title: str) -> None:
        self.folder, self._title = make_folder(folder), title
        self.results: dict[str, Any] = {}
        self._parts: list[str] = []

    def section(self, heading: str, text: str) -> None:
        self._parts.append(f"<h2>{escape(heading)}</h2><p>{escape(text)}</p>")

    def table(self, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
        def shown(cell: Any) -> Any:
            return "none" if cell is None else f"{cell:.3g}" if isinstance(cell, float) else cell

        self._parts.append(html_table(header, ([shown(cell) for cell in row] for row in rows)))

    def figure(self, name: str, figure: Figure) -> None:
        data = base64.b64encode(save_figure(figure, self.folder / f"{name}.png").read_bytes()).decode()
        self._parts.append(f'<p><img alt="{name.replace("-", " ")}" src="data:image/png;base64,{data}"></p>')

    def write(self) -> Path:
        texts = {
            "results.json": json.dumps(self.results, indent=1),
            "report.html": html_page(self._title, *self._parts),
        }
        for name, text in texts.items():
            with atomic_write(self.folder / name) as stream:
                stream.write(text.encode())
        return self.folder / "report.html"
