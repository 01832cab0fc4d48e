"""The search for modes: a small design, and climbs from its best and its most isolated runs."""

from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import chdtrc

from ...common import Array
from ...designs import random_stream
from ...designs.filling import filling
from ...inputs.joint import Inputs
from ...learning import STORED, Steps
from ..exploration import FILLING, Exploration, OutOfRuns
from .least_squares import LeastSquaresClimb
from .mirrors import mirror_starts
from .mode import Mode
from .quasi_newton import QuasiNewtonClimb
from .roughness import measure_roughness

NEGLIGIBLE = 7.0  # A mode whose Laplace mass is this many nats below the best one's is ignored.
IMPLAUSIBLE = 1e-4  # A chi-squared with a smaller chance than this says that the model does not fit the data.
_CLIMBS_WITHOUT_NEWS = 4  # The search ends once this many climbs in a row have found no new mode.
_FEWEST_WITHOUT_NEWS = 2  # It is trusted from this many on.
_STOPPED_SHORT = 4.0  # A later run that is this many nats above every climb's end shows that they stopped short.
_NEARLY_LINEAR, _NEARLY_QUADRATIC = 0.15, 0.01  # Relative errors. One number can agree by chance, and a vector cannot.
_EXACTLY = 100.0  # With errors this many times smaller, no input's effect can be hiding behind the others'.
_SAME_HEIGHT = 2.0  # Modes within this many nats of each other may be mirror images.
_DESIGN_SHARE = 0.25  # The first design takes at most this share of the budget.


def design_points(inputs: Inputs, count: int, seed: int) -> Array:
    """Return the first points of a sequence that follows the inputs' distribution, in the user's units."""
    design = filling("", count, len(inputs), random_stream(seed, "design"))
    return replace(design, push=0.0, widening=1.0).points(inputs)


