"""The local search: steps to the best design of processes of the nearest runs, within a trust region."""

from dataclasses import dataclass

import numpy as np

from ..common import Array
from ..runs import Runs
from .processes import Fitter, Processes
from .ranking import Ranking
from .space import Space, Subproblem

FIRST_RADIUS = 0.5
_SMALLEST_RADIUS, _LARGEST_RADIUS = 1e-5, 1.5
_GOOD, _POOR = 0.5, 0.05  # These shares of the predicted gain widen the region, and narrow it.
_RUNS_AN_INPUT = 6  # So many are fitted for each input, or enough for a quadratic if that is more,
_MOST_RUNS, _MOST_OBSERVATIONS = 120, 240  # but no more than these numbers.
_INSIDE = 0.5  # A step keeps so many standard deviations inside the limits, since only a feasible run is an answer.
_LEAST_INSIDE, _MOST_INSIDE = 2e-7, 0.05  # These are shares of their spreads, over all designs and over the region.
_HOPE = 1.0  # The search has converged if no design gains even with this many standard deviations in its favour.
_PROBES = 200


@dataclass(frozen=True)
class Step:
    """The `designs` to run, the best first. That one should lower the merit by `gain`, or else only tests the model."""

    designs: Array
    gain: float
    is_a_test: bool = False


class TrustRegion:
    """It lies around the run `row`. Runs have the coordinates u, and the responses of a `Goal`."""

    def __init__(self, space: Space, ranking: Ranking, row: int, radius: float) -> None:
        self.row = row
        self.radius = radius
        self._space = space
        self._ranking = ranking
        self._fitter = Fitter(tunes_always=True)

    def _nearest(self, runs: Runs) -> Processes:
        size, columns = len(self._space), self._space.columns(runs.points)
        distances = np.linalg.norm(columns - columns[self.row], axis=1)
        order = np.argsort(distances, kind="stable")
        wanted = min(max(_RUNS_AN_INPUT * (size + 1), (size + 1) * (size + 4) // 2), _MOST_RUNS)
        count = max(min(2 * wanted, _MOST_OBSERVATIONS) // (size + 1), 3) if runs.has_derivatives else wanted
        with_values = np.cumsum(runs.valued[order])
        rows = order[with_values - runs.valued[order] < count][: 2 * _MOST_RUNS]
        reach = max(float(np.sqrt(np.mean(distances[rows] ** 2) / size)), self.radius / 4)
        return self._fitter.fit(Runs(columns, runs.data, runs.orders)[rows], columns[self.row], reach)

    def _solutions(self, processes: Processes, centre: Array) -> Array:
        """Solve the processes' problem, and again with limits that are tightened by their errors at that solution."""
        space = self._space

        def responses(u: Array) -> Array:
            columns = space.columns(u)
            failing = [-processes.works.mean(processes.local(columns))] if processes.works else []
            return np.column_stack([processes.mean(columns), *failing])

        def jacobian(u: Array) -> Array:
            point = space.columns(u[None])[0]
            failing = (
                [-processes.works.slopes(processes.local(point[None])) / processes.reach] if processes.works else []
            )
            return space.by_inputs(np.vstack([processes.jacobian(point), *failing]))

        low, high = np.maximum(centre - self.radius, -1), np.minimum(centre + self.radius, 1)
        probes = responses(space.around(centre, np.full(16, self.radius), np.random.default_rng(0)))
        scales = np.ptp(probes, axis=0) + 1e-12 * np.append(self._ranking.spreads, [1.0] * bool(processes.works))
        shifts = np.zeros(len(scales))
        shifts[0] = -probes[:, 0].mean()

        def solved(start: Array) -> Array:
            problem = Subproblem(
                space, lambda u: (responses(u) + shifts) / scales, lambda u: jacobian(u) / scales[:, None], low, high
            )
            return problem.solutions(start)

        first = solved(centre)
        if len(scales) == 1:
            return first
        std = processes.mean_and_std(space.columns(first[:1]))[1][0]
        limits = slice(1, len(std))
        shifts[limits] = np.minimum(_INSIDE * std, _MOST_INSIDE * scales[: len(std)])[limits]
        shifts[limits] += _LEAST_INSIDE * self._ranking.spreads[limits]
        return solved(first[0])

    def _hopeful(self, processes: Processes, runs: Runs, count: int, rng: np.random.Generator) -> tuple[Array, float]:
        """Return the designs that would gain the most if the processes erred in their favour, and that gain."""
        centre = runs.points[self.row]
        scales = self.radius * np.sqrt(len(centre)) * rng.uniform(0.1, 0.7, _PROBES)
        u = self._space.around(centre, scales, rng)
        mean, std = processes.mean_and_std(self._space.columns(u))
        gains = self._ranking.merits(runs.values[self.row]) - self._ranking.merits(mean - _HOPE * std)
        gains[(processes.success_scores(self._space.columns(u)) < -_HOPE) | ~is_new(u, runs.points)] = -np.inf
        order = np.argsort(-gains)[:count]
        return u[order], float(gains[order[0]])

    def step(self, runs: Runs, count: int, rng: np.random.Generator) -> Step | None:
        """Return `count` designs or fewer, or None if the search has converged."""
        ranking, current = self._ranking, runs.values[self.row]
        if self.radius < _SMALLEST_RADIUS:
            return None
        processes = self._nearest(runs)
        designs = self._solutions(processes, runs.points[self.row])
        designs = designs[is_new(designs, runs.points)]
        tolerance = ranking.tolerance(current)
        gain = 0.0
        if len(designs):
            predicted, at_centre = processes.mean(self._space.columns(np.array([designs[0], runs.points[self.row]])))
            predicted += current - at_centre
            ranking.make_feasibility_pay(current, predicted)
            gain = float(ranking.merits(current) - ranking.merits(predicted))
            if gain > tolerance or (current[1:] > 0).any() > (predicted[1:] > 0).any():
                others = self._hopeful(processes, runs, count - 1, rng)[0] if count > 1 else designs[:0]
                return Step(np.vstack([designs[:1], others]), gain)
        tests, hope = self._hopeful(processes, runs, count, rng)
        return Step(tests, hope, is_a_test=True) if hope > tolerance else None

    def learn(self, runs: Runs, rows: Array, step: Step) -> None:
        """Move to the best of these new runs, and change the radius by how the first bore out its prediction."""
        merits = self._ranking.merits(runs.values[[self.row, *rows]])
        length = abs(runs.points[rows[0]] - runs.points[self.row])[~self._space.inputs.discrete].max(initial=0.0)
        gained = merits[0] - merits[1]
        if step.is_a_test:
            self.radius *= 1.0 if gained > 0 else 0.3
        elif gained > _GOOD * step.gain:
            self.radius = min(max(self.radius, 2 * length), _LARGEST_RADIUS)
        elif not runs.valued[rows[0]]:
            self.radius *= 0.85
        elif gained < _POOR * step.gain:
            self.radius = 0.7 * min(self.radius, max(2 * length, self.radius / 2))
        self.row = [self.row, *rows][merits.argmin()]


def is_new(u: Array, known: Array) -> Array:
    return np.asarray(abs(u[:, None] - known).max(axis=2).min(axis=1) > 1e-10)
