"""The library's function that makes a model of a Python function."""

from collections.abc import Sequence
from typing import Any

from umfast_server.models.function import Function, FunctionModel, Gradient, counted_outputs
from umfast_surrogate.inputs.spec import as_inputs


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
