"""Fitting runs that were made elsewhere: tables, data frames and arrays."""

import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from umfast_client.reporter import Reporter
from umfast_surrogate.common import UmfastError, UmfastWarning, listed
from umfast_surrogate.files.kinds import Kind, require_replaceable
from umfast_surrogate.files.tables.joining import share_run_names
from umfast_surrogate.files.tables.results import GivenRuns, read_results
from umfast_surrogate.fitting.given import fit_data as fit_given_runs
from umfast_surrogate.fitting.given import inferred_inputs
from umfast_surrogate.fitting.options import Noise, Options, failure_marks
from umfast_surrogate.fitting.problem import Problem
from umfast_surrogate.fitting.result import Origin, default_output_names, with_warnings
from umfast_surrogate.given_inputs import given_inputs
from umfast_surrogate.inputs.joint import Inputs
from umfast_surrogate.surrogate import Surrogate

from ..data.arrays import array_results
from ..data.given_tables import coarse_levels, is_path, names_of, tables_of
from ..jobs.progress import reporting, warned

Tell = Callable[[str], None]


def _described(inputs: Inputs) -> str:
    """List the inputs, each with what was inferred of it."""
    return listed(
        (f"{name}={law}" if law.discrete else f"{name}={law.kind}({law.support[0]:.4g},{law.support[1]:.4g})")
        if name in inputs.inferred
        else name
        for name, law in zip(inputs.names, inputs.marginals)
    )


def _fitted(
    fine: GivenRuns, coarse: list[tuple[str, GivenRuns]], options: Options, name: str, reporter: Reporter, tell: Tell
) -> Surrogate:
    """`tell` gets the notes on what was left out."""
    tables = [*(results for _, results in coarse), fine]
    declared = max((results.inputs for results in tables), key=lambda own: len(str(own)))  # It has all categories.
    inputs, (*coarse_runs, runs) = inferred_inputs(declared, [results.runs for results in tables], options)
    constant = [held for held in inputs.held if held.name in inputs.inferred]
    for note in fine.notes + [
        f"Set aside column '{name}', which is {value:g} in every row." for _, name, value in constant
    ]:
        tell(note)
    outputs = fine.output_names or default_output_names(runs.data.shape[2], inputs)
    reporter.note(f"Read {len(runs)} runs{', with derivatives' * (runs.has_derivatives)}.")
    reporter.note(f"Inputs: {_described(inputs)}.")
    reporter.note(f"Outputs: {listed(outputs)}.")
    if inputs.inferred:
        reporter.note(
            "The ranges come from the table. To choose the inputs or declare their distributions, give "
            "--inputs 'a, b=normal(0,1)'; all other columns of numbers are then outputs."
        )
    origin = Origin(name, [len(inputs.all_names)], [len(outputs)], output_names=fine.output_names, from_table=True)
    reporter.begin("Fitting")
    problem, cheaper = Problem(inputs, options, origin, progress=reporter.step), zip(dict(coarse), coarse_runs)
    fit = fit_given_runs(problem, runs, reporter.note, fine.rows, list(cheaper))
    return Surrogate.of(with_warnings(fit, fine.warnings))


