"""Runs that come as arrays, data frames or mappings."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from umfast_surrogate.common import Array, UmfastError, listed
from umfast_surrogate.files.tables.columns import are_run_numbers, names_a_counter
from umfast_surrogate.files.tables.results import GivenRuns
from umfast_surrogate.fitting.result import default_output_names
from umfast_surrogate.inputs.discrete import label_text
from umfast_surrogate.inputs.inferred import with_categories
from umfast_surrogate.inputs.joint import Inputs
from umfast_surrogate.inputs.named import column_stack, name_key, named_columns, safe_name
from umfast_surrogate.inputs.points import checked
from umfast_surrogate.inputs.spec import default_names, named_inputs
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


def _in_the_inputs_order(gradients: Any, given: list[str], inputs: Inputs) -> Any:
    """Gradients come in the order of the points' columns, and may include the inputs that are held."""
    if gradients is None:
        return gradients
    folded, size = [name.casefold() for name in given], np.shape(gradients)[-1:]
    if size == (len(given),) and all(name.casefold() in folded for name in inputs.names):
        return np.asarray(gradients)[..., [folded.index(name.casefold()) for name in inputs.names]]
    return np.asarray(gradients)[..., inputs.varying] if size == (len(inputs.all_names),) else gradients


def _is_text(column: Any) -> bool:
    try:
        np.asarray(column, dtype=float)
    except (TypeError, ValueError):
        return True
    return False


def _columns(points: Any, inputs: Inputs | None) -> dict[str, Any]:
    """Return the points' columns under their own names or, if they have none of the inputs', by position."""
    columns = named_columns(points) if np.ndim(points) != 1 or not hasattr(points, "iloc") else None
    if columns and (not inputs or set(map(name_key, columns)) & set(map(name_key, inputs.all_names))):
        return {safe_name(name): column for name, column in columns.items()}
    table = np.asarray(points, dtype=object) if _is_text(points) else _table(points, None, "points")
    if table.ndim not in (1, 2) or not table.size:
        raise UmfastError(f"The points must be a table with one row for each point, not of shape {table.shape}.")
    table = table.reshape(len(table), -1)
    if inputs and table.shape[1] not in (len(inputs), len(inputs.all_names)):
        raise UmfastError(f"Points must have shape (points, {len(inputs)}), not {np.shape(points)}.")
    names = default_names(table.shape[1]) if not inputs else inputs.names
    return dict(zip(inputs.all_names if inputs and table.shape[1] > len(inputs) else names, table.T))


def _guessed_inputs(columns: dict[str, Any]) -> tuple[Inputs, list[str]]:
    """Return an input for each column but run numbers and remarks, and notes on those."""
    notes = {}
    for name, column in columns.items():
        if not _is_text(column):
            if len(columns) > 1 and names_a_counter(name) and are_run_numbers(np.asarray(column, dtype=float).ravel()):
                notes[name] = f"Left out the run numbers in column '{name}'."
        elif not 1 < len(set(map(label_text, np.ravel(column)))) <= np.size(column) / 2:
            notes[name] = f"Left out column '{name}', whose text does not sort the runs into groups."
    return named_inputs([(name, None) for name in columns if name not in notes]), list(notes.values())


def _points(points: Any, inputs: Inputs | None) -> tuple[Array, Inputs, list[str], list[str]]:
    """Return the points, the inputs with their categories, the columns' names and notes."""
    columns = _columns(points, inputs)
    inputs, notes = (inputs, []) if inputs else _guessed_inputs(columns)
    inferred = set(map(name_key, inputs.inferred))
    texts = {name: np.ravel(cells) for name, cells in columns.items() if name_key(name) in inferred and _is_text(cells)}
    inputs = with_categories(inputs, texts)
    by_position = not named_columns(points) and not any(map(_is_text, columns.values()))
    return checked(inputs, column_stack(columns) if by_position else columns), inputs, list(columns), notes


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
    table, inputs, given, notes = _points(points, inputs)
    runs = _runs(table, values, _in_the_inputs_order(gradients, given, inputs), derivatives)
    if noise is not None:
        levels = _table(noise, len(runs), "noise")
        if levels.shape[1] not in (1, runs.data.shape[2]):
            raise UmfastError(f"The noise must have one column, or one for each output, not {levels.shape[1]}.")
        runs = replace(runs, noise=np.broadcast_to(levels, runs.values.shape).copy())
    return _without_empty_outputs(GivenRuns(runs, inputs, _output_names(values), notes=notes))
