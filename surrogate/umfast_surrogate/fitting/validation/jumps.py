"""Noticing that an output jumps. Left-out runs miss the error between the two runs on either side of a jump.

A smooth Gaussian process is fitted with and without a step. The step is along one input, or at one value of the output.
"""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

from ...common import Array
from ...inputs.encoding import Encoding
from ..result import Fit

_RUNS = 20, 300  # Fewer runs cannot tell a jump from a bend, and only this many are looked at.
_MOST_INPUTS, _MOST_OUTPUTS = 32, 8
_SMOOTH = 1e-3  # No fit across a jump has a smaller error than this.
_WIDTHS = 0.03, 0.2, 1.0, 5.0  # These are the kernel's 1 / length scale^2, times the number of inputs.
_NOISES = 10.0 ** np.arange(-9, 1)
_EVIDENCE, _EVIDENCE_A_RUN = 12.0, 0.15  # A step must raise the log-likelihood by both, which chance does not.
_RAMPS = 2, 4, 8, 16  # If a ramp across this many runs fits better than the step, the output is only steep.
_FEWEST_A_SIDE = 3  # A step that sets fewer runs apart is an outlier, or the edge of a peak.
# A step must predict this many runs on each side to within this share of its height. In the tail of an output that
# grows fast, a step fits the last few runs better than no step does, but not well.
_BESIDE, _CLEAN = 4, 0.15
_FAR_BETTER = 0.3  # A step at a value of the output explains any runs in part, so it must cut the error to this share.
_NOTICEABLE = 0.1  # A smaller jump, in standard deviations of the output, is not worth a warning.


@dataclass(frozen=True)
class Jump:
    """`between` has the values of `input` on either side, if the jump lies along one.

    `unseen_error` is the RMS error that the gap between them hides, over the output's standard deviation.
    """

    output: int
    height: float
    input: int | None = None
    between: tuple[float, float] = (0.0, 0.0)
    unseen_error: float = 0.0