def fit_data(
    points: Any,
    values: Any = None,
    gradients: Any = None,
    *,
    derivatives: Mapping[tuple[int, ...], Any] | None = None,
    inputs: Any = None,
    correlation: Any = None,
    coarse: Any = None,
    name: str = "surrogate",
    noise: Any = None,
    gradient_noise: float | None = None,
    failed: float | Sequence[float] | None = None,
    progress: bool | None = None,
    **options: Any,
) -> Surrogate:
    """Fit a surrogate to runs that were made elsewhere, wherever they lie.

    Parameters
    ----------
    points : array_like, DataFrame, dict, path or list
        The runs' inputs, with shape (points, inputs). Columns keep their names, and text is a category. It may also be
        a whole table with its outputs, as a data frame, a CSV file or a workbook; or a list of tables side by side.
    values : array_like, str or list of str, optional
        The outputs, with shape (points,) or (points, outputs), and NaN for a failed run. With a whole table, give the
        names of its output columns, or the path of a second table.
    gradients : array_like, optional
        The derivatives, with shape (points, inputs) or (points, outputs, inputs).
    derivatives : dict, optional
        Any other derivatives, by multi-index, such as {(2, 0): f_xx}.
    inputs : str, list or dict, optional
        The inputs' distributions, as for `fit`, or only the names of their columns, such as "a, b, alloy". An input
        without a distribution gets one from its column, and its range then refuses no point.
    correlation : array_like, optional
        The correlation matrix of a Gaussian copula for the inputs that vary.
    coarse : list, optional
        The runs of cheaper models for a multi-fidelity fit, the coarsest first. Each is a pair (points, values), a data
        frame or a path, and need not share any point with the fine runs.
    name : str, default "surrogate"
        The name under which the surrogate is served.
    noise : float, array_like or str, optional
        The standard deviation of the values: one number, one for each row, or the name of a column. By default it is
        fitted, and may vary with the inputs.
    gradient_noise, failed, progress
        These are as for `fit`.
    **options
        The arguments `method`, `seed`, `tolerance`, `smoothness`, `kernel`, `transform`, `components` and `leading` of
        `fit`.

    Returns
    -------
    Surrogate
        The fitted surrogate.

    Raises
    ------
    UmfastError
        If a table cannot be read, the shapes do not match, or a run lies outside bounds that were declared.

    Warns
    -----
    UmfastWarning
        For each column that is left out, if the runs leave part of the inputs unexplored, and as for `fit`.
    """
    inputs, by_row = given_inputs(inputs, correlation, bare_names=True), np.ndim(noise) > 0 or isinstance(noise, str)
    chosen = Options(noise=Noise(None if by_row else noise, gradient_noise), failed=failure_marks(failed), **options)
    if hasattr(points, "columns") and hasattr(values, "columns") and share_run_names(points, values):
        if gradients is not None or derivatives:
            raise UmfastError("Tables that are joined by their run names hold derivatives as columns, like dy/da.")
        points, values = [points, values], None
    only_names = (values is None or bool(names_of(values))) and gradients is None and not derivatives
    if is_path(points) and is_path(values) and os.path.isfile(values):
        points, values = [points, values], None
    if is_path(points) and not only_names:
        raise UmfastError("With a whole table, give the values and the noise as the names of its columns.")
    if only_names and (tables := tables_of(points)):
        if by_row and not names_of(noise):
            raise UmfastError("With a whole table, give the noise as one number, or as the names of its columns.")
        results = read_results(tables, inputs, names_of(values), names_of(noise))
    else:
        results = array_results(points, values, gradients, derivatives or {}, inputs, noise if by_row else None)
    cheaper = coarse_levels([] if coarse is None else coarse, results)
    with reporting(progress) as reporter:
        surrogate = _fitted(
            results, cheaper, chosen, name, reporter, partial(warnings.warn, category=UmfastWarning, stacklevel=3)
        )
    return warned(surrogate)


@dataclass(frozen=True)
class TableFiles:
    """The files of `umfast fit --data`, and the names of their columns of outputs and noise."""

    side_by_side: list[Path]
    coarse: list[Path]
    outputs: list[str]
    noise: list[str]


def fit_table(files: TableFiles, inputs: Inputs | None, name: str | None, options: Options, file: Path) -> Surrogate:
    """Do what `umfast fit --data` does: read the runs, tell what was understood, fit and save."""
    require_replaceable(file, Kind.SURROGATE, [files.side_by_side, files.coarse])
    results = read_results(tables_of(files.side_by_side) or [], inputs, files.outputs, files.noise)
    cheaper = coarse_levels(files.coarse, results)
    with reporting(True) as reporter:
        surrogate = _fitted(results, cheaper, options, name or file.stem, reporter, reporter.note)
    surrogate.save(file)
    return warned(surrogate)
