"""Candidates for a stochastic simulator: means in place of medians, and a noise that varies with the inputs."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.optimize import nnls

from ...common import Array
from ...emulators.noisy import NoiseModel, Noisy
from ...emulators.process import Process
from ...emulators.transformed import Transformed, transformed
from ...transforms import Power, Unbiased
from ..options import Noise
from ..task import Candidate, Task
from .averaging import averaged
from .noise_regression import noise_model, widened

_FEWEST_RUNS = 40  # With fewer measured runs, neither a bias nor a change in the noise can be seen.
_MOSTLY_NOISE = 0.5  # Runs are noisy if the noise is this share of a Gaussian process's variance at left-out ones.
_LEAST_ERROR = 1e-5  # A smaller noise is rounding.


def _noise_share(task: Task, candidate: Candidate) -> Array:
    """Return the noise's share of the variance, for each output at a typical left-out run."""
    noise = candidate.emulator.variance(task.runs.points[task.holdout.rows], noise_only=True)
    return np.median(noise / np.maximum(candidate.variance, 1e-300), axis=0)


def is_noisy(task: Task, candidates: list[Candidate]) -> bool:
    """Say whether the best Gaussian process finds noise. A polynomial takes whatever it cannot fit for noise."""
    processes = [own for own in candidates if any(isinstance(part, Process) for part in own.emulator.walk())]
    if len(task.holdout.rows) < _FEWEST_RUNS or not processes or task.noise.values is not None:
        return False
    errors = [candidate.squared_error(task) for candidate in candidates]
    best = min(processes, key=lambda candidate: candidate.squared_error(task))
    # The noise is no larger than the least error, so a process that does far worse has mistaken something for it.
    credible = best.squared_error(task) * _MOSTLY_NOISE < min(errors)
    above_rounding = min(errors) > _LEAST_ERROR**2
    return credible and above_rounding and bool(np.median(_noise_share(task, best)) > _MOSTLY_NOISE)


def _unbiased(task: Task, candidate: Candidate) -> Candidate:
    """Regress the runs on a median's predictions. A line is exact for normal noise behind a logarithm or a root."""
    powers = (part.transform for part in candidate.emulator.walk() if isinstance(part, Transformed))
    if not any(isinstance(transform, Power) for transform in powers):
        return candidate
    values, predicted, variance = task.held_out_values, candidate.predicted, candidate.variance
    lines, signs = [], np.sign(values[0])
    for k, sign in enumerate(signs):
        terms = np.column_stack([np.full(len(values), sign), predicted[:, k]])
        weights = np.sqrt(task.weights[task.holdout.rows] / (variance[:, k] + 0.01 * np.median(variance[:, k])))
        usable = np.isfinite(terms * weights[:, None]).all()
        line = nnls(terms * weights[:, None], values[:, k] * weights)[0] if usable else np.zeros(2)
        lines.append(line if line[1] > 0 else [0.0, 1.0])
    offsets, factors = np.array(lines).T
    emulator = transformed([Unbiased(signs * offsets, factors)], candidate.emulator)
    return Candidate(emulator, signs * offsets + factors * predicted, factors**2 * variance)


def _models(task: Task, candidate: Candidate) -> list[NoiseModel | None]:
    t, residuals = task.runs.points[task.holdout.rows], task.held_out_values - candidate.predicted
    return [noise_model(mean, t, own) for mean, own in zip(candidate.predicted.T, residuals.T)]


def _with_models(task: Task, candidate: Candidate, models: list[NoiseModel | None]) -> Candidate:
    """Give the candidate these noise models, less the part of the residuals that is the mean's own uncertainty."""
    if not any(models):
        return candidate
    t, variance = task.runs.points[task.holdout.rows], candidate.variance.copy()
    latent = np.maximum(candidate.emulator.variance(t) - candidate.emulator.variance(t, noise_only=True), 0)
    final: list[NoiseModel | None] = []
    for k, (model, mean) in enumerate(zip(models, candidate.predicted.T)):
        if model:
            share = max(1 - np.mean(latent[:, k]) / np.mean(model.variance(mean, t)), _MOSTLY_NOISE)
            model = replace(model, heights=model.heights + np.log(share) / len(model.heights))
            variance[:, k] = latent[:, k] + model.variance(mean, t)
            model = widened(model, mean, (task.held_out_values[:, k] - mean) / np.sqrt(variance[:, k]))
            variance[:, k] *= model.factor(mean) ** 2
        final.append(model)
    return Candidate(Noisy(candidate.emulator, final), candidate.predicted, variance)


def stochastic_candidate(
    task: Task, candidates: list[Candidate], refit: Callable[[Task], list[Candidate]]
) -> Candidate:
    """Average noisy candidates. If the noise varies, `refit` adds some that weigh each run by it."""
    candidates = [_unbiased(task, candidate) for candidate in candidates]
    best = averaged(task, candidates)
    models = _models(task, best)
    if len(models) == 1 and models[0] and not task.transform_options.fixes_output:
        task.progress("weighing the runs by their noise")
        t = task.runs.points
        noise = np.sqrt(models[0].variance(best.emulator.mean(t)[:, 0], t))
        level = Noise(values=float(np.sqrt(np.mean(noise**2))))
        weighted = refit(replace(task, runs=replace(task.runs, noise=noise[:, None]), noise=level))
        # The noisiest runs say least about which candidate is best, but matter most to the error.
        best = averaged(replace(task, weights=task.weights * noise.mean() / noise), weighted + candidates)
        models = [_models(task, best)[0] or models[0]]
    return _with_models(task, best, models)
