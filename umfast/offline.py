"""For simulators that umfast cannot run: planning their runs, and fitting the results."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from umfast_client.job import Budget
from umfast_surrogate.common import Array, UmfastError, listed
from umfast_surrogate.designs import design_size, validation_count, validation_points
from umfast_surrogate.designs.base import Design
from umfast_surrogate.files.atomic import atomic_write, require_writable
from umfast_surrogate.files.tables.columns import read_runs
from umfast_surrogate.files.tables.text import as_csv, read_table
from umfast_surrogate.fitting import planning
from umfast_surrogate.fitting.fit import Problem
from umfast_surrogate.fitting.given import fit_data as fit_given_runs
from umfast_surrogate.fitting.given import inferred_inputs
from umfast_surrogate.fitting.options import Noise, Options
from umfast_surrogate.fitting.result import Origin
from umfast_surrogate.inputs.joint import Inputs
from umfast_surrogate.inputs.spec import as_inputs, default_names, parse_spec
from umfast_surrogate.runs import Runs, first_orders
from umfast_surrogate.surrogate import Surrogate

from .progress import reporting, warned


def planned(inputs: Inputs, options: Options, n: int | None, runs: int | None) -> tuple[Design, Array]:
    """The design, and its nodes followed by the validation points."""
    budget = Budget.of(n, runs)
    if not budget.total:
        nodes = options.design(inputs, design_size(budget.size))
        validation = validation_count(nodes.size, options.validate)
    else:
        validation = validation_count(1, options.validate or 0)
        total = planning.checked_budget(budget.size, validation)
        if total <= planning.dense_runs(inputs, options, total, gradients=False):
            nodes = planning.filling_design(inputs, options, total - validation)
        else:
            nodes = planning.lattice_design(inputs, options, total - planning.validation_share(total, options))
        validation = total - nodes.size
    options.check(nodes, inputs, False)
    return nodes, np.vstack([nodes.points(inputs), validation_points(inputs, validation, options.seed)])


def design(
    inputs: Any,
    n: int | None = None,
    *,
    runs: int | None = None,
    method: str = "auto",
    seed: int = 0,
    validate: int | None = None,
) -> Array:
    """The points to run, (points, inputs): `runs` in all; or `n` nodes, rounded down to a power of two, and more.

    Validation points, where there are any, come last.
    """
    return planned(as_inputs(inputs), Options(method=method, seed=seed, validate=validate), n, runs)[1]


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
    """Fit runs that were made elsewhere. Every one is used, at whatever points.

    values: (points,) or (points, outputs), with NaN for a failed run. gradients: (points, inputs) or
    (points, outputs, inputs). derivatives: any others by multi-index, such as {(2, 0): f_xx}.
    Without `inputs`, they are uniform over the points' ranges. `options` takes the arguments method,
    seed, tolerance, smoothness, kernel, transform, components and leading of `fit`.
    """
    points = _table(points, None, "points")
    names = list(default_names(points.shape[1]))
    chosen = Options(noise=Noise(noise, gradient_noise), **options)
    inputs = inferred_inputs(points, names, chosen) if inputs is None else as_inputs(inputs)
    runs = _runs(inputs.checked(points), values, gradients, derivatives or {})
    origin = Origin(name, [len(inputs)], [runs.data.shape[2]])
    return warned(Surrogate.of(fit_given_runs(Problem(inputs, chosen, origin), runs, lambda note: None)))


def fit_table(table: Path, spec: str | None, name: str | None, options: Options, output: Path) -> Surrogate:
    """What `umfast fit --data` does: read the runs, tell what was understood, fit and save."""
    require_writable(output)
    if output.exists() and table.exists() and output.samefile(table):
        raise UmfastError(f"-o {output} is the table itself. Choose another name for the surrogate.")
    inputs = None if spec is None else parse_spec(spec)
    runs, names, outputs = read_runs(read_table(table), inputs)
    with reporting(True) as reporter:
        derivatives = ", with derivatives" if len(runs.orders) > 1 else ""
        reporter.note(f"Read {len(runs)} runs. Inputs: {listed(names)}. Outputs: {listed(outputs)}{derivatives}.")
        if inputs is None:
            reporter.note(
                "Without --inputs, each input is taken as uniform. A design for any other inputs needs --inputs."
            )
            inputs = inferred_inputs(runs.points, names, options)
        origin = Origin(name or output.stem, [len(inputs)], [len(outputs)], output_names=outputs)
        reporter.begin("Fitting")
        surrogate = Surrogate.of(
            fit_given_runs(Problem(inputs, options, origin, progress=reporter.step), runs, reporter.note)
        )
    surrogate.save(output)
    return warned(surrogate)


def write_design(points: Array, inputs: Inputs, output: Path) -> None:
    text = as_csv(inputs.names, points.tolist())
    content = text.encode("ascii" if text.isascii() else "utf-8-sig")  # spreadsheets need the mark to see UTF-8
    if output.is_file() and output.read_bytes() not in (content, b""):
        raise UmfastError(f"{output} exists and may hold results. Remove it, or choose another name.")
    with atomic_write(output) as stream:
        stream.write(content)
