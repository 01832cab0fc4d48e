"""Choosing each round of runs from those before it.

The first fills the region. The next ones follow a posterior that is tempered at first and cools as the
approximation earns it. A checking round draws from the posterior itself, to measure the error.
"""

from dataclasses import dataclass, replace
from numbers import Integral

import numpy as np
from scipy.special import logsumexp

from ..common import Array, UmfastError
from ..designs import random_stream
from ..designs.filling import filling
from ..gp.linalg.threads import considerate_blas
from ..runs import Runs
from .estimate import Estimate
from .frame import Frame
from .smc import Cloud, log_integral
from .target import Target

FILLING, LEARNING, CHECKING = "filling", "learning", "checking"
GOOD_ENOUGH = 0.1  # nats: an error at which no more runs are spent
UNEXPLORED = 0.1  # of the posterior's mass, that may hide where nothing was run
_POOL = 400
_MOST_FILLING = 0.65  # of the budget
_MANY_TERMS = 100  # of a quadratic; with more, a climb that cannot yet fit them all goes astray
_COOL_BY = 0.35  # of the budget, by when the tempering must have ended


@dataclass(frozen=True)
class Round:
    """`points` are in the user's units. `predicted` is the model's part of the log-density; NaN for a scout.

    `frame` and `heat` are those of the cloud that they were chosen from. `hidden` is the mass that might then
    have lain elsewhere, over the posterior's. `actual` is None until the runs are in.
    """

    purpose: str
    points: Array
    predicted: Array
    frame: Frame
    heat: float
    hidden: float = 0.0
    actual: Array | None = None

    @property
    def misses(self) -> Array:
        assert self.actual is not None
        return (self.actual - self.predicted)[np.isfinite(self.actual) & np.isfinite(self.predicted)]

    @property
    def error(self) -> float | None:
        """In nats: the standard deviation of the true less the expected log-density."""
        return float(self.misses.std(ddof=1)) if len(self.misses) > 2 else None

    @property
    def impossible(self) -> float:
        assert self.actual is not None
        return float(np.mean(~np.isfinite(self.actual)))


def _most_telling(covariance: Array, count: int) -> list[int]:
    """Greedily, the points whose values would most reduce the variance at all of them."""
    chosen: list[int] = []
    floor = 1e-9 * covariance.diagonal().max() + 1e-300
    covariance = covariance / floor
    for _ in range(min(count, len(covariance))):
        variances = np.maximum(covariance.diagonal(), 0) + 1
        gains = (covariance**2).sum(axis=0) / variances
        gains[chosen] = -1
        chosen.append(best := int(gains.argmax()))
        most = np.sqrt(variances * variances[best])  # rounding can break this bound, and the excess would grow
        row = np.clip(covariance[best], -most, most)
        covariance = covariance - np.outer(row, row / variances[best])
    return chosen


