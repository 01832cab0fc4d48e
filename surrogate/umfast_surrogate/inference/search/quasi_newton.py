"""Climbing a log-density by BFGS steps. Differences are taken along the axes of the present Laplace approximation."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from ...common import Array
from ...learning import Steps
from ..exploration import Exploration, OutOfRuns
from .mode import Mode
from .roughness import measure_roughness

_LONGEST_STEP = 2.0  # In scores, where the prior has a standard deviation of 1. No axis is longer either.
_FIRST_DIFFERENCE = 0.05  # In scores, for the first gradient and curvatures.
_SMALLEST_DIFFERENCE = 1e-3  # In standard deviations of the Laplace approximation.
_NEEDS_CENTRAL = 0.3  # Where scatter calls for longer differences than this, they are taken both ways.
_CLEAR_OF_SCATTER = 36.0  # Such a difference is long enough for its curvature to be this many times the scatter,
_LONGEST_DIFFERENCE = 0.5  # but no longer than this, in scores.
_AT_REST = 0.15  # A climb ends when two steps in a row promise and gain fewer nats than this.
_LINE_TRIALS = 4
_HOPELESS = 25.0  # A climb that is this many nats below the best mode may be given up,
_PATIENCE = 48  # if at its present pace it would not get there in this many steps.
_NEAR_THE_END = 0.1  # Once this share of the way to a known mode's height is left, the climb may be in its basin.
_STEPS_BETWEEN_TESTS = 3
_STEPS_TO_THE_PEAK = 5  # With its Hessian, a quadratic's peak takes no more steps, even of limited length.
_QUADRATIC = 5e-4  # A step whose gain is within this share of a quadratic's shows that the log-density is one.


class QuasiNewtonClimb:
    """One climb from the run `start`. `roughness` is the scatter in the log-density, in nats."""

    def __init__(self, exploration: Exploration, start: int, roughness: float, limit: int) -> None:
        self._exploration, self._limit, self.roughness = exploration, limit, roughness
        self._row, self._heights = start, [float(exploration.log_density[start])]
        self._axes = np.eye(exploration.size)  # Its rows are a square root of the inverse Hessian.
        self._next_test, self._last_hessian = 0, -np.inf

    @property
    def _z(self) -> Array:
        return self._exploration.z[self._row]

    def _gains(self, steps: Array) -> Steps[Array]:
        rows = yield from self._exploration.run(self._z + steps)
        return self._exploration.log_density[rows] - self._heights[-1]

    def _central_differences(self, steps: Array) -> Steps[tuple[Array, Array]]:
        """Return the slope and the downward curvature along each step, in its own length."""
        ahead, behind = (yield from self._gains(np.vstack([steps, -steps]))).reshape(2, -1)
        ahead, behind = np.where(np.isfinite(ahead), ahead, -behind), np.where(np.isfinite(behind), behind, -ahead)
        with np.errstate(invalid="ignore"):  # Both sides may be impossible.
            slope, curvature = np.nan_to_num([(ahead - behind) / 2, -ahead - behind], posinf=0.0, neginf=0.0)
        return slope, curvature

    def _own_gradient(self) -> Array | None:
        exploration = self._exploration
        if not (exploration.has_gradients and exploration.runs.complete[self._row]):
            return None
        by_standard = exploration.standard.data[self._row, 1:, exploration.target.output]
        return exploration.scores.jacobian(self._z) @ by_standard + exploration.scores.log_prior_gradient(self._z)

    def _first_gradient(self) -> Steps[Array]:
        """Return the gradient by the scores, and scale each axis to the curvature along it."""
        if (gradient := self._own_gradient()) is not None:
            self._axes /= np.sqrt(1 + np.linalg.norm(gradient))
            return gradient
        slopes, curvatures = yield from self._central_differences(_FIRST_DIFFERENCE * self._axes)
        slopes, curvatures = slopes / _FIRST_DIFFERENCE, curvatures / _FIRST_DIFFERENCE**2
        self._axes /= np.sqrt(np.maximum(abs(curvatures), 1 + abs(slopes)))[:, None]
        return slopes

    def _gradient(self) -> Steps[Array]:
        if (gradient := self._own_gradient()) is not None:
            return gradient
        if self._is_rough:
            return (yield from self._rough_gradient())
        length = max(_SMALLEST_DIFFERENCE, 2 * np.sqrt(self.roughness))
        slopes = (yield from self._gains(length * self._axes)) / length + length / 2
        return np.linalg.solve(self._axes, np.where(np.isfinite(slopes), slopes, 0.0))

    @property
    def _is_rough(self) -> bool:
        return bool(2 * np.sqrt(self.roughness) > _NEEDS_CENTRAL) and not self._exploration.has_gradients

    def _rough_gradient(self) -> Steps[Array]:
        """Return the gradient from long central differences, and rescale each axis to the curvature that they show.

        Scatter misleads the BFGS update, and an axis that has become too short would see nothing but scatter.
        """
        wanted = max(np.sqrt(_CLEAR_OF_SCATTER * self.roughness), 1.0)
        lengths = np.minimum(wanted, _LONGEST_DIFFERENCE / np.linalg.norm(self._axes, axis=1))
        steps = lengths[:, None] * self._axes
        slopes, curvatures = yield from self._central_differences(steps)
        shown = np.hypot(curvatures, np.sqrt(6) * self.roughness) / lengths**2  # That is a second difference's scatter.
        self._set_axes(self._axes / np.sqrt(np.clip(shown, 1 / 9, 9))[:, None])
        return np.linalg.solve(steps, slopes)

    def _line_search(self, gradient: Array) -> Steps[int]:
        """Return the best run along the quasi-Newton step, from parabolas through each trial."""
        exploration, direction = self._exploration, self._axes @ gradient @ self._axes
        slope, longest = gradient @ direction, _LONGEST_STEP / (np.linalg.norm(direction) + 1e-300)
        best, length = self._row, min(1.0, longest)
        for _ in range(_LINE_TRIALS):
            (row,) = yield from exploration.run(exploration.scores.clipped(self._z + length * direction)[None])
            gain, improved = (
                exploration.log_density[row] - self._heights[-1],
                exploration.log_density[row] > exploration.log_density[best],
            )
            if not improved and best != self._row:
                break
            best = row if improved else best
            ratio = slope * length / max(2 * (slope * length - gain), 1e-300)  # The parabola's peak over this length.
            if improved and (ratio < 1.5 or length >= longest):
                break
            length = min(length * np.clip(ratio if ratio < 1 else max(ratio, 2.5), 0.15, 5.0), longest)
        return int(best)

    def _update(self, step: Array, fall: Array) -> None:
        """Apply the BFGS update for a step over which the gradient fell by `fall`. Short axes are first stretched."""
        own_step, own_fall = np.linalg.solve(self._axes.T, step), self._axes @ fall
        product = own_step @ own_fall
        if not product > 1e-3 * np.linalg.norm(own_step) * np.linalg.norm(own_fall):
            inverse = np.eye(len(step)) + 3 * np.outer(own_step, own_step) / (own_step @ own_step)
        else:
            projection = np.eye(len(step)) - np.outer(own_step, own_fall) / product
            stretch = np.clip(product / (own_fall @ own_fall), 1.0, 10.0)
            inverse = stretch * projection @ projection.T + np.outer(own_step, own_step) / product
        values, vectors = np.linalg.eigh(inverse)
        self._set_axes(np.sqrt(np.maximum(values, 1e-12))[:, None] * vectors.T @ self._axes)

    def _hessian_pays(self, gain: float, gain_if_quadratic: float) -> bool:
        """Say whether the log-density looks quadratic, so that its Hessian costs half of what BFGS would."""
        exploration, size = self._exploration, len(self._z)
        quadratic = abs(gain - gain_if_quadratic) < _QUADRATIC * gain and gain > size
        affordable = len(exploration) + size * (size + 3) / 2 < self._limit
        due = len(self._heights) >= self._last_hessian + 2 * size and size > 3
        return bool(quadratic and affordable and due and not exploration.has_gradients)

    def _measure_hessian(self) -> Steps[Array]:
        """Set the axes from second differences along them, and return the gradient."""
        size = len(self._z)
        steps = self._axes * np.minimum(1.0, 2 * _FIRST_DIFFERENCE / np.linalg.norm(self._axes, axis=1))[:, None]
        first, second = np.triu_indices(size, 1)
        gains = yield from self._gains(np.vstack([steps, -steps, steps[first] + steps[second]]))
        self._last_hessian, (ahead, behind, both) = len(self._heights), np.split(gains, [size, 2 * size])
        if not np.isfinite(gains).all():
            return (yield from self._gradient())
        curvature = np.diag(-ahead - behind)
        curvature[first, second] = curvature[second, first] = ahead[first] + ahead[second] - both
        values, vectors = np.linalg.eigh(curvature)
        self._set_axes((vectors / np.sqrt(abs(values) + 4 * self.roughness + 1e-12)).T @ steps)
        return np.linalg.solve(steps, (ahead - behind) / 2)

    def _set_axes(self, root: Array) -> None:
        _, lengths, directions = np.linalg.svd(root)
        self._axes = np.clip(lengths, 1e-9, _LONGEST_STEP)[:, None] * directions

    def _in_basin_of(self, modes: Sequence[Mode]) -> Steps[Mode | None]:
        """Return a known mode to which the log-density rises from here as a concave one would."""
        height, size = self._heights[-1], len(self._z)
        for mode in sorted(modes, key=lambda mode: np.linalg.norm(mode.points - self._z, axis=1).min())[:2]:
            depth = mode.height - height
            near = -2 - 3 * self.roughness < depth < max(_NEAR_THE_END * (mode.height - self._heights[0]), 3 * size)
            if near and mode.contains(self._exploration.t[[self._row]]):
                return mode
            if not near or len(self._heights) < self._next_test:
                continue
            gaps = mode.points - self._z
            gap = gaps[np.linalg.norm(np.linalg.solve(self._axes.T, gaps.T), axis=0).argmin()]
            slack = 1 + 3 * self.roughness + (size / 2 if len(mode.points) > 1 else 0)
            for share in (0.5, 0.8):
                if not (yield from self._gains(share * gap[None]))[0] > share * depth - slack:
                    break
            else:
                return mode
            self._next_test = len(self._heights) + _STEPS_BETWEEN_TESTS
        return None

    def _is_hopeless(self, modes: Sequence[Mode]) -> bool:
        steps, depth = len(self._z) + 2, max((mode.height for mode in modes), default=-np.inf) - self._heights[-1]
        if len(self._heights) <= steps or depth < _HOPELESS:
            return False
        return (self._heights[-1] - self._heights[-1 - steps]) / steps * _PATIENCE < depth

    def _climb(self, modes: Sequence[Mode]) -> Steps[Mode | bool]:
        """Return the known mode that the climb heads for, or else whether it has come to rest."""
        exploration, gradient, calm = self._exploration, (yield from self._first_gradient()), 0
        while len(exploration) < self._limit:
            promised, z = ((self._axes @ gradient) ** 2).sum() / 2, self._z
            if promised < _AT_REST / 100 and len(self._heights) > 1 and not self.roughness > _AT_REST / 100:
                return True
            row = yield from self._line_search(gradient)
            gain, moved = exploration.log_density[row] - self._heights[-1], row != self._row
            self._row = row
            self._heights.append(float(exploration.log_density[row]))
            if known := (yield from self._in_basin_of(modes)):
                return known
            calm = calm + 1 if not moved or max(gain, promised) < _AT_REST + 2 * self.roughness else 0
            if (calm or self._due_for_a_probe()) and (yield from self._has_become_smoother()):
                calm = 0
            if calm >= 2 or self._is_hopeless(modes):
                return True
            if not moved and not self._is_rough:  # The axes are too long, or the last step has misled them.
                self._axes /= 3
            gradient, before = (yield from self._gradient()), gradient
            if moved and not calm:
                self._update(self._z - z, before - gradient)
                if self._hessian_pays(gain, (before + gradient) @ (self._z - z) / 2):
                    gradient = yield from self._measure_hessian()
        return False

    def _due_for_a_probe(self) -> bool:
        return self._is_rough and len(self._heights) % _STEPS_BETWEEN_TESTS == 0

    def _has_become_smoother(self) -> Steps[bool]:
        """Measure the scatter again, which falls as the fit improves, and say whether it has fallen by much."""
        if self.roughness < _AT_REST / 100:
            return False
        before, now = self.roughness, (yield from measure_roughness(self._exploration, self._row))
        self.roughness = now if now < before / 4 else float(np.hypot(before, now) / np.sqrt(2))
        return now < before / 4

    def run(self, modes: Sequence[Mode]) -> Steps[Mode]:
        """Return the mode that is found, which may be one of the known `modes`."""
        found: Mode | bool = False
        with suppress(OutOfRuns):
            found = yield from self._climb(modes)
        if isinstance(found, Mode):
            return found
        quadratic = found and len(self._heights) - self._last_hessian <= _STEPS_TO_THE_PEAK
        return Mode(self._row, self._z, self._heights[-1], self._axes, found, quadratic=quadratic)
