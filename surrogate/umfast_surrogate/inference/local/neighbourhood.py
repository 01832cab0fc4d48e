"""Learning one mode's neighbourhood, until the optimistic and the cautious posterior agree with fresh runs."""

from dataclasses import replace

import numpy as np
from scipy.spatial.distance import cdist

from ...common import Array
from ...gp.informative import most_informative
from ...learning import Steps
from ..approximation import Barrier
from ..curved_frame import CurvedFrame
from ..exploration import CHECKING, LEARNING, Exploration
from ..frame import Frame
from ..sampling import Cloud, equilibrated, flattened, log_integral, moments_apart, resampled
from ..search.mode import Extent, Mode
from .base import Heights, LocalEmulator, Patch
from .choice import local_emulator
from .density import bulk_depth, normal_prior
from .forward import isotropic

GOOD_ENOUGH = 0.12  # With this error on fresh draws, in nats, no more runs are spent.
_LITTLE_DOUBT = 0.03  # Likewise if under this share of the optimistic mass is a nat or more above the cautious density.
_ADEQUATE = 0.15  # With no more than this share in doubt, or disagreement of the moments, further runs only polish.
_SURPRISE = 1.5  # A run this many nats above the cautious density shows mass that the emulator lacks.
_PLANE = 2  # In so few inputs, runs can cover a curved ridge as it is. Straightening would keep it from turning back.
_DRIFT = 0.25  # Moments that move by this many standard deviations have moved by more than a cloud's chance.
_CHECKING_RUNS, _FRONTIER_RUNS = (5, 22), 2  # The fewest and the most draws in a check, and its runs at the frontier.
_FIRST_WIDENING = 1.3  # The first runs come from the Laplace approximation, widened by this factor.
_GROWTH = 0.2  # A round adds this share to the runs that the neighbourhood has had.
_POOL = 400  # A round's runs are chosen among this many points of the cloud.
_DEEPEST = 200.0, 1000.0  # Runs this many nats below the top would distort the fit: of a density, of a forward model.
_FARTHEST = 4.0  # So would those this many times as far away as the cloud reaches.
_MOST_OBSERVATIONS = 600, 1200  # These bound the time of a fit: without gradients, and with them.
_MOST_OPTIMISM = 7.0  # Doubt raises the density by at most this many nats, so that the cloud spreads step by step.
_MOST_MOVES, _MEMORY = 5, 0.5  # For `equilibrated`. The cloud goes on from round to round, so it need not forget much.


