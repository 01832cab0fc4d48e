"""The library's functions that run a model: fit, grow and calibrate."""

from collections.abc import Sequence
from concurrent.futures import Executor
from functools import partial
from typing import Any

from umfast_client.calibration import ladder
from umfast_client.calibration.bound import Bound
from umfast_client.calibration.file import load_calibration
from umfast_client.execution.runner import MAX_FAILURES
from umfast_client.execution.source import Source
from umfast_client.loop import JobSettings, run_job
from umfast_server.models.function import Function
from umfast_surrogate.common import Array, UmfastError
from umfast_surrogate.files.atomic import PathLike, require_writable
from umfast_surrogate.fitting.options import Noise, Options, failure_marks
from umfast_surrogate.fitting.planning import check_beforehand, first_points
from umfast_surrogate.inputs.spec import as_inputs, given_inputs
from umfast_surrogate.posterior import Posterior
from umfast_surrogate.surrogate import Surrogate

from . import inferring
from . import levels as levelled
from .failure import search_further
from .jobs import Size, grown_fit, new_fit
from .progress import reporting, warned
from .sources import Access, described_inputs

_DEFAULT_NODES = 256


def _discretisation_error(calibration: Bound | PathLike | None, source: Source) -> Array | None:
    if calibration is None:
        return None
    if not isinstance(calibration, Bound):
        calibration = load_calibration(calibration)
    return calibration.bound_for(source.name, source.description.full_config, source.signature.outputs)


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
    failed: float | Sequence[float] | None = None,
    model: str | None = None,
    config: dict[str, Any] | None = None,
    method: str = "auto",
    gradients: bool = True,
    gradient: Function | None = None,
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
    save_to: PathLike | None = None,
    journal: PathLike | None = None,
    executor: Executor | None = None,
    concurrency: int | None = None,
    token: str | None = None,
    timeout: float | None = None,
    max_failures: float = MAX_FAILURES,
    progress: bool = False,
) -> Surrogate:
    """Sample a model, fit a surrogate, and measure its error.

    source: a URL, a list of replicas' URLs, a `umbridge.Model`, a TARGET such as "darcy", or a
        function of one point, whose `gradient` is another such function.
    inputs: a SPEC, SciPy's multivariate normal, or a list or dict of frozen SciPy distributions, in which a
        number holds an input still. Built-in models need none.
    outputs: the names (y1, y2, ...) or indices of the only outputs to fit.
    correlation: the matrix of a Gaussian copula for the inputs that vary.
    failed: values that the model returns in place of a result.
    runs: the total of model runs, whatever they are for. umfast picks the design.
    levels: configs from coarse to fine, of which the last is the model wanted. `runs` is then a total for each, or
        one budget in runs of the finest, which is split by `costs`, or else by the time that a first batch takes.
    n: in place of `runs`, the nodes of a lattice, with validation runs besides. With neither, it is 256.
    model, config: the name on the server, and the config that every run gets.
    method: auto, chebyshev, polar, periodic, tent, digital or dense.
    gradients: whether to use the model's derivatives if it has them.
    tolerance: double the design until the error is under this; with dropped inputs or `components`,
        search for the smallest reduction.
    validate: the number of runs beside the design, which measure the error and then join the fit.
    noise, gradient_noise: standard deviations of the values and derivatives; None fits them.
    smoothness: 1 to 4, for periodic and tent.
    kernel: the only dense candidate: se, matern52, multiquadric, product-se, product-matern52 or polynomial.
    transform: "auto", "none", "log", or a list like "output=0.5, inputs=none, depth=log".
    components, leading, interactions: a field's principal components, leading inputs, and inputs
        with a quadratic trend.
    calibration: the result or file of `calibrate`, whose bound is stored as the discretisation error.
    save_to: the surrogate file to write. Runs are journalled beside it, so the same call resumes.
    journal: another folder for the journal.
    executor, concurrency: where a model in process runs, and how many runs are under way at once.
    token, timeout: the server's bearer token, and the seconds that one run may take (default: no limit).
    max_failures: the share of runs that may fail before the fit stops.
    progress: whether to report on standard error.
    """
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
        failed=failure_marks(failed),
    )
    if levels is not None:
        levelled.require_plain(options, n)
        configs = levelled.level_configs(levels, config)
        counts = levelled.level_runs(runs, len(configs))
        prices, config, runs = levelled.level_costs(costs, counts, len(configs)), configs[-1], counts[-1]
    elif costs is not None or isinstance(runs, Sequence):
        raise UmfastError("Costs, and a list of runs, go with --levels.")
    size = Size.of(_DEFAULT_NODES if n is None and runs is None else n, runs)
    inputs = given_inputs(inputs, correlation)
    if inputs is not None:  # a plain function is run as soon as it is opened
        check_beforehand(inputs, options, runs)
    if save_to is not None:
        require_writable(save_to)
    with reporting(progress) as reporter:
        access = Access(
            model=model, gradient=gradient, executor=executor, concurrency=concurrency, token=token, timeout=timeout
        )
        opened = access.open(
            source, config, inputs, reporter.note, first=partial(first_points, options=options, runs=runs)
        )
        settings, size = JobSettings(reporter, save_to, journal, max_failures), size.rounded(reporter.note)
        discretisation = _discretisation_error(calibration, opened)
        request = new_fit(opened, inputs or described_inputs(opened), options, size, discretisation, outputs)
        if levels is None:
            surrogate = run_job(size.strategy(request), [opened], settings)
        else:
            surrogate = levelled.fit_with_levels(opened, request, configs, counts, prices, settings)
    return warned(surrogate)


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
    progress: bool = False,
    **access: Any,
) -> Any:
    """Return a surrogate or posterior of `runs` runs, or `n` nodes, in all, which keeps every run of the old one.

    `access` takes the arguments model, gradient, executor, concurrency, token and timeout of `fit`.
    """
    has_levels = isinstance(surrogate, Surrogate) and bool(surrogate.levels)
    if isinstance(surrogate, Surrogate) and any(level.table for level in surrogate.levels):
        raise UmfastError(
            "A surrogate from coarse tables cannot be grown. Add the new runs to its tables, and fit again."
        )
    if has_levels and (n is not None or tolerance is not None):
        raise UmfastError("A surrogate from levels grows by --runs alone.")
    if isinstance(surrogate, Surrogate) and surrogate.record.reliability and tolerance is not None:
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
        if surrogate.record.reliability:
            return search_further(surrogate, opened, runs, settings)
        if has_levels:
            grown = levelled.grow_with_levels(opened, surrogate, runs, settings)
        else:
            size = size.rounded(reporter.note)
            grown = run_job(size.strategy(grown_fit(opened, surrogate, size, tolerance)), [opened], settings)
    return warned(grown)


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
    save_to: PathLike | None = None,
    journal: PathLike | None = None,
    progress: bool = False,
    **access: Any,
) -> Bound:
    """Bound the discretisation error at the config `level`, by doubling each key of `refine` in turn.

    The ladder runs from three halvings below the level to `doublings` above it. The result has
    `bound(level=None)` and `info()`. In place of `refine`, `levels` lists three or more configs from coarse to fine,
    each on top of `level`. `access` is as for `grow`.
    """
    inputs = None if inputs is None else as_inputs(inputs)
    keys = [refine] if isinstance(refine, str) else refine
    if bool(keys) == (levels is not None):
        raise UmfastError("Give either the keys to double, with --level and --refine, or a list of --levels.")
    configs = None if levels is None else levelled.level_configs(levels, level, least=3)
    with reporting(progress) as reporter:
        opened = Access(**access).open(source, configs[-1] if configs else level, inputs, reporter.note)
        return ladder.calibrate(
            opened,
            keys,
            configs,
            inputs=inputs,
            samples=samples,
            doublings=doublings,
            seed=seed,
            output=save_to,
            journal=journal,
            reporter=reporter,
        )
