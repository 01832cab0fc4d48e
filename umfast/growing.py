"""The library's function that adds runs to an earlier result."""

from typing import Any

from umfast_client.execution.runner import MAX_FAILURES
from umfast_client.loop import JobSettings, run_job
from umfast_surrogate.common import UmfastError
from umfast_surrogate.files.atomic import PathLike, require_writable
from umfast_surrogate.fitting.planning import Size
from umfast_surrogate.posterior import Posterior
from umfast_surrogate.surrogate import Surrogate

from . import inferring
from . import levels as levelled
from .jobs import fitting_strategy, grown_fit
from .limit_states import search_further
from .progress import reporting, warned
from .sources import Access


def grow(
    surrogate: Surrogate | Posterior,
    source: Any,
    n: int | None = None,
    *,
    runs: Any = None,
    tolerance: float | None = None,
    save_to: PathLike | None = None,
    journal: PathLike | None = None,
    max_failures: float = MAX_FAILURES,
    progress: bool | None = None,
    **access: Any,
) -> Any:
    """Add runs to a surrogate or a posterior. Every earlier run is kept.

    Parameters
    ----------
    surrogate : Surrogate or Posterior
        The result to grow. It is not changed.
    source : str, list of str, umbridge.Model or callable
        The same model, in any form that `fit` takes.
    n : int, optional
        The new total of lattice nodes, in place of `runs`.
    runs : int or list of int, optional
        The new total of runs, old and new together. A multi-fidelity surrogate may take one for each level.
    tolerance : float, optional
        The error at which a surrogate stops growing early.
    save_to, journal, max_failures, progress
        These are as for `fit`.
    **access
        The arguments `model`, `gradient`, `executor`, `concurrency`, `token` and `timeout` of `fit`.

    Returns
    -------
    Surrogate or Posterior
        A new result of the same kind.

    Raises
    ------
    UmfastError
        If the total is below the runs already made, or the model is not the one that gave them.
    """
    has_levels = isinstance(surrogate, Surrogate) and bool(surrogate.levels)
    if isinstance(surrogate, Surrogate) and any(level.table for level in surrogate.levels):
        raise UmfastError(
            "A surrogate from coarse tables cannot be grown. Add the new runs to its tables, and fit again."
        )
    if has_levels and (n is not None or tolerance is not None):
        raise UmfastError("A multi-fidelity surrogate grows by --runs alone.")
    if isinstance(surrogate, Surrogate) and surrogate.reliability and tolerance is not None:
        raise UmfastError("A failure probability grows by --runs alone, and stops by itself. It takes no --tolerance.")
    if isinstance(surrogate, Posterior) and tolerance is not None:
        raise UmfastError("A posterior grows by --runs alone, and stops by itself. It takes no --tolerance.")
    size = Size.of(n, runs)
    if save_to is not None:
        require_writable(save_to)
    with reporting(progress) as reporter:
        known = surrogate.origin
        opened = Access(**access).open(source, known.config, surrogate.inputs, reporter.note, known=known)
        settings = JobSettings(reporter, save_to, journal, max_failures)
        if isinstance(surrogate, Posterior):
            return inferring.warned(inferring.infer_further(surrogate, opened, runs, settings))
        if surrogate.reliability:
            return search_further(surrogate, opened, runs, settings)
        if has_levels:
            grown = levelled.grow_with_levels(opened, surrogate, runs, settings)
        else:
            size = size.rounded(reporter.note)
            grown = run_job(fitting_strategy(grown_fit(opened, surrogate, size, tolerance), size), [opened], settings)
    return warned(grown)
