"""How a model's gradients disagree with the slopes of a fit to its values alone, and what that points to."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import KDTree

from ..common import Array, listed
from ..runs import Runs

_SLOPE_ERROR = 30.0  # A fit's slopes err by up to this multiple of its values, in standard coordinates.
_ROUNDING = 1e-5  # A smaller relative disagreement is single precision, or a solver's tolerance.
_DOUBLE_PRECISION = 1e-12  # A smaller relative error is rounding, which no other fit would lessen.
_SPOT_CHECKS = 32  # So many runs show whether a fit follows its gradients.
_EXPLAINED = 2.0  # A factor must account for this multiple of the disagreement that it leaves.
_OUTLYING = 20.0  # A run stands out if its disagreement is this multiple of the usual one.
_DIVERGED = 4.0  # It does so too if its disagreement is this multiple of the usual gradient.
_ALIKE = 0.3  # Disagreements that correlate this much between neighbouring runs are a bias, and not noise.
_ONE_FACTOR = 0.02  # Factors within this share of each other are told as one.
_OTHER_UNITS = 2.0  # No approximate adjoint is off by more than this factor.


@dataclass(frozen=True)
class GradientFaults:
    """What is wrong with an output's gradients, whose derivatives are by the `inputs`.

    `factors` has each partial's multiple of the truth: 1 where none was found, and 0 for one that says nothing.
    `rows` are the runs whose gradients are of no use. `scatter` is each partial's remaining error over its size, and
    `inexact` says whether that is real. It is `smooth` if neighbouring runs err alike.
    """

    inputs: Sequence[str]
    factors: Array
    rows: Array
    scatter: Array
    inexact: bool
    smooth: bool
    set_aside: bool = False

    def __bool__(self) -> bool:
        return bool(self.inexact or len(self.rows) or (self.factors != 1).any())

    def mended(self, runs: Runs) -> Runs:
        data = runs.data.copy()
        data[:, 1:] /= np.where(self.factors == 0, 1.0, self.factors)[:, None]
        data[self.rows, 1:] = np.nan
        return replace(runs, data=data)

    def _on_factors(self) -> list[str]:
        names, sentences = np.array(self.inputs), []
        if (useless := self.factors == 0).any():
            sentences.append(f"Those by {listed(names[useless])} are 0, though the values vary: a term may be missing.")
        if (scaled := ~useless & (self.factors != 1)).any():
            factors = self.factors[scaled]
            if np.ptp(factors) < _ONE_FACTOR * abs(factors).min():
                found = f"{'All' if scaled.all() else f'Those by {listed(names[scaled])}'} are {np.median(factors):.3g}"
            else:
                found = f"They are {listed(f'{own:.3g} (by {name})' for own, name in zip(factors, names[scaled]))}"
            cause = "the adjoint may be approximate, or scaled otherwise"
            if (abs(np.log(abs(factors))) > np.log(_OTHER_UNITS)).any():
                cause = "they may be by rescaled inputs, or in other units"
            sentences.append(
                f"{found} times the values' slopes: {'a sign may be wrong' if factors.min() < 0 else cause}."
            )
        return sentences

    def findings(self, where: Callable[[Array], str]) -> str:
        """Say what was found and what was done. `where` names the runs in some rows."""
        sentences = self._on_factors()
        if len(self.rows):
            cause = "the adjoint may have diverged, or the model may have a kink"
            sentences.append(f"They are far off in {where(self.rows)}, where {cause}.")
        if self.inexact:
            cause = "alike in neighbouring runs, as when an adjoint leaves out a term"
            cause = cause if self.smooth else "at random, as from finite differences or a loose tolerance"
            sentences.append(f"They are off by about {100 * np.median(self.scatter):.2g} %, {cause}.")
        if self.set_aside:
            return " ".join([*sentences, "The fit uses the values alone."])
        steps = ["divides by those factors"] * bool(((self.factors != 0) & (self.factors != 1)).any())
        steps += ["leaves those gradients out"] * bool(len(self.rows))
        return " ".join(
            [*sentences, f"The fit {', '.join(steps)}{' and ' * bool(steps)}weighs each partial by its error."]
        )


def _factor(given: Array, expected: Array, doubt: float) -> float:
    """Return one partial's multiple of the truth, or 1 unless that is plain. The median ignores runs that diverged."""
    size = np.median(abs(expected))
    if not size > 0:
        return 1.0
    ratios = given / np.where(expected == 0, 1.0, expected)
    factor = float(np.quantile(ratios, 0.5, weights=abs(expected), method="inverted_cdf"))
    left = np.median(abs(given - factor * expected))
    return factor if abs(factor - 1) * size > max(_EXPLAINED * left, doubt, _ROUNDING * size) else 1.0


