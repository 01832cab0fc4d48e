"""Simultaneous reduction of inputs and outputs (ESGPMR; Crevillen-Garcia and others, 2018)."""

from collections.abc import Callable

import numpy as np

from ..common import Array
from ..designs import Padded
from ..designs.base import Design, Scattered
from ..emulators.reduced import Reduced, Trend
from ..inputs.joint import Inputs
from ..runs import Runs
from .options import Options
from .training import Noise, train

# Jacobians (points, rows, inputs) of sens @ outputs at these points; sens None means the outputs.
Probe = Callable[[Array, Array | None], Array]

_MOST_COMPONENTS = 64
_PARTNERS = 256  # leading inputs that each interacting input is paired with
_OWN_KERNELS = 16  # up to this many components each get a kernel; more share three


def relative_error(predicted: Array, true: Array) -> float:
    """The mean over runs of |predicted - true| / |true|, in Euclidean norms."""
    norms = np.maximum(np.linalg.norm(true, axis=1), 1e-300)
    return float(np.mean(np.linalg.norm(predicted - true, axis=1) / norms))


def _scales(terms: Array, target: Array) -> Array:
    """Least-squares factors for the terms, kept at 1 unless the runs clearly say otherwise."""
    terms, target = terms - terms.mean(axis=0), target - target.mean()
    inverse = np.linalg.pinv(terms)
    change = inverse @ (target - terms.sum(axis=1))
    doubt = np.var(target - terms @ (1 + change)) * (inverse**2).sum(axis=1)
    return 1 + change * (change**2 > 6 * doubt)


