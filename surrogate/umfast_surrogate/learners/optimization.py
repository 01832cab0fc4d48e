"""The learner of `optimize`.

A model that gives the same result every time is searched directly, and the answer is its best run. One with noise or
uncertain inputs is searched on a surrogate, and the last runs confirm the answer.
"""

from dataclasses import replace

import numpy as np

from ..common import Array, UmfastError
from ..designs import random_stream
from ..designs.base import Scattered
from ..emulators.blend import Member, blended
from ..emulators.mapped import Mapped, OneHot
from ..emulators.predictor import Predictor
from ..fitting.best_design import BestDesign
from ..fitting.options import Options
from ..fitting.pipeline import fit_runs
from ..fitting.problem import Problem
from ..inputs.encoding import Encoding
from ..learning import Ending, Learner, Steps, Study
from ..methods import DENSE
from ..optimization.answer import best_design, forecast_design, imprecision, measured_limits
from ..optimization.batches import next_points
from ..optimization.forecast import Forecast
from ..optimization.goal import Goal
from ..optimization.processes import Fitter
from ..optimization.search import Search
from ..optimization.space import Space
from ..optimum import Optimum
from ..runs import Runs
from ..runs.matching import digest
from ..surrogate import Surrogate
from ..transforms.base import in_standard_coordinates
from ..uses.chances import uncertain_points
from .local_surrogate import local_surrogate

_FEWEST_RESULTS = 2
_FIRST_REACH = 0.6  # The first designs lie in this share of the ranges, where they serve the first local steps.
_NUDGE = 1e-9  # A replicate lies this far from its design in standard coordinates, since a point is never run twice.
_NOISE = 1e-4  # The model is noisy if a replicate differs by this share of a response's spread.
_TESTED_BY = 0.4  # The test for noise comes after this share of the budget, unless the search closes in before.
_FIRST_SHARE, _GROWTH = 0.35, 0.3  # A surrogate starts from this share of the budget, and its runs grow by this share.
# A noisy answer is a mean of this share of the runs, and of so many at least.
_REPLICATE_SHARE, _CONFIRMATIONS = 0.15, 3
_AMPLE = 0.2  # The search on a surrogate ends early at this share of the errors that it may have.
_MOVED = 0.2  # Its last round must then have moved the design by less than this, in standard coordinates.
_REFUTING = 4.0  # A confirming run that is this many standard deviations off refutes the surrogate.
_MOST_OBSERVATIONS = 600  # The surrogate of a direct search has the runs nearest to its answer, up to so many.
_LOCAL = "This surrogate was fitted to find a design, so it is accurate near that design only."
_OUT_OF_RUNS = "The runs were spent before the best design had settled. Add more with umfast grow."


