"""The library's function that bounds a solver's discretisation error."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from umfast_client.calibration import ladder
from umfast_client.calibration.bound import Bound
from umfast_surrogate.common import UmfastError
from umfast_surrogate.files.kinds import Kind
from umfast_surrogate.inputs.spec import as_inputs

from ..jobs import levels as levelled
from ..jobs.frame import open_job
from ..jobs.options import RunOptions, takes_run_options


@takes_run_options(without=["config", "failed"])
def calibrate(
    source: Any,
    level: dict[str, Any] | None = None,
    refine: Sequence[str] = (),
    *,
    levels: Sequence[dict[str, Any]] | None = None,
    inputs: Any = None,
    samples: int = 128,
    doublings: int = 2,
    seed: int = 0,
    **run: Any,
) -> Bound:
    """Bound a solver's discretisation error, from how its output changes as it is refined.

    `fit` takes the result, or its file, as `calibration`. For Bayesian calibration of a model's inputs, see `infer`.

    Parameters
    ----------
    source : str, list of str, umbridge.Model or callable
        The model, in any form that `fit` takes.
    level : dict, optional
        The config at which the bound is wanted. With `levels`, it holds the keys that they all share.
    refine : list of str, optional
        The config keys that refine the solver when they are doubled.
    levels : list of dict, optional
        In place of `refine`, three or more configs from coarse to fine.
    inputs : str, list or dict, optional
        The inputs' distributions, as for `fit`.
    samples : int, default 128
        The number of points that are solved at every level.
    doublings : int, default 2
        How often each key is doubled above `level`. Below it, each is halved up to three times.
    seed : int, default 0
        The seed of the points.

    Returns
    -------
    Bound
        The measured differences, and the bound that follows from them.

    Raises
    ------
    UmfastError
        If both or neither of `refine` and `levels` are given, or the model cannot be run at some level.
    """
    inputs = None if inputs is None else as_inputs(inputs)
    keys = [refine] if isinstance(refine, str) else refine
    if bool(keys) == (levels is not None):
        raise UmfastError("Give either the keys to double, with --level and --refine, or a list of --levels.")
    configs = None if levels is None else levelled.level_configs(levels, level, least=3)
    options = replace(RunOptions.given_to(calibrate, run), config=configs[-1] if configs else level)
    with open_job(source, inputs, options, Kind.CALIBRATION) as job:
        return ladder.calibrate(
            job.source,
            keys,
            configs,
            inputs=inputs,
            samples=samples,
            doublings=doublings,
            seed=seed,
            settings=job.settings,
        )
