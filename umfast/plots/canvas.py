"""Making and saving figures."""

import io
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from umfast_surrogate.common import Array, UmfastError
from umfast_surrogate.files.atomic import atomic_write


class _NotebookFigure(Figure):
    """It shows in a notebook by itself, whether pyplot has been imported or not."""

    def _repr_png_(self) -> bytes:
        return as_png(self)


def as_png(figure: Figure) -> bytes:
    figure.savefig(stream := io.BytesIO(), format="png", dpi=100)
    return stream.getvalue()


def panels(count: int = 1, columns: int = 4, size: tuple[float, float] | None = None) -> tuple[Figure, list[Any]]:
    """A figure and its axes, each of `size` inches."""
    columns = min(columns, count)
    rows, (width, height) = -(-count // columns), size or ((6.4, 4.4) if count == 1 else (3.9, 3.3))
    figure = _NotebookFigure(figsize=(width * columns, height * rows), layout="constrained")
    return figure, [figure.add_subplot(rows, columns, k + 1) for k in range(count)]


def literal(name: str) -> str:
    """A user's name, safe from being read as mathematics."""
    return name.replace("$", r"\$")


def draw_field(axes: Any, field: Array, extent: tuple[float, ...], title: str, **style: Any) -> None:
    """`field` is indexed [x, y]."""
    image = axes.imshow(field.T, origin="lower", extent=extent, **style)
    axes.figure.colorbar(image, ax=axes, shrink=0.85)
    axes.set_title(title, fontsize=11)


def make_folder(folder: Path) -> Path:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise UmfastError(f"Cannot make the folder {folder}: {error.strerror}.") from None
    return folder


def save_figure(figure: Figure, path: Path) -> Path:
    with atomic_write(path) as stream:
        stream.write(as_png(figure))
    return path
