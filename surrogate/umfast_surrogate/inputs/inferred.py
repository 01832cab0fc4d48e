"""The distributions that a table's columns suggest, for inputs whose user has declared none."""

import unicodedata
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ..common import Array, UmfastError, UmfastWarning, listed
from .discrete import MOST_CATEGORIES, Choice, label_key, label_text
from .families import marginal
from .joint import Inputs
from .marginals import Marginal
from .samples import Samples
from .spec import named_inputs

_ROWS_A_VALUE = 3  # A discrete input's values recur: on average, each has at least this many rows.
FEWEST_SAMPLES = 10  # Fewer rows say next to nothing of a distribution.
_MISSING = {"", "nan", "<na>"}  # These are a data frame's ways to say that a cell is empty.


def _require_one_spelling(name: str, labels: Iterable[str]) -> None:
    """Raise if two labels differ only in a last full stop or in the form of their letters, as misprints do."""
    spellings: dict[str, str] = {}
    for label in labels:
        first = spellings.setdefault(unicodedata.normalize("NFKC", label).casefold().rstrip("."), label)
        if first != label:
            raise UmfastError(
                f"Input '{name}' has the labels '{first}' and '{label}'. Write them alike or, if they differ, declare "
                "both in a choice(...)."
            )


def with_categories(inputs: Inputs, texts: Mapping[str, Iterable[Any]]) -> Inputs:
    """Make categories of the inferred inputs that have these cells. One that is a category already gains new labels."""
    laws = list(inputs.marginals)
    for name, cells in texts.items():
        j = inputs.index(name)
        known = inputs.categories[j].labels if j in inputs.categories else ()
        labels = {label_key(label): label for label in known}
        for label in sorted(set(map(label_text, cells)), key=lambda label: (label.casefold(), label)):
            if label.casefold() not in _MISSING:
                first = labels.setdefault(label_key(label), label)
                if first != label and first.casefold() == label.casefold() and first not in known:
                    text = f"Input '{name}' has the labels '{first}' and '{label}', which count as one category."
                    warnings.warn(f"{text} If they differ, rename one.", UmfastWarning, stacklevel=2)
        if not 1 < len(labels) <= MOST_CATEGORIES:
            raise UmfastError(
                f"Input '{name}' holds text with {len(labels)} different values ({listed(labels.values(), 3)}), but a "
                f"category has 2 to {MOST_CATEGORIES}. Leave it out of the inputs."
            )
        _require_one_spelling(name, labels.values())
        laws[j] = Choice.of(labels.values())
    return replace(inputs, marginals=tuple(laws))


def _law_of(name: str, column: Array, may_be_discrete: bool) -> Marginal | float:
    """A constant is held still. A switch, or a run of whole numbers, is discrete. Any other column is uniform."""
    values = np.unique(column)
    if not np.isfinite(values[-1] - values[0]):
        raise UmfastError(f"Input '{name}' has no finite range in the data. Leave it out of the inputs.")
    if len(values) == 1:
        return float(values[0])
    if may_be_discrete and len(column) >= _ROWS_A_VALUE * len(values):
        if not (values % 1).any() and values[-1] - values[0] < 1.25 * len(values):  # A few may be absent by chance.
            return marginal("integer", values[[0, -1]])
        if len(values) == 2:
            return marginal("discrete", values)
    return marginal("uniform", values[[0, -1]])


def with_ranges(inputs: Inputs, points: Array, may_be_discrete: Array) -> Inputs:
    """Return the inputs with a distribution for each inferred one. Those that never change become held."""
    points = np.vstack([points, inputs.samples.rows]) if inputs.samples else points
    laws: dict[str, Marginal | float] = {name: value for _, name, value in inputs.held}
    for j, (name, law) in enumerate(zip(inputs.names, inputs.marginals)):
        unknown = name in inputs.inferred and j not in inputs.categories
        laws[name] = _law_of(name, points[:, j], may_be_discrete[j]) if unknown else law
    varying = [j for j, name in enumerate(inputs.names) if isinstance(laws[name], Marginal)]
    if not varying:
        raise UmfastError(f"No input varies in the data: {listed(inputs.names)} are the same in every row.")
    ranged = replace(named_inputs([(name, laws[name]) for name in inputs.all_names]), inferred=inputs.inferred)
    if inputs.samples:
        return replace(ranged, samples=Samples(inputs.samples.rows[:, varying]))
    return ranged.correlated(inputs.copula.matrix[np.ix_(varying, varying)]) if inputs.copula else ranged


def of_samples(inputs: Inputs, rows: Array) -> Inputs:
    """Return inputs with these names, categories and fixed values, whose distribution is the rows."""
    if len(rows) < FEWEST_SAMPLES:
        raise UmfastError(f"Samples of the inputs need at least {FEWEST_SAMPLES} rows, not {len(rows)}.")
    unknown = replace(inputs, copula=None, inferred=frozenset(inputs.names), samples=Samples(rows))
    return with_ranges(unknown, rows[:0], np.ones(len(inputs), bool))
