"""Simultaneous reduction of inputs and outputs (ESGPMR; Crevillen-Garcia and others, 2018)."""

from dataclasses import replace
from functools import cache, cached_property, partial

import numpy as np

from ...common import Array
from ...designs import Padded
from ...designs.base import Design
from ...emulators.mapped import Mapped, Projection
from ...emulators.reduced import Reduced, Trend
from ...inputs.joint import Inputs
from ...methods import METHODS
from ...runs import Runs
from ...transforms import Scaled
from ..holdout import Holdout
from ..options import Noise, Options
from ..problem import Problem, task_of
from ..task import Candidate, Fitter, Task
from ..validation.assessment import unit_sizes

_MOST_COMPONENTS = 64
_MOST_SLOPES = 1024  # More derivatives than this add little to so few components.
_PARTNERS = 256  # Each interacting input is paired with this many leading inputs.
_OWN_KERNELS = 16  # Up to this many components are fitted one by one.


def relative_error(predicted: Array, true: Array) -> float:
    """Return the mean over runs of |predicted - true| / |true|, in Euclidean norms."""
    norms = np.maximum(np.linalg.norm(np.nan_to_num(true), axis=1), 1e-300)
    return float(np.mean(np.linalg.norm(np.nan_to_num(predicted - true), axis=1) / norms))


def _trend_points(inputs: Inputs, options: Options) -> tuple[Array, Array]:
    """Return the centre and a step from it along each interacting input; and each input's step."""
    steps = np.where(inputs.bounded, 0.5, 1.0)
    return inputs.from_standard(np.eye(min(options.interactions, len(inputs)) + 1, len(inputs), -1) * steps), steps


def _scales(terms: Array, target: Array) -> Array:
    """Return least-squares factors for the terms, kept at 1 unless the runs clearly say otherwise."""
    terms, target = terms - terms.mean(axis=0), target - target.mean()
    inverse = np.linalg.pinv(terms)
    change = inverse @ (target - terms.sum(axis=1))
    doubt = np.var(target - terms @ (1 + change)) * (inverse**2).sum(axis=1)
    return 1 + change * (change**2 > 6 * doubt)


