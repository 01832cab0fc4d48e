"""Planning the runs of a simulator that umfast cannot run itself."""

from pathlib import Path
from typing import Any

import numpy as np

from umfast_surrogate.common import Array, UmfastError
from umfast_surrogate.designs import validation_points
from umfast_surrogate.designs.base import Design
from umfast_surrogate.files.tables.export import encoded, write_table
from umfast_surrogate.files.tables.points import with_labels
from umfast_surrogate.files.tables.text import as_csv
from umfast_surrogate.fitting import planning
from umfast_surrogate.fitting.designing import require_fittable
from umfast_surrogate.fitting.options import Options
from umfast_surrogate.given_inputs import read_inputs
from umfast_surrogate.inputs.joint import Inputs


def planned(inputs: Inputs, options: Options, n: int | None, runs: int | None) -> tuple[Design, Array]:
    """Return the design, and its nodes followed by the validation points."""
    size = planning.Size.of(n, runs).for_inputs(inputs).rounded()
    planning.check_beforehand(inputs, options, size)
    chosen = planning.plan(inputs, options, size, gradients=False)
    require_fittable(chosen.design, inputs, options, gradients=False)
    validation = validation_points(inputs, chosen.validation, options.seed)
    return chosen.design, inputs.whole(np.vstack([chosen.design.points(inputs), validation]))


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
    """Plan the runs of a simulator that umfast cannot run itself. Fit their results with `fit_data`.

    Parameters
    ----------
    inputs : str, list, dict, data frame, path or Posterior
        The inputs' distributions or samples, as for `fit`.
    n : int, optional
        The number of lattice nodes, in place of `runs`. Validation points come on top.
    runs : int, optional
        The total number of points.
    correlation, method, seed, validate
        These are as for `fit`.

    Returns
    -------
    ndarray, shape (points, inputs)
        The points, with any validation points last. A category is its index, from 0.

    Raises
    ------
    UmfastError
        If both or neither of `n` and `runs` are given, or the method cannot take these inputs.
    """
    inputs = read_inputs(inputs) if correlation is None else read_inputs(inputs).correlated(correlation)
    return planned(inputs, Options(method=method, seed=seed, validate=validate), n, runs)[1]


def write_design(points: Array, inputs: Inputs, output: Path) -> None:
    text = as_csv(inputs.all_names, with_labels(points, inputs, inputs.all_names))
    if output.is_file() and output.read_bytes() not in (encoded(text), b""):
        raise UmfastError(f"{output} exists and may hold results. Remove it, or choose another name.")
    write_table(text, output)