def _is_smooth(t: Array, errors: Array) -> bool:
    nearest = KDTree(t).query(t, k=2)[1][:, 1]
    return bool(np.mean(np.sign(errors) * np.sign(errors[nearest])) > _ALIKE)


def _local_errors(count: int, held_out: Array, misses: Array) -> Array:
    """Return a fit's error at each run: its RMS error, or more where it missed the run, as at a kink or far out."""
    errors = np.full(count, np.sqrt(np.mean(misses**2)))
    errors[held_out] = np.maximum(errors[held_out], np.sqrt(np.mean(misses**2, axis=1)))
    return errors


def follows_gradients(runs: Runs, slopes: Callable[[Array], Array], error: float) -> bool:
    """Say whether the `slopes` of a fit with this relative `error` match the runs' gradients as well as they can."""
    rows = np.flatnonzero(runs.complete)[:_SPOT_CHECKS]
    given = runs.data[rows, 1:]
    misses = abs(slopes(runs.points[rows])[:, :, : given.shape[1]].transpose(0, 2, 1) - given)
    allowed = _SLOPE_ERROR * max(error, _DOUBLE_PRECISION) * np.nanstd(runs.values, axis=0)
    return bool((np.median(misses, axis=0) <= allowed).all())


def gradient_faults(
    runs: Runs, slopes: Callable[[Array], Array], held_out: Array, misses: Array, inputs: Sequence[str]
) -> GradientFaults:
    """Compare the runs' gradients with the `slopes` of a fit of their values, which `misses` the `held_out` runs.

    Both `misses` and the comparison are in the outputs' standard deviations.
    """
    rows, partials, unit = np.flatnonzero(runs.complete), len(runs.orders) - 1, np.nanstd(runs.values, axis=0)
    t, given = runs.points[rows], runs.data[rows, 1:] / unit
    expected, doubt = slopes(t)[:, :, :partials].transpose(0, 2, 1) / unit, float(np.median(abs(misses)))
    factors = np.array([_factor(given[:, j].ravel(), expected[:, j].ravel(), doubt) for j in range(partials)])
    errors = (given / np.where(factors == 0, 1.0, factors)[:, None] - expected) * (factors != 0)[:, None]
    by_run, sizes = (np.sqrt(np.mean(own**2, axis=(1, 2))) for own in (errors, expected))
    usual, fit_errors = np.median(by_run), _SLOPE_ERROR * _local_errors(len(runs), held_out, misses)[rows]
    is_outlying = by_run > np.maximum(fit_errors, max(_OUTLYING * usual, _ROUNDING * np.median(sizes)))
    is_blank = ~given.any(axis=(1, 2)) & (sizes > np.median(sizes) / _DIVERGED) & factors.any()
    bad = is_outlying | is_blank | (by_run > _DIVERGED * np.maximum(sizes, max(np.median(sizes), usual)))
    scatter = np.median(abs(errors), axis=(0, 2)) / np.maximum(np.median(abs(expected), axis=(0, 2)), 1e-300)
    inexact = usual > max(_SLOPE_ERROR * doubt, _ROUNDING * np.median(sizes))
    scatter = np.where(factors == 0, 1.0, np.minimum(scatter, 1e3))
    smooth = bool(inexact) and _is_smooth(t, errors)
    return GradientFaults(inputs[:partials], factors, rows[bad], scatter, bool(inexact), smooth)


def gradient_warnings(found: Mapping[str, GradientFaults], where: Callable[[Array], str], most: int = 3) -> list[str]:
    """Return a warning for each of the first few findings, with the outputs that share it."""
    outputs: dict[str, list[str]] = {}
    for name, faults in found.items():
        outputs.setdefault(faults.findings(where), []).append(name)
    warnings = [
        f"The gradients of {listed(map(repr, names), 4)} disagree with the values. {text}"
        for text, names in outputs.items()
    ]
    others = [name for names in list(outputs.values())[most:] for name in names]
    return warnings[:most] + [f"So do those of {listed(map(repr, others), 6)}."] * bool(others)
