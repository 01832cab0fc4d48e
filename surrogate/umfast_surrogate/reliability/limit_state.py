"""One output's emulator for a limit state: the likeliest of a few trends, kernels and output transforms."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..common import Array
from ..emulators.base import Emulator
from ..emulators.clipped import Clipped
from ..emulators.transformed import transformed
from ..emulators.trend_process import full_trend, separable_trend
from ..emulators.trended import Trended
from ..fitting.shared_values import Plateau
from ..fitting.wrappers.bounded import imputed_values
from ..runs import Runs
from ..transforms import Arcsinh

_MOST_OBSERVATIONS = 900  # Only the runs nearest to the limit keep their gradients, which bounds a round's time.
_MOST_FOR_CROSS_TERMS = 20  # In more inputs, a full quadratic has more terms than a budget has runs.
_ACTIVE = 5  # An active form is rotated onto the gradients' principal axes, and is quadratic in this many.
_ENOUGH_TO_ROTATE = 4  # With fewer observations for each input, those axes would be chance.
_WIDTHS = {"plain": 1e3, "squashed": 0.3}  # The arcsinh's width, in typical margins. Huge safe values need squashing.
_RACE_GROWTH = 1.4  # All forms are tuned again once the runs have grown by this factor, and until then the best two.
_RECENT = 12  # The error bars are widened to fit the misses at this many latest runs,
_MOST_WIDENING = 3.0  # but by no more than this factor, since the fit has learned from those runs since.


class _Form(NamedTuple):
    trend: str
    profile: str
    transform: str


_FORMS = (
    _Form("linear", "multiquadric", "plain"),
    _Form("squares", "multiquadric", "plain"),
    _Form("quadratic", "multiquadric", "plain"),
    _Form("linear", "matern52", "plain"),
    _Form("linear", "matern52", "squashed"),
    _Form("linear", "multiquadric", "logarithm"),
    _Form("active", "multiquadric", "plain"),
    _Form("active", "matern52", "plain"),
)


def _degrees(trend: str, size: int) -> Array:
    if trend == "squares":
        return separable_trend(size)
    if trend != "active":
        return full_trend(size, 1 if trend == "linear" else 2)
    leading = full_trend(min(size, _ACTIVE), 2)
    curved = leading[leading.sum(axis=1) == 2]
    return np.vstack([full_trend(size, 1), np.pad(curved, ((0, 0), (0, size - curved.shape[1])))])


def continued_beyond_bounds(emulator: Trended, resting: Runs, outwards: Array) -> Trended:
    """Condition on a value beyond its bound for each resting run that the emulator could put inside it."""
    if not len(resting):
        return emulator
    t = resting.points
    covariance = emulator.covariance(t, np.ones((len(t), 1)))
    imputed = imputed_values(emulator.mean(t)[:, 0], covariance, resting.values[:, 0], outwards)
    added = Runs.of_values(t, imputed[:, None])[np.isfinite(imputed)]
    return replace(emulator, runs=emulator.runs.joined(added))


@dataclass(frozen=True)
class _Candidate:
    transform: Arcsinh
    emulator: Trended
    misfit: float


class LimitState:
    """Predictions are of the transformed output, in which the `threshold` lies at 0.

    Where runs rest on a floor or a ceiling, they are of a smooth function that goes on beyond it.
    """

    def __init__(self, threshold: float) -> None:
        self._threshold, self._raced, self._surprises = threshold, 0, np.zeros(0)
        self._bounds = np.array([[-np.inf], [np.inf]])
        self._candidates: dict[_Form, _Candidate] = {}

    @property
    def _best(self) -> _Candidate:
        return next(iter(self._candidates.values()))

    def _transform(self, kind: str, values: Array, typical: float) -> Arcsinh | None:
        threshold, gaps = self._threshold, values - self._threshold
        if kind != "logarithm":
            centre, width = threshold, _WIDTHS[kind] * typical
        elif (values * threshold > 0).all():
            centre, width = 0.0, 1e-6 * abs(threshold)
        else:
            return None
        shift = np.arcsinh((threshold - centre) / width)
        spread = np.sqrt(np.mean((np.arcsinh((gaps + threshold - centre) / width) - shift) ** 2)) or 1.0
        return Arcsinh(*np.array([[centre], [width], [shift], [spread]]))

    def _with_affordable_gradients(self, runs: Runs) -> Runs:
        """Keep the gradients of the first runs, which show the trend, and of those nearest to the limit."""
        size, data = runs.points.shape[1], runs.data.copy()
        count = max((_MOST_OBSERVATIONS - len(runs)) // size, 4)
        remoteness = np.where(np.arange(len(runs)) < count // 3, 0.0, abs(runs.values[:, 0] - self._threshold))
        data[np.argsort(remoteness, kind="stable")[count:], 1:] = np.nan
        data[~np.isfinite(data).all(axis=(1, 2)), 1:] = np.nan
        return replace(runs, data=data)

    def _active_directions(self, runs: Runs) -> Array:
        """Return the principal axes of the present fit's gradients at the runs, the most active first."""
        slopes = self._best.emulator.slopes(runs.points)[:, 0]
        slopes /= np.linalg.norm(slopes, axis=1, keepdims=True) + 1e-300
        return np.linalg.eigh(slopes.T @ slopes)[1][:, ::-1].copy()

    def _tuned(self, form: _Form, runs: Runs, typical: float) -> _Candidate | None:
        size, transform = runs.points.shape[1], self._transform(form.transform, runs.values, typical)
        if transform is None or (form.trend == "quadratic" and size > _MOST_FOR_CROSS_TERMS):
            return None
        if form.trend == "active" and not (self._candidates and size > 2 and runs.data.size > _ENOUGH_TO_ROTATE * size):
            return None
        rotation = self._active_directions(runs) if form.trend == "active" else np.eye(size)
        untuned = Trended(transform.apply(runs), rotation, _degrees(form.trend, size), form.profile, np.zeros(0))
        earlier = self._candidates.get(form)
        parameters = untuned.model.tuned(earlier.emulator.parameters if earlier else None)
        misfit = untuned.model.kernel.size * untuned.model.misfit(parameters)[0] - transform.log_jacobian(runs)
        return _Candidate(transform, replace(untuned, parameters=parameters), misfit)

    def fit(self, runs: Runs, floors: list[Plateau]) -> None:
        """Fit these runs of the one output, in standard coordinates. Some rest on the `floors`, or ceilings."""
        self._bounds = np.array([[-np.inf], [np.inf]])
        outwards = np.zeros(len(runs), int)
        for floor in floors:
            self._bounds[int(floor.side > 0)] = floor.value
            outwards[floor.rows] = floor.side
        self._fit_smooth(runs[outwards == 0])
        best = self._best
        resting = best.transform.apply(runs[outwards != 0])
        continued = continued_beyond_bounds(best.emulator, resting, outwards[outwards != 0])
        self._candidates[next(iter(self._candidates))] = replace(best, emulator=continued)

    def _fit_smooth(self, runs: Runs) -> None:
        runs, racing = self._with_affordable_gradients(runs), len(runs) >= _RACE_GROWTH * self._raced
        gaps = abs(runs.values[: len(runs) // 2 + 1] - self._threshold)
        typical = float(np.median(gaps) or gaps.max() or 1.0)
        # Only the logarithm can cease to suit the runs, so at least one form is left.
        tuned = {form: self._tuned(form, runs, typical) for form in (_FORMS if racing else list(self._candidates)[:2])}
        found = {form: candidate for form, candidate in tuned.items() if candidate}
        ranked = dict(sorted(found.items(), key=lambda item: item[1].misfit))
        self._candidates = ranked | {form: old for form, old in self._candidates.items() if form not in tuned}
        self._raced = len(runs) if racing else self._raced

    def note_misses(self, fresh: Runs) -> None:
        """Note by how many standard deviations the present fit misses runs that it has not seen."""
        mean, std = self._best.emulator.mean_and_std(fresh.points)
        is_inside = ((fresh.values > self._bounds[0]) & (fresh.values < self._bounds[1]))[:, 0]
        misses = self._best.transform.forward(fresh.points, fresh.values) - mean
        self._surprises = np.append(self._surprises, (misses[:, 0] / std)[is_inside])[-_RECENT:]

    @property
    def widening(self) -> float:
        clipped = np.minimum(abs(self._surprises), _MOST_WIDENING)
        return max(float(np.sqrt(np.mean(clipped**2))), 1.0) if len(clipped) else 1.0

    @property
    def emulator(self) -> Emulator:
        """The emulator of the output in its own units."""
        smooth = transformed([self._best.transform], self._best.emulator)
        return Clipped(smooth, *self._bounds) if np.isfinite(self._bounds).any() else smooth

    def mean(self, t: Array) -> Array:
        return self._best.emulator.mean(t)[:, 0]

    def mean_and_std(self, t: Array) -> tuple[Array, Array]:
        mean, std = self._best.emulator.mean_and_std(t)
        return mean[:, 0], self.widening * std

    def covariance(self, t: Array) -> Array:
        return self._best.emulator.covariance(t, np.ones((len(t), 1)))
