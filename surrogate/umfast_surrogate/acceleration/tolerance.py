"""How far an emulated answer may be from the model's."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..common import Array, UmfastError

_PER_DEPTH = 0.1  # A sampler rejects a point far below the top whether or not its depth is off by this share.


def _by_output(name: str, given: Any, outputs: int) -> Array:
    try:
        numbers = np.broadcast_to(np.asarray(given, dtype=float).ravel(), outputs)
    except (TypeError, ValueError):
        each = f", or one for each of the {outputs} outputs" * (outputs > 1)
        raise UmfastError(f"{name} must be one number{each}, not {given!r:.60}.") from None
    if not (np.isfinite(numbers) & (numbers >= 0)).all():
        raise UmfastError(f"{name} must be 0 or more, and finite, not {given!r:.60}.")
    return numbers


@dataclass(frozen=True)
class Tolerance:
    """Each output may be off by atol + rtol * |value|. A log-density may be off by more, far below its top."""

    atol: Array
    rtol: Array
    log_density: bool
    inputs: int

    @staticmethod
    def require_given(atol: Any, rtol: Any) -> None:
        """Raise if these are no tolerance for any model, which can be told before a run."""
        Tolerance.of(atol, rtol, False, (max(np.size(atol), np.size(rtol), 1), 1))

    @classmethod
    def of(cls, atol: Any, rtol: Any, log_density: bool, shape: tuple[int, int]) -> "Tolerance":
        """Check what the user gave. `shape` is the model's (outputs, inputs)."""
        absolute, relative = _by_output("atol", atol, shape[0]), _by_output("rtol", rtol, shape[0])
        if not (absolute + relative > 0).all():
            raise UmfastError("Give atol or rtol above 0 for each output: it is the error that an answer may have.")
        if log_density and shape[0] != 1:
            raise UmfastError(f"A log-density is one number, but the model has {shape[0]} outputs.")
        return cls(absolute, relative, log_density, shape[1])

    def allowed(self, values: Array, top: float) -> Array:
        """Return the error that each value may have. `top` is the highest value that a run has given.

        A sampler's draws lie half a nat for each input below the top, so the depth counts from twice that.
        """
        allowed = self.atol + self.rtol * abs(values) + 1e-300
        return allowed + _PER_DEPTH * np.maximum(top - values - self.inputs, 0) if self.log_density else allowed
