"""The library's functions that run a model: fit, grow and calibrate."""

from collections.abc import Sequence
from concurrent.futures import Executor
from typing import Any

from umfast_client import calibration as ladder
from umfast_client.growth import build, growth_job, new_job
from umfast_client.sampler import MAX_FAILURES, Sampler
from umfast_client.source import Source
from umfast_server.models.function import Function
from umfast_surrogate.common import Array, UmfastError
from umfast_surrogate.files.atomic import PathLike, require_writable
from umfast_surrogate.fitting.options import Options
from umfast_surrogate.fitting.training import Noise
from umfast_surrogate.inputs.spec import as_inputs, parse_spec
from umfast_surrogate.surrogate import Surrogate

from .progress import reporting, warned
from .sources import Access


def _discretisation_error(calibration: ladder.Calibration | PathLike | None, source: Source) -> Array | None:
    if calibration is None:
        return None
    if not isinstance(calibration, ladder.Calibration):
        calibration = ladder.load_calibration(calibration)
    config = source.description.full_config
    others = (set(config) | set(calibration.level)) - set(calibration.keys)
    if calibration.model != source.name or any(config.get(key) != calibration.level.get(key) for key in others):
        raise UmfastError(
            f"The calibration is of model '{calibration.model}' with another config: {calibration.level}."
        )
    for key in calibration.keys:
        if not isinstance(config.get(key), int | float):
            raise UmfastError(f"The config must set '{key}', so that the calibration can be read at that level.")
    bound = calibration.bound(config)
    if bound is None:
        raise UmfastError("The calibration's differences do not decay, so it gives no bound to use.")
    if len(bound) != source.signature.outputs:
        raise UmfastError(f"The calibration has {len(bound)} outputs, but the model {source.signature.outputs}.")
    return bound


def fit(
    source: Any,
    inputs: Any = None,
    n: int = 256,
    *,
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
    components: int | None = None,
    leading: int | None = None,
    interactions: int = 0,
    calibration: ladder.Calibration | PathLike | None = None,
    save_to: PathLike | None = None,
    executor: Executor | None = None,
    concurrency: int | None = None,
    token: str | None = None,
    timeout: float | None = None,
    max_failures: float = MAX_FAILURES,
    progress: bool = False,
) -> Surrogate:
    """Sample a model at up to `n` design nodes, and fit and validate a surrogate.

    source: a URL, a list of replicas' URLs, a `umbridge.Model`, a TARGET such as "darcy", or a
        function of one point, whose `gradient` is another such function.
    inputs: a SPEC, a list of frozen SciPy distributions or a dict of them. Built-in models need none.
    model, config: the name on the server, and the config that every run gets.
    method: auto, chebyshev, polar, periodic, tent, digital or dense.
    gradients: whether to use the model's derivatives if it has them.
    tolerance: double the design until the error is under this; with dropped inputs or `components`,
        search for the smallest reduction.
    validate: the number of extra runs that measure the error.
    noise, gradient_noise: standard deviations of the values and derivatives; None fits them.
    smoothness: 1 to 4, for periodic and tent. kernel: "se" or "matern52", for dense.
    components, leading, interactions: a field's principal components, leading inputs, and inputs
        with a quadratic trend.
    calibration: the result or file of `calibrate`, whose bound is stored as the discretisation error.
    save_to: the surrogate file to write. Runs are journalled beside it, so the same call resumes.
    executor, concurrency: where a model in process runs, and how many runs are under way at once.
    token, timeout: the server's bearer token, and the seconds to wait for one reply (default: no limit).
    max_failures: the share of runs that may fail before the fit stops.
    progress: whether to report on standard error.
    """
    options = Options(
        method, seed, gradients, validate, tolerance, smoothness, kernel,
        Noise(noise, gradient_noise), components, leading, interactions,
    )  # fmt: skip
    inputs = None if inputs is None else as_inputs(inputs)
    if save_to is not None:
        require_writable(save_to)
    with reporting(progress) as reporter:
        access = Access(model, gradient, executor, concurrency, token, timeout)
        opened = access.open(source, config, inputs, seed, reporter.note)
        if inputs is None:
            if opened.description.inputs is None:
                raise UmfastError(
                    f"Model '{opened.name}' does not describe its {opened.signature.inputs} inputs. "
                    f"Give them, like --inputs 'uniform(0,1)*{opened.signature.inputs}'."
                )
            inputs = parse_spec(opened.description.inputs)
        sampler = Sampler(opened, reporter, max_failures)
        job = new_job(sampler, inputs, options, n, _discretisation_error(calibration, opened))
        surrogate = build(sampler, job, save_to)
    return warned(surrogate)


def grow(
    surrogate: Surrogate,
    source: Any,
    n: int,
    *,
    tolerance: float | None = None,
    save_to: PathLike | None = None,
    max_failures: float = MAX_FAILURES,
    progress: bool = False,
    **access: Any,
) -> Surrogate:
    """A new surrogate on up to `n` nodes in all, which keeps every run of the old one.

    `access` takes the arguments model, gradient, executor, concurrency, token and timeout of `fit`.
    """
    if save_to is not None:
        require_writable(save_to)
    with reporting(progress) as reporter:
        known = surrogate.origin
        opened = Access(**access).open(source, known.config, surrogate.inputs, 0, reporter.note, known)
        sampler = Sampler(opened, reporter, max_failures)
        grown = build(sampler, growth_job(sampler, surrogate, n, tolerance), save_to)
    return warned(grown)


def calibrate(
    source: Any,
    level: dict[str, Any],
    refine: Sequence[str],
    *,
    inputs: Any = None,
    samples: int = 128,
    doublings: int = 2,
    seed: int = 0,
    save_to: PathLike | None = None,
    progress: bool = False,
    **access: Any,
) -> ladder.Calibration:
    """Bound the discretisation error at the config `level`, by doubling each key of `refine` in turn.

    The ladder runs from three halvings below the level to `doublings` above it. The result has
    `bound(level=None)` and `info()`. `access` is as for `grow`.
    """
    inputs, keys = (None if inputs is None else as_inputs(inputs), [refine] if isinstance(refine, str) else refine)
    with reporting(progress) as reporter:
        opened = Access(**access).open(source, level, inputs, seed, reporter.note)
        return ladder.calibrate(opened, keys, inputs, samples, doublings, seed, save_to, reporter)
