"""Making and saving figures."""

from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from umfast_surrogate.common import Array, UmfastError
from umfast_surrogate.files.atomic import atomic_write


def panels(count: int = 1, columns: int = 4, size: tuple[float, float] | None = None) -> tuple[Figure, list[Any]]:
    """A figure and its axes, each of `size` inches."""
    columns = min(columns, count)
    rows, (width, height) = -(-count // columns), size or ((6.4, 4.4) if count == 1 else (3.9, 3.3))
    figure = Figure(figsize=(width * columns, height * rows), layout="constrained")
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
        figure.savefig(stream, format="png", dpi=100)
    return path