class _Smoother:
    """Gaussian processes with a linear trend, on a grid of length scales and noise levels."""

    def __init__(self, t: Array) -> None:
        u = (t - t.mean(axis=0)) / np.maximum(t.std(axis=0), 1e-12)
        squares = cdist(u, u, "sqeuclidean") / u.shape[1]
        trend = 10 + u @ u.T / u.shape[1]
        self._spectra = [np.linalg.eigh(np.exp(-width * squares / 2) + trend) for width in _WIDTHS]

    def misfits(self, y: Array, features: Array) -> tuple[Array, Array, Array]:
        """With each column as one more regressor, return the least misfit, the coefficient, and the best process."""
        misfits, coefficients = [], []
        for values, vectors in self._spectra:
            precisions = 1 / (np.maximum(values, 0) + _NOISES[:, None])
            data, columns = vectors.T @ y, vectors.T @ features
            products, lengths = (precisions * data) @ columns, precisions @ columns**2 + 1e-300
            left = np.maximum((precisions @ data**2)[:, None] - products**2 / lengths, 1e-300)
            misfits.append((len(y) * np.log(left) - np.log(precisions).sum(axis=1)[:, None]) / 2)
            coefficients.append(products / lengths)
        best, each = np.vstack(misfits).argmin(axis=0), np.arange(features.shape[1])
        return np.vstack(misfits)[best, each], np.vstack(coefficients)[best, each], best

    def left_out_error(self, y: Array, process: int, rows: Array | slice = slice(None)) -> float:
        (values, vectors), noise = self._spectra[process // len(_NOISES)], _NOISES[process % len(_NOISES)]
        precision = vectors / (np.maximum(values, 0) + noise) @ vectors.T
        return float(np.sqrt(np.mean((precision @ y / precision.diagonal())[rows] ** 2)))


def _steps(key: Array) -> tuple[Array, Array]:
    """Return a column for each step between two runs in the order of `key`, and the keys on either side."""
    ordered = np.sort(key)[_FEWEST_A_SIDE - 1 : 1 - _FEWEST_A_SIDE]
    gaps = np.column_stack([ordered[:-1], ordered[1:]])[np.diff(ordered) > 0]
    return 1.0 * (key[:, None] > gaps[:, 0]), gaps


def _along_an_input(fit: Fit, smoother: _Smoother, t: Array, y: Array, most: float, output: int) -> Jump | None:
    """`most` is the largest misfit that counts as evidence."""
    found = None
    for j in np.flatnonzero(~fit.inputs.discrete).tolist():
        steps, gaps = _steps(t[:, j])
        if len(gaps) < _RUNS[0] / 2 or fit.inputs.marginals[j].long_tailed:  # Across wide gaps, any change is a step.
            continue
        misfits, heights, processes = smoother.misfits(y, steps)
        if misfits[best := misfits.argmin()] < most:
            ranks = np.argsort(np.argsort(t[:, j])) - (len(y) - steps[:, best].sum() - 0.5)
            ramps = np.column_stack(
                [np.tanh((ranks + shift * width) / width) for width in _RAMPS for shift in (-0.5, 0, 0.5)]
            )
            left = smoother.left_out_error(y - heights[best] * steps[:, best], processes[best], abs(ranks) < _BESIDE)
            if smoother.misfits(y, ramps)[0].min() > misfits[best] and left < _CLEAN * abs(heights[best]):
                law, most = fit.inputs.marginals[j], misfits[best]
                low, high = law.from_standard(gaps[best]).tolist()
                # A surrogate is off by about half of the jump across the gap.
                unseen = abs(heights[best]) / 2 * np.sqrt(np.ptp(law.level(gaps[best])) * len(y) / len(fit.runs))
                found = Jump(output, abs(heights[best]), j, (low, high), unseen)
    return found


def _across_the_inputs(smoother: _Smoother, y: Array, most: float, output: int, error: float) -> Jump | None:
    steps = _steps(y)[0]
    if not steps.shape[1]:
        return None
    misfits, heights, processes = smoother.misfits(y, steps)
    best = misfits.argmin()
    left = smoother.left_out_error(y - heights[best] * steps[:, best], processes[best])
    # A stochastic output with two modes has a gap in its values too, but the inputs do not foretell the side.
    foretold = smoother.left_out_error(steps[:, best], smoother.misfits(steps[:, best], 0 * steps[:, :1])[2][0])
    is_jump = misfits[best] < most and left < _FAR_BETTER * error and foretold < 0.6 * steps[:, best].std()
    return Jump(output, abs(heights[best])) if is_jump and abs(heights[best]) > 2 * error else None


def jumps(fit: Fit) -> list[Jump]:
    """Return the plainest jump of each output that has one. Heights are in standard deviations of the output."""
    errors, runs = np.nan_to_num(fit.assessment.errors), fit.runs.values_only()[fit.runs.valued]
    outputs = [k for k in np.argsort(-errors)[:_MOST_OUTPUTS].tolist() if errors[k] > _SMOOTH]
    if not outputs or fit.is_large or len(fit.inputs) > _MOST_INPUTS or len(runs) < _RUNS[0]:
        return []
    runs = runs[np.sort(np.unique(runs.point_labels(), return_index=True)[1])[-_RUNS[1] :]]
    t, found = fit.inputs.to_standard(runs.points), []
    smoother = _Smoother(Encoding(fit.inputs).encode(t))
    for k in outputs:
        values = runs.values[:, k] / abs(runs.values[:, k]).max(initial=1e-300)
        y = (values - values.mean()) / (values.std() or 1.0)
        most = smoother.misfits(y, np.zeros((len(y), 1)))[0][0] - max(_EVIDENCE, _EVIDENCE_A_RUN * len(y))
        jump = _along_an_input(fit, smoother, t, y, most, k) or _across_the_inputs(smoother, y, most, k, errors[k])
        if jump and jump.height > _NOTICEABLE:
            found.append(jump)
    return found


def jump_warning(fit: Fit, jump: Jump) -> str:
    height = jump.height * np.nanstd(fit.runs.values[:, jump.output])
    start = f"Output '{fit.output_names[jump.output]}' has a jump of about {height:.2g}"
    if jump.input is None:
        return (
            f"{start}, across a boundary in several inputs. The surrogate smooths it over, so near that boundary the "
            "error is far above the average. If you know the boundary, fit each side of it on its own."
        )
    error = np.hypot(fit.assessment.errors[jump.output], jump.unseen_error)
    return (
        f"{start} where input '{fit.inputs.names[jump.input]}' is between {jump.between[0]:.4g} and "
        f"{jump.between[1]:.4g}. The surrogate smooths it over, which can raise the error to {error:.2g}. "
        f"Fit each side on its own, {'with its own rows' if fit.origin.from_table else 'with narrower --inputs'}."
    )
