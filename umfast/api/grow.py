"""The library's function that adds runs to an earlier result."""

import os
from dataclasses import replace
from importlib import import_module
from typing import Any

from umfast_surrogate.common import UmfastError
from umfast_surrogate.failure import Reliability
from umfast_surrogate.files.atomic import PathLike
from umfast_surrogate.loading import load
from umfast_surrogate.optimum import Optimum
from umfast_surrogate.posterior import Posterior
from umfast_surrogate.surrogate import Surrogate

from ..jobs.growth import Growth
from ..jobs.options import RunOptions, takes_run_options


@takes_run_options(without=["config"])
def grow(
    surrogate: Surrogate | Posterior | Reliability | Optimum | PathLike,
    source: Any,
    n: int | None = None,
    *,
    runs: Any = None,
    tolerance: float | None = None,
    **run: Any,
) -> Any:
    """Add runs to a surrogate, a posterior, a failure probability or a best design. Every earlier run is kept.

    Values that are given as `failed` count for the earlier runs too.

    Parameters
    ----------
    surrogate : Surrogate, Posterior, Reliability, Optimum or path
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
    Surrogate, Posterior, Reliability or Optimum
        A new result of the same kind.

    Raises
    ------
    UmfastError
        If the total is below the runs already made, or the model is not the one that gave them.
    """
    previous = load(surrogate) if isinstance(surrogate, str | os.PathLike) else surrogate
    if not hasattr(previous, "made_by"):
        raise UmfastError(f"Only a surrogate, another result of a job, or a file can grow, not {surrogate!r:.60}.")
    options = replace(RunOptions.given_to(grow, run), config=previous.origin.config)
    maker = import_module(f"{__package__}.{previous.made_by}")
    return maker.further(previous, source, Growth(n, runs, tolerance), options)
