"""The library's functions for simulators that umfast cannot run: design and fit_data."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from umfast_surrogate.common import Array, UmfastError
from umfast_surrogate.designs import design_size, validation_count, validation_points
from umfast_surrogate.fitting.fit import Problem
from umfast_surrogate.fitting.given import fit_data as fit_given_runs
from umfast_surrogate.fitting.given import inferred_inputs
from umfast_surrogate.fitting.options import Options
from umfast_surrogate.fitting.training import Noise
from umfast_surrogate.inputs.spec import as_inputs, default_names
from umfast_surrogate.runs import Runs, first_orders
from umfast_surrogate.surrogate import Origin, Surrogate

from .progress import warned


def design(inputs: Any, n: int, *, method: str = "auto", seed: int = 0, validate: int | None = None) -> Array:
    """The points to run, (points, inputs): the nodes, `n` rounded down to a power of two, then validation points."""
    inputs, size = as_inputs(inputs), design_size(n)
    options = Options(method, seed)
    nodes = options.design(inputs, size)
    options.check(nodes, inputs, False)
    return np.vstack([nodes.points(inputs), validation_points(inputs, validation_count(size, validate), seed)])


def _table(array: Any, rows: int | None, what: str) -> Array:
    try:
        table = np.asarray(array, dtype=float)
    except (TypeError, ValueError) as error:
        raise UmfastError(f"The {what} must be an array of numbers: {error}") from None
    if table.ndim not in (1, 2) or not table.size or rows not in (None, len(table)):
        raise UmfastError(f"The {what} must have one row for each point, not shape {table.shape}.")
    return table.reshape(len(table), -1)


def _runs(points: Array, values: Any, gradients: Any, derivatives: Mapping[tuple[int, ...], Any]) -> Runs:
    count, size = points.shape
    observed = {} if values is None else {(0,) * size: _table(values, count, "values")}
    if gradients is not None:
        if np.ndim(gradients) < 2 or np.shape(gradients)[-1] != size:
            raise UmfastError(f"The gradients must have shape ({count}, {size}) or ({count}, outputs, {size}).")
        for j, order in enumerate(first_orders(size, True)[1:].tolist()):
            observed[tuple(order)] = _table(np.asarray(gradients)[..., j], count, "gradients")
    for index, array in derivatives.items():
        if np.shape(index) != (size,) or np.asarray(index).dtype.kind != "i" or index in observed:
            raise UmfastError(f"A derivative needs a multi-index of {size} whole numbers, given once, not {index}.")
        observed[index] = _table(array, count, f"derivative {index}")
    if len({table.shape for table in observed.values()}) != 1:
        raise UmfastError("Give values or derivatives, all with the same number of outputs.")
    orders = sorted(observed, key=lambda order: (sum(order), order[::-1]))
    data = np.stack([observed[order] for order in orders], axis=1)
    return Runs(points, np.where(np.isfinite(data), data, np.nan), np.array(orders, dtype=np.int64))


def fit_data(
    points: Any,
    values: Any = None,
    gradients: Any = None,
    *,
    derivatives: Mapping[tuple[int, ...], Any] | None = None,
    inputs: Any = None,
    name: str = "surrogate",
    noise: float | None = None,
    gradient_noise: float | None = None,
    **options: Any,
) -> Surrogate:
    """Fit runs that were made elsewhere. Points from `design` get its fast method, any others `dense`.

    values: (points,) or (points, outputs), with NaN for a failed run. gradients: (points, inputs) or
    (points, outputs, inputs). derivatives: any others by multi-index, such as {(2, 0): f_xx}.
    Without `inputs`, they are uniform over the points' ranges. `options` takes the arguments method,
    seed, tolerance, smoothness, kernel, components and leading of `fit`.
    """
    points = _table(points, None, "points")
    names = list(default_names(points.shape[1]))
    chosen = Options(noise=Noise(noise, gradient_noise), **options)
    inputs = inferred_inputs(points, names, chosen) if inputs is None else as_inputs(inputs)
    runs = _runs(inputs.checked(points), values, gradients, derivatives or {})
    origin = Origin(name, [len(inputs)], [runs.data.shape[2]])
    problem = Problem(inputs, chosen, origin)
    return warned(fit_given_runs(problem, runs, lambda note: None))