@dataclass(frozen=True)
class Planner:
    """`budget` is the runs that rounds may take in all, and `kinds` the observations that each run gives."""

    target: Target
    budget: int
    kinds: int
    seed: int

    @property
    def _size(self) -> int:
        return len(self.target.inputs)

    @property
    def _checking_runs(self) -> int:
        return int(np.clip(self.budget // 8, 5, 24))

    @property
    def _widening(self) -> float:
        """The power of the posterior from which runs are chosen. It about doubles the volume."""
        return max(0.65, 1 - 1.2 / self._size)

    def rng(self, done: int) -> np.random.Generator:
        return random_stream(self.seed, "inference").spawn(done + 1)[-1]

    def _particles(self) -> int:
        return int(np.clip(80 * self._size, 800, 2400))

    def _filling_round(self, skipped: int) -> Round:
        """Few inputs can be searched for every mode. In more, runs are better spent on climbing."""
        inputs, size = self.target.inputs, self._size
        climbing = 2 * size + 4 if self.target.data is None else (6 * size + 8) // min(self.kinds, 3)
        wanted = min(12 * size + 8 if size <= 3 else climbing, self.budget // 3)
        for_a_quadratic = (size + 1) * (size + 4) // 2  # its terms, and some runs to judge it by
        if (
            self.kinds == 1
            and self.target.data is None
            and _MANY_TERMS < for_a_quadratic <= _MOST_FILLING * self.budget
        ):
            wanted = max(wanted, for_a_quadratic)
        count = min(max(wanted, 5), self.budget - skipped)
        design = replace(filling("", skipped + count, size, random_stream(self.seed, "design")), push=0.0, widening=1.0)
        region = Frame(np.zeros(size), np.diag(np.where(inputs.bounded, 3**-0.5, 1.0)))
        return Round(FILLING, design.points(inputs)[skipped:], np.full(count, np.nan), region, heat=0.0)

    def first_points(self) -> Array:
        """A few that every inference starts with."""
        return self._filling_round(0).points[:5]

    def heat(self, rounds: list[Round]) -> float:
        """It rises by as much as the last round's error allows, and at least so fast that it reaches 1 in time."""
        last, heights = rounds[-1], np.concatenate([done.actual for done in rounds if done.actual is not None])
        if self.target.data is not None or last.heat == 1:  # a forward model's variance does the tempering
            return 1.0
        if last.purpose == FILLING:
            possible = heights[np.isfinite(heights)]
            return min(1.0, (self._size + 4) / max(possible.max() - np.median(possible), 1e-300))
        earned = 1.5 / max(last.heat * (last.error or np.inf), 1e-6)
        rounds_left = max((_COOL_BY * self.budget - len(heights)) / len(last.points), 1)
        return min(1.0, last.heat * max(min(earned**2, 2 * earned), last.heat ** (-1 / rounds_left)))

    def estimate(self, rounds: list[Round], runs: Runs, heat: float) -> Estimate:
        """Where the heat has leapt, the frame is narrowed first by a fit at the old one."""
        frame, before = rounds[-1].frame, rounds[-1].heat or heat
        if heat > 4 * before:
            frame = Frame.of(
                Estimate.fitted(self.target, runs, frame, before)
                .cloud(self._particles(), self.rng(0), heat, self._widening)
                .t
            )
        return Estimate.fitted(self.target, runs, frame, heat)

    def _elsewhere(
        self, estimate: Estimate, cloud: Cloud, heat: float, rng: np.random.Generator
    ) -> tuple[Array, float]:
        """Points of the region where the model might be far higher than thought, best first, and the mass there."""
        target, inputs = self.target, self.target.inputs
        t = inputs.to_standard(inputs.quantile(rng.random((2048, self._size))))
        with np.errstate(all="ignore"):
            hopeful, cautious = estimate.approximation.hopeful(t), estimate.from_model(t)
        weights = heat * hopeful + target.known(t) - estimate.barrier(t) - target.log_region(t) - np.log(len(t))
        weights = np.where(heat * (hopeful - cautious) > 3, weights, -np.inf)
        total = log_integral(lambda points: estimate.log_density(points, heat), cloud, 1000, rng)[0]
        order = np.argsort(-weights)[:_POOL]
        return t[order[np.isfinite(weights[order])]], float(np.exp(min(logsumexp(weights) - total, 50)))

    def _batch(self, done: int) -> int:
        """Rounds grow with the runs behind them, and leave room for a last check."""
        left = self.budget - self._checking_runs - done
        slowness, fewest = (5, 2 * self._size + 4) if self._size <= 3 else (10, self._size + 2)
        count = max(done // slowness, self.budget // 25, fewest // min(self.kinds, 3), 4)
        return left if left < 1.4 * count else count

    def _learning_points(self, estimate: Estimate, cloud: Cloud, heat: float, count: int) -> Array:
        """The most telling, and the highest while there is still a climb."""
        pool = cloud.t[np.sort(np.unique(cloud.t[:, 0], return_index=True)[1])[:_POOL]]
        highest = cloud.t[[cloud.values.argmax()]] if heat < 1 else pool[:0]
        telling = _most_telling(estimate.approximation.covariance(pool), count - len(highest))
        return np.unique(np.vstack([highest, pool[telling]]), axis=0)

    def _scouts(self, estimate: Estimate, elsewhere: Array, count: int) -> Array:
        """A round's share of runs that look for other modes. In many inputs they seldom find one."""
        wanted = count // (4 if self._size <= 3 else 10)
        return elsewhere[_most_telling(estimate.approximation.covariance(elsewhere), wanted)]

    def _worth_checking(self, rounds: list[Round], hidden: float) -> bool:
        last = rounds[-1]
        small = last.error is not None and last.error < 2 * GOOD_ENOUGH and last.impossible < 0.05
        return small and last.purpose == LEARNING and last.heat == 1 and hidden < UNEXPLORED

    def finished(self, rounds: list[Round]) -> bool:
        last = rounds[-1]
        settled = last.purpose == CHECKING and last.error is not None and last.error < GOOD_ENOUGH
        sharp = all(done.impossible < 0.05 for done in rounds[-2:])  # the edge of what is possible
        left = self.budget - sum(len(done.points) for done in rounds)
        return (settled and last.hidden < UNEXPLORED and sharp) or left < (5 if last.purpose == CHECKING else 1)

    @considerate_blas()
    def next_round(self, rounds: list[Round], runs: Runs) -> Round:
        done, possible = len(runs), int(np.isfinite(self.target.from_model(runs.values)).sum())
        if possible < 3:
            return self._filling_round(done)
        rng, inputs = self.rng(len(rounds)), self.target.inputs
        last_check = self._batch(done) < 1
        heat = 1.0 if last_check else self.heat(rounds)
        estimate = self.estimate(rounds, runs, heat)
        cloud = estimate.cloud(self._particles(), rng, heat, self._widening)
        elsewhere, hidden = self._elsewhere(estimate, cloud, heat, rng)
        frame, scouts = Frame.of(cloud.t), elsewhere[:0]
        if last_check or self._worth_checking(rounds, hidden):
            draws = np.unique(estimate.cloud(self._particles(), rng).t, axis=0)
            purpose, t = CHECKING, rng.permutation(draws)[: min(self._checking_runs, self.budget - done)]
        else:
            if hidden >= UNEXPLORED:
                scouts = self._scouts(estimate, elsewhere, self._batch(done))
            purpose, t = LEARNING, self._learning_points(estimate, cloud, heat, self._batch(done) - len(scouts))
        predicted = np.append(estimate.from_model(t), np.full(len(scouts), np.nan))
        return Round(purpose, inputs.from_standard(np.vstack([t, scouts])), predicted, frame, heat, hidden)


def require_budget(runs: object, inputs: int) -> int:
    least = inputs + 12
    if not isinstance(runs, Integral) or not least <= int(runs) <= 20_000:
        raise UmfastError(
            f"Inference in {inputs} inputs takes {least} to 20,000 runs, not {runs!r}. "
            "Start from 60 for each input, or a third of that with gradients or a forward model."
        )
    return int(runs)
