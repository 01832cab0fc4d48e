"""Tables of samples, read as inputs."""

import warnings
from dataclasses import replace
from typing import Any

from ...common import UmfastError, UmfastWarning, listed
from ...inputs.inferred import of_samples
from ...inputs.joint import Inputs
from ...inputs.named import name_key, safe_name
from ...inputs.spec import default_names, has_default_names, named_inputs
from .columns import Column, columns_of, named, source_of
from .points import points_in, without_run_names
from .roles import with_text_categories

_WEIGHTS = {"weight", "weights", "log_weight", "log_weights"}


def _in_their_order(columns: list[Column], known: Inputs | None) -> dict[str, Column]:
    """Return every column as an input, under its own name or the `known` one. Run names and a lone label are none."""
    chosen = without_run_names(columns, 1)
    chosen = [column for column in chosen if column.text_share != 1 or len(set(column.keys)) > 1] or chosen
    defaults = default_names(len(chosen))
    names = tuple(safe_name(column.name) or default for column, default in zip(chosen, defaults))
    if known:
        if not (has_default_names(known) or names == defaults) or len(chosen) not in (len(known), len(known.all_names)):
            raise UmfastError(f"{source_of(columns)} needs a header that names inputs: {listed(known.all_names)}.")
        names = tuple(known.names if len(chosen) == len(known) else known.all_names)
    if len(set(map(name_key, names))) < len(names):
        raise UmfastError(f"{source_of(columns)} has two columns for one input: {listed(names)}.")
    return dict(zip(names, chosen))


def read_samples(table: Any, known: Inputs | None) -> Inputs:
    """Return the inputs whose distribution is the table's rows. `known` has the names and categories to look for."""
    wanted = known.all_names if known else ()
    columns = columns_of(table, wanted)
    chosen = named(columns, wanted) or _in_their_order(columns, known)
    for column in columns:
        if name_key(column.name) in _WEIGHTS and column not in chosen.values():
            text = f"The column {column} is ignored: every sample counts the same. Resample the rows by their weights."
            warnings.warn(text, UmfastWarning, stacklevel=2)
    categories = {known.names[j]: law for j, law in known.categories.items()} if known else {}
    inputs = replace(named_inputs([(name, categories.get(name)) for name in chosen]), inferred=frozenset(chosen))
    if not known:
        inputs = with_text_categories(inputs, chosen)
    return of_samples(inputs, points_in(chosen, inputs))
