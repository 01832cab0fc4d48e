"""Points as users give them: by position or by name, with labels for categories, and within the declared ranges."""

import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ..common import Array, UmfastError, UmfastWarning, listed
from .discrete import Choice
from .joint import Inputs
from .named import column_stack, keyed_by, matches, named_columns
from .rounding import onto_bounds

_FAR = 0.1  # A point is far outside an inferred range once it passes it by this share.
Place = Callable[[int, str], str]  # It says where a point and an input stand, to begin a message.


def _point_number(count: int) -> Place:
    return lambda row, name: f"Point {row + 1}: input" if count > 1 else "Input"


def category_indices(law: Choice, name: str, cells: Any, place: Place | None = None) -> Array:
    """Return the index of each cell's category."""
    cells = np.ravel(np.asarray(cells, dtype=object)).tolist()
    known = {cell: law.index(cell) for cell in set(cells)}
    indices = np.array([known[cell] for cell in cells], dtype=float)
    for row in np.flatnonzero(np.isnan(indices))[:1]:
        raise UmfastError(
            f"{(place or _point_number(len(cells)))(row, name)} '{name}' is '{cells[row]}', which is none of its "
            f"categories: {listed(law.labels)}."
        )
    return indices


def _from_columns(inputs: Inputs, columns: Mapping[str, Any]) -> Array:
    laws = {inputs.names[j]: law for j, law in inputs.categories.items()}
    own = keyed_by(columns, inputs.all_names)
    indices = {name: category_indices(law, name, own[name]) for name, law in laws.items() if name in own}
    found = {name: value for _, name, value in inputs.held} | own | indices
    if absent := [name for name in inputs.names if name not in found]:
        raise UmfastError(f"There is no column for {listed(absent)}. The columns are {listed(columns)}.")
    return column_stack({name: found[name] for name in inputs.all_names})


def _by_position(inputs: Inputs, points: Any) -> Array:
    """Return rows of numbers. Text in a categorical input's column is a label, and a number is an index."""
    try:
        x: Array = np.asarray(points)
        if x.ndim < 2:
            x = x.reshape(-1, 1) if len(inputs.all_names) == 1 else x.reshape(1, -1)
        if x.dtype.kind in "OUS" and x.ndim == 2 and len(x.T) in (len(inputs), len(inputs.all_names)):
            x = np.array(points, dtype=object).reshape(x.shape)
            for j, law in inputs.categories.items():
                column = j if len(x.T) == len(inputs) else inputs.varying[j]
                if any(isinstance(cell, str) for cell in x[:, column]):
                    x[:, column] = category_indices(law, inputs.names[j], x[:, column])
        return x.astype(float, copy=False)
    except UmfastError:
        raise
    except (TypeError, ValueError) as error:
        raise UmfastError(f"Points must be a table of numbers: {error}") from None


def moved(inputs: Inputs, whole: Array) -> Array:
    """Say whether each held input has another value, (points, held)."""
    given, values = whole[:, [held.place for held in inputs.held]], np.array([held.value for held in inputs.held])
    return np.asarray(onto_bounds(given, given != values, values, values) != values)


def _require_held(inputs: Inputs, whole: Array, where: Place) -> None:
    changes = moved(inputs, whole)
    for k in np.flatnonzero(changes.any(axis=0)):
        place, name, value = inputs.held[k]
        given = whole[row := int(changes[:, k].argmax()), place]
        if name not in inputs.inferred:
            raise UmfastError(f"{where(row, name)} '{name}' is {given:.10g}, but it was fixed at {value:.10g}.")
        text = f"Input '{name}' is {given:.10g}, but it was {value:.10g} in every run. The prediction ignores it."
        warnings.warn(text, UmfastWarning, stacklevel=5)


def as_points(inputs: Inputs, points: Any, place: Place | None = None) -> Array:
    """Return an array (points, inputs). Columns with names go by them, and those of held inputs may be left out."""
    columns = named_columns(points)
    if columns is not None and (isinstance(points, Mapping) or matches(inputs.all_names, list(columns))):
        x = _from_columns(inputs, columns)
    else:
        x = _by_position(inputs, points)
    if x.ndim != 2 or x.shape[1] not in (len(inputs), len(inputs.all_names)):
        raise UmfastError(f"Points must have shape (points, {len(inputs)}), not {np.shape(points)}.")
    if x.shape[1] == len(inputs):
        return x
    _require_held(inputs, x, place or _point_number(len(x)))
    return x[:, inputs.varying]


def rounded_in(inputs: Inputs, x: Array) -> tuple[Array, Array]:
    """Put on its bound each entry that only rounding took past it. Return the points, and which entries are inside."""
    inside = inputs.contains(x)
    if inside.all():
        return x, inside
    x = onto_bounds(x, ~inside, *inputs.support)
    return x, inputs.contains(x)


def require_allowed_values(inputs: Inputs, x: Array, place: Place | None = None) -> None:
    """Raise where a category, or a discrete input that the user declared, has none of its values."""
    for j, law in inputs.discrete_inputs.items():
        if (name := inputs.names[j]) not in inputs.inferred or j in inputs.categories:
            for row in np.flatnonzero(~law.takes(x[:, j]))[:1]:
                start = (place or _point_number(len(x)))(row, name)
                raise UmfastError(f"{start} '{name}' is {x[row, j]:.10g}, but it must be {law.allowed}.")


def declared(inputs: Inputs, whole: Array) -> Array:
    """Say which whole points the inputs allow: within the ranges, at allowed values, and with nothing fixed moved."""
    x = whole[:, inputs.varying]
    allowed = np.asarray(inputs.contains(x).all(axis=1))
    for j, law in inputs.discrete_inputs.items():
        allowed &= law.takes(x[:, j])
    return allowed & ~moved(inputs, whole).any(axis=1) if inputs.held else allowed


def checked(inputs: Inputs, points: Any, place: Place | None = None) -> Array:
    """Return `as_points`, or raise an error that names the first entry outside a range that the user declared."""
    x, inside = rounded_in(inputs, as_points(inputs, points, place))
    require_allowed_values(inputs, x, place)
    if not inside.all():
        inferred = np.array([name in inputs.inferred for name in inputs.names])
        for row, j in np.argwhere(~inside & ~(inferred & np.isfinite(x)))[:1]:
            name, (low, high) = inputs.names[j], inputs.marginals[j].support
            raise UmfastError(
                f"{(place or _point_number(len(x)))(row, name)} '{name}' is {x[row, j]:.10g}, outside its range "
                f"[{round(low, 300):.10g}, {high:.10g}]."
            )
    return x


def warn_of_extrapolation(inputs: Inputs, x: Array) -> None:
    """Warn if checked points lie far outside the range of a table's runs."""
    if not inputs.inferred:
        return
    low, high = inputs.support
    beyond = abs(x - np.clip(x, low, high)) / (high - low)
    if count := int((beyond > _FAR).any(axis=1).sum()):
        row, j = np.unravel_index(beyond.argmax(), x.shape)
        warnings.warn(
            f"{count} of {len(x)} points lie far outside the runs: input '{inputs.names[j]}' reaches {x[row, j]:.6g}, "
            f"and the runs span {low[j]:.6g} to {high[j]:.6g}. The measured error does not hold there.",
            UmfastWarning,
            stacklevel=4,
        )


def counted_runs(inputs: Inputs, points: Array) -> str:
    """Say how many runs there are at these points, and where the first is."""
    first = inputs.shown(inputs.whole(points[:1])[0])
    return f"{len(points)} runs, as at {first}" if len(points) > 1 else f"the run at {first}"
