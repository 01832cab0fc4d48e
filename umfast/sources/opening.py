"""Turning what the user names as a SOURCE into something that the client can run."""

import json
from collections.abc import Callable
from typing import Any

from umfast_client.execution.source import Source
from umfast_client.sources.handshake import remote_source
from umfast_surrogate.common import Array, UmfastError
from umfast_surrogate.designs import validation_points
from umfast_surrogate.fitting.result import Origin
from umfast_surrogate.inputs.inferred import of_samples
from umfast_surrogate.inputs.joint import Inputs
from umfast_surrogate.inputs.merging import merged
from umfast_surrogate.inputs.named import name_key
from umfast_surrogate.inputs.spec import parse_spec
from umfast_surrogate.protocol.calls import Config

from ..jobs.options import RunOptions
from .local import URL_SCHEMES, FirstPoints, Wanted, local_source


def some_points(inputs: Inputs) -> Array:
    return validation_points(inputs, 8, 0)


def _is_url(source: Any) -> bool:
    return isinstance(source, str) and source.startswith(URL_SCHEMES)


def checked_config(config: Any) -> Config:
    try:
        config = json.loads(json.dumps(config or {}, allow_nan=False, default=lambda value: value.tolist()))
    except (AttributeError, RecursionError, TypeError, ValueError) as error:
        raise UmfastError(f"The config must hold JSON values only: {error}.") from None
    if not isinstance(config, dict):
        raise UmfastError('The config must be an object, like {"terms": 8}.')
    return config


def described_inputs(source: Source) -> Inputs:
    if source.description.inputs is None:
        raise UmfastError(
            f"Model '{source.name}' does not describe its {source.signature.inputs} inputs. "
            f"Give them, like --inputs 'uniform(0,1)*{source.signature.inputs}'."
        )
    return parse_spec(source.description.inputs)


def open_source(
    options: RunOptions,
    source: Any,
    inputs: Inputs | None,
    note: Callable[[str], None],
    *,
    known: Origin | None = None,
    first: FirstPoints = some_points,
) -> Source:
    """Return the model as a source, which a `with` block closes.

    `known` is what an earlier fit learnt of the model. Without it, a function is tried at `first`.
    """
    sources = list(source) if isinstance(source, list | tuple) else [source]
    config = checked_config(options.config)
    if sources and all(map(_is_url, sources)):
        if options.workers is not None:
            raise UmfastError("--workers is for a local model. For a server's runs at once, give --concurrency.")
        if options.executor is not None or options.gradient:
            raise UmfastError("An executor or a gradient function is for a model run in process, not for URLs.")
        return remote_source(
            sources,
            config,
            name=options.model,
            likely_name=known.name if known else None,
            token=options.token,
            timeout=options.timeout,
            concurrency=options.concurrency,
            note=note,
        )
    if len(sources) != 1:
        raise UmfastError("Give one model to run in process, or the URLs of one model's replicas.")
    return local_source(options, Wanted(sources[0], config, inputs, known, first), note)


def inputs_for(source: Source, given: Inputs | None) -> Inputs:
    """Return the given inputs, or else the model's. Samples take the order and the categories of a model's names."""
    if given is None:
        return described_inputs(source)
    if not (given.samples and source.description.inputs):
        return given
    own = described_inputs(source)
    if not set(map(name_key, own.all_names)) & set(map(name_key, given.all_names)):
        return given
    both = merged(own, given)
    assert both.samples is not None
    return of_samples(own, both.whole(both.samples.rows))
