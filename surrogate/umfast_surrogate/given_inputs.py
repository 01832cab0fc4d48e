"""The inputs in every form that users give them: declared distributions, or samples."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from .common import UmfastError
from .files.tables.samples import read_samples
from .files.tables.text import TABLE_ENDINGS, read_table
from .inputs.inferred import of_samples
from .inputs.joint import Inputs
from .inputs.named import named_columns
from .inputs.spec import as_inputs
from .loading import load
from .posterior import Posterior

_POSTERIOR_DRAWS = 16_000  # So many draws resolve a probability of 0.002 to within a factor of 1.5.


def _is_a_table(given: Any) -> bool:
    """Say whether this is a data frame, an array or a mapping of arrays. A list of labels is a category instead."""
    if isinstance(given, Mapping):
        has_numbers = any(np.ndim(column) and np.asarray(column).dtype.kind in "fiu" for column in given.values())
        return has_numbers and bool(named_columns(given))
    return hasattr(given, "columns") or (isinstance(given, np.ndarray) and (bool(given.dtype.names) or given.ndim == 2))


def _of_posterior(posterior: Any) -> Inputs:
    if not isinstance(posterior, Posterior):
        raise UmfastError("That file holds a surrogate. The inputs must be a SPEC, a table of samples or a posterior.")
    return of_samples(posterior.inputs, posterior.draws(_POSTERIOR_DRAWS))


def read_inputs(given: Any, known: Inputs | None = None, bare_names: bool = False) -> Inputs:
    """Take a posterior, a table of samples, the file of either, or whatever `as_inputs` takes.

    Of a table, only the columns that `known` names are read, if it is given.
    """
    is_file = isinstance(given, str) and (
        given.lower().endswith((*TABLE_ENDINGS, ".npz")) or (not bare_names and os.path.isfile(given))
    )
    if is_file or isinstance(given, os.PathLike):
        if Path(given).suffix == ".npz":
            return _of_posterior(load(given))
        return read_samples(read_table(given, labels=True), known)
    if isinstance(given, Posterior):
        return _of_posterior(given)
    if _is_a_table(given):
        return read_samples(given, known)
    return as_inputs(given, bare_names, known.names if known else ())


def given_inputs(inputs: Any, correlation: Any, bare_names: bool = False) -> Inputs | None:
    """Return the inputs from the library's two arguments. None leaves them to the model or the data."""
    if inputs is None and correlation is not None:
        raise UmfastError("A correlation matrix goes with the inputs' distributions: give --inputs too.")
    if inputs is None:
        return None
    given = read_inputs(inputs, bare_names=bare_names)
    return given if correlation is None else given.correlated(correlation)
