"""Runs that come as arrays, data frames or mappings."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from umfast_surrogate.common import Array, UmfastError, listed
from umfast_surrogate.files.tables.columns import Column, columns_of, named
from umfast_surrogate.files.tables.points import input_columns, points_in, without_run_names
from umfast_surrogate.files.tables.results import GivenRuns
from umfast_surrogate.files.tables.roles import guessed_input_columns, with_text_categories
from umfast_surrogate.fitting.result import default_output_names
from umfast_surrogate.inputs.joint import Inputs
from umfast_surrogate.inputs.named import column_stack, named_columns
from umfast_surrogate.inputs.points import checked
from umfast_surrogate.inputs.spec import named_inputs
from umfast_surrogate.runs import Runs, first_orders


def _table(array: Any, rows: int | None, what: str) -> Array:
    if not hasattr(array, "iloc") and (columns := named_columns(array)):
        array = column_stack(columns)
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


def _output_names(values: Any) -> list[str]:
    if hasattr(values, "iloc") and np.ndim(values) == 1:
        return [values.name] if isinstance(values.name, str) else []
    return list(named_columns(values) or [])


def _input_columns(columns: list[Column], inputs: Inputs) -> dict[str, Column]:
    """Return the inputs' columns by name or, if they have none of the names, by position."""
    if named(columns, inputs.all_names):
        return input_columns(columns, inputs)
    if len(columns) not in (len(inputs), len(inputs.all_names)):
        columns = without_run_names(columns, len(inputs))
    if len(columns) not in (len(inputs), len(inputs.all_names)):
        raise UmfastError(f"Points must have shape (points, {len(inputs)}), not {len(columns[0].data), len(columns)}.")
    return dict(zip(inputs.names if len(columns) == len(inputs) else inputs.all_names, columns))


def _in_the_inputs_order(gradients: Any, columns: list[Column], chosen: dict[str, Column], inputs: Inputs) -> Any:
    """Gradients come in the order of the points' columns, and may include the inputs that are held."""
    if gradients is None:
        return gradients
    used = sorted(chosen.values(), key=lambda column: column.index)
    for given in (columns, used):
        if np.shape(gradients)[-1:] == (len(given),):
            places = {column: place for place, column in enumerate(given)}
            return np.asarray(gradients)[..., [places[chosen[name]] for name in inputs.names]]
    has_held = np.shape(gradients)[-1:] == (len(inputs.all_names),)
    return np.asarray(gradients)[..., inputs.varying] if has_held else gradients


def _points(columns: list[Column], chosen: dict[str, Column], inputs: Inputs) -> Array:
    """In an array of numbers, a category is its index. Elsewhere it is its label."""
    if columns[0].source.has_header or any(column.text_share for column in columns):
        return points_in(chosen, inputs)
    return checked(inputs, column_stack({name: column.data for name, column in chosen.items()}))


def _without_empty_outputs(results: GivenRuns) -> GivenRuns:
    filled = np.asarray(np.isfinite(results.runs.data).any(axis=(0, 1)))
    if filled.all() or not filled.any():
        return results
    names = np.array(results.output_names or default_output_names(len(filled), results.inputs))
    note = f"Left out the outputs {listed(names[~filled])}: no run has a number there."
    runs = results.runs.outputs(np.flatnonzero(filled))
    return replace(results, runs=runs, output_names=names[filled].tolist(), notes=[*results.notes, note])


def array_results(
    points: Any,
    values: Any,
    gradients: Any,
    derivatives: Mapping[tuple[int, ...], Any],
    inputs: Inputs | None,
    noise: Any,
) -> GivenRuns:
    """`noise` is None, or the standard deviation of each row or value."""
    columns = columns_of(points)
    chosen, notes = (_input_columns(columns, inputs), []) if inputs else guessed_input_columns(columns)
    inputs = with_text_categories(inputs or named_inputs([(name, None) for name in chosen]), chosen)
    gradients = _in_the_inputs_order(gradients, columns, chosen, inputs)
    runs = _runs(_points(columns, chosen, inputs), values, gradients, derivatives)
    if noise is not None:
        levels = _table(noise, len(runs), "noise")
        if levels.shape[1] not in (1, runs.data.shape[2]):
            raise UmfastError(f"The noise must have one column, or one for each output, not {levels.shape[1]}.")
        runs = replace(runs, noise=np.broadcast_to(levels, runs.values.shape).copy())
    return _without_empty_outputs(GivenRuns(runs, inputs, _output_names(values), notes=notes))
