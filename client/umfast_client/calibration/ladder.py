"""Solving one set of inputs on a ladder of levels."""

import json
from collections.abc import Iterable, Sequence
from functools import partial
from itertools import pairwise

import numpy as np

from umfast_surrogate.common import Array, UmfastError
from umfast_surrogate.designs import random_stream
from umfast_surrogate.designs.sobol import scrambled_sobol
from umfast_surrogate.inputs.joint import Inputs
from umfast_surrogate.inputs.spec import default_names, parse_spec
from umfast_surrogate.protocol.calls import Config, Request, spans

from ..execution.runner import Runner
from ..execution.source import Source
from ..execution.verifier import SourceVerifier
from ..settings import JobSettings
from ..sources.levels import at_levels, require_nested, shared_columns
from ..store.resuming import opened_stores
from .bound import Bound, Calibration, Decay
from .listed import ListedCalibration

_RUNGS_BELOW = 3
Step = tuple[int, int]


def _ladder(source: Source, refine: Sequence[str], doublings: int) -> tuple[list[Source], dict[str, list[Step]]]:
    """Return the levels to solve, and each key's doublings as pairs of indices into them.

    Above the level the keys are doubled in turn, as in the telescoping sum. Below it, as far as the
    model allows, each key is halved alone: a coarse value of another key would hide its effect.
    """
    level = {**source.description.config, **{key: source.description.full_config.get(key) for key in refine}}
    for key in refine:
        if isinstance(level[key], bool) or not isinstance(level[key], int | float) or not level[key] > 0:
            raise UmfastError(f"To refine '{key}', the level must give it a positive number, like {{\"{key}\": 16}}.")
    at = partial(source.with_config, thrifty=True)
    rungs, below = [at(level)], 0
    steps: dict[str, list[Step]] = {key: [] for key in refine}
    while below < _RUNGS_BELOW and not any(level[key] % 2 ** (below + 1) for key in refine):
        try:
            halved = [at({**level, key: level[key] // 2 ** (below + 1)}) for key in refine]
        except UmfastError:
            break
        for key, rung in zip(refine, halved):
            steps[key].insert(0, (len(rungs), steps[key][0][0] if below else 0))
            rungs.append(rung)
        below += 1
    top = 0
    for key in list(refine) * max(doublings, 3 - below):
        config = rungs[top].description.config
        try:
            rungs.append(at({**config, key: 2 * config[key]}))
        except UmfastError as error:
            raise UmfastError(
                f"The ladder cannot double '{key}' past {config[key]}: {error} Use fewer --doublings."
            ) from None
        steps[key].append((top, len(rungs) - 1))
        top = len(rungs) - 1
    require_nested(rungs)
    return rungs, steps


def _finest_inputs(source: Source, finest: Source, inputs: Inputs | None) -> Inputs:
    """Return the finest level's inputs. A vector that grows with the level repeats its last distribution."""
    if inputs is None:
        if finest.description.inputs is None:
            raise UmfastError(f"Model '{source.name}' does not describe its inputs. Give them with --inputs.")
        return parse_spec(finest.description.inputs)
    if len(inputs.all_names) == finest.signature.inputs:
        return inputs
    if inputs.held or inputs.copula:
        raise UmfastError(f"Fixed or correlated inputs must be given for the finest level's {finest.signature.inputs}.")
    if len(inputs) != source.signature.inputs:
        raise UmfastError(
            f"The inputs describe {len(inputs)} numbers, but at this level there are {source.signature.inputs}."
        )
    vectors = zip(spans(source.signature.input_sizes), finest.signature.input_sizes)
    laws = [inputs.marginals[min(span.start + j, span.stop - 1)] for span, size in vectors for j in range(size)]
    return Inputs(default_names(len(laws)), tuple(laws))


def _solve(rungs: list[Source], points: Array, settings: JobSettings) -> list[Array]:
    """Return each level's values at the points, which are those of the finest."""
    with opened_stores([SourceVerifier(rung) for rung in rungs], settings) as stores:
        return [
            Runner(rung, settings.reporter, store)
            .run(
                points[:, shared_columns(rung.signature, rungs[-1].signature)],
                Request(),
                f"Level {json.dumps(rung.description.config)}",
                settings.max_failures,
            )
            .values
            for rung, store in zip(rungs, stores)
        ]


def calibrate(
    source: Source,
    refine: Sequence[str],
    levels: list[Config] | None,
    *,
    inputs: Inputs | None,
    samples: int,
    doublings: int,
    seed: int,
    settings: JobSettings,
) -> Bound:
    """Measure the error on the listed `levels`, or else by doubling."""
    if len(set(refine)) < len(refine):
        raise UmfastError("Name each config key to refine, once.")
    if not (4 <= samples <= 100_000 and 0 <= doublings <= 16):
        raise UmfastError("Calibration takes 4 to 100,000 samples and 0 to 16 doublings.")
    rungs, steps = (at_levels(source, levels), {}) if levels else _ladder(source, refine, doublings)
    inputs = _finest_inputs(source, rungs[-1], inputs)
    points = inputs.whole(inputs.quantile(scrambled_sobol(samples, len(inputs), random_stream(seed, "calibration"))))
    settings.reporter.note(f"Solving {samples} inputs at each of {len(rungs)} levels.")
    results = _solve(rungs, points, settings)
    good = np.isfinite(results).all(axis=(0, 2))
    if not good.all():
        settings.reporter.note(f"{samples - good.sum()} inputs failed at some level and are left out at all levels.")

    def changes(pairs: Iterable[Step]) -> list[list[float]]:
        return [np.sqrt(np.mean((results[b] - results[a])[good] ** 2, axis=0)).tolist() for a, b in pairs]

    calibration: Bound
    if levels:
        configs = [rung.description.full_config for rung in rungs]
        calibration = ListedCalibration(source.name, configs, int(good.sum()), changes(pairwise(range(len(rungs)))))
    else:
        keys = {
            key: Decay([rungs[fine].description.config[key] for _, fine in pairs], changes(pairs))
            for key, pairs in steps.items()
        }
        calibration = Calibration(source.name, source.description.full_config, int(good.sum()), keys)
    if settings.save_to is not None:
        calibration.save(settings.save_to)
    return calibration
