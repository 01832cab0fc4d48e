"""Active learning of a limit state: runs go where a surrogate is unsure whether the system fails."""

from collections.abc import Callable

import numpy as np
from scipy.spatial import KDTree
from scipy.special import ndtr, ndtri

from ..common import Array
from ..designs import random_stream
from ..designs.sobol import scrambled_sobol
from ..fitting.shared_values import Plateau, plateaus
from ..gp.informative import most_informative
from ..inputs.joint import Inputs
from ..runs import Runs
from ..transforms.base import in_standard_coordinates
from .branches import guessed_failures, unexplored_points
from .limit import Limit, Margins
from .limit_state import LimitState
from .pass_or_fail import PassOrFail
from .sampling import Margin, Sample, SubsetSimulation, subset_simulation

REACH = 5.5  # The first runs go out to this distance in scores, since draws of the inputs never meet a rare failure.
_SUSPICION = 3.0  # Whatever lies within this many standard deviations of the limit could be failure.
_SETTLED = 0.15  # Learning may end once what could fail exceeds what surely does by under this share of the estimate.
_PARTICLES, _POOL = 1000, 250  # A round's subset simulation has so many points, and its runs are chosen among so many.
_SCOUT_SHARE = 4  # One run in this many looks for branches far from all runs, and as many where networks guess one.
_UNEXPECTED = 0.15  # A guess is tried if the fit has it safe by this share of the margin at the median.
_AIM = 0.05  # Runs that are aimed at the threshold come within this share of the values' range of it.
_FEWEST_VARIED = 4  # With fewer runs off a plateau, they show no more than on which side of the limit they are.
_RARE = 0.1  # A likelier failure is not searched for other branches.
_MOST_NEAR_FAILED = 0.05  # If more of the probability lies nearest to failed runs, new runs narrow that region down.


def far_points(inputs: Inputs, count: int, rng: np.random.Generator) -> Array:
    """Return points as far out as the first design reaches, where an output that has been constant may change."""
    z = rng.standard_normal((count, len(inputs)))
    return inputs.from_scores(z / np.linalg.norm(z, axis=1, keepdims=True) * max(REACH, 1.5 * np.sqrt(len(inputs))))


