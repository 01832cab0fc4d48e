"""Quick Gaussian processes of a search's responses, and of where the model works."""

from dataclasses import dataclass, replace

import numpy as np

from ..common import Array
from ..emulators.base import Emulator
from ..emulators.clipped import Clipped
from ..emulators.transformed import transformed
from ..emulators.trend_process import full_trend
from ..emulators.trended import Trended
from ..fitting.shared_values import plateaus
from ..gp.classifier import Classifier, classify
from ..reliability.limit_state import continued_beyond_bounds
from ..runs import Runs
from ..transforms import Arcsinh

_RETUNE = 1.1  # Processes of all the runs are tuned again once those have grown by this factor.
_PROFILE = "se"
_PLAIN = 1e4  # An arcsinh that is this many times as wide as the values' range leaves them as they are.
_EVIDENCE = 2.0  # A logarithm must make the runs likelier by this many nats.
_SHIFT = 0.5  # The logarithm's pole lies beyond the values' short end, by this share of its distance from the median.


@dataclass(frozen=True)
class Response:
    """The `emulator` predicts the response behind the `transform`, and goes on beyond any `bounds` that it rests on."""

    transform: Arcsinh
    emulator: Trended
    bounds: Array

    def as_emulator(self) -> Emulator:
        smooth = transformed([self.transform], self.emulator)
        return Clipped(smooth, *self.bounds) if np.isfinite(self.bounds).any() else smooth

    def mean(self, t: Array) -> Array:
        return self.transform.inverse(t, self.emulator.mean(t))

    def gradient(self, t: Array) -> Array:
        return self.emulator.slopes(t)[:, 0] * self.transform.slope(t, self.emulator.mean(t))

    def mean_and_std(self, t: Array) -> tuple[Array, Array]:
        z, std = self.emulator.mean_and_std(t)
        return self.transform.inverse(t, z)[:, 0], std * self.transform.slope(t, z)[:, 0]


@dataclass(frozen=True)
class Processes:
    """The `responses` see (columns - centre) / reach. If a run has failed, `works` says where others do not."""

    centre: Array
    reach: float
    responses: list[Response]
    works: Classifier | None

    def local(self, columns: Array) -> Array:
        return (columns - self.centre) / self.reach

    def mean(self, columns: Array) -> Array:
        return np.hstack([response.mean(self.local(columns)) for response in self.responses])

    def mean_and_std(self, columns: Array) -> tuple[Array, Array]:
        means, stds = zip(*(response.mean_and_std(self.local(columns)) for response in self.responses))
        return np.transpose(means), np.transpose(stds)

    def jacobian(self, point: Array) -> Array:
        return np.vstack([response.gradient(self.local(point[None])) for response in self.responses]) / self.reach

    def success_scores(self, columns: Array) -> Array:
        return self.works.scores(self.local(columns)) if self.works else np.full(len(columns), np.inf)


def _arcsinh(runs: Runs, centre: float, width: float) -> Arcsinh:
    """Return that transform, scaled so that the runs have a size of 1."""
    unscaled = Arcsinh(*np.array([[centre], [width], [0.0], [1.0]]))
    data = unscaled.apply(runs).data[:, :, 0]
    size = np.hypot(data[:, 0].std(), np.sqrt(np.mean(np.nan_to_num(data[:, 1:]) ** 2)) if runs.has_derivatives else 0)
    return Arcsinh(*np.array([[centre], [width], [data[:, 0].mean()], [size or 1 / _PLAIN]]))


def _transforms(runs: Runs) -> list[Arcsinh]:
    """Return the identity, and a logarithm that draws in the values' longer tail. A stress or a cost often has one."""
    values = runs.values[:, 0]
    low, middle, high = np.quantile(values, [0, 0.5, 1])
    plain = _arcsinh(runs, middle, _PLAIN * (high - low or abs(middle) or 1.0))
    short_end = low if high - middle > middle - low else high
    if short_end == middle or len(runs) < 4:
        return [plain]
    return [plain, _arcsinh(runs, short_end - _SHIFT * (middle - short_end), 1e-2 * abs(middle - short_end))]


class Fitter:
    """It keeps each response's parameters, from which the next tuning starts."""

    def __init__(self, tunes_always: bool) -> None:
        self._tunes_always = tunes_always
        self._parameters: dict[tuple[int, int], Array] = {}
        self._tuned_at = 0

    def _response(self, k: int, runs: Runs, tunes: bool) -> Response:
        """A limit that rests on a floor or a ceiling is continued beyond it, so that it shows the way."""
        size = runs.points.shape[1]
        outwards = np.zeros(len(runs), int)
        for plateau in plateaus(runs.values[:, 0], np.arange(len(runs)), fewest=2):
            outwards[plateau.rows] = plateau.side * (runs.values[plateau.rows, 0] == plateau.value)
        if (outwards == 0).sum() <= size or k == 0:
            outwards[:] = 0
        inside = runs[outwards == 0]
        candidates = []
        for form, transform in enumerate(_transforms(inside)[: 1 if outwards.any() else None]):
            emulator = Trended(transform.apply(inside), np.eye(size), full_trend(size, 1), _PROFILE, np.zeros(0))
            model, earlier = emulator.model, self._parameters.get((k, form))
            parameters = self._parameters[k, form] = model.tuned(earlier) if tunes or earlier is None else earlier
            misfit = model.kernel.size * model.misfit(parameters)[0] - transform.log_jacobian(inside) + form * _EVIDENCE
            candidates.append((misfit, transform, replace(emulator, parameters=parameters)))
        _, transform, emulator = min(candidates, key=lambda candidate: candidate[0])
        resting = transform.apply(runs[outwards != 0])
        bounds = np.array(
            [runs.values[outwards < 0].max(0, initial=-np.inf), runs.values[outwards > 0].min(0, initial=np.inf)]
        )
        return Response(transform, continued_beyond_bounds(emulator, resting, outwards[outwards != 0]), bounds)

    def fit(self, runs: Runs, centre: Array, reach: float) -> Processes:
        """Fit runs whose points are columns. Those without values have failed."""
        t, good = (runs.points - centre) / reach, runs.valued
        local = Runs(t, runs.data * np.where(runs.orders.any(axis=1), reach, 1.0)[:, None], runs.orders)[good]
        tunes = self._tunes_always or len(runs) >= _RETUNE * self._tuned_at
        self._tuned_at = len(runs) if tunes else self._tuned_at
        responses = [self._response(k, local.outputs(slice(k, k + 1)), tunes) for k in range(runs.data.shape[2])]
        return Processes(centre, reach, responses, None if good.all() else classify(t, good)[0])
