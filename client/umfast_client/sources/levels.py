"""One model under a list of configs, from coarse to fine."""

import json
from collections.abc import Sequence

import numpy as np

from umfast_surrogate.common import Array, UmfastError
from umfast_surrogate.protocol.calls import Config, Signature, spans

from ..execution.source import Source


def require_nested(sources: Sequence[Source]) -> None:
    finest = sources[-1].signature
    for level_source in sources:
        own, name = level_source.signature, json.dumps(level_source.description.config)
        if own.outputs != finest.outputs:
            raise UmfastError(
                f"The levels' outputs differ in size: {name} has {own.outputs}, and the finest {finest.outputs}."
            )
        if len(own.input_sizes) != len(finest.input_sizes) or np.greater(own.input_sizes, finest.input_sizes).any():
            raise UmfastError(f"The level {name} has more inputs than the finest. List the levels from coarse to fine.")


def at_levels(source: Source, levels: Sequence[Config]) -> list[Source]:
    sources = [source.with_config(level) for level in levels]
    if len({json.dumps(level_source.description.full_config, sort_keys=True) for level_source in sources}) < len(
        sources
    ):
        raise UmfastError("Two of the levels are the same.")
    require_nested(sources)
    return sources


def shared_columns(level_source: Signature, finest: Signature) -> Array:
    """Return this level's columns among the finest level's. Each input vector is cut to this level's length."""
    return np.concatenate(
        [span.start + np.arange(size) for span, size in zip(spans(finest.input_sizes), level_source.input_sizes)]
    )
