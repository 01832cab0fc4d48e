"""Sources that need no model: a surrogate, its file, or a table of runs."""

import os
from typing import Any

from umfast_surrogate.common import UmfastError
from umfast_surrogate.files.tables.text import TABLE_ENDINGS
from umfast_surrogate.inputs.joint import Inputs
from umfast_surrogate.inputs.named import named_columns
from umfast_surrogate.inputs.spec import named_inputs
from umfast_surrogate.loading import load_emulated
from umfast_surrogate.posterior import Posterior
from umfast_surrogate.surrogate import Surrogate

from ..data.evidence import observed_data


def _only(source: Any) -> Any:
    return source[0] if isinstance(source, list | tuple) and len(source) == 1 else source


def _has_ending(source: Any, endings: str | tuple[str, ...]) -> bool:
    return isinstance(source, str | os.PathLike) and str(source).lower().endswith(endings) and "://" not in str(source)


def names_a_file(source: Any) -> bool:
    """Say whether the source is the path of a saved result, and not a model."""
    return _has_ending(_only(source), ".npz")


def saved_surrogate(source: Any) -> Surrogate | None:
    """Return the surrogate that `source` is or names, or None if it is a model."""
    found = load_emulated(_only(source)) if names_a_file(source) else _only(source)
    if isinstance(found, Posterior):
        raise UmfastError("That is a posterior, and the source must be a model or a surrogate. Give it as --inputs.")
    return found if isinstance(found, Surrogate) else None


def fitted_table(source: Any, inputs: Inputs | None, observed: Any, **options: Any) -> Surrogate | None:
    """Return the surrogate of the table that `source` is or names, or None if it is a model.

    The `inputs` say which columns are inputs, and else the names of the `observed` data say which are not.
    """
    if not (_has_ending(table := _only(source), TABLE_ENDINGS) or hasattr(table, "columns")):
        return None
    from ..api.fit_data import fit_data

    if inputs is None:
        return fit_data(table, list(named_columns(observed_data(observed)) or ()) or None, **options)
    try:
        return fit_data(table, inputs=inputs, **options)
    except UmfastError:  # A prior may be narrower than the table, or fix an input that varies there.
        return fit_data(table, inputs=named_inputs([(name, None) for name in inputs.all_names]), **options)