def _screened(t: Array, values: Array, count: int) -> Array:
    """Return the inputs whose linear or square term explains more of the values than chance would, the best first."""
    terms = np.hstack([t, t**2])
    terms = (terms - terms.mean(axis=0)) / np.maximum(terms.std(axis=0), 1e-300)
    residuals, found = values - values.mean(axis=0), list[int]()
    by_chance = 2 * np.log(100 * terms.shape[1]) / len(t)
    while len(found) < min(2 * count, len(t) // 4):
        explained = ((terms.T @ residuals) ** 2).sum(axis=1) / len(t)
        if not explained.max() > by_chance * (residuals**2).sum():
            break
        found.append(int(explained.argmax()))
        residuals = residuals - terms[:, found] @ np.linalg.lstsq(terms[:, found], residuals)[0]
    return np.array(list(dict.fromkeys(term % t.shape[1] for term in found))[:count], dtype=np.int64)


def _principal(centred: Array) -> tuple[Array, Array]:
    return np.linalg.svd(centred, full_matrices=False)[1:]


def _variations(runs: Runs, centre: Array) -> Array:
    """Return the rows that components must span: each run's values about the centre, and each of its derivatives."""
    values = runs.values[runs.valued] - centre
    slopes = runs.data[runs.complete, 1:].reshape(-1, len(centre))[:_MOST_SLOPES]
    lengths = np.linalg.norm(slopes, axis=1, keepdims=True)
    if not lengths.any() or not values.any():
        return values
    slopes = slopes / np.maximum(lengths, np.median(lengths[lengths > 0]))  # No diverged gradient may take over.
    return np.vstack([values, slopes * np.linalg.norm(values) / np.linalg.norm(slopes)])


def _outside(centred: Array, basis: Array) -> Array:
    """Return the part of each row that the basis misses."""
    return centred - centred @ basis.T @ basis


class Reducer:
    """It holds what all choices of (components, leading inputs) share: the principal components and the trend."""

    def __init__(self, task: Task, design: Design, options: Options, adjoints: Array | None) -> None:
        inputs, runs = task.inputs, task.runs
        self._units = np.ones(runs.data.shape[2])  # so that outputs in small units do not drown in the components
        if reduces_outputs := options.reduces_outputs(len(self._units)):
            self._units = unit_sizes(Scaled.to_unit_size(runs).spread)
        if (self._units != 1).any():
            runs = replace(runs, data=runs.data / self._units)
        self._task, self._design, self._inputs, self._runs, self._options = task, design, inputs, runs, options
        self._good, self._free = runs.valued, METHODS[design.method].any_points  # a lattice's inputs are fixed
        values = runs.values[self._good]
        self._centre, self._basis = values.mean(axis=0), None
        self.components = values.shape[1]
        self.kept = options.kept_inputs(len(inputs), design.size)
        if isinstance(design, Padded) and not self._free:
            self.kept = design.kept
        if reduces_outputs:
            singular, directions = _principal(_variations(runs, self._centre))
            # Dropping inputs leaves an error of a few per cent; without that, aim for rounding.
            wanted = 1e-3 if self.kept < len(inputs) else 1e-16
            left_out = np.cumsum(singular[::-1] ** 2)[::-1]
            enough = min(max(1, (left_out > wanted * left_out[0]).sum()), _MOST_COMPONENTS)
            self._basis = directions[: options.components or enough]
            self.components = len(self._basis)
        self._data = runs.data.copy()
        self._data[:, 0] -= self._centre
        if self._basis is not None:
            self._data = self._data @ self._basis.T
        self._trend = Trend(np.zeros((self.components, 0)), np.zeros((0, self.components, 0)))
        if adjoints is not None and self.kept < len(inputs):
            self._measure_trend(adjoints)

    @property
    def component_weights(self) -> Array | None:
        """The components as combinations of the outputs, (components, outputs), or None where there are none."""
        return None if self._basis is None else self._basis / self._units

    def _measure_trend(self, adjoints: Array) -> None:
        """Measure the trend: its linear term from gradients at the centre, and its quadratic one from their change."""
        points, steps = _trend_points(self._inputs, self._options)
        slopes, first = adjoints / self._inputs.slopes(points)[0][:, None], len(points) - 1
        quadratic = (slopes[1:] - slopes[0])[:, :, :_PARTNERS] / steps[:first, None, None]
        quadratic[:, :, :first] /= 2  # a pair of interacting inputs appears twice
        self._trend = Trend(np.nan_to_num(slopes[0]), np.nan_to_num(quadratic))

    @cached_property
    def _ranking(self) -> Array:
        """Rank the inputs by what the runs show and then by slope, unless their given order already does so."""
        t, values, given = self._runs.points[self._good], self._data[self._good, 0], np.arange(len(self._inputs))
        found = _screened(t, values - sum(self._trend.parts(t)), self.kept)
        squares = (self._trend.linear**2).sum(axis=0)
        steepest = np.argsort(-squares, kind="stable")
        in_order = squares[: self.kept].sum() >= squares[steepest[: self.kept]].sum() / 2
        if in_order and (found < self.kept).all():
            return given
        rest = given if in_order else steepest
        return np.concatenate([found, rest[~np.isin(rest, found)]])

    def _columns(self, kept: int) -> Array:
        """Return the inputs that the core sees. They are the first where the user or a lattice says so."""
        if self._options.leading or not self._free or kept == len(self._inputs):
            return np.arange(kept)
        return np.sort(self._ranking[:kept])

    def _scaled_trend(self, components: int, kept: int) -> tuple[Trend, Array]:
        """Return the trend and its values at the nodes.

        A gradient at one point is not the average one, so the parts in the kept inputs, in the dropped
        ones and in their interactions are each rescaled on the runs.
        """
        linear, quadratic = self._trend.linear[:components], self._trend.quadratic[:, :components]
        t = self._runs.points
        whole, curved = Trend(linear, quadratic).parts(t)
        if not linear.size:
            return Trend(linear, quadratic), whole
        columns = self._columns(kept)
        leading = t[:, columns] @ linear[:, columns].T
        terms = np.stack([leading, whole - leading, curved], axis=-1)
        targets = self._data[self._good, 0]
        scales = np.array([_scales(terms[self._good, k], targets[:, k]) for k in range(components)])
        by_input = np.where(np.isin(np.arange(t.shape[1]), columns), scales[:, :1], scales[:, 1:2])
        return Trend(linear * by_input, quadratic * scales[:, 2:]), (terms * scales).sum(axis=-1)

    def _core(self, fitter: Fitter, components: int, kept: int, holdout: Holdout) -> tuple[Reduced, Array, Array]:
        """Fit the components, and return also their predictions and variances at the measured runs."""
        task, options, drops = self._task, self._options, kept < len(self._inputs)
        trend, explained = self._scaled_trend(components, kept)
        columns = self._columns(kept)
        runs = Runs(self._runs.points[:, columns], self._data[:, :, :components].copy(), self._runs.orders[:, columns])
        runs.data[:, 0] -= explained
        inputs, asked = self._inputs.chosen(columns), task.transform_options.for_inputs(columns)
        allowed = replace(task.allowed, noise_model=False, thresholds=False, most_alone=_OWN_KERNELS)
        task = replace(task, inputs=inputs, runs=runs, holdout=holdout, allowed=allowed, transform_options=asked)
        if self._basis is not None:
            task = replace(task, output_names=[f"component {k + 1}" for k in range(components)])
        if drops:  # What the dropped inputs do is noise, which hides what finer regressors would find.
            noise = Noise(starting=options.noise.starting)
            task = replace(task, allowed=allowed.lean(), noise=noise, transform_options=asked.only_fixed())
        core = fitter(task)
        basis = None if self._basis is None else self._basis[:components]
        centred = self._runs.values[self._good] - self._centre
        truncation = np.zeros(len(self._centre)) if basis is None else np.mean(_outside(centred, basis) ** 2, axis=0)
        emulator = core.emulator
        if columns[-1] >= kept:
            kept = int(columns[-1]) + 1
            selection = np.equal.outer(np.arange(kept), columns).astype(float)
            emulator = Mapped(Projection(selection, inputs), emulator)
        reduced = Reduced(emulator, kept, trend, self._centre, basis, truncation)
        return reduced, core.predicted + explained[holdout.rows], core.variance

    def _foreseeable(self, predicted: Array, components: int, fold: Array) -> Array:
        """Return what is left of these runs' predictions in a basis in which they had no say."""
        others = np.setdiff1d(np.flatnonzero(self._good), fold)
        without = _principal(_variations(self._runs[others], self._centre))[1][:components]
        return predicted - _outside(predicted - self._centre, without)

    def fit(self, fitter: Fitter, components: int, kept: int) -> Candidate:
        folds = self._task.holdout.folds
        reduced, coefficients, variance = self._core(fitter, components, kept, self._task.holdout)
        predicted = reduced.outputs(coefficients)
        if reduced.basis is not None and folds:
            parts = np.split(predicted, np.cumsum([len(fold) for fold in folds])[:-1])
            predicted = np.vstack([self._foreseeable(part, components, fold) for part, fold in zip(parts, folds)])
        reduced = reduced.scaled(self._units)
        return Candidate(reduced, predicted * self._units, reduced.output_variance(variance))

    def leave_one_out(self, fitter: Fitter, components: int, kept: int) -> Array:
        """Return the error with 1, 2, ... of the components: relative for fields, else over the std."""
        rows = np.flatnonzero(self._good)
        reduced, coefficients, _ = self._core(fitter, components, kept, Holdout((rows,), blind=False))
        errors, values = coefficients - self._data[rows, 0, :components], self._runs.values[rows]
        if reduced.basis is None:
            ratios = np.sqrt(np.mean(errors**2, axis=0)) / np.maximum(values.std(axis=0), 1e-300)
            return np.array([np.inf] * (len(ratios) - 1) + [ratios.max()])
        explained = self._data[rows, 0, :components] ** 2
        squares = ((values - self._centre) ** 2).sum(axis=1)[:, None] + np.cumsum(errors**2 - explained, axis=1)
        norms = np.maximum(np.linalg.norm(values, axis=1, keepdims=True), 1e-300)
        return np.mean(np.sqrt(np.maximum(squares, 0)) / norms, axis=0)

    def search(self, fitter: Fitter, tolerance: float) -> tuple[int, int, float]:
        """Return the fewest components and then leading inputs that meet the tolerance, or the best, and the error."""
        errors = cache(partial(self.leave_one_out, fitter))
        most, kept = self.components, self.kept

        def error(components: int, kept: int) -> float:
            return float(errors(components, kept)[-1])

        while self._free and kept > 1 and tolerance <= error(most, kept) > error(most, kept // 2):
            kept //= 2  # few runs can do better with fewer inputs
        if error(most, kept) >= tolerance:
            return most, kept, error(most, kept)
        fewest = int(np.argmax(errors(most, kept) < tolerance)) + 1
        components = next(count for count in range(fewest, most + 1) if error(count, kept) < tolerance)
        too_few = 0
        while self._free and kept - too_few > 1:
            middle = (kept + too_few) // 2
            kept, too_few = (middle, too_few) if error(components, middle) < tolerance else (kept, middle)
        return components, kept, error(components, kept)


def reduced(fitter: Fitter, problem: Problem, design: Design) -> Fitter:
    """Fit the outputs' principal components, in the leading inputs. With a tolerance, keep as few as meet it."""

    def fit(task: Task) -> Candidate:
        if problem.drops_inputs(design.size):
            task = replace(task, runs=task.runs.values_only())
        reducer, tolerance = Reducer(task, design, problem.options, problem.adjoints), problem.options.tolerance
        if tolerance is None or not problem.searches(design.size, task.runs.has_derivatives):
            return reducer.fit(fitter, reducer.components, reducer.kept)
        components, kept, error = reducer.search(fitter, tolerance)
        return replace(reducer.fit(fitter, components, kept), search_error=error)

    return fit


def trend_request(problem: Problem, design: Design, runs: Runs) -> tuple[Array, Array | None]:
    """Return the points, and the weights of the outputs or None, of the Jacobians for a trend in dropped inputs."""
    reducer = Reducer(task_of(problem, design, runs.values_only().without_gaps()), design, problem.options, None)
    return _trend_points(problem.inputs, problem.options)[0], reducer.component_weights
