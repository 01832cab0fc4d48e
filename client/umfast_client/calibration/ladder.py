"""Solving one set of inputs on a ladder of levels."""

from collections.abc import Sequence

import numpy as np

from umfast_surrogate.common import Array, UmfastError
from umfast_surrogate.designs import random_stream
from umfast_surrogate.designs.sobol import scrambled_sobol
from umfast_surrogate.files.atomic import PathLike, require_writable
from umfast_surrogate.inputs.joint import Inputs
from umfast_surrogate.inputs.spec import default_names, parse_spec
from umfast_surrogate.protocol.calls import Request, Signature, spans

from ..reporter import Reporter
from ..resuming import journal_stem, journalled
from ..sampler import Sampler
from ..source import Source
from .bound import Calibration, Decay

_RUNGS_BELOW = 3
Step = tuple[int, int]


def _ladder(source: Source, refine: Sequence[str], doublings: int) -> tuple[list[Source], dict[str, list[Step]]]:
    """The levels to solve, and each key's doublings as pairs of indices into them.

    Above the level the keys are doubled in turn, as in the telescoping sum. Below it, as far as the
    model allows, each key is halved alone: a coarse value of another key would hide its effect.
    """
    level = {**source.description.config, **{key: source.description.full_config.get(key) for key in refine}}
    for key in refine:
        if isinstance(level[key], bool) or not isinstance(level[key], int | float) or not level[key] > 0:
            raise UmfastError(f"To refine '{key}', the level must give it a positive number, like {{\"{key}\": 16}}.")
    rungs, below = [source.with_config(level)], 0
    steps: dict[str, list[Step]] = {key: [] for key in refine}
    while below < _RUNGS_BELOW and not any(level[key] % 2 ** (below + 1) for key in refine):
        try:
            halved = [source.with_config({**level, key: level[key] // 2 ** (below + 1)}) for key in refine]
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
            rungs.append(source.with_config({**config, key: 2 * config[key]}))
        except UmfastError as error:
            raise UmfastError(
                f"The ladder cannot double '{key}' past {config[key]}: {error} Use fewer --doublings."
            ) from None
        steps[key].append((top, len(rungs) - 1))
        top = len(rungs) - 1
    return rungs, steps


def _finest_inputs(source: Source, finest: Source, inputs: Inputs | None) -> Inputs:
    """A vector that grows with the level repeats its last distribution."""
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


def _solve(sampler: Sampler, refine: Sequence[str], points: Array, finest: Signature, output: PathLike | None) -> Array:
    """Each input vector is cut to the length that this level takes."""
    rung = sampler.source
    vectors = zip(spans(finest.input_sizes), rung.signature.input_sizes)
    shortened = np.hstack([points[:, span][:, :size] for span, size in vectors])
    task = "Level " + ", ".join(f"{key} {rung.description.config[key]}" for key in refine)
    with journalled(sampler, output):
        return sampler.run(shortened, Request(), task).values


def calibrate(
    source: Source,
    refine: Sequence[str],
    *,
    inputs: Inputs | None,
    samples: int,
    doublings: int,
    seed: int,
    output: PathLike | None,
    journal: PathLike | None,
    reporter: Reporter,
) -> Calibration:
    """With `output`, each level's runs are journalled beside it and the result is saved there."""
    if not refine or len(set(refine)) < len(refine):
        raise UmfastError("Name each config key to refine, once.")
    if not (4 <= samples <= 100_000 and 0 <= doublings <= 16):
        raise UmfastError("Calibration takes 4 to 100,000 samples and 0 to 16 doublings.")
    if output is not None:
        require_writable(output)
    rungs, steps = _ladder(source, refine, doublings)
    top = rungs[steps[refine[-1]][-1][1]]
    finest = top.signature
    for signature in (rung.signature for rung in rungs):
        if signature.outputs != finest.outputs or np.greater(signature.input_sizes, finest.input_sizes).any():
            raise UmfastError("Refining must keep the output size, and may only lengthen the input vectors.")
    inputs = _finest_inputs(source, top, inputs)
    points = inputs.whole(inputs.quantile(scrambled_sobol(samples, len(inputs), random_stream(seed, "calibration"))))
    reporter.note(f"Solving {samples} inputs at each of {len(rungs)} levels.")
    results = [_solve(Sampler(rung, reporter), refine, points, finest, journal_stem(output, journal)) for rung in rungs]
    good = np.isfinite(results).all(axis=(0, 2))
    if not good.all():
        reporter.note(f"{samples - good.sum()} inputs failed at some level and are left out at all levels.")
    keys = {
        key: Decay(
            [rungs[fine].description.config[key] for _, fine in pairs],
            [np.sqrt(np.mean((results[fine] - results[coarse])[good] ** 2, axis=0)).tolist() for coarse, fine in pairs],
        )
        for key, pairs in steps.items()
    }
    calibration = Calibration(source.name, source.description.full_config, int(good.sum()), keys)
    if output is not None:
        calibration.save(output)
    return calibration
