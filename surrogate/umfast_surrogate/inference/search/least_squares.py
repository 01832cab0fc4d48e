"""Climbing a forward model's posterior by Levenberg-Marquardt steps, with Broyden's updates between Jacobians."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from ...common import Array
from ...learning import Steps
from ..exploration import Exploration, OutOfRuns
from .mode import Mode

_FIRST_RADIUS, _LARGEST_RADIUS = 1.5, 3.0  # The trust region's, in scores: the prior has a standard deviation of 1.
_AT_REST = 0.3  # A climb ends when a step promises or gains fewer nats than this.
_GOOD_STEP = 0.5  # After a step with this share of the promised gain, the updated Jacobian serves once more.
_SHRINKINGS, _CORRECTIONS = 4, 2  # A step is shortened, and bent back into a curved valley, at most this often.
_SMALLEST_DIFFERENCE, _LARGEST_DIFFERENCE = 1e-5, 0.2  # The steps of finite differences, in scores.
_HOPELESS = 25.0  # A slow climb is given up if even its linear model ends this many nats below the best mode.
_SLOW, _PATIENCE = 0.1, 3  # So is one that takes this many steps which each gain under this share of the way there.
_EXACT = 0.1  # A linear model that misses a step's residuals by less than this share of the noise needs no renewal.


class LeastSquaresClimb:
    """One climb from the run `start`. `roughness` is the solver's scatter in the residuals."""

    def __init__(self, exploration: Exploration, start: int, roughness: float, limit: int) -> None:
        assert exploration.target.data is not None
        self._exploration, self._data, self._roughness, self._limit = (
            exploration,
            exploration.target.data,
            roughness,
            limit,
        )
        self._row, self._radius = start, _FIRST_RADIUS
        self._jacobian = np.zeros((exploration.size, len(exploration.residuals(start))))  # By the scores.
        self._fresh = False

    @property
    def _z(self) -> Array:
        return self._exploration.z[self._row]

    def _difference_steps(self) -> Array:
        """Balance the scatter's error against the curvature's, which is taken to be as large as the slope."""
        residuals = self._exploration.residuals(self._row)
        slopes = np.linalg.norm(self._jacobian, axis=1) if self._jacobian.any() else np.linalg.norm(residuals)
        scatter, noise = self._roughness * np.sqrt(len(residuals)), np.sqrt(self._data.noise_variance(residuals))
        steps = np.maximum(np.sqrt(scatter / (slopes + noise)), scatter / noise)
        return np.clip(steps, _SMALLEST_DIFFERENCE, _LARGEST_DIFFERENCE) * np.where(self._z > 0, -1.0, 1.0)

    def _renew_jacobian(self) -> Steps[None]:
        exploration, z, self._fresh = self._exploration, self._z, True
        if exploration.has_gradients and exploration.runs.complete[self._row]:
            by_standard = self._data.changes(exploration.standard.data[self._row, 1:])
            self._jacobian = exploration.scores.jacobian(z) @ by_standard
            return
        steps, missing = self._difference_steps(), np.arange(len(z))
        for sign in (1, -1):  # A difference that leads to no result is tried the other way.
            rows = yield from exploration.run(z + sign * np.diag(steps)[missing])
            changes = exploration.residuals(rows) - exploration.residuals(self._row)
            self._jacobian[missing] = np.nan_to_num(changes / (sign * steps[missing, None]))
            if not len(missing := missing[~exploration.possible[rows]]):
                break

    def _linear_model(self) -> tuple[Array, Array, float]:
        """Return the Gauss-Newton Hessian and the gradient of the negative log-density, and the noise's variance."""
        residuals = self._exploration.residuals(self._row)
        variance = self._data.noise_variance(residuals)
        hessian = self._jacobian @ self._jacobian.T / variance + np.eye(len(self._z))
        return hessian, self._jacobian @ residuals / variance + self._z, variance

    def _predicted_gain(self, step: Array) -> float:
        residuals = self._exploration.residuals(self._row)
        squares = [(own**2).sum() for own in (residuals, residuals + step @ self._jacobian)]
        before, after = self._data.log_likelihood(np.array(squares))
        return float(after - before - step @ (self._z + step / 2))

    def _damped_inverse(self, hessian: Array, gradient: Array) -> Array:
        """Return the inverse of the Hessian, damped just enough to keep the step within the trust region."""
        values, vectors = np.linalg.eigh(hessian)
        damped = np.maximum(values, 1.0) + np.append(0.0, np.geomspace(1e-2, 1e30, 220))[:, None]
        short = np.linalg.norm(gradient @ vectors / damped, axis=1) <= self._radius
        return vectors / damped[short.argmax() if short.any() else -1] @ vectors.T

    def _try_step(self) -> Steps[tuple[int, float, float]]:
        """Return the row of the best trial, its gain, and the gain that was promised."""
        exploration, z, (hessian, gradient, variance) = self._exploration, self._z, self._linear_model()
        inverse = self._damped_inverse(hessian, gradient)
        step = straight = -inverse @ gradient
        promised, rows = self._predicted_gain(straight), []
        for _ in range(1 + _CORRECTIONS * self._fresh):
            rows += list((yield from exploration.run(exploration.scores.clipped(z + step)[None])))
            gain = exploration.log_density[rows[-1]] - exploration.log_density[self._row]
            if gain > _GOOD_STEP * promised or not np.isfinite(gain):
                break
            surprise = exploration.residuals(rows[-1]) - exploration.residuals(self._row) - step @ self._jacobian
            step = straight - inverse @ (self._jacobian @ surprise) / variance
            if np.linalg.norm(step - straight) > np.linalg.norm(straight) / 2:
                break
        best = rows[int(np.argmax(exploration.log_density[rows]))]
        gain = exploration.log_density[best] - exploration.log_density[self._row]
        if gain > _GOOD_STEP * promised:
            self._radius = min(max(self._radius, 2 * float(np.linalg.norm(straight))), _LARGEST_RADIUS)
        elif self._fresh and not gain > 0:
            self._radius = float(np.linalg.norm(straight)) / 3
        return best, gain, promised

    def _move_to(self, row: int) -> None:
        """Go on from this run, and update the Jacobian so that it explains the step there."""
        exploration = self._exploration
        step, residuals = exploration.z[row] - self._z, exploration.residuals(row)
        surprise = residuals - exploration.residuals(self._row) - step @ self._jacobian
        self._jacobian += np.outer(step, surprise) / (step @ step)
        self._fresh &= bool(surprise @ surprise < _EXACT**2 * self._data.noise_variance(residuals))
        self._row = row

    def _heads_for(self, modes: Sequence[Mode]) -> Mode | None:
        """Return a known mode that lies about where the linear model has its peak."""
        hessian, gradient, _ = self._linear_model()
        peak = self._z - np.linalg.lstsq(hessian, gradient)[0]
        ends = self._exploration.scores.to_standard(self._exploration.scores.clipped(np.array([peak, self._z])))
        for mode in modes:
            if mode.contains(ends) and self._exploration.log_density[self._row] < mode.height + 2:
                return mode
            gaps = mode.points - peak
            near = np.einsum("pi,ij,pj->p", gaps, hessian, gaps).min() < 9 * len(peak) + 50
            if near and np.linalg.norm(gaps, axis=1).min() < np.linalg.norm(peak - self._z) / 2 + 0.3:
                return mode
        return None

    def _climb(self, modes: Sequence[Mode]) -> Steps[Mode | bool]:
        """Return the known mode that the climb heads for, or else whether it has come to rest."""
        exploration, renew, refusals, slow_steps = self._exploration, True, 0, 0
        top = max((mode.height for mode in modes), default=-np.inf)
        while len(exploration) < self._limit:
            if renew and not self._fresh:
                yield from self._renew_jacobian()
            if known := self._heads_for(modes):
                return known
            hessian, gradient, _ = self._linear_model()
            within_reach = self._predicted_gain(-np.linalg.lstsq(hessian, gradient)[0])
            if within_reach < _AT_REST and self._fresh:
                return True
            was_fresh, depth = self._fresh, top - exploration.log_density[self._row]
            row, gain, promised = yield from self._try_step()
            if gain > 0:
                self._move_to(row)
            refusals = 0 if gain > 0 else refusals + was_fresh
            slow_steps = slow_steps + was_fresh if depth > _HOPELESS and gain < _SLOW * depth else 0
            hopeless = slow_steps >= (1 if depth - within_reach > _HOPELESS else _PATIENCE)
            if was_fresh and (refusals >= _SHRINKINGS or (gain > 0 and (gain < _AT_REST or hopeless))):
                return True
            renew = exploration.has_gradients or not gain > max(_GOOD_STEP * promised, _AT_REST)
        return False

    def run(self, modes: Sequence[Mode]) -> Steps[Mode]:
        """Return the mode that is found, which may be one of the known `modes`."""
        found: Mode | bool = False
        with suppress(OutOfRuns):
            found = yield from self._climb(modes)
        if isinstance(found, Mode):
            return found
        values, vectors = np.linalg.eigh(self._linear_model()[0])
        axes = (vectors / np.sqrt(np.maximum(values, 1.0))).T
        return Mode(self._row, self._z, float(self._exploration.log_density[self._row]), axes, found, self._jacobian)
