"""The library's function that makes a model of a program."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from umfast_server.models.program.description import described_program
from umfast_server.models.program.model import ProgramModel
from umfast_surrogate.files.atomic import PathLike


def program(
    path: PathLike | None = None, *, read: Callable[[Path], Any] | None = None, gradient: bool = False, **entries: Any
) -> ProgramModel:
    """Wrap a program that reads an input deck and writes files. Each run gets a fresh folder.

    Parameters
    ----------
    path : path, optional
        The TOML file that describes the program. Without one, paths are relative to the current folder.
    read : callable, optional
        It takes a finished run's folder, as a `pathlib.Path`, and returns the outputs in order or by name. The entry
        `outputs` may then be their number or their names; by default there is one.
    gradient : bool, default False
        Whether `read` returns (value, gradient).
    **entries
        The entries `command`, `inputs`, `templates`, `files`, `delimiters`, `timeout`, `keep`, `config`, `outputs` and
        `name` of the TOML file, which they replace.

    Returns
    -------
    umbridge.Model
        A model that `fit` and `serve` take.

    Raises
    ------
    UmfastError
        If the description or a template has a mistake. The message gives its place.
    """
    return ProgramModel(described_program(path, entries, read, gradient))
