"""Values and Jacobians at many points, from anything with the interface of `umbridge.Model`.

A point holds all of a model's input vectors end to end, and a value all of its output vectors.
Every call gets its own copy of the config, since models edit theirs.
"""

import inspect
import re
import subprocess
from collections.abc import Callable, Sequence
from copy import deepcopy
from dataclasses import dataclass, field
from itertools import accumulate, pairwise
from typing import Any

import numpy as np

from ..common import Array, UmfastError

Config = dict[str, Any]
AtPoint = Callable[[Array], Array]
NOT_FINITE = "The model's result is not finite."
LOG_END = 300  # A message quotes this many of the last characters that a program wrote.


class FinalFailure(Exception):
    """A run has failed, and another try would cost as much and end in the same way."""


class WrongShape(FinalFailure):
    """A model returned something other than the vectors that it declared."""


class BrokenModel(Exception):
    """No run of this model can succeed, as when its program is missing."""


class Abandoned(BrokenModel):
    """A run was ended because its client had left."""


class ModelError(Exception):
    """A model's own exception, of which only the description has come from another process."""


class Unavailable(UmfastError, BrokenModel):
    """The model behind a stand-in cannot be run, or may not be, which is no fault of the input."""


def checked_timeout(seconds: float | None) -> float | None:
    if seconds is not None and not 0 < seconds < 1e9:
        raise UmfastError(f"The time-out must be a number of seconds above 0, not {seconds}.")
    return seconds


def stopped(abandoned: bool, timeout: float | None) -> Exception | None:
    """Return the exception of a run that we have ended, if its client had left or it had reached this `timeout`."""
    if abandoned:
        return Abandoned("The run was ended, because its client had left.")
    return FinalFailure(f"The run was ended after the time-out of {timeout:g} s.") if timeout else None


def is_final(error: BaseException) -> bool:
    """Say whether a model's exception rules out another try. A time-out of its own subprocess does."""
    return isinstance(error, FinalFailure | subprocess.TimeoutExpired)


@dataclass(frozen=True)
class Signature:
    """What a model takes, gives and supports under one config."""

    input_sizes: tuple[int, ...]
    output_sizes: tuple[int, ...]
    gradient: bool
    apply_jacobian: bool
    apply_hessian: bool = False

    @classmethod
    def of(cls, model: Any, config: Config) -> "Signature":
        def sizes(ask: Any) -> tuple[int, ...]:  # umbridge.Model itself declares these without a config
            return tuple(map(int, ask(deepcopy(config)) if inspect.signature(ask).parameters else ask()))

        features = bool(model.supports_gradient()), bool(model.supports_apply_jacobian())
        hessian = bool(getattr(model, "supports_apply_hessian", bool)())
        return cls(sizes(model.get_input_sizes), sizes(model.get_output_sizes), *features, hessian)

    @property
    def inputs(self) -> int:
        return sum(self.input_sizes)

    @property
    def outputs(self) -> int:
        return sum(self.output_sizes)

    @property
    def shape(self) -> tuple[int, int]:
        return self.outputs, self.inputs

    @property
    def differentiable(self) -> bool:
        return self.gradient or self.apply_jacobian


@dataclass(frozen=True)
class Request:
    """What to compute at each point. With `sens` (rows, outputs) the Jacobian is of sens @ outputs."""

    values: bool = True
    jacobian: bool = False
    sens: Array | None = None

    def rows(self, outputs: int) -> int:
        return 0 if not self.jacobian else outputs if self.sens is None else len(self.sens)


@dataclass
class Batch:
    """`values` (points, outputs) and `jacobians` (points, rows, inputs), NaN where `errors` says why."""

    values: Array
    jacobians: Array
    errors: dict[int, BaseException] = field(default_factory=dict)

    @classmethod
    def empty(cls, count: int, shape: tuple[int, int], request: Request) -> "Batch":
        """`shape` is the model's (outputs, inputs)."""
        values = np.full((count, shape[0] * request.values), np.nan)
        return cls(values, np.full((count, request.rows(shape[0]), shape[1]), np.nan))

    @classmethod
    def point_by_point(
        cls, points: Array, shape: tuple[int, int], request: Request, value: AtPoint, jacobian: AtPoint
    ) -> "Batch":
        """A failure at one point does not touch the others, nor a failed Jacobian its point's value."""
        batch = cls.empty(len(points), shape, request)
        for k, point in enumerate(points):
            try:
                if request.values:
                    batch.values[k] = value(point)
                if request.jacobian and (not request.values or np.isfinite(batch.values[k]).any()):
                    batch.jacobians[k] = jacobian(point)
            except (Exception, SystemExit) as error:
                batch.errors[k] = error
        return batch


def weighted(sens: Array, outputs: Array) -> Array:
    """Return sens @ outputs, in which a gap spoils only the rows that give it a weight."""
    if not (gaps := np.isnan(outputs)).any():
        return sens @ outputs
    return np.where((sens != 0) @ gaps, np.nan, sens @ np.where(gaps, 0.0, outputs))


def spans(sizes: Sequence[int]) -> list[slice]:
    return [slice(*ends) for ends in pairwise(accumulate(sizes, initial=0))]