class DesignLearner(Learner[Optimum]):
    """`guesses` are run first. Its `state` has the answer, so that a repeated job need not search again."""

    activity = "Optimising"
    conclusion = "Fitting a surrogate about the best design"

    def __init__(self, study: Study, goal: Goal, guesses: Array) -> None:
        super().__init__(study)
        self._goal = goal
        self._guesses = guesses
        self._space = Space(study.inputs.chosen(np.array(goal.design)))
        self._rng = random_stream(study.seed, "inference")
        self._names = study.origin.names(study.inputs)
        self._forecast: Forecast | None = None

    @property
    def key(self) -> str:
        samples = self.study.inputs.samples
        return f"{super().key} {self._goal} {digest(self._guesses)} {samples and digest(samples.rows)}"

    def can_use(self, runs: Runs) -> Array:
        return runs.answered & np.isfinite(runs.values[:, self._goal.outputs]).all(axis=1)

    def _spread_points(self, count: int, rng: np.random.Generator, reach: float = 1.0) -> Array:
        x = uncertain_points(self.study.inputs, 8 << count.bit_length(), rng)[:count]
        u = self._space.spread(count, rng) * np.where(self._space.inputs.discrete, 1.0, reach)
        x[:, self._goal.design] = self._space.points(u)
        return x

    def first_points(self) -> Array:
        """Return the guesses, the centre and a spread of designs, as many as a linear model needs."""
        inputs, rng = self.study.inputs, random_stream(self.study.seed, "design")
        centre = inputs.quantile(np.full((1, len(inputs)), 0.5))
        count = 1 if self.study.gradients else len(self._space)
        return np.vstack([self._guesses, centre, self._spread_points(count, rng, _FIRST_REACH)])

    def _begin(self) -> Steps[None]:
        """Finish the batches of earlier jobs, and run spread designs until there are enough results."""
        history = self.history
        yield from history.run_points(history.earlier_points, "stored")
        if len(history) < len(first := self.first_points()) or len(self._guesses):
            yield from history.run_points(first, "first design")
        while self.can_use(history.runs).sum() < _FEWEST_RESULTS:
            before = len(history)
            yield from history.run_points(self._spread_points(history.slots + 1, self._rng), "first design")
            if len(history) == before:
                raise UmfastError(
                    f"Only {self.can_use(history.runs).sum()} of {len(history)} runs gave a result. Narrow the ranges, "
                    "or give a design that works with --start."
                )

    def _replicates(self, x: Array, count: int) -> Array:
        """Return points that differ from x by rounding alone, towards the middle of each continuous input."""
        inputs = self.study.inputs
        t = inputs.to_standard(x[None])
        steps = _NUDGE * np.outer(np.arange(1, count + 1), np.where(t[0] > 0, -1, 1))
        return np.where(inputs.discrete, x, inputs.from_standard(t + steps))

    def _shows_noise(self, search: Search) -> bool | None:
        """Say whether replicates differ, or return None if there are none."""
        runs = search.runs[search.runs.valued]
        distances = abs(runs.points[:, None] - runs.points).max(axis=2)
        first, second = np.nonzero(np.triu((distances < 2 * _NUDGE) & (distances > _NUDGE / 2)))
        differences = abs(runs.values[first] - runs.values[second]) / search.ranking.spreads
        return bool((differences > _NOISE).any()) if len(first) else None

    def _search_directly(self) -> Steps[BestDesign | None]:
        """Return the best run, or None as soon as the model shows noise."""
        history, goal = self.history, self._goal
        search = Search(goal, self._space, history, self._rng)
        is_noisy = False if self.study.inputs.discrete.all() else self._shows_noise(search)
        rounds = search.rounds()
        while not is_noisy:
            if is_noisy is None and (search.is_closing_in or len(history) >= _TESTED_BY * history.budget):
                best = history.runs.points[search.ranking.best(search.runs.values)]
                yield from history.run_points(self._replicates(best, 1), "testing for noise")
                is_noisy = bool(self._shows_noise(search))
            elif wanted := next(rounds, None):
                yield wanted
            else:
                row = search.ranking.best(search.runs.values)
                x, outputs = history.runs.points[row], history.runs.values[row]
                limits = measured_limits(goal, x, outputs, search.ranking.spreads, np.zeros(len(outputs)))
                doubts = [] if search.has_converged else [_OUT_OF_RUNS]
                return best_design(goal, self.study.inputs, self._names, x, outputs, limits, doubts=doubts)
        return None

    def _fitted(self, replicates: float = np.inf) -> Forecast:
        study, runs = self.study, self.history.runs
        problem = Problem(study.inputs, Options(seed=study.seed, failed=[np.nan]), study.origin)
        fit = fit_runs(problem, Scattered(DENSE.name, len(runs), runs.points), runs)
        self._forecast = Forecast(self._goal, fit, self._rng, replicates)
        return self._forecast

    def _search_on_a_surrogate(self, kept_back: int) -> Steps[tuple[Forecast, Array]]:
        """Return the last forecast and its best design. The budget's last runs are `kept_back`."""
        history = self.history
        first = min(int(_FIRST_SHARE * history.budget), 10 * len(self.study.inputs) + 10) - len(history)
        if first > 0:
            yield from history.run_points(self._spread_points(first, self._rng), "first design")
        best = np.zeros((0, len(self._space)))
        while True:
            forecast = self._fitted(np.inf if self._goal.confidence else kept_back)
            earlier, best = best, forecast.best(best)[None]
            before, left = len(history), history.left - kept_back
            count = left if left < 1.5 * _GROWTH * before else max(int(_GROWTH * before), history.slots)
            is_settled = len(earlier) and abs(best - earlier).max() < _MOVED and imprecision(forecast, best[0]) < _AMPLE
            if left > 0 and not is_settled:
                yield from history.run_points(next_points(forecast, best[0], min(count, left), self._rng), "deciding")
            if len(history) == before:
                return forecast, forecast.polished(best[0])

    def _search_under_uncertainty(self) -> Steps[BestDesign]:
        history = self.history
        forecast, u = yield from self._search_on_a_surrogate(_CONFIRMATIONS)
        x = forecast.at(u, self._rng.permutation(forecast.sample.points)[:_CONFIRMATIONS])
        rows = yield from history.run_points(x, "confirming")
        confirming = history.runs[rows]
        doubts = [] if imprecision(forecast, u) <= 1 else [_OUT_OF_RUNS]
        if len(confirming):
            mean, std = forecast.fit.predictor.mean_and_std(confirming.points)
            allowed = _REFUTING * std + 1e-3 * np.nanstd(history.runs.values, axis=0)
            if (abs(confirming.values - mean) > allowed)[:, self._goal.outputs].any():
                doubts.append("A run at the design is far from the surrogate's prediction. Add more with umfast grow.")
        return forecast_design(forecast, u, doubts, int(self.can_use(confirming).sum()))

    def _search_under_noise(self) -> Steps[BestDesign]:
        """The answer's runs take no part in choosing it, so their mean has no luck in it."""
        history, goal = self.history, self._goal
        count = min(max(int(_REPLICATE_SHARE * history.budget), _CONFIRMATIONS), max(history.left, 1))
        forecast, u = yield from self._search_on_a_surrogate(count)
        x = self._space.points(u[None])[0]
        rows = yield from history.run_points(np.vstack([x, self._replicates(x, count - 1)]), "confirming")
        values = history.runs.values[rows[self.can_use(history.runs[rows])]]
        doubts = [] if imprecision(forecast, u) <= 1 else [_OUT_OF_RUNS]
        if len(values) < _FEWEST_RESULTS:
            unconfirmed = forecast_design(forecast, u, [_OUT_OF_RUNS], len(values))
            return {**unconfirmed, "is_noisy": True, "feasible": not goal.limits}
        # A few replicates measure their own scatter poorly, so the fitted noise counts as three more.
        squares = len(values) * values.var(axis=0) + _CONFIRMATIONS * forecast.fit.predictor.noise(x[None]) ** 2
        errors = np.sqrt(squares / (len(values) + _CONFIRMATIONS - 1) / len(values))
        mean = values.mean(axis=0)
        limits = measured_limits(goal, x, mean, forecast.spreads, 2 * _REFUTING * errors)
        rest = {"errors": dict(zip(self._names, errors.tolist())), "is_noisy": True, "confirmations": len(values)}
        return best_design(goal, self.study.inputs, self._names, x, mean, limits, doubts=doubts, **rest)

    def steps(self) -> Steps[None]:
        yield from self._begin()
        if self.state is not None:
            return
        if self._goal.confidence:
            self.state = yield from self._search_under_uncertainty()
        else:
            self.state = (yield from self._search_directly()) or (yield from self._search_under_noise())

    def _predictor(self, found: BestDesign) -> Predictor:
        """Return the forecast's predictor, or quick processes of the runs nearest to the design."""
        inputs, runs = self.study.inputs, self.history.runs
        if found["errors"] is not None:
            return (self._forecast or self._fitted()).fit.predictor
        standard = in_standard_coordinates(inputs, runs)
        distances = np.linalg.norm(standard.points - inputs.to_standard(np.array([found["x"]])), axis=1)
        near = standard[np.argsort(distances)[: max(_MOST_OBSERVATIONS // len(runs.orders), 4)]]
        near = replace(near, points=self._space.columns(near.points))
        members = []
        for k in range(len(self._names)):
            if (own := near.outputs(slice(k, k + 1))).valued.any():
                (response,) = Fitter(tunes_always=True).fit(own[own.valued], np.zeros(1), 1.0).responses
                emulator = response.as_emulator()
                emulator = Mapped(OneHot(Encoding(inputs)), emulator) if inputs.discrete_inputs else emulator
                members.append(Member(emulator, np.array([k]), np.ones(1)))
        nothing = np.zeros(len(self._names))
        return Predictor(inputs, blended(nothing, members), nothing + 1, nothing)

    def result(self, ending: Ending) -> Optimum:
        fit = local_surrogate(self.study, self._predictor(self.state), self.history.runs, ending, _LOCAL)
        return Optimum(Surrogate.of(replace(fit, optimum=self.state)))
