"""What runs that took no part in a fit say about its error."""

from dataclasses import dataclass

import numpy as np

from ..common import Array
from ..emulators.base import Emulator
from ..runs import Runs

Z95 = 1.959964
POOR = 0.1
_LOST = 0.7


@dataclass(frozen=True)
class Assessment:
    """`error` is RMS error / standard deviation: of the worst output, or of a whole reduced field.

    For each output: `errors` is that ratio, `rms` and `bias` are in its own units, and the honest
    standard deviation is hypot(scale * the process's own, floor); `std` holds it at each run. Without
    runs, `error` is None.
    """

    error: float | None
    errors: Array
    rms: Array
    bias: Array
    scale: Array
    floor: Array
    std: Array


def _root_mean_square(array: Array) -> Array:
    size = np.maximum(abs(array).max(axis=0), 1e-300)
    return size * np.sqrt(np.mean((array / size) ** 2, axis=0))


def _errors(emulator: Emulator, residuals: Array, values: Array) -> tuple[float, Array]:
    rms, spread = _root_mean_square(residuals), _root_mean_square(values - values.mean(axis=0))
    rounding = 8 * np.finfo(float).eps * abs(values).max(axis=0)
    rms = np.where(np.maximum(rms, spread) > rounding, rms, 0.0)  # a constant, but for rounding
    errors = rms / np.where(spread > rounding, spread, np.maximum(rms, 1e-300))
    if emulator.basis is None or not spread.any():
        return float(errors.max()), errors
    return float(np.linalg.norm(rms) / np.linalg.norm(spread)), errors


def error_on(emulator: Emulator, runs: Runs) -> float:
    return _errors(emulator, emulator.mean(runs.points) - runs.values, runs.values)[0]


def assess(emulator: Emulator, runs: Runs, reported: int) -> Assessment:
    """The error comes from the first `reported` runs. Intervals are scaled to hold 95 % of all of them."""
    if len(runs) < 2:
        unknown = np.full(runs.data.shape[2], np.nan)
        no_std = np.full(runs.values.shape, np.nan)
        return Assessment(None, unknown, unknown, unknown, np.ones_like(unknown), np.zeros_like(unknown), no_std)
    residuals, std = emulator.mean(runs.points) - runs.values, np.sqrt(emulator.variance(runs.points))
    claims_exact = ~std.all(axis=0)
    ratios = abs(residuals) / np.where(claims_exact, 1.0, std)
    factor = np.quantile(ratios, 0.95, axis=0, method="weibull") / Z95
    residuals = residuals[:reported]
    rms, scale = _root_mean_square(residuals), np.where(claims_exact, 1.0, factor)
    floor = np.where(claims_exact, np.maximum(factor, rms), 0.0)
    error, errors = _errors(emulator, residuals, runs.values[:reported])
    return Assessment(error, errors, rms, residuals.mean(axis=0), scale, floor, np.hypot(scale * std, floor))


def advice(assessment: Assessment, emulator: Emulator, gradients: bool) -> list[str]:
    """Plain warnings about a fit, each with what to try."""
    error = assessment.error
    if error is None:
        return ["There are too few runs to measure the error, and the standard deviation is not calibrated."]
    if not emulator.processes.groups and emulator.processes is emulator and error == 0:
        return ["Every run gave the same result, so the surrogate is constant. A narrow peak may have been missed."]
    if error <= POOR and (lost := int((assessment.errors > _LOST).sum())):
        return [
            f"The field as a whole fits, but {lost} of its outputs have errors over {_LOST:.0%} of their own "
            "standard deviation. Small outputs drown beside large ones: scale them alike, or use more components."
        ]
    if error <= POOR:
        return []
    layout = emulator.layout
    remedies = ["more nodes (umfast grow keeps every run)"]
    if layout.method in ("periodic", "tent", "digital") or (not layout.radial and not layout.inputs.bounded.all()):
        remedies.append("the method auto")
    if not gradients:
        remedies.append("a model that offers gradients")
    if emulator.processes is not emulator:
        remedies.append("more components, leading inputs or interactions")
    remedies += ["narrower input ranges", "the logarithm of an output that spans decades"]
    return [
        f"Poor fit: the error is {error:.0%} of the output's standard deviation. The model may be noisy, "
        f"discontinuous or too wiggly for {layout.design.size} nodes. Try {', or '.join(remedies)}."
    ]
