"""The library's functions that make a model of a function or a program."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from umfast_server.models.function import Function, FunctionModel, Gradient, counted_outputs
from umfast_surrogate.files.atomic import PathLike
from umfast_surrogate.inputs.spec import as_inputs

if TYPE_CHECKING:
    from umfast_server.models.program.model import ProgramModel


def model(
    function: Function,
    inputs: Any,
    gradient: Gradient = None,
    *,
    outputs: int | Sequence[str] = 1,
    name: str = "forward",
) -> FunctionModel:
    """Wrap a Python function as a UM-Bridge model that describes its own inputs.

    Parameters
    ----------
    function : callable
        The model. It takes one point, an array with an entry for each input, and returns its outputs.
    inputs : str, list or dict
        The inputs' distributions, as for `fit`.
    gradient : callable or True, optional
        It takes the same point, and returns (inputs,) or (outputs, inputs). With True, `function` returns
        (value, gradient).
    outputs : int or list of str, default 1
        The number of outputs, or their names. Without names they are y1, y2 and so on.
    name : str, default "forward"
        The name under which the model is served.

    Returns
    -------
    umbridge.Model
        A model that `fit` and `serve` take.

    Raises
    ------
    UmfastError
        If the inputs cannot be read, a name is used twice, or `function` is not callable.
    """
    inputs = as_inputs(inputs)
    count, names = counted_outputs(outputs, inputs)
    wrapped = FunctionModel(name, function, inputs, gradient, count)
    wrapped.output_names = names
    return wrapped


def program(
    path: PathLike | None = None, *, read: Callable[[Path], Any] | None = None, gradient: bool = False, **entries: Any
) -> "ProgramModel":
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
    from umfast_server.models.program.description import described_program
    from umfast_server.models.program.model import ProgramModel

    return ProgramModel(described_program(path, entries, read, gradient))