class Reducer:
    """Holds what all choices of (components, leading inputs) share: the principal components and the trend."""

    def __init__(self, design: Design, inputs: Inputs, runs: Runs, options: Options, probe: Probe | None) -> None:
        self._design, self._inputs, self._runs, self._options = design, inputs, runs, options
        self._good = np.isfinite(runs.values).all(axis=1)
        values = runs.values[self._good]
        self._centre, self._basis = values.mean(axis=0), None
        self.components = values.shape[1]
        self.kept = options.kept_inputs(len(inputs), len(runs))
        if isinstance(design, Padded) and design.method != "dense":
            self.kept = design.kept
        if options.reduces_outputs(self.components):
            _, singular, directions = np.linalg.svd(values - self._centre, full_matrices=False)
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
        self.adjoint_solves = 0
        self._trend = Trend(np.zeros((self.components, 0)), np.zeros((0, self.components, 0)))
        if probe is not None and self.kept < len(inputs):
            self._measure_trend(probe)

    def _measure_trend(self, probe: Probe) -> None:
        """Gradients at the centre give the linear term, and their change along an input a quadratic one."""
        inputs, first = self._inputs, min(self._options.interactions, len(self._inputs))
        steps = np.where(inputs.bounded, 0.5, 1.0)
        points = inputs.from_standard(np.eye(first + 1, len(inputs), -1) * steps)
        slopes = probe(points, self._basis) / inputs.slopes(points)[0][:, None]
        self.adjoint_solves = slopes.shape[0] * slopes.shape[1]
        quadratic = (slopes[1:] - slopes[0])[:, :, :_PARTNERS] / steps[:first, None, None]
        quadratic[:, :, :first] /= 2  # a pair of interacting inputs appears twice
        self._trend = Trend(np.nan_to_num(slopes[0]), np.nan_to_num(quadratic))

    def _scaled_trend(self, components: int, kept: int) -> tuple[Trend, Array]:
        """The trend and its values at the nodes.

        A gradient at one point is not the average one, so the parts in the kept inputs, in the dropped
        ones and in their interactions are each rescaled on the runs.
        """
        linear, quadratic = self._trend.linear[:components], self._trend.quadratic[:, :components]
        t = self._inputs.to_standard(self._runs.points)
        whole, curved = Trend(linear, quadratic).parts(t)
        if not linear.size:
            return Trend(linear, quadratic), whole
        leading = t[:, :kept] @ linear[:, :kept].T
        terms = np.stack([leading, whole - leading, curved], axis=-1)
        targets = self._data[self._good, 0]
        scales = np.array([_scales(terms[self._good, k], targets[:, k]) for k in range(components)])
        by_input = np.where(np.arange(t.shape[1]) < kept, scales[:, :1], scales[:, 1:2])
        return Trend(linear * by_input, quadratic * scales[:, 2:]), (terms * scales).sum(axis=-1)

    def fit(self, components: int, kept: int) -> Reduced:
        design, options, points = self._design, self._options, self._runs.points[:, :kept]
        if design.method == "dense":
            design = Scattered("dense", len(points), points)
        elif isinstance(design, Padded):
            design = design.leading.resized(design.size)
        trend, explained = self._scaled_trend(components, kept)
        runs = Runs(points, self._data[:, :, :components].copy(), self._runs.orders[:, :kept])
        runs.data[:, 0] -= explained
        layout = options.layout(design, self._inputs.leading(kept), runs.orders)
        noise = options.noise if kept == len(self._inputs) else Noise(starting=options.noise.starting)
        kernels = components if components <= _OWN_KERNELS else 3
        core = train(layout, runs, noise, kernels, effort=min(1.0, 2 / kernels))
        basis = None if self._basis is None else self._basis[:components]
        truncation = np.mean(self._outside(components) ** 2, axis=0)
        return Reduced(self._inputs, core, trend, self._centre, basis, truncation)

    def _outside(self, components: int) -> Array:
        """The part of each run that the first components miss."""
        centred = self._runs.values[self._good] - self._centre
        if self._basis is None:
            return np.zeros_like(centred)
        return centred - centred @ self._basis[:components].T @ self._basis[:components]

    def leave_one_out(self, emulator: Reduced) -> Array:
        """The error with 1, 2, ... of the emulator's components: relative for fields, else over the std."""
        errors, values = emulator.processes.leave_one_out()[self._good], self._runs.values[self._good]
        if emulator.basis is None:
            ratios = np.sqrt(np.mean(errors**2, axis=0)) / np.maximum(values.std(axis=0), 1e-300)
            return np.array([np.inf] * (len(ratios) - 1) + [ratios.max()])
        centred = values - self._centre
        squares = (centred**2).sum(axis=1)[:, None] + np.cumsum(errors**2 - (centred @ emulator.basis.T) ** 2, 1)
        norms = np.maximum(np.linalg.norm(values, axis=1, keepdims=True), 1e-300)
        return np.mean(np.sqrt(np.maximum(squares, 0)) / norms, axis=0)

    def search(self, tolerance: float) -> tuple[Reduced, float]:
        """The fewest components, then the fewest leading inputs, that meet the tolerance; else the best."""
        free = self._design.method == "dense"  # a lattice's inputs are fixed
        best = self.fit(self.components, self.kept)
        errors = self.leave_one_out(best)
        while free and errors[-1] >= tolerance and best.kept > 1:  # few runs can do better with fewer inputs
            trial = self.fit(self.components, best.kept // 2)
            if (trial_errors := self.leave_one_out(trial))[-1] >= errors[-1]:
                break
            best, errors = trial, trial_errors
        error = float(errors[-1])
        if error >= tolerance:
            return best, error
        for components in range(int(np.argmax(errors < tolerance)) + 1, self.components):
            trial = self.fit(components, best.kept)
            if (trial_error := float(self.leave_one_out(trial)[-1])) < tolerance:
                best, error = trial, trial_error
                break
        too_few = 0
        while free and best.kept - too_few > 1:
            trial = self.fit(len(best.processes.offset), (best.kept + too_few) // 2)
            if (trial_error := float(self.leave_one_out(trial)[-1])) < tolerance:
                best, error = trial, trial_error
            else:
                too_few = trial.kept
        return best, error
