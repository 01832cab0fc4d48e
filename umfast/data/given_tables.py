"""Finding the tables and the coarse levels among the arguments of `fit_data`."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from umfast_surrogate.common import UmfastError, listed
from umfast_surrogate.files.tables.results import GivenRuns, read_results
from umfast_surrogate.files.tables.text import read_table
from umfast_surrogate.inputs.joint import Inputs
from umfast_surrogate.inputs.named import matches, named_columns

from .arrays import array_results


def is_path(given: Any) -> bool:
    return isinstance(given, str | os.PathLike)


def tables_of(given: Any) -> list[Any] | None:
    """Return the tables that a path, a data frame or a list of those stands for, or None for anything else."""
    parts = list(given) if isinstance(given, list | tuple) else [given]
    if not parts or not all(is_path(part) or named_columns(part) for part in parts):
        return None
    return [read_table(part, len(parts) > 1) if is_path(part) else part for part in parts]


def _coarse_results(given: Any, name: str, fine: GivenRuns, inputs: Inputs) -> GivenRuns:
    """Read a coarse table, or points and values, with the same inputs and outputs as the fine runs."""
    if tables := tables_of(given):
        results = read_results(tables, inputs)
    elif isinstance(given, list | tuple) and len(given) in (2, 3):
        results = array_results(given[0], given[1], given[2] if len(given) > 2 else None, {}, inputs, None)
    else:
        raise UmfastError("Give each coarse level as a table, or as (points, values), in a list: coarse=[(X, y)].")
    found = matches(fine.output_names, results.output_names)
    if found and all(len(found.get(output, ())) == 1 for output in fine.output_names):
        return replace(results, runs=results.runs.outputs(np.array([found[output][0] for output in fine.output_names])))
    if results.runs.data.shape[2] != fine.runs.data.shape[2] or found:
        theirs = listed(results.output_names) or results.runs.data.shape[2]
        ours = listed(fine.output_names) or fine.runs.data.shape[2]
        raise UmfastError(f"The outputs of {name} ({theirs}) are not those of the fine runs ({ours}).")
    return results


def coarse_levels(coarse: Any, fine: GivenRuns) -> list[tuple[str, GivenRuns]]:
    is_one_pair = isinstance(coarse, tuple) and len(coarse) == 2 and np.ndim(coarse[1]) == 1 and len(coarse[1]) > 3
    given = list(coarse) if isinstance(coarse, list | tuple) and not is_one_pair else [coarse]
    levels: dict[str, GivenRuns] = {}
    inputs = fine.inputs
    for number, level in enumerate(given, 1):
        name = Path(level).name if is_path(level) and Path(level).name not in levels else f"coarse table {number}"
        levels[name] = _coarse_results(level, name, fine, inputs)
        inputs = levels[name].inputs
    return list(levels.items())


def names_of(given: Any) -> list[str]:
    """Return one name or a list of them; nothing for anything else."""
    if isinstance(given, str):
        return [given]
    return list(given) if isinstance(given, list | tuple) and all(isinstance(name, str) for name in given) else []
