"""Training a committee of small networks, by the method of Levenberg and Marquardt.

MacKay's evidence rule sets the weight decay and each output's noise, so nothing is tuned on held-out runs. Each member
is first trained without one fold, which it then predicts, and goes on with all runs.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.linalg import solve_triangular
from scipy.spatial import KDTree

from ...common import Array
from ...emulators.network import Architecture, Committee
from ...gp.linalg.lapack import lapack
from ...gp.linalg.threads import side_by_side
from ...runs import Runs, values_or_leading_gradient
from ..task import Candidate, Task

_MEMBERS = 10
_STEPS, _FINAL_STEPS = 65, 25  # A member takes so many steps without its fold, and then so many with it.
_EVIDENCE_EVERY = 5  # The decay and the noise are set anew at these intervals, from the third on.
_DECAYS = 1e-3, 20.0
_SMALL, _LARGE = (8, 4, 2), (10, 6, 3)  # These are the width, the hinges and the gates.
_OBSERVATIONS_FOR_LARGE = 600
_MOST_OBSERVATIONS = 4000  # A step's time grows with their number, and a small network gains little from more.
_MOST_UPDATED = 1000  # A fold with more values than this is small beside the rest, and is predicted from those alone.
_LEAST_KEPT = 0.4  # The members' variance is credited with no more than the rest of the squared error.
_DIFFERENCE = 1e-3  # A derivative is matched by the network's difference over this step, in standard deviations.
_RESIDUAL_SHARE = 0.2  # This share of the mean squared error is the same everywhere. The members' spread has the rest.
# After this many folds, the training is given up if its error is this multiple of a rival's.
_GIVING_UP = {1: 3.0, 2: 2.0, 3: 1.6}


@dataclass(frozen=True)
class _Data:
    """Standardised runs, with a row of `u` for each observation. A derivative is a difference from the row `base`.

    The `values` come first. `side` is -1 or 1 where one rests on a bound, and so
    says only that the output would have gone past it.
    """

    u: Array
    observed: Array
    side: Array
    base: Array

    @property
    def values(self) -> int:
        return len(self.u) - len(self.base)

    def as_observed(self, at_rows: Array) -> Array:
        """Turn anything that is linear in the network's outputs, by rows of `u`, into the same by observations."""
        if len(self.base):
            at_rows[self.values :] = (at_rows[self.values :] - at_rows[self.base]) / _DIFFERENCE
        return at_rows

    def residuals(self, outputs: Array) -> Array:
        residuals = np.nan_to_num(self.observed - self.as_observed(outputs))
        return np.where(self.side * residuals < 0, 0.0, residuals)


def _cholesky(matrix: Array, added: float = 0.0) -> Array | None:
    """Return the factor in a copy's lower triangle, with this added to the diagonal. SciPy's would hold the GIL."""
    factor, size = matrix.copy(), len(matrix)
    factor.flat[:: size + 1] += added
    try:
        lapack("dpotrf", b"U", size, factor, size)
    except np.linalg.LinAlgError:
        return None
    return factor


