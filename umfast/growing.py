"""The library's function that adds runs to an earlier result."""

import os
from dataclasses import replace
from typing import Any

from umfast_surrogate.common import UmfastError
from umfast_surrogate.files.atomic import PathLike
from umfast_surrogate.files.kinds import Kind
from umfast_surrogate.fitting.planning import Size
from umfast_surrogate.loading import load
from umfast_surrogate.posterior import Posterior
from umfast_surrogate.surrogate import Surrogate

from . import inferring
from . import levels as levelled
from .failure import Reliability
from .frame import open_job
from .jobs import fitting_strategy, grown_fit
from .limit_states import search_further
from .progress import warned
from .run_options import RunOptions, takes_run_options
from .stand_ins import saved_surrogate


def _result(given: Any) -> Surrogate | Posterior:
    result = load(given) if isinstance(given, str | os.PathLike) else given
    if not isinstance(result, Surrogate | Posterior | Reliability):
        raise UmfastError(
            f"Only a surrogate, a posterior, a failure probability or a file can grow, not {given!r:.60}."
        )
    return result.surrogate if isinstance(result, Reliability) else result


def _require_suitable_arguments(previous: Surrogate | Posterior, n: int | None, tolerance: float | None) -> None:
    stops_by_itself = isinstance(previous, Posterior) or previous.reliability
    if stops_by_itself and tolerance is not None:
        kind = "posterior" if isinstance(previous, Posterior) else "failure probability"
        raise UmfastError(f"A {kind} grows by --runs alone, and stops by itself. It takes no --tolerance.")
    if isinstance(previous, Surrogate) and any(level.table for level in previous.levels):
        raise UmfastError(
            "A surrogate from coarse tables cannot be grown. Add the new runs to its tables, and fit again."
        )
    if isinstance(previous, Surrogate) and previous.levels and (n is not None or tolerance is not None):
        raise UmfastError("A multi-fidelity surrogate grows by --runs alone.")


@takes_run_options(without=["config"])
def grow(
    surrogate: Surrogate | Posterior | Reliability | PathLike,
    source: Any,
    n: int | None = None,
    *,
    runs: Any = None,
    tolerance: float | None = None,
    **run: Any,
) -> Any:
    """Add runs to a surrogate, a posterior or a failure probability. Every earlier run is kept.

    Values that are given as `failed` count for the earlier runs too.

    Parameters
    ----------
    surrogate : Surrogate, Posterior, Reliability or path
        The result to grow, or its file. It is not changed.
    source : str, list of str, umbridge.Model or callable
        The same model, in any form that `fit` takes.
    n : int, optional
        The new total of lattice nodes, in place of `runs`.
    runs : int or list of int, optional
        The new total of runs, old and new together. A multi-fidelity surrogate may take one for each level.
    tolerance : float, optional
        The error at which a surrogate stops growing early.

    Returns
    -------
    Surrogate, Posterior or Reliability
        A new result of the same kind.

    Raises
    ------
    UmfastError
        If the total is below the runs already made, or the model is not the one that gave them.
    """
    previous = _result(surrogate)
    options = replace(RunOptions.given_to(grow, run), config=previous.origin.config)
    _require_suitable_arguments(previous, n, tolerance)
    size = Size.of(n, runs)
    marks = options.failure_marks
    if isinstance(previous, Posterior) and (stand_in := saved_surrogate(source)):
        return inferring.warned(inferring.infer_again(previous, stand_in, options))
    kind = Kind.POSTERIOR if isinstance(previous, Posterior) else Kind.SURROGATE
    with open_job(source, previous.inputs, options, kind, known=previous.origin) as job:
        if isinstance(previous, Posterior):
            return inferring.warned(inferring.infer_further(job, previous, runs, marks))
        if previous.reliability:
            found = search_further(job, previous, runs, marks)
            return found if isinstance(surrogate, Reliability) else found.surrogate
        previous = replace(previous, options=replace(previous.options, failed=[*previous.options.failed, *marks]))
        if previous.levels:
            grown = levelled.grow_with_levels(job, previous, runs)
        else:
            size = size.rounded(job.note)
            grown = job.run(fitting_strategy(grown_fit(job.source, previous, size, tolerance), size))
    return warned(grown)