class ModeSearch:
    """`modes` are those that have been found. `guesses` are points in the user's units to climb from first."""

    def __init__(self, exploration: Exploration, seed: int, guesses: Array) -> None:
        self._exploration, self._seed, self._guesses = exploration, seed, guesses
        self.modes: list[Mode] = []
        self.roughness = 0.0
        self._designed, self._highest_end = 0, -np.inf
        self._ends: list[Mode] = []  # Where each climb has led.
        self._started: list[int] = []
        self._guessed: list[int] = []  # The user's guesses, and likely mirror images.
        self._is_linear = False  # Whether a mode's linear or quadratic model has predicted a distant run.

    @property
    def best(self) -> Mode:
        return max(self.modes, key=lambda mode: mode.log_mass)

    def relevant(self) -> list[Mode]:
        """Return the modes that may hold mass, the heaviest first."""
        heavy = [mode for mode in self.modes if mode.log_mass > self.best.log_mass - NEGLIGIBLE]
        return sorted(heavy, key=lambda mode: -mode.log_mass)

    def fits_the_data(self) -> bool | None:
        """Say whether the best run's chi-squared is plausible, or return None where the noise is not given."""
        exploration, data = self._exploration, self._exploration.target.data
        if data is None or data.unknown_noise:
            return None
        row = int(exploration.log_density.argmax())
        squares = (exploration.residuals(row) ** 2).sum() + data.scatter_of_repeats
        unbounded = exploration.z[row, ~exploration.target.inputs.bounded]
        return bool(chdtrc(len(data), squares + unbounded @ unbounded) > IMPLAUSIBLE)

    def has_a_candidate(self) -> bool:
        """Say whether the best mode is likely enough to be the top to spend runs around it."""
        fits = self.fits_the_data()
        return bool(self.modes) and (len(self._ends) > 1 if fits is None else fits or self.is_finished())

    def _has_had_no_news_for(self, climbs: int) -> bool:
        """Say whether so many climbs in a row have found no new mode, and the best one has been confirmed."""
        fits = self.fits_the_data()
        confirmed = fits or self._ends.count(self.best) > (1 if fits is None else 2)
        last_news = max(map(self._ends.index, self.relevant()))
        confirmed = confirmed and not self._waiting_guesses()
        return confirmed and sum(end.reached or end in self.relevant() for end in self._ends[last_news + 1 :]) >= climbs

    def has_climbed_twice(self) -> bool:
        return len(self._ends) > 1

    def is_finished(self) -> bool:
        return bool(self.modes) and self._has_had_no_news_for(_CLIMBS_WITHOUT_NEWS)

    def is_trusted(self) -> bool:
        return self._has_had_no_news_for(_FEWEST_WITHOUT_NEWS)

    def merge(self, mode: Mode, into: Mode) -> None:
        """Note that two modes are parts of one, so that the climb to the second brought no news after all."""
        self.modes.remove(mode)
        self._ends = [into if end is mode else end for end in self._ends]

    def _extend_design(self, count: int) -> Steps[None]:
        inputs, self._designed = self._exploration.target.inputs, self._designed + count
        points = design_points(inputs, self._designed, self._seed)[-count:]
        yield from self._exploration.run_standard(inputs.to_standard(points), FILLING)

    def begin(self) -> Steps[None]:
        """Run the guesses and the design, until some run has a result, and measure the solver's roughness."""
        exploration, size = self._exploration, self._exploration.size
        guessed = yield from exploration.run_standard(exploration.target.inputs.to_standard(self._guesses), FILLING)
        self._guessed = guessed.tolist()
        # A log-density's climbs cost more, so it pays to start them from the best of more points.
        wanted = min(4 * size + 4, size + 20) if exploration.target.data else min(8 * size + 4, 60)
        count = max(min(wanted // (2 if exploration.has_gradients else 1), int(_DESIGN_SHARE * exploration.budget)), 5)
        yield from self._extend_design(count)
        while not exploration.possible.any() and exploration.left > 0:
            yield from self._extend_design(count)
        if exploration.possible.any() and not exploration.has_gradients:
            with suppress(OutOfRuns):
                self.roughness = yield from measure_roughness(exploration, int(exploration.log_density.argmax()))

    def _waiting_guesses(self) -> list[int]:
        """Return the guesses that have not been climbed from, unless they lie in a known mode."""
        exploration = self._exploration
        rows = [row for row in self._guessed if row not in self._started and exploration.possible[row]]
        return [row for row in rows if not any(mode.contains(exploration.t[[row]]) for mode in self.modes)]

    def look_for_mirrors(self) -> Steps[None]:
        """Scan each input from the best mode, unless the model is linear or the climbs have found several."""
        if not self._is_linear and len(self.relevant()) == 1:
            with suppress(OutOfRuns):
                yield from mirror_starts(self._exploration, self.best, self._guessed)

    def was_overtaken(self) -> bool:
        """Say whether a run lies so far above all the climbs' ends that a climb from it would pay."""
        highest = max(self._highest_end, *(mode.height for mode in self.modes))
        return bool(self._exploration.log_density.max() > highest + _STOPPED_SHORT + 4 * self.roughness)

    def _next_start(self) -> int | None:
        """Return a guess, or the best run if no climb has got as high, or else a good run far from any better one."""
        exploration, heights = self._exploration, self._exploration.log_density
        if guesses := self._waiting_guesses():
            return guesses[0]
        if self.modes and self.was_overtaken() and heights.argmax() not in self._started:
            return int(heights.argmax())
        rows = np.flatnonzero(np.isin(exploration.purposes, [FILLING, STORED]) & exploration.possible)
        if not len(rows := np.setdiff1d(rows, self._started)):
            return None
        rows = rows[np.argsort(-heights[rows], kind="stable")][:200]
        if heights[rows[0]] > max((mode.height for mode in self.modes), default=-np.inf):
            return int(rows[0])
        better = (heights > heights[rows, None]) | np.isin(np.arange(len(heights)), self._started)
        isolation = np.where(better, cdist(exploration.z[rows], exploration.z), np.inf).min(axis=1)
        preference = 1 / np.sqrt(1 + np.arange(len(rows)) / (8 if self.has_a_candidate() else 2))
        return int(rows[(isolation * preference).argmax()])

    def _mode_that_predicts(self, row: int, strictness: float = 1.0) -> Mode | None:
        """Return a mode whose linear or quadratic model holds as far as this run, which then needs no climb."""
        exploration = self._exploration
        for mode in self.modes:
            step, depth = exploration.z[row] - mode.z, mode.height - exploration.log_density[row]
            if mode.jacobian is not None:
                change = exploration.residuals(row) - exploration.residuals(mode.row)
                if np.linalg.norm(change - step @ mode.jacobian) < _NEARLY_LINEAR / strictness * np.linalg.norm(change):
                    return mode
            elif (
                abs((np.linalg.solve(mode.axes.T, step) ** 2).sum() / 2 - depth)
                < _NEARLY_QUADRATIC / strictness * depth
            ):
                return mode
        return None

    def _climb_from(self, start: int, limit: int) -> Steps[Mode]:
        if self._exploration.target.data is not None:
            return (yield from LeastSquaresClimb(self._exploration, start, self.roughness, limit).run(self.modes))
        climb = QuasiNewtonClimb(self._exploration, start, self.roughness, limit)
        mode = yield from climb.run(self.modes)
        if mode not in self.modes and mode.height > max((known.height for known in self.modes), default=-np.inf):
            self.roughness = climb.roughness
        return mode

    def _widen_to_its_twin(self, mode: Mode) -> None:
        """Give a new mode at least the volume of a known one of the same height.

        A short BFGS climb has not learned the long axes, and would make a mirror image seem negligible.
        """
        twins = [known for known in self.modes if abs(known.height - mode.height) < _SAME_HEIGHT]
        if twins and mode.jacobian is None:
            shortfall = max(twin.log_mass - twin.height for twin in twins) - (mode.log_mass - mode.height)
            mode.axes = mode.axes * np.exp(max(shortfall, 0.0) / len(mode.z))

    @property
    def last_start(self) -> int:
        return self._started[-1]

    def climb_once(self, limit: int) -> Steps[Mode | None]:
        """Climb from the next start, until the exploration has `limit` runs at most. Return where it led."""
        exploration = self._exploration
        if self.modes and (self.fits_the_data() is False or self._next_start() is None):
            yield from self._extend_design(exploration.size + 2)
        if (start := self._next_start()) is None:
            return None
        self._started.append(start)
        predicting = None if start in self._guessed else self._mode_that_predicts(start)
        self._is_linear |= self._mode_that_predicts(start, _EXACTLY) is not None
        mode = predicting or (yield from self._climb_from(start, limit))
        self._ends.append(mode)
        if mode not in self.modes:
            self._widen_to_its_twin(mode)
            self.modes.append(mode)
        self._highest_end = self._exploration.log_density.max()
        return mode
