"""For simulators that umfast cannot run: planning their runs, and fitting the results."""

import os
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from umfast_client.reporter import Reporter
from umfast_surrogate.common import Array, UmfastError, UmfastWarning, listed
from umfast_surrogate.designs import validation_count, validation_points
from umfast_surrogate.designs.base import Design
from umfast_surrogate.files.atomic import atomic_write, require_writable
from umfast_surrogate.files.tables.results import Results, read_results
from umfast_surrogate.files.tables.text import as_csv, read_table
from umfast_surrogate.fitting import planning
from umfast_surrogate.fitting.fit import Problem, with_warnings
from umfast_surrogate.fitting.given import fit_data as fit_given_runs
from umfast_surrogate.fitting.given import inferred_inputs
from umfast_surrogate.fitting.options import Noise, Options, failure_marks
from umfast_surrogate.fitting.result import Origin
from umfast_surrogate.inputs.joint import Inputs
from umfast_surrogate.inputs.named import named_columns
from umfast_surrogate.inputs.spec import as_inputs, given_inputs
from umfast_surrogate.surrogate import Surrogate

from .arrays import array_results, as_table
from .jobs import Size
from .progress import reporting, warned


def planned(inputs: Inputs, options: Options, n: int | None, runs: int | None) -> tuple[Design, Array]:
    """Return the design, and its nodes followed by the validation points."""
    size = Size.of(n, runs).rounded()
    if size.total:
        total = planning.checked_budget(size.count, validation_count(1, options.validate or 0))
        nodes = planning.design_for_total(inputs, options, total, gradients=False)
        validation = total - nodes.size
    else:
        nodes = options.design(inputs, size.count)
        validation = validation_count(nodes.size, options.validate)
    options.check(nodes, inputs, False)
    return nodes, inputs.whole(np.vstack([nodes.points(inputs), validation_points(inputs, validation, options.seed)]))


def design(
    inputs: Any,
    n: int | None = None,
    *,
    runs: int | None = None,
    correlation: Any = None,
    method: str = "auto",
    seed: int = 0,
    validate: int | None = None,
) -> Array:
    """Return the points to run, (points, inputs): `runs` in all; or `n` nodes, as a power of two, and more.

    Validation points, where there are any, come last.
    """
    inputs = as_inputs(inputs) if correlation is None else as_inputs(inputs).correlated(correlation)
    return planned(inputs, Options(method=method, seed=seed, validate=validate), n, runs)[1]


def _fitted(results: Results, inputs: Inputs | None, options: Options, name: str, reporter: Reporter) -> Surrogate:
    runs, outputs = results.runs, results.output_names
    derivatives = ", with derivatives" if len(runs.orders) > 1 else ""
    reporter.note(
        f"Read {len(runs)} runs. Inputs: {listed(results.input_names)}. Outputs: {listed(outputs)}{derivatives}."
    )
    if inputs is None:
        reporter.note("Without --inputs, each input is taken as uniform. A design for any other inputs needs --inputs.")
        inputs = inferred_inputs(runs.points, results.input_names, options)
    origin = Origin(name, [len(inputs.all_names)], [runs.data.shape[2]], output_names=outputs)
    reporter.begin("Fitting")
    fit = fit_given_runs(Problem(inputs, options, origin, progress=reporter.step), runs, reporter.note, results.rows)
    return Surrogate.of(with_warnings(fit, results.warnings))


def _names(given: Any) -> list[str]:
    """Return one name or a list of them; nothing for anything else."""
    if isinstance(given, str):
        return [given]
    return list(given) if isinstance(given, list | tuple) and all(isinstance(name, str) for name in given) else []


def fit_data(
    points: Any,
    values: Any = None,
    gradients: Any = None,
    *,
    derivatives: Mapping[tuple[int, ...], Any] | None = None,
    inputs: Any = None,
    correlation: Any = None,
    name: str = "surrogate",
    noise: Any = None,
    gradient_noise: float | None = None,
    failed: float | Sequence[float] | None = None,
    **options: Any,
) -> Surrogate:
    """Fit runs that were made elsewhere. Every one is used, at whatever points.

    points: (points, inputs), or a data frame or mapping, whose names are kept. Or a whole table, as a data frame
        or the path of a CSV file or workbook; then `values` and `noise` may name its columns.
    values: (points,) or (points, outputs), with NaN for a failed run.
    gradients: (points, inputs) or (points, outputs, inputs).
    derivatives: any others by multi-index, such as {(2, 0): f_xx}.
    noise: the values' standard deviation: one number, or one for each row. None fits it.

    Without `inputs`, they are uniform over the points' ranges. `correlation` and `failed` are as for `fit`, and
    `options` takes its method, seed, tolerance, smoothness, kernel, transform, components and leading.
    """
    inputs, by_row = given_inputs(inputs, correlation), np.ndim(noise) > 0 or isinstance(noise, str)
    chosen = Options(noise=Noise(None if by_row else noise, gradient_noise), failed=failure_marks(failed), **options)
    is_file, only_names = isinstance(points, str | os.PathLike), values is None or bool(_names(values))
    columns = named_columns(points) if only_names and gradients is None and not derivatives else None
    if is_file or columns:
        if not only_names or gradients is not None or derivatives or (by_row and not _names(noise)):
            raise UmfastError("With a whole table, give the values and the noise as the names of its columns.")
        results = read_results(
            as_table(columns) if columns else read_table(points), inputs, _names(values), _names(noise)
        )
    else:
        results = array_results(points, values, gradients, derivatives or {}, inputs, noise if by_row else None)
    for note in results.notes:
        warnings.warn(note, UmfastWarning, stacklevel=2)
    return warned(_fitted(results, inputs, chosen, name, Reporter()))


def fit_table(
    table: Path,
    inputs: Inputs | None,
    name: str | None,
    options: Options,
    file: Path,
    wanted: list[str],
    noise: list[str],
) -> Surrogate:
    """Do what `umfast fit --data` does: read the runs, tell what was understood, fit and save."""
    require_writable(file)
    if file.exists() and table.exists() and file.samefile(table):
        raise UmfastError(f"-o {file} is the table itself. Choose another name for the surrogate.")
    results = read_results(read_table(table), inputs, wanted, noise)
    with reporting(True) as reporter:
        for note in results.notes:
            reporter.note(note)
        surrogate = _fitted(results, inputs, options, name or file.stem, reporter)
    surrogate.save(file)
    return warned(surrogate)


def write_design(points: Array, inputs: Inputs, output: Path) -> None:
    text = as_csv(inputs.all_names, points.tolist())
    content = text.encode("ascii" if text.isascii() else "utf-8-sig")  # spreadsheets need the mark to see UTF-8
    if output.is_file() and output.read_bytes() not in (content, b""):
        raise UmfastError(f"{output} exists and may hold results. Remove it, or choose another name.")
    with atomic_write(output) as stream:
        stream.write(content)