class _Training:
    """One member. `precision` is the inverse of the noise's variance, (2, outputs): in values and in derivatives."""

    def __init__(self, architecture: Architecture, seed: int) -> None:
        rng = np.random.default_rng(seed)
        (inputs, _), (features, _), _ = architecture.shapes
        sizes = np.repeat([0.7 / inputs**0.5, 1 / features**0.5, 0.1], np.diff([0, *architecture.ends]))
        self.weights = sizes * rng.standard_normal(len(sizes))
        self.precision = np.outer([100.0, 10.0], np.ones(architecture.outputs))
        self._architecture = architecture
        self._decay = 1.0
        self._damping = 100.0
        self._steps = 0

    def _jacobians(self, data: _Data) -> tuple[Array, list[Array]]:
        """Return the residuals, and each output's derivatives by the hidden weights and by its own last ones.

        Single precision is enough for the direction of a step, and twice as quick.
        """
        done = self._architecture.forward(self.weights, data.u)
        by_first, by_second = self._architecture.backward(self.weights, done)
        residuals = data.residuals(done.outputs)
        kind = np.float64 if len(data.base) else np.float32  # A difference needs the digits.
        first, second, last = (part.astype(kind) for part in done.inputs)
        jacobians = []
        for k, active in enumerate((residuals != 0).T):
            hidden = [
                (inputs[:, :, None] * by_layer[k, :, None].astype(kind)).reshape(len(inputs), -1)
                for inputs, by_layer in ((first, by_first), (second, by_second))
            ]
            jacobian = data.as_observed(np.hstack([*hidden, last]))
            jacobians.append((jacobian * active[:, None]).astype(np.float32, copy=False))
        return residuals, jacobians

    def _by_observation(self, data: _Data) -> Array:
        return np.repeat(self.precision, [data.values, len(data.base)], axis=0)

    def _own_weights(self, output: int) -> Array:
        hidden, size = self._architecture.ends[1:]
        return np.r_[:hidden, hidden + output : size : self._architecture.outputs]

    def _normal_equations(self, data: _Data, residuals: Array, jacobians: list[Array]) -> tuple[Array, Array]:
        """Return the Gauss-Newton Hessian, and the negative gradient, of half the penalised loss."""
        hidden, size = self._architecture.ends[1:]
        hessian = np.zeros((size, size))
        downhill = -self._decay * self.weights
        roots = np.sqrt(self._by_observation(data)).astype(np.float32)
        for k, jacobian in enumerate(jacobians):
            whitened = jacobian * roots[:, k, None]
            gram = whitened.T @ whitened
            own = slice(hidden + k, size, len(jacobians))
            hessian[:hidden, :hidden] += gram[:hidden, :hidden]
            hessian[own, :hidden] = gram[hidden:, :hidden]
            hessian[:hidden, own] = gram[:hidden, hidden:]
            hessian[own, own] = gram[hidden:, hidden:]
            downhill[self._own_weights(k)] += (roots[:, k] * residuals[:, k]).astype(np.float32) @ whitened
        hessian.flat[:: size + 1] *= 1 + 1e-6  # That outweighs the rounding, which could make it indefinite.
        hessian.flat[:: size + 1] += self._decay
        return hessian, downhill

    def _maximise_evidence(self, data: _Data, residuals: Array, jacobians: list[Array], hessian: Array) -> None:
        """Set the decay and the noise from the number of weights that the runs determine, and move halfway there."""
        if (factor := _cholesky(hessian)) is None:
            return
        lapack("dtrtri", b"U", b"N", len(factor), factor, len(factor))
        root = np.tril(factor.astype(np.float32))
        leverages = self._by_observation(data) * np.column_stack(
            [((jacobian @ root[:, self._own_weights(k)].T) ** 2).sum(axis=1) for k, jacobian in enumerate(jacobians)]
        )
        self._decay = float(np.clip(np.sqrt(self._decay * leverages.sum() / (self.weights @ self.weights)), *_DECAYS))
        for kind, rows in enumerate((slice(data.values), slice(data.values, None))):
            freedom = np.maximum((residuals[rows] != 0).sum(axis=0) - leverages[rows].sum(axis=0), 1)
            wanted = freedom / ((residuals[rows] ** 2).sum(axis=0) + 1e-8)
            self.precision[kind] = np.sqrt(self.precision[kind] * wanted)

    def _loss(self, data: _Data, weights: Array) -> float:
        residuals = data.residuals(self._architecture.forward(weights, data.u).outputs)
        return float((self._by_observation(data) * residuals**2).sum() + self._decay * weights @ weights)

    def _step(self, data: _Data) -> None:
        residuals, jacobians = self._jacobians(data)
        hessian, downhill = self._normal_equations(data, residuals, jacobians)
        loss = (self._by_observation(data) * residuals**2).sum() + self._decay * self.weights @ self.weights
        while self._damping < 1e12:
            if (factor := _cholesky(hessian, self._damping)) is not None:
                step, size = downhill.copy(), len(downhill)
                lapack("dpotrs", b"U", size, 1, factor, size, step, size)
                if self._loss(data, self.weights + step) < loss:
                    self.weights = self.weights + step
                    break
            self._damping *= 4
        self._damping = float(np.clip(self._damping / 3, 1e-6, 1e6))
        self._steps += 1
        if self._steps > 2 * _EVIDENCE_EVERY and self._steps % _EVIDENCE_EVERY == 0:
            self._maximise_evidence(data, residuals, jacobians, hessian)

    def left_out(self, seen: _Data, unseen: _Data) -> Array:
        """Predict each unseen run, as if the network had also learned the other unseen ones, to first order."""
        outputs = self._architecture.forward(self.weights, unseen.u).outputs
        factor = _cholesky(self._normal_equations(seen, *self._jacobians(seen))[0])
        if factor is None or outputs.size > _MOST_UPDATED:
            return outputs
        residuals, jacobians = self._jacobians(unseen)
        count, width = outputs.shape
        by_weights = np.zeros((count, width, len(factor)))
        for k, jacobian in enumerate(jacobians):
            by_weights[:, k, self._own_weights(k)] = jacobian
        white = solve_triangular(factor, by_weights.reshape(outputs.size, -1).T, lower=True)
        inverse = np.linalg.inv(white.T @ white + np.diag(np.tile(1 / self.precision[0], count)))
        blocks = np.einsum("iaib->iab", inverse.reshape(count, width, count, width))
        misses = np.linalg.solve(blocks, (inverse @ residuals.ravel()).reshape(count, width, 1))[..., 0]
        return outputs + residuals - misses

    def train(self, data: _Data, steps: int) -> None:
        for _ in range(steps):
            self._step(data)


