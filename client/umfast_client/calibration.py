"""A bound on the discretisation error, from one set of inputs solved on a ladder of levels.

After Sorokin and others (2023), section 3.1. If doubling a key to the value v changes the output by
c * v^a in RMS, all doublings past v add up to at most c * (2 v)^a / (1 - 2^a).
"""

import json
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from umfast_surrogate.common import Array, UmfastError
from umfast_surrogate.designs import random_stream
from umfast_surrogate.designs.sobol import scrambled_sobol
from umfast_surrogate.files.atomic import PathLike, atomic_write, require_writable
from umfast_surrogate.inputs.joint import Inputs
from umfast_surrogate.inputs.spec import default_names, parse_spec
from umfast_surrogate.protocol.calls import Config, Request, spans

from .reporter import Reporter
from .resuming import attach_journal, closing_journal, digest
from .sampler import Sampler
from .source import Source

_FORMAT = {"format": "umfast-calibration", "format_version": 1}
_SLOWEST_RATE = -0.1
_RUNGS_BELOW = 3
Step = tuple[int, int]


@dataclass(frozen=True)
class Decay:
    """`differences[i][k]` is the RMS change in output k when the key was doubled to `values[i]`."""

    values: list[float]
    differences: list[list[float]]

    def law(self) -> tuple[Array, Array]:
        """Each output's rate a and constant c. An output that the key leaves alone has c = 0."""
        differences = np.array(self.differences)
        floored = np.maximum(differences, 1e-16 * differences.max(axis=0) + 1e-300)
        rate, intercept = np.polyfit(np.log(self.values), np.log(floored), 1)
        idle = ~differences.any(axis=0)
        return np.where(idle, -1.0, rate), np.where(idle, 0.0, np.exp(intercept))

    @property
    def decays(self) -> bool:
        """Not if the key changed nothing at all: the model may not know it."""
        falling = np.less_equal(self.differences[-1], self.differences[0]) & (self.law()[0] < _SLOWEST_RATE)
        return bool(falling.all() and np.any(self.differences))


@dataclass(frozen=True)
class Calibration:
    """What `umfast calibrate` measured about a model near `level`."""

    model: str
    level: Config
    samples: int
    keys: dict[str, Decay]

    def bound(self, level: Config | None = None) -> Array | None:
        """Each output's bound on the RMSE at any level, or None if the differences do not decay."""
        level = {**self.level, **(level or {})}
        if not all(decay.decays for decay in self.keys.values()):
            return None
        laws = ((level[key], *decay.law()) for key, decay in self.keys.items())
        return np.sum([c * (2.0 * value) ** a / (1 - 2**a) for value, a, c in laws], axis=0)

    def ladder(self) -> list[Config]:
        """The level after each round of doublings."""
        return [dict(zip(self.keys, values)) for values in zip(*(decay.values for decay in self.keys.values()))]

    def info(self) -> dict[str, Any]:
        """What `umfast calibrate --json` prints. `bound` and `rate` are those of the worst output."""

        def worst(level: Config | None) -> float | None:
            bound = self.bound(level)
            return None if bound is None else float(bound.max())

        keys = {
            key: {**asdict(decay), "rate": float(decay.law()[0].max()), "decays": decay.decays}
            for key, decay in self.keys.items()
        }
        ladder = [{"level": level, "bound": worst(level)} for level in self.ladder()]
        return {**_FORMAT, **asdict(self), "keys": keys, "bound": worst(None), "ladder": ladder}

    def save(self, path: PathLike) -> None:
        with atomic_write(path) as stream:
            stream.write(json.dumps(self.info(), indent=1).encode())


def load_calibration(path: PathLike) -> Calibration:
    try:
        tree = json.loads(Path(path).read_bytes())
        if {key: tree[key] for key in _FORMAT} != _FORMAT:
            raise ValueError("it has another format or a newer version")
        keys = {key: Decay(part["values"], part["differences"]) for key, part in tree["keys"].items()}
        calibration = Calibration(tree["model"], tree["level"], tree["samples"], keys)
        with np.errstate(all="raise", under="ignore"):
            calibration.info()
        return calibration
    except OSError as error:
        raise UmfastError(f"Cannot read {path}: {error.strerror}.") from None
    except (ArithmeticError, AttributeError, LookupError, RecursionError, TypeError, ValueError) as error:
        raise UmfastError(f"{path} is not a file that umfast calibrate wrote ({error}).") from None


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
    if len(inputs) == finest.signature.inputs:
        return inputs
    if len(inputs) != source.signature.inputs:
        raise UmfastError(
            f"The inputs describe {len(inputs)} numbers, but at this level there are {source.signature.inputs}."
        )
    vectors = zip(spans(source.signature.input_sizes), finest.signature.input_sizes)
    laws = [inputs.marginals[min(span.start + j, span.stop - 1)] for span, size in vectors for j in range(size)]
    return Inputs(default_names(len(laws)), tuple(laws))


def calibrate(
    source: Source,
    refine: Sequence[str],
    inputs: Inputs | None,
    samples: int,
    doublings: int,
    seed: int,
    output: PathLike | None,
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
    points = inputs.quantile(scrambled_sobol(samples, len(inputs), random_stream(seed, "calibration")))
    reporter.note(f"Solving {samples} inputs at each of {len(rungs)} levels.")
    results = []
    for rung in rungs:
        vectors = zip(spans(finest.input_sizes), rung.signature.input_sizes)
        shortened = np.hstack([points[:, span][:, :size] for span, size in vectors])
        sampler = Sampler(rung, reporter)
        with closing_journal(sampler):
            if output is not None:
                attach_journal(
                    sampler, output, {"inputs": str(inputs), "nodes": digest(points[:1])}, "ladder", quiet=True
                )
            task = "Level " + ", ".join(f"{key} {rung.description.config[key]}" for key in refine)
            results.append(sampler.run("ladder", shortened, Request(), task).values)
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
