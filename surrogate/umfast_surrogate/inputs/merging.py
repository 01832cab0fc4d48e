"""Other distributions for some or all of a surrogate's inputs."""

from dataclasses import replace

import numpy as np

from ..common import Array, UmfastError, listed
from .discrete import Choice
from .families import marginal
from .joint import Inputs
from .marginals import Marginal
from .named import name_key
from .samples import Samples
from .spec import has_default_names, named_inputs


def _own_names(own: Inputs, given: Inputs) -> dict[str, str]:
    """Return the surrogate's name for each given input. If either has no names and none is shared, order decides."""
    known = {name_key(name): name for name in own.all_names}
    found = {name: known[name_key(name)] for name in given.all_names if name_key(name) in known}
    if not found and (has_default_names(own) or has_default_names(given)):
        for names in (own.all_names, own.names):
            if len(names) == len(given.all_names):
                return dict(zip(given.all_names, names))
    unknown = [name for name in given.all_names if name not in found]
    if not found or (unknown and not given.samples):
        raise UmfastError(f"The surrogate has no input {listed(unknown)}. Its inputs are {listed(own.all_names)}.")
    return found


def _indices(name: str, own: Choice, law: Marginal | float) -> Array:
    """Return the surrogate's index for each of the law's categories."""
    labels = law.labels if isinstance(law, Choice) else [law]
    indices = np.array([own.index(label) for label in labels])
    if np.isnan(indices).any():
        raise UmfastError(f"Input '{name}' can only be one of {listed(own.labels)}, so it cannot be {law}.")
    return indices


def _law_for(name: str, own: Marginal | float, law: Marginal | float) -> Marginal | float:
    if isinstance(own, Choice):
        indices = _indices(name, own, law)
        if len(indices) == 1:
            return float(indices[0])
        return own if len(indices) == len(own.labels) else marginal("discrete", indices)
    if isinstance(own, float) and law != own:
        raise UmfastError(f"Input '{name}' was {own:.10g} in every run, so the surrogate cannot say how it acts.")
    if isinstance(law, Choice):
        raise UmfastError(f"Input '{name}' is a number, so it cannot be {law}.")
    return law


def _laws(inputs: Inputs) -> dict[str, Marginal | float]:
    return {name: value for _, name, value in inputs.held} | dict(zip(inputs.names, inputs.marginals))


def _columns(inputs: Inputs, count: int, rng: np.random.Generator) -> dict[str, Array]:
    """Return so many of the samples, or a Latin hypercube of the distribution."""
    if inputs.samples:
        rows = rng.permutation(inputs.samples.rows)[:count]
    else:
        rows = inputs.quantile((rng.random((count, len(inputs))).argsort(axis=0) + 0.5) / count)
    return dict(zip(inputs.names, rows.T))


def merged(own: Inputs, given: Inputs) -> Inputs:
    """Return the inputs that vary in `own`, with the `given` distributions in place of theirs.

    The others keep their own, and are independent of the given ones. The result holds still what `given` does.
    """
    names, before, given_laws = _own_names(own, given), _laws(own), _laws(given)
    names = {old: new for old, new in names.items() if given.samples or old not in given.inferred}
    laws = before | {new: _law_for(new, before[new], given_laws[old]) for old, new in names.items()}
    if all(isinstance(law, float) for law in laws.values()):
        raise UmfastError("Those inputs are all fixed. For one point, use umfast predict.")
    result, kept = named_inputs([(name, laws[name]) for name in own.names]), set(own.names) - set(names.values())
    if counts := [len(part.samples) for part in [given, *[own] * bool(kept)] if part.samples]:
        rng = np.random.default_rng(0)
        columns = _columns(own, min(counts), rng)
        for old, column in _columns(given, min(counts), rng).items():
            if old in names:
                law = before[new := names[old]]
                if isinstance(law, Choice):
                    column = _indices(new, law, given_laws[old])[column.astype(int)]
                columns[new] = column
        return replace(result, samples=Samples(np.column_stack([columns[name] for name in result.names])))
    if not (own.copula or given.copula):
        return result
    matrix = np.eye(len(result))
    for part, renamed in ((own, {name: name for name in kept}), (given, names)):
        if part.copula:
            sources = [j for j, name in enumerate(part.names) if name in renamed]
            places = [result.index(renamed[part.names[j]]) for j in sources]
            matrix[np.ix_(places, places)] = part.copula.matrix[np.ix_(sources, sources)]
    return result.correlated(matrix)