def as_vector(result: Any, size: int) -> Array:
    """A model's vector as floats. None, which is how C++ servers write NaN, becomes NaN."""
    try:
        vector = np.asarray(result, dtype=float)
    except (TypeError, ValueError, OverflowError):
        raise WrongShape(f"The model returned {str(result)[:60]} in place of {size} numbers.") from None
    if vector.shape != (size,):
        is_a_curve = vector.ndim == 1 and min(len(vector), size) > 1
        hint = " If a curve ends early, pad it with NaN: the fit takes those as gaps." * is_a_curve
        raise WrongShape(f"The model declared a vector of length {size} but returned shape {vector.shape}.{hint}")
    return vector


def as_vectors(result: Any, sizes: Sequence[int]) -> list[Array]:
    if not isinstance(result, list | tuple | np.ndarray) or np.isscalar(result) or len(result) != len(sizes):
        raise WrongShape(f"The model must return a list of {len(sizes)} vectors, not {str(result)[:60]}.")
    return [as_vector(vector, size) for vector, size in zip(result, sizes)]


def _jacobian(model: Any, signature: Signature, point: Array, config: Config, sens: Array | None) -> Array:
    """By one Gradient call for each row or one ApplyJacobian for each input, whichever is fewer."""
    ins, outs = spans(signature.input_sizes), spans(signature.output_sizes)
    pairs = [(o, out, i, in_) for o, out in enumerate(outs) for i, in_ in enumerate(ins) if in_.stop > in_.start]
    rows = np.eye(signature.outputs) if sens is None else sens
    reverse = [(r, o, out, i, in_) for o, out, i, in_ in pairs for r in np.flatnonzero(rows[:, out].any(axis=1))]
    forward_calls = signature.inputs * np.count_nonzero(signature.output_sizes)
    jacobian = np.zeros((len(rows), signature.inputs))
    if signature.gradient and (len(reverse) <= forward_calls or not signature.apply_jacobian):
        for r, o, out, i, in_ in reverse:
            result = model.gradient(
                o, i, [point[span].tolist() for span in ins], rows[r, out].tolist(), deepcopy(config)
            )
            jacobian[r, in_] += as_vector(result, signature.input_sizes[i])
        return jacobian
    for o, out, i, in_ in pairs:
        for j, unit in enumerate(np.eye(signature.input_sizes[i]) if out.stop > out.start else [], in_.start):
            result = model.apply_jacobian(o, i, [point[span].tolist() for span in ins], unit.tolist(), deepcopy(config))
            jacobian[:, j] += weighted(rows[:, out], as_vector(result, signature.output_sizes[o]))
    return jacobian


def is_vectorised(model: Any) -> bool:
    """Say whether a model is a built-in one or a surrogate, which takes many points at once and writes no files."""
    return bool(getattr(model, "made_by_umfast", False) and model.thread_safe)


def run_batch(model: Any, signature: Signature, points: Array, config: Config, request: Request) -> Batch:
    """Use the model's own `run_batch` if it is one of ours, and else the UM-Bridge methods."""
    if getattr(model, "made_by_umfast", False):
        try:
            return model.run_batch(points, config, request)
        except UmfastError:
            pass  # a point was refused before any work was done: find out which

    def value(point: Array) -> Array:
        result = model([point[span].tolist() for span in spans(signature.input_sizes)], deepcopy(config))
        return np.concatenate(as_vectors(result, signature.output_sizes))

    def jacobian(point: Array) -> Array:
        return _jacobian(model, signature, point, config, request.sens)

    return Batch.point_by_point(points, signature.shape, request, value, jacobian)


def end_of_log(*streams: str | bytes | None) -> str:
    """Return a sentence that quotes the last words of a program's streams, or nothing if it wrote none."""
    texts = (own.decode(errors="replace") if isinstance(own, bytes) else own or "" for own in streams)
    lines = (" | ".join(filter(None, (" ".join(line.split()) for line in text.splitlines()))) for text in texts)
    ends = [f"{'...' * (len(text) > LOG_END)}{text[-LOG_END:]}" for text in lines if text]
    return f" Its output ends: {' | '.join(ends)}" if ends else ""


def describe_error(error: BaseException) -> str:
    """Return one line, with no traceback. For a subprocess that failed, it has the end of its output."""
    if isinstance(error, FinalFailure | BrokenModel | ModelError):
        return " ".join(str(error).splitlines())
    text = " ".join(str(error).split("Traceback (most recent call last)")[0].split())[:500]
    if isinstance(error, subprocess.CalledProcessError | subprocess.TimeoutExpired):
        text = f"{text.rstrip('.')}.{end_of_log(error.stdout, error.stderr)}"
    return text if isinstance(error, UmfastError) else f"{type(error).__name__}: {text}"


def without_log(message: str) -> str:
    """Return a message up to where it tells of a run's folder or quotes a program's log."""
    return re.split(" Its (?:folder is|output ends:) ", message, maxsplit=1)[0]


def portable(error: BaseException) -> Exception:
    """Return one of our own exceptions in place of a model's, which might not survive pickling."""
    for kind in (BrokenModel, UmfastError):
        if isinstance(error, kind):
            return kind(describe_error(error))
    return (FinalFailure if is_final(error) else ModelError)(describe_error(error))


def plain_config(config: Any) -> Any:
    """A config with R's one-element lists unwrapped, for comparison with another."""
    if isinstance(config, dict):
        return {key: plain_config(value) for key, value in config.items()}
    if isinstance(config, list | tuple):
        return plain_config(config[0]) if len(config) == 1 else [plain_config(value) for value in config]
    return config
