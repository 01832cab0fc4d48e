"""The search for the best design of a model that gives the same result every time.

A trust region gives the last digits. Global steps look for other basins, which get regions of their own.
"""

import numpy as np

from ..common import Array
from ..learning import History, Steps
from ..runs import Runs
from ..transforms.base import in_standard_coordinates
from .exploration import Exploration
from .goal import Goal
from .ranking import Ranking
from .space import Space
from .trust_region import FIRST_RADIUS, Step, TrustRegion

_LOCAL_STEPS = 5  # At first, global steps are so many local ones apart, and half a step more for each input.
_BACKING_OFF = 1.3  # That interval grows by this factor with each.
_GLOBAL_STEPS = 3  # After that, so many global steps come before each search of another basin.
_NO_PROMISE = 1e-3  # A global step that expects less than this share of the objective's spread finds nothing.
_SAME_BASIN = 0.2  # A search that comes this near to a better one's end would end there too.
_OUT_OF_REACH = 10.0  # A search is given up once it trails the best design by this multiple of its recent gains.


class Search:
    """`has_converged` says that a local search has ended at the best design so far."""

    def __init__(self, goal: Goal, space: Space, history: History, rng: np.random.Generator) -> None:
        self._goal = goal
        self._space = space
        self._history = history
        self._rng = rng
        runs = self.runs
        self.ranking = Ranking(runs.values[runs.valued])
        self.exploration = Exploration(space, self.ranking)
        self._ends: list[int] = []  # Local searches have converged at these runs, or were given up there.
        self._converged: list[int] = []
        self._visited: set[int] = set()
        self._region: TrustRegion | None = None
        self._gains: list[float] = []

    @property
    def runs(self) -> Runs:
        return in_standard_coordinates(self._space.inputs, self._goal.responses(self._history.runs))

    @property
    def has_converged(self) -> bool:
        values = self.runs.values
        best = values[self.ranking.best(values)]
        gaps = abs(self.ranking.merits(values[self._converged]) - self.ranking.merits(best))
        return bool((gaps <= 10 * self.ranking.tolerance(best)).any())

    @property
    def is_closing_in(self) -> bool:
        return bool(self._ends) or (self._region is not None and self._region.radius < FIRST_RADIUS / 100)

    def _run(self, designs: Array, purpose: str) -> Steps[Array]:
        return (yield from self._history.run_points(self._space.points(designs), purpose))

    def _follow_the_leader(self, runs: Runs) -> None:
        """Search around the run with the best merit, unless that has been done."""
        leader = int(self.ranking.merits(runs.values).argmin())
        region = self._region
        if leader in self._ends or (region and region.row == leader):
            return
        merits = self.ranking.merits(runs.values[[leader, *self._converged]])
        if (merits[1:] - merits[0] <= self.ranking.tolerance(runs.values[leader])).any():
            return
        nearest = np.sort(abs(runs.points - runs.points[leader]).max(axis=1))[: len(self._space) + 2]
        self._start_at(leader, min(FIRST_RADIUS, 2 * nearest[-1]))

    def _start_at(self, row: int, radius: float) -> None:
        self._region = TrustRegion(self._space, self.ranking, row, radius)
        self._gains = []

    def _other_basin(self, runs: Runs) -> int | None:
        """Return the run that lies farthest from any better one, among the better half of those not yet searched."""
        merits = self.ranking.merits(runs.values)
        rows = np.array([row for row in np.flatnonzero(runs.valued) if row not in self._visited], int)
        rows = rows[np.argsort(merits[rows])[: (len(rows) + 1) // 2]]
        distances = np.linalg.norm(runs.points[rows, None] - runs.points, axis=2)
        to_a_better = np.where(merits < merits[rows, None], distances, np.inf).min(axis=1, initial=np.inf)
        return int(rows[to_a_better.argmax()]) if (to_a_better > 2 * _SAME_BASIN).any() else None

    def _is_hopeless(self, region: TrustRegion, runs: Runs, step: Step) -> bool:
        merits = self.ranking.merits(runs.values)
        better = [row for row in self._ends if merits[row] < merits[region.row]]
        if not better:
            return False
        self._gains.append(step.gain)
        is_near = abs(runs.points[better] - runs.points[region.row]).max(axis=1).min() < _SAME_BASIN
        is_slow = len(self._gains) > 2 and _OUT_OF_REACH * max(self._gains[-3:]) < merits[region.row] - merits.min()
        return bool(is_near or is_slow)

    def _local_step(self, runs: Runs, count: int) -> Step | None:
        """Return the region's next step, or close the region."""
        region = self._region
        if region is None:
            return None
        step = region.step(runs, count, self._rng)
        self._visited.add(region.row)
        if step is not None and not self._is_hopeless(region, runs, step):
            return step
        self._ends.append(region.row)
        if step is None:
            self._converged.append(region.row)
        self._region = None
        return None

    def _global_designs(self, runs: Runs, count: int) -> Array:
        searched = [*self._ends, *([self._region.row] if self._region else [])]
        return self.exploration.designs(runs, count, runs.points[searched], self._rng)

    def rounds(self) -> Steps[None]:
        """Run one batch after another, until no design near the best one or elsewhere has any promise."""
        local_steps = global_steps = idle = 0
        interval = _LOCAL_STEPS + len(self._space) / 2
        while self._history.left > 0 and idle < 2 * len(self._space) + 8:
            runs, slots = self.runs, min(self._history.slots, self._history.left)
            self._follow_the_leader(runs)
            if self._region is None and global_steps >= _GLOBAL_STEPS:
                global_steps = 0
                if (row := self._other_basin(runs)) is not None:
                    self._start_at(row, FIRST_RADIUS / 2)
            step = self._local_step(runs, (slots + 1) // 2)
            designs = runs.points[:0] if step is None else step.designs
            if step is None or slots > 1 or (local_steps >= interval and not self._ends):
                far = self._global_designs(runs, slots - len(designs) or 1)
                if step is None:
                    global_steps += 1
                    idle = idle + slots if self.exploration.promise < _NO_PROMISE else 0
                elif slots == 1 and len(far) and self.exploration.promise > step.gain:
                    step, designs = None, designs[:0]
                    interval *= _BACKING_OFF
                designs = np.vstack([designs, far])[:slots]
                local_steps = 0
            rows = yield from self._run(designs, "exploring" if step is None else "near the best design")
            if step is not None and self._region and len(rows):
                local_steps += 1
                self._visited.update(rows[: len(step.designs)].tolist())
                self._region.learn(self.runs, rows[: len(step.designs)], step)
