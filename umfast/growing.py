"""The library's function that adds runs to an earlier result."""

import os
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from umfast_client.execution.runner import MAX_FAILURES
from umfast_client.loop import JobSettings, run_job
from umfast_surrogate.common import UmfastError
from umfast_surrogate.files.atomic import PathLike, require_writable
from umfast_surrogate.fitting.options import failure_marks
from umfast_surrogate.fitting.planning import Size
from umfast_surrogate.loading import load
from umfast_surrogate.posterior import Posterior
from umfast_surrogate.surrogate import Surrogate

from . import inferring
from . import levels as levelled
from .access import Access
from .failure import Reliability
from .jobs import fitting_strategy, grown_fit
from .limit_states import search_further
from .progress import reporting, warned
from .sources import open_source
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


def grow(
    surrogate: Surrogate | Posterior | Reliability | PathLike,
    source: Any,
    n: int | None = None,
    *,
    runs: Any = None,
    tolerance: float | None = None,
    failed: float | Sequence[float] | None = None,
    save_to: PathLike | None = None,
    journal: PathLike | None = None,
    max_failures: float = MAX_FAILURES,
    progress: bool | None = None,
    **access: Any,
) -> Any:
    """Add runs to a surrogate, a posterior or a failure probability. Every earlier run is kept.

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
    failed : float or list of float, optional
        More values that the model returns when it fails. They count for the earlier runs too.
    save_to, journal, max_failures, progress
        These are as for `fit`.
    **access
        The arguments `model`, `gradient`, `workers`, `executor`, `concurrency`, `token` and `timeout` of `fit`.

    Returns
    -------
    Surrogate, Posterior or Reliability
        A new result of the same kind.

    Raises
    ------
    UmfastError
        If the total is below the runs already made, or the model is not the one that gave them.
    """
    previous, marks = _result(surrogate), failure_marks(failed)
    _require_suitable_arguments(previous, n, tolerance)
    size, known = Size.of(n, runs), previous.origin
    if save_to is not None:
        require_writable(save_to)
    if isinstance(previous, Posterior) and (stand_in := saved_surrogate(source)):
        with reporting(progress) as reporter:
            return inferring.warned(inferring.infer_again(previous, stand_in, JobSettings(reporter, save_to, journal)))
    with (
        reporting(progress) as reporter,
        open_source(Access(**access), source, known.config, previous.inputs, reporter.note, known=known) as opened,
    ):
        settings = JobSettings(reporter, save_to, journal, max_failures)
        if isinstance(previous, Posterior):
            return inferring.warned(inferring.infer_further(previous, opened, runs, marks, settings))
        if previous.reliability:
            found = search_further(previous, opened, runs, marks, settings)
            return found if isinstance(surrogate, Reliability) else found.surrogate
        previous = replace(previous, options=replace(previous.options, failed=[*previous.options.failed, *marks]))
        if previous.levels:
            grown = levelled.grow_with_levels(opened, previous, runs, settings)
        else:
            size = size.rounded(reporter.note)
            grown = run_job(fitting_strategy(grown_fit(opened, previous, size, tolerance), size), [opened], settings)
    return warned(grown)
