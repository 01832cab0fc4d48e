"""The library's function that runs a model and fits a surrogate."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from umfast_client.calibration.bound import Bound
from umfast_client.calibration.file import load_calibration
from umfast_client.execution.source import Source
from umfast_surrogate.common import Array, UmfastError
from umfast_surrogate.files.atomic import PathLike
from umfast_surrogate.files.kinds import Kind
from umfast_surrogate.fitting.options import Noise, Options
from umfast_surrogate.fitting.planning import Size, check_beforehand, first_points
from umfast_surrogate.given_inputs import given_inputs
from umfast_surrogate.surrogate import Surrogate

from ..jobs import levels as levelled
from ..jobs.frame import open_job
from ..jobs.growth import Growth
from ..jobs.options import RunOptions, takes_run_options
from ..jobs.progress import warned
from ..jobs.requests import fitting_strategy, grown_fit, new_fit

_DEFAULT_NODES = 256


def _discretisation_error(calibration: Bound | PathLike | None, source: Source) -> Array | None:
    if calibration is None:
        return None
    if not isinstance(calibration, Bound):
        calibration = load_calibration(calibration)
    return calibration.bound_for(source.name, source.description.full_config, source.signature.outputs)


@takes_run_options()
def fit(
    source: Any,
    inputs: Any = None,
    n: int | None = None,
    *,
    runs: int | Sequence[int] | None = None,
    levels: Sequence[dict[str, Any]] | None = None,
    costs: Sequence[float] | None = None,
    outputs: str | Sequence[str | int] | None = None,
    correlation: Any = None,
    method: str = "auto",
    gradients: bool = True,
    tolerance: float | None = None,
    validate: int | None = None,
    seed: int = 0,
    noise: float | None = None,
    gradient_noise: float | None = None,
    smoothness: int = 2,
    kernel: str | None = None,
    transform: str = "auto",
    components: int | None = None,
    leading: int | None = None,
    interactions: int = 0,
    calibration: Bound | PathLike | None = None,
    **run: Any,
) -> Surrogate:
    """Run a model, fit a surrogate to its runs, and measure the error.

    Parameters
    ----------
    source : str, list of str, umbridge.Model or callable
        The model. It may be a URL, the URLs of replicas, a built-in model such as "darcy", "file.py:object", a
        program or its TOML file, a `umbridge.Model`, or a function of one point.
    inputs : str, list, dict, data frame, path or Posterior, optional
        The inputs' distributions. Give a SPEC such as "rate=uniform(0,1), normal(0,1)*8", SciPy's multivariate normal,
        or a list or dict of frozen SciPy distributions. There, a number fixes an input, and a list of labels makes it
        categorical. Or give samples, over which the runs are then spread: a data frame, an array, a table's path or a
        posterior. Built-in models and umfast servers describe their own inputs.
    n : int, optional
        The number of lattice nodes, in place of `runs`. It is rounded down to a power of two, and validation runs come
        on top. With neither `n` nor `runs`, it is 256.
    runs : int or list of int, optional
        The total number of points at which the model is run. With `levels`, give a total for each level, or one
        budget in runs of the finest.
    levels : list of dict, optional
        The configs of a multi-fidelity fit, from coarse to fine. The last one is the model that is wanted.
    costs : list of float, optional
        The cost of one run at each level, by which a single budget is split. By default a first batch is timed.
    outputs : str or list, optional
        The names (y1, y2, ...) or indices of the outputs to fit. By default all are fitted.
    correlation : array_like, optional
        The correlation matrix of a Gaussian copula for the inputs that vary.
    method : str, default "auto"
        The design and kernel: "auto", "chebyshev", "polar", "periodic", "tent", "digital" or "dense".
    gradients : bool, default True
        Whether to use the model's derivatives if it offers them.
    tolerance : float, optional
        The runs are doubled until the error is under this, or the budget is spent. Where inputs or outputs are
        reduced, the smallest reduction that meets it is sought instead.
    validate : int, optional
        The number of validation runs beside the design. They measure the error, and then join the fit.
    seed : int, default 0
        The seed of every random choice.
    noise, gradient_noise : float, optional
        The standard deviations of the noise in the values and in the derivatives. By default they are fitted.
    smoothness : int, default 2
        The kernel's smoothness, from 1 to 4, for the methods "periodic" and "tent".
    kernel : str, optional
        The only dense candidate to fit: "se", "matern52", "multiquadric", "product-se", "product-matern52" or
        "polynomial".
    transform : str, default "auto"
        "auto", "none", "log", "between(0,1)", or a list such as "output=0.5, inputs=none, depth=log".
    components : int, optional
        The number of principal components to which the outputs are reduced.
    leading : int, optional
        The number of first inputs to which the Gaussian processes are restricted.
    interactions : int, default 0
        The number of first inputs that get a quadratic trend from adjoint solves, where inputs are dropped.
    calibration : Bound or path, optional
        The result or file of `calibrate`. Its bound is stored as the discretisation error.

    Returns
    -------
    Surrogate
        The fitted surrogate.

    Raises
    ------
    UmfastError
        If an argument is invalid, the model cannot be reached, its gradient is wrong, or too many runs fail. The
        journal keeps the runs that were made.

    Warns
    -----
    UmfastWarning
        If the fit is poor, runs failed, or an output has a jump, a heavy tail or a bound that the surrogate crosses.
    """
    run_options = RunOptions.given_to(fit, run)
    options = Options(
        method=method,
        seed=seed,
        gradients=gradients,
        validate=validate,
        tolerance=tolerance,
        smoothness=smoothness,
        kernel=kernel,
        transform=transform,
        noise=Noise(noise, gradient_noise),
        components=components,
        leading=leading,
        interactions=interactions,
        failed=run_options.failure_marks,
    )
    if levels is not None:
        levelled.require_plain(options, n)
        configs = levelled.level_configs(levels, run_options.config)
        counts = levelled.level_runs(runs, len(configs))
        prices = levelled.level_costs(costs, counts, len(configs))
        run_options = replace(run_options, config=configs[-1])
        runs = counts[-1]
    elif costs is not None or isinstance(runs, Sequence):
        raise UmfastError("Costs, and a list of runs, go with --levels.")
    inputs = given_inputs(inputs, correlation)
    size = Size.of(_DEFAULT_NODES if n is None and runs is None else n, runs).for_inputs(inputs)
    if inputs is not None:  # a plain function is run as soon as it is opened
        check_beforehand(inputs, options, size)
    first = partial(first_points, options=options, size=size)
    with open_job(source, inputs, run_options, Kind.SURROGATE, first=first) as job:
        size = size.rounded(job.note)
        request = new_fit(
            job.source, job.inputs, options, size, _discretisation_error(calibration, job.source), outputs
        )
        if levels is None:
            surrogate = job.run(fitting_strategy(request, size))
        else:
            surrogate = levelled.fit_with_levels(job, request, configs, counts, prices)
    return warned(surrogate)


def further(previous: Surrogate, source: Any, growth: Growth, options: RunOptions) -> Surrogate:
    """Do what `grow` does for a surrogate."""
    if any(level.table for level in previous.levels):
        raise UmfastError(
            "A surrogate from coarse tables cannot be grown. Add the new runs to its tables, and fit again."
        )
    if previous.levels and (growth.nodes is not None or growth.tolerance is not None):
        raise UmfastError("A multi-fidelity surrogate grows by --runs alone.")
    size = Size.of(growth.nodes, growth.runs)
    marks = [*previous.options.failed, *options.failure_marks]
    previous = replace(previous, options=replace(previous.options, failed=marks))
    with open_job(source, previous.inputs, options, Kind.SURROGATE, known=previous.origin) as job:
        if previous.levels:
            grown = levelled.grow_with_levels(job, previous, growth.runs)
        else:
            size = size.rounded(job.note)
            grown = job.run(fitting_strategy(grown_fit(job.source, previous, size, growth.tolerance), size))
    return warned(grown)