class Neighbourhood:
    """A mode, its emulator, and a `cloud` of points in standard coordinates from its optimistic posterior.

    `error` is the emulator's on the last fresh runs, in nats. `doubted` is the share of the cloud that it is unsure
    of, and `disagreement` how far the cautious posterior's moments lie from the cloud's, in standard deviations.
    """

    def __init__(self, exploration: Exploration, mode: Mode, roughness: float, rng: np.random.Generator) -> None:
        self._exploration, self.mode, self._roughness, self._rng = exploration, mode, roughness, rng
        count = int(np.clip(100 * exploration.size, 600, 1600))
        z = mode.z + _FIRST_WIDENING * rng.standard_normal((count, exploration.size)) @ mode.axes
        self.cloud = exploration.scores.to_standard(exploration.scores.clipped(z))
        self._measured_cloud = self.cloud
        self.emulator: LocalEmulator | None = None
        self.error: float | None = None
        self.doubted, self.disagreement, self.log_mass = 1.0, np.inf, mode.log_mass
        self._values: Array | None = None
        self._rows = np.array([mode.row])  # The runs that were made for this neighbourhood.
        self._spent, self._checked = 0, False

    @property
    def own_rows(self) -> Array:
        return self._rows

    @property
    def adequate(self) -> bool:
        """Whether runs are now better spent on the search for other modes."""
        return self.settled or (self.disagreement < _ADEQUATE and self.doubted < _ADEQUATE and (self.error or 0) < 1)

    @property
    def settled(self) -> bool:
        return (
            self._checked
            and not self.has_drifted
            and self.error is not None
            and self.error < GOOD_ENOUGH
            and self.doubted < _LITTLE_DOUBT
        )

    def _fewest_runs(self) -> int:
        """Return how many runs determine the emulator's trend."""
        size, kinds = self._exploration.size, len(self._exploration.runs.orders)
        terms = size + 1 if self._exploration.target.data else (size + 1) * (size + 2) // 2
        return -(-terms // kinds)

    def _rows_to_fit(self, curved: CurvedFrame) -> Array:
        """Return the runs that are near the cloud and not far below its top, and at least enough for the trend."""
        exploration, forward = self._exploration, self._exploration.target.data is not None
        frame = isotropic(curved.straight) if forward else curved
        reach = np.linalg.norm(frame.white(self.cloud), axis=1).mean() + (0 if forward else 1)
        distances = np.linalg.norm(frame.white(exploration.t), axis=1) / (_FARTHEST * reach)
        heights = exploration.from_model + normal_prior(exploration.target, exploration.t)
        top = max(heights[self.mode.row], heights[distances < 0.5].max(initial=-np.inf))
        remoteness = np.maximum(distances, (top - heights) / _DEEPEST[forward])
        own = np.isin(np.arange(len(exploration)), self._rows) & exploration.possible
        remoteness[own & (top - heights < bulk_depth(exploration.size))] = 0.0
        most = max(
            _MOST_OBSERVATIONS[exploration.has_gradients] // len(exploration.runs.orders), 2 * self._fewest_runs()
        )
        count = np.clip((remoteness <= 1).sum(), min(2 * self._fewest_runs(), exploration.possible.sum()), most)
        remoteness += (remoteness <= 1) * -0.5 * np.isin(exploration.purposes, [LEARNING, CHECKING])
        return np.sort(np.argsort(remoteness, kind="stable")[:count])

    def _heights(self, t: Array) -> Heights:
        """Return the whole log-densities in standard coordinates."""
        assert self.emulator is not None
        known = self._exploration.target.known(t)
        inside, heights = np.isfinite(known), np.full((3, len(t)), -np.inf)
        if inside.any():
            own = np.nan_to_num(self.emulator.heights(t[inside]), nan=-1e200)
            own[2] = own[1] + _MOST_OPTIMISM * np.tanh((own[2] - own[1]) / _MOST_OPTIMISM)
            heights[:, inside] = own + known[inside] - self._barrier(t[inside])
        return Heights(*heights)

    def _optimistic(self, t: Array) -> Array:
        return self._heights(t).optimistic

    def cautious(self, t: Array) -> Array:
        return self._heights(t).cautious

    def _adapted(self, values: Array) -> Cloud:
        """Resample the cloud for its new `values`, and then move it."""
        weights = flattened(values / 10 if self._values is None else values - self._values)
        t = self.cloud[resampled(weights, len(weights), self._rng)]
        # Points start again from the neighbourhood's own high runs, in case the cloud has lost a part or never had it.
        runs = self._exploration.t[self._rows]
        high = runs[self._optimistic(runs) > np.quantile(values[np.isfinite(values)], 0.3)]
        t[: min(len(high), len(t) // 10)] = high[-(len(t) // 10) :]
        return equilibrated(Cloud(t, self._optimistic(t)), self._optimistic, self._rng, _MOST_MOVES, _MEMORY)

    def refit(self) -> None:
        """Fit the emulator to the runs so far, and let the cloud follow it."""
        exploration = self._exploration
        frame = CurvedFrame.of(self.cloud) if exploration.size > _PLANE else CurvedFrame.unbent(Frame.of(self.cloud))
        target, patch = exploration.target, Patch(frame, self._rows_to_fit(frame), self._roughness)
        start = self.emulator.patch.parameters if self.emulator else None
        self.emulator = local_emulator(target, exploration.standard, patch, start)
        self._barrier = Barrier(exploration.t, exploration.possible, frame.straight)
        cloud = self._adapted(self._optimistic(self.cloud))
        self.cloud, self._values = cloud.t, cloud.values
        gaps = self.cautious(cloud.t) - cloud.values
        self.doubted = float(np.mean(gaps < -1))
        self.disagreement = moments_apart(cloud.t, cloud.t, np.exp(gaps - gaps.max()))
        self.log_mass = log_integral(self._optimistic, cloud, len(cloud.t), self._rng)[0]
        believed = cloud.t[gaps >= min(-2, np.median(gaps))]
        self.mode.extent = Extent(believed, exploration.scores.of(believed))

    def _missed(self, rows: Array) -> Array:
        """Return those of these runs that belong to the posterior's bulk, but lie well above the cautious density."""
        exploration, rows = self._exploration, rows[self._exploration.possible[rows]]
        if self._values is None:
            return rows[:0]
        heights = exploration.from_model[rows] + exploration.target.known(exploration.t[rows])
        high = heights > np.quantile(self._values, 0.02) - _SURPRISE
        return rows[high & (heights - self.cautious(exploration.t[rows]) > _SURPRISE + 3 * self._roughness)]

    def take_in(self, rows: Array) -> None:
        """Fit again if these runs, which belong to this mode, include high ones that the emulator misses."""
        if len(missed := self._missed(rows)):
            self._rows, self._checked = np.append(self._rows, missed), False
            self.refit()

    @property
    def has_drifted(self) -> bool:
        """Whether the cloud is no longer the one on which the error was measured."""
        return moments_apart(self.cloud, self._measured_cloud) > _DRIFT

    @property
    def frame(self) -> Frame:
        assert self.emulator is not None
        return self.emulator.patch.frame.straight

    def cautious_weights(self) -> Array:
        """Return the log weights that take the cloud towards the cautious posterior, as far as leaves it diverse."""
        return flattened(self.cautious(self.cloud) - self._values)

    def covers(self, mode: Mode) -> bool:
        """Say whether another climb's end belongs to this neighbourhood. In a plane, one that is close by does too."""
        size, t = self._exploration.size, self._exploration.t[[mode.row]]
        gaps = np.linalg.solve(mode.axes.T, (self.mode.points - mode.z).T)
        close = size <= _PLANE and np.linalg.norm(isotropic(Frame.of(self.cloud)).white(t)) < _FARTHEST
        return bool(close or (gaps**2).sum(axis=0).min() < 2 * size + 4 or self.mode.contains(t))

    def _frontier(self, count: int) -> Array:
        """Return the cloud's points that are farthest from any run. They test what the emulator's variance may miss."""
        frame, chosen = Frame.of(self.cloud), []
        u = frame.white(self.cloud)
        distances = cdist(u, frame.white(self._exploration.t)).min(axis=1)
        for _ in range(count):
            chosen.append(int(distances.argmax()))
            distances = np.minimum(distances, np.linalg.norm(u - u[chosen[-1]], axis=1))
        return self.cloud[chosen]

    def _next_points(self, left: int) -> tuple[Array, Array, str]:
        """Return a round's points that measure the error, those at the frontier, and its purpose.

        Draws check the emulator once little is in doubt or the budget ends. Until then, runs go where they tell most.
        """
        exploration, size = self._exploration, self._exploration.size
        pool = self._rng.permutation(np.unique(self.cloud, axis=0))[:_POOL]
        least = max(4, size // 2) if exploration.has_gradients else size + 2
        if self.emulator is None:
            wanted = max(self._fewest_runs() * (not self.mode.quadratic) + least // 2, least)
            return pool[: min(wanted, max(2 * left // 3, 1))], pool[:0], LEARNING
        count = min(max(least, int(_GROWTH * self._spent)), _POOL // 4)
        checking = int(np.clip(count, *_CHECKING_RUNS)) + _FRONTIER_RUNS
        if self.doubted < _LITTLE_DOUBT or left < checking + least:
            count, purpose = min(left, checking if left >= checking + least else 2 * checking), CHECKING
            frontier = self._frontier(_FRONTIER_RUNS * (count > 2 * _FRONTIER_RUNS))
            return pool[: count - len(frontier)], frontier, purpose
        informative = most_informative(self.emulator.covariance(pool), min(count, left - checking) - 1)
        return pool[informative], self._frontier(1), LEARNING

    def learn(self, left: int) -> Steps[None]:
        """Run one round of at most `left` runs, measure the emulator on them, and fit it again."""
        exploration, (t, frontier, purpose) = self._exploration, self._next_points(left)
        before = len(exploration)
        rows = yield from exploration.run_standard(np.vstack([t, frontier]), purpose)
        self._spent, self._rows = self._spent + len(rows), np.append(self._rows, rows)
        self._checked = purpose == CHECKING and not len(self._missed(rows))
        if self.emulator is not None and len(exploration) > before:
            self._measure(rows[: len(t)][exploration.possible[rows[: len(t)]]])
            exploration.rounds[-1] = replace(exploration.rounds[-1], error=self.error)
        self._measured_cloud = self.cloud
        self.refit()

    def _measure(self, rows: Array) -> None:
        """Set `error` from the misses at those runs that were, or were expected to be, within the posterior's bulk."""
        assert self.emulator is not None and self._values is not None
        exploration, t = self._exploration, self._exploration.t[rows]
        expected, actual = self.emulator.heights(t).expected, exploration.from_model[rows]
        floor = np.median(self._values) - exploration.target.known(t) - bulk_depth(exploration.size) / 2
        misses = (np.maximum(actual, floor) - np.maximum(expected, floor))[np.maximum(actual, expected) > floor]
        if len(misses) < 3:
            self.error = None
            return
        # The scatter's own variance is taken off at its upper limit for so few runs, down to what the emulator claims.
        scatter = self.emulator.scatter() ** 2 * (1 + 2 * np.sqrt(2 / len(misses)))
        self.error = float(np.sqrt(max(np.mean(misses**2) - scatter, min(np.mean(misses**2), scatter / 100))))
