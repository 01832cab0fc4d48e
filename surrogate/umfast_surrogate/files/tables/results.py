"""Tables of runs, read as runs."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ...common import Array, UmfastError
from ...inputs.joint import Inputs
from ...runs import Runs, first_orders
from .columns import Column, numbers_in
from .header import derivative_name
from .joining import joined_columns
from .points import points_in
from .roles import Roles, roles, with_text_categories

_ROUNDING = 2e-3  # A table may have an input outside its range by this share of it.


@dataclass(frozen=True)
class GivenRuns:
    """`rows` are the runs' numbers in the table. `notes` and `warnings` tell what was left out.

    The categories of `inputs` are known. Its other inferred inputs have yet to get their ranges.
    """

    runs: Runs
    inputs: Inputs
    output_names: list[str]
    rows: Array | None = None
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def _slope_columns(found: Roles) -> tuple[list[Column], Array]:
    """Return the derivatives' columns, by input and then output, and the multi-indices of all that is observed."""
    inputs, outputs, partials = (
        [found.input_columns[name] for name in found.inputs.names],
        found.outputs,
        found.partials,
    )
    by = [j for j, column in enumerate(inputs) if any((output, column) in partials for output in outputs)]
    pairs = [(output, inputs[j]) for j in by for output in outputs]
    for output, column in (pair for pair in pairs if pair not in partials):
        raise UmfastError(f"{output.source.path} lacks the column '{derivative_name(output.name, column.name)}'.")
    return [partials[pair] for pair in pairs], first_orders(len(inputs), True)[[0, *(j + 1 for j in by)]]


def read_results(
    tables: Sequence[Any], inputs: Inputs | None, wanted: Sequence[str] = (), noise: Sequence[str] = ()
) -> GivenRuns:
    """Read tables that lie side by side. See `roles` for the other arguments."""
    columns = joined_columns(tables, [*(inputs.all_names if inputs else ()), *wanted])
    found = roles(columns, inputs, wanted, noise)
    inputs = with_text_categories(found.inputs, found.input_columns)
    points = points_in(found.input_columns, inputs, _ROUNDING)
    slopes, orders = _slope_columns(found)
    numbers = numbers_in([*found.outputs, *slopes, *found.noise], required=0)
    data, sds = np.split(numbers, [numbers.shape[1] - len(found.noise)], axis=1)
    by_row = np.broadcast_to(sds, (len(sds), len(found.outputs))).copy() if found.noise else None
    runs = Runs(points, data.reshape(len(points), len(orders), -1), orders, by_row)
    rows = np.array(columns[0].source.rows)
    return GivenRuns(runs, inputs, [column.name for column in found.outputs], rows, found.notes, found.warnings)
