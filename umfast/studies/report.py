"""A study's output: figures, a JSON file of its numbers, and one self-contained HTML page."""

import base64
import json
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from umfast_surrogate.files.atomic import atomic_write
from umfast_surrogate.reports.rendering import render

from ..plots.canvas import make_folder, save_figure


@contextmanager
def poor_on_purpose() -> Iterator[None]:
    """For a fit that is only there to be compared with."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Poor fit|The field as a whole")
        yield


class StudyReport:
    def __init__(self, folder: Path, title: str) -> None:
        self.folder = make_folder(folder)
        self._title = title
        self.results: dict[str, Any] = {}
        self._parts: list[dict[str, Any]] = []

    def section(self, heading: str, text: str) -> None:
        self._parts.append({"heading": heading, "text": text})

    def table(self, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
        def shown(cell: Any) -> Any:
            return "none" if cell is None else f"{cell:.3g}" if isinstance(cell, float) else cell

        self._parts.append({"header": header, "rows": [[shown(cell) for cell in row] for row in rows]})

    def figure(self, name: str, figure: Figure) -> None:
        data = base64.b64encode(save_figure(figure, self.folder / f"{name}.png").read_bytes()).decode()
        self._parts.append({"name": name, "png": data})

    def write(self) -> Path:
        texts = {
            "results.json": json.dumps(self.results, indent=1),
            "report.html": render("umfast.studies", "report.html", title=self._title, parts=self._parts),
        }
        for name, text in texts.items():
            with atomic_write(self.folder / name) as stream:
                stream.write(text.encode())
        return self.folder / "report.html"