def first_points(inputs: Inputs, gradients: bool, seed: int) -> Array:
    """Return the first design: spread directions, at distances from 0 to `REACH`. It does not depend on the budget."""
    size = len(inputs)
    count = max(8, min(size // 2, 12)) if gradients else max(12, 2 * size + 4)
    if inputs.samples:
        return inputs.samples.rows[inputs.samples.spread(count, seed)]
    z = ndtri(
        scrambled_sobol(1 << count.bit_length(), size, random_stream(seed, "design"))[:count].clip(1e-9, 1 - 1e-9)
    )
    radii = np.linspace(0, max(REACH, 1.5 * np.sqrt(size)), count) ** 0.5 * max(REACH, 1.5 * np.sqrt(size)) ** 0.5
    return inputs.from_scores(z / np.linalg.norm(z, axis=1, keepdims=True) * radii[:, None])


def event_of(inputs: Inputs, margin: Margin, count: int, rng: np.random.Generator) -> SubsetSimulation:
    """Sample the event with `count` points. Samples are simply counted; if none is in it, the nearest stand in."""
    if not inputs.samples:
        return subset_simulation(margin, len(inputs), count, rng)
    z = inputs.samples.picking_scores
    margins = margin(z)
    rows = np.argsort(margins)[: (margins < 0).sum() or _POOL]
    return SubsetSimulation(z[rows], margins[rows], len(rows) / len(z), Sample(z, np.full(len(z), 1 / len(z))))


def nearer_to_a_failed_run(inputs: Inputs, runs: Runs, points: Callable[[Array], Array] | None = None) -> Margin:
    """Return a margin that is negative where the nearest run has no result. `points` maps scores to the inputs."""
    failed, valued = (KDTree(inputs.to_standard(runs.points[rows])) for rows in (~runs.valued, runs.valued))

    def margin(z: Array) -> Array:
        t = np.nan_to_num(inputs.to_standard((points or inputs.from_scores)(z)), posinf=REACH, neginf=-REACH)
        return failed.query(t)[0] ** 2 - valued.query(t)[0] ** 2

    return margin


def _true_plateaus(values: Array, threshold: float) -> list[Plateau]:
    """Return the values that runs share. Runs are aimed at the threshold, so there only equal values show one."""

    def is_aimed(plateau: Plateau) -> bool:
        all_differ = len(np.unique(values[plateau.rows])) == len(plateau.rows)
        return all_differ and abs(plateau.value - threshold) < _AIM * np.ptp(values)

    return [plateau for plateau in plateaus(values, np.arange(len(values)), fewest=2) if not is_aimed(plateau)]


class LimitSurface:
    """After `fit`, `estimate` has the probability, and those of what surely fails and of what could."""

    def __init__(self, inputs: Inputs, limit: Limit) -> None:
        self._inputs, self._limit, self._fitted = inputs, limit, 0
        self._smooth_states = [LimitState(threshold) for threshold in limit.thresholds]
        self.states: list[LimitState | PassOrFail] = list(self._smooth_states)
        # These outputs rest on their thresholds, or short of them.
        self._cannot_fail = np.zeros(len(self.states), bool)
        self.margins = Margins(self._mean, self._mean_and_std)

    def _standard(self, z: Array) -> Array:
        return self._inputs.to_standard(self._inputs.from_scores(z))

    def _mean(self, z: Array) -> Array:
        t = self._standard(z)
        margins = self._limit.sign * np.column_stack([state.mean(t) for state in self.states])
        return np.where(self._cannot_fail, 1.0, margins)

    def _mean_and_std(self, z: Array) -> tuple[Array, Array]:
        t = self._standard(z)
        mean, std = np.transpose([state.mean_and_std(t) for state in self.states], (1, 2, 0))
        return np.where(self._cannot_fail, 1.0, self._limit.sign * mean), np.where(self._cannot_fail, 1e-9, std)

    def _fit_output(self, k: int, runs: Runs, fresh: Runs) -> None:
        """Classify the runs if the output jumps across its threshold, and else fit its values."""
        values, threshold, state = runs.values[:, 0], self._limit.thresholds[k], self._smooth_states[k]
        fails = self._limit.sign * (values - threshold) < 0
        found = _true_plateaus(values, threshold)
        is_varied = len(values) - sum(len(plateau.rows) for plateau in found) >= _FEWEST_VARIED
        jumping = [plateau for plateau in found if plateau.may_jump or not is_varied]
        if jumping and 0 < fails.sum() < len(fails):
            self.states[k] = PassOrFail(runs, fails != self._limit.below)
            self._cannot_fail[k] = False
            return
        floors = [plateau for plateau in found if plateau.side and is_varied]
        if self.states[k] is state and self._fitted and len(fresh):
            state.note_misses(fresh)
        state.fit(runs, floors)
        self.states[k] = state
        self._cannot_fail[k] = not fails.any() and any(floor.side == -self._limit.sign for floor in floors)

    def fit(self, runs: Runs, rng: np.random.Generator) -> None:
        """Fit the runs, of which the last are new, and sample all that could be failure."""
        standard = in_standard_coordinates(self._inputs, runs.without_gaps())
        fresh = standard[self._fitted :][runs.valued[self._fitted :]]
        for k in range(len(self.states)):
            self._fit_output(k, standard[runs.valued].outputs(slice(k, k + 1)), fresh.outputs(slice(k, k + 1)))
        self._runs = runs[runs.valued]
        self._fitted, self._near_failed = len(runs), nearer_to_a_failed_run(self._inputs, runs)
        self._suspect = suspect = event_of(self._inputs, self.margins.least(-_SUSPICION), _PARTICLES, rng)
        mean, std = self._mean_and_std(suspect.z)
        shares = [np.mean((mean + deviations * std).min(axis=1) < 0) for deviations in (0, 2, -_SUSPICION)]
        self.estimate = suspect.probability * np.array(shares)
        self._unknown = None if runs.valued.all() else event_of(self._inputs, self._near_failed, _PARTICLES, rng)

    @property
    def _failed_runs_matter(self) -> bool:
        unknown = self._unknown
        return bool(unknown and unknown.reached and unknown.probability > _MOST_NEAR_FAILED * self.estimate[0])

    @property
    def settled(self) -> bool:
        probability, surely, possibly = self.estimate
        return bool(possibly - surely <= _SETTLED * probability) and not self._failed_runs_matter

    def _scouts(self, count: int, rng: np.random.Generator) -> Array:
        """Return up to twice `count` points that may show a branch which the fit does not."""
        if not 0 < self.estimate[0] <= _RARE or self._inputs.samples:
            return np.zeros((0, len(self._inputs)))
        z, distance = self._inputs.to_scores(self._runs.points), -float(ndtri(self.estimate[0]))
        margins = self._limit.margins(self._runs.values)
        guesses = np.vstack([guessed_failures(z, own, distance, rng) for own in margins.T])
        least = self.margins.least()
        is_unexpected = least(guesses) > _UNEXPECTED * least(np.zeros((1, len(self._inputs))))
        return np.vstack([guesses[is_unexpected][:count], unexplored_points(z, count, distance, rng)])

    def next_points(self, count: int, rng: np.random.Generator) -> Array:
        """Return the points that remove the most doubt about the sign of a margin, in the user's units."""
        chosen = [self._scouts(count // _SCOUT_SHARE, rng)]
        if self._unknown and self._failed_runs_matter:
            chosen.append(rng.permutation(np.unique(self._unknown.z, axis=0))[: count // 2])
        z = np.unique(self._suspect.z, axis=0)
        mean, std = self._mean_and_std(z)
        undecided = (mean + _SUSPICION * std > 0).all(axis=1) & (self._near_failed(z) > 0)
        ranks = np.argsort(np.argsort(abs(mean) / std, axis=0), axis=0)
        doubts = ndtr(-abs(mean) / std) * undecided[:, None] + 1e-6 * 0.95**ranks + 1e-100
        counts = rng.multinomial(max(count - sum(map(len, chosen)), 0), doubts.sum(axis=0) / doubts.sum())
        for state, doubt, own_count in zip(self.states, doubts.T, counts):
            if own_count:
                pool = z[np.unique(rng.choice(len(z), _POOL, p=doubt / doubt.sum()))]
                covariance = state.covariance(self._standard(pool))
                std = np.sqrt(np.maximum(covariance.diagonal(), 0) + 1e-6 * abs(covariance).max() + 1e-300)
                chosen.append(pool[most_informative(covariance / np.outer(std, std), own_count)])
        return self._inputs.from_scores(np.vstack(chosen))