class _Standardiser:
    """It turns a task's runs into the networks' data, and their weights into an emulator."""

    def __init__(self, task: Task) -> None:
        runs = task.runs if values_or_leading_gradient(task.runs.orders) else task.runs.values_only()
        t, values = runs.points[runs.valued], runs.values[runs.valued]
        self._runs = runs
        self._resting = task.resting
        self._centre = t.mean(axis=0)
        self._spread = np.where(np.ptp(t, axis=0) > 0, t.std(axis=0), 1.0)
        self._offset = values.mean(axis=0)
        self._scale = values.std(axis=0)
        observations = np.isfinite(runs.data).sum()
        sizes = _LARGE if observations >= _OBSERVATIONS_FOR_LARGE else _SMALL
        self.architecture = Architecture(t.shape[1], values.shape[1], *sizes)

    def data(self, rows: Array, room: int | None = None) -> _Data:
        """Return these runs' values, and as many of their derivatives as there is room for."""
        room = room or _MOST_OBSERVATIONS // len(self._scale)
        rows = rows[self._runs.valued[rows]][:room]
        runs: Runs = self._runs[rows]
        u = (runs.points - self._centre) / self._spread
        derivatives = np.where(self._resting[rows, None] == 0, runs.data[:, 1:], np.nan)
        base, by = np.nonzero(np.isfinite(derivatives).any(axis=2))
        base, by = base[: room - len(rows)], by[: room - len(rows)]
        observed = np.vstack([runs.values - self._offset, derivatives[base, by] * self._spread[by, None]])
        side = np.vstack([self._resting[rows], np.zeros((len(base), len(self._scale)))])
        return _Data(np.vstack([u, u[base] + _DIFFERENCE * np.eye(u.shape[1])[by]]), observed / self._scale, side, base)

    def left_out(self, member: _Training, seen: _Data, fold: Array) -> Array:
        return self._offset + self._scale * member.left_out(seen, self.data(fold, room=len(fold)))

    def committee(self, members: list[_Training]) -> Committee:
        weights = np.array([member.weights for member in members])
        noise = self._scale**2 / np.exp(np.mean([np.log(member.precision[0]) for member in members], axis=0))
        ones = np.ones(len(noise))
        return Committee(
            self.architecture, weights, self._centre, self._spread, self._offset, self._scale, ones, 0 * ones, noise
        )


def _between_runs(task: Task) -> Array:
    """Return a point beside each held-out run, as far from the runs as that one is from the others."""
    t, rows = task.runs.points, task.holdout.rows
    rng = np.random.default_rng(0)
    distances = KDTree(t).query(t[rows], k=2)[0][:, 1]
    directions = rng.standard_normal((len(rows), t.shape[1])) * ~task.inputs.discrete
    steps = directions * (0.7 * distances / np.maximum(np.linalg.norm(directions, axis=1), 1e-300))[:, None]
    return np.clip(t[rows] + steps, t.min(axis=0), t.max(axis=0))


def _calibrated(task: Task, committee: Committee, predicted: Array) -> Candidate:
    """Scale the members' spread so that the mean variance is the held-out runs' mean squared error."""
    squares = np.mean((task.within_bounds(predicted) - task.held_out_values) ** 2, axis=0)
    mean, spread = committee.mean_and_variance(_between_runs(task))
    is_free = task.within_bounds(mean) == mean
    noise = np.minimum(committee.noise, squares)
    residual = np.maximum(noise, _RESIDUAL_SHARE * squares) + 1e-300
    doubt = np.maximum(squares - residual, 0) / np.maximum(np.mean(spread * is_free, axis=0), 1e-6 * squares + 1e-300)
    return Candidate(
        replace(committee, doubt=doubt, residual=residual, noise=noise), predicted, doubt * spread + residual
    )


def _as_by_all_members(task: Task, by_member: Array, size: int) -> Array:
    """Return held-out predictions whose errors have the size of a whole committee's, though few members made each.

    The squared error of an average of m members has 1 / m of their variance in it, which the few members measure.
    """
    few, count = by_member.shape[:2]
    values = task.held_out_values[:count]
    mean = by_member.mean(axis=0)
    squares = np.mean((task.within_bounds(mean) - values) ** 2, axis=0)
    excess = (1 / few - 1 / size) * task.within_bounds(by_member).var(axis=0, ddof=1).mean(axis=0)
    kept = np.maximum(1 - excess / (squares + 1e-300), _LEAST_KEPT)
    return values + np.sqrt(kept) * (mean - values)


def committee_candidate(task: Task, rival: Array) -> Candidate | None:
    """Fit the task's outputs with shared layers. Return None once they plainly lose to the `rival` predictions."""
    task.progress("training networks")
    standardiser = _Standardiser(task)
    folds, every = task.holdout.folds, np.arange(len(task.runs))

    def trained(seed: int, fold: Array) -> tuple[_Training, Array]:
        member = _Training(standardiser.architecture, seed)
        seen = standardiser.data(np.setdiff1d(every, fold))
        member.train(seen, _STEPS)
        return member, standardiser.left_out(member, seen, fold)

    members: list[_Training] = []
    each = min(_MEMBERS // len(folds), _MEMBERS // 2)
    by_member = np.zeros((each, 0, task.runs.data.shape[2]))
    for done, fold in enumerate(folds, 1):
        new, left_out = zip(*side_by_side([partial(trained, len(members) + k, fold) for k in range(each)]))
        members += new
        by_member = np.hstack([by_member, left_out])
        predicted = _as_by_all_members(task, by_member, each * len(folds))
        errors = np.linalg.norm(task.misses(predicted), axis=0)
        rival_errors = np.linalg.norm(task.misses(rival[: len(predicted)]), axis=0)
        if (errors > _GIVING_UP.get(done, np.inf) * rival_errors).all():
            return None
    data = standardiser.data(np.concatenate([task.holdout.rows, np.setdiff1d(every, task.holdout.rows)]))
    side_by_side([partial(member.train, data, _FINAL_STEPS) for member in members])
    return _calibrated(task, standardiser.committee(members), predicted)
