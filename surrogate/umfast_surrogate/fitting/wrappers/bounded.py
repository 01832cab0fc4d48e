"""One output with bounds: fitted as it is, behind a link, or as censored where it rests on a bound.

The candidates go on beyond the bounds, and are cut off only once they have been averaged.
"""

from dataclasses import replace

import numpy as np
from scipy.special import log_ndtr

from ...common import Array
from ...emulators.clipped import Clipped
from ...emulators.mapped import expanded
from ...emulators.noisy import Noisy
from ...emulators.transformed import transformed, undone
from ...gp.kernels.dense import PROFILES
from ...transforms import Logit, Scaled
from ...transforms.base import OutputMap
from ..holdout import Holdout
from ..selection.averaging import averaged
from ..task import Candidate, Fitter, Task, measured_on

FEWEST_INSIDE = 8  # With fewer runs between the bounds, there is nothing to continue beyond them.
_ROUNDS = 3  # The censored runs that a fit gets wrong join the next, up to this many times.
_MOST_CHECKED = 1000  # This many censored runs are compared in a round, which takes their joint covariance.
_LEFT_BY_NOISE = 0.8  # No fit of noisy runs leaves less than this share of another good fit's squared error.
_CERTAIN = 1.0  # A censored run adds nothing if it is predicted this many standard deviations beyond its bound.


def clipped(task: Task, candidate: Candidate) -> Candidate:
    """Cut the candidate off at the task's bounds, if it has any."""
    if task.bounds is None or np.isinf(task.bounds).all():
        return candidate
    emulator, predicted = Clipped(expanded(candidate.emulator), *task.bounds), candidate.predicted
    variance = candidate.variance * emulator.share(predicted, candidate.variance) ** 2
    return replace(candidate, emulator=emulator, predicted=np.clip(predicted, *task.bounds), variance=variance)


def clipping(fitter: Fitter) -> Fitter:
    """Fit without the bounds, and then cut the outputs off at them. That suits any fitter and any number of outputs."""
    return lambda task: clipped(task, fitter(replace(task, bounds=None)))


def _with_link(task: Task, fitter: Fitter, link: OutputMap) -> Candidate:
    inner = fitter(replace(task, runs=link.apply(task.runs)))
    points = task.runs.points[task.holdout.rows]
    return Candidate(transformed([link], inner.emulator), *undone([link], points, inner.predicted, inner.variance))


def imputed_values(mean: Array, covariance: Array, values: Array, outwards: Array) -> Array:
    """Return a value beyond the bound for each censored run that needs one, and NaN for the others.

    The run that is predicted worst gets the mean of its truncated normal distribution. The others are conditioned on
    that, and so on.
    """
    imputed, factors, variance = np.full(len(mean), np.nan), np.zeros((0, len(mean))), covariance.diagonal().copy()
    floor = 1e-12 * variance + 1e-300
    while len(factors) < len(mean):
        std = np.sqrt(np.maximum(variance, floor))
        scores = np.where(np.isnan(imputed), outwards * (mean - values) / std, np.inf)
        if scores[k := int(scores.argmin())] > _CERTAIN:
            break
        shift = outwards[k] * np.exp(-0.5 * scores[k] ** 2 - log_ndtr(scores[k])) / np.sqrt(2 * np.pi)
        shift_has_digits = scores[k] > -30
        imputed[k] = mean[k] + shift * std[k] if shift_has_digits else values[k]
        factor = (covariance[k] - factors[:, k] @ factors) / std[k] * (variance[k] > floor[k])
        mean = mean + factor * (imputed[k] - mean[k]) / std[k]
        factors, variance = np.vstack([factors, factor]), variance - factor**2
    return imputed


def on_rows(task: Task, fitter: Fitter, data: Array) -> Candidate:
    """Fit the rows of `data` that have a value. The task's other held-out runs are predicted from those."""
    runs = replace(task.runs, data=data)
    if len(task.holdout.folds) > 1 or len(task.runs) == len(task.holdout.rows):
        holdout = Holdout.of(runs, np.zeros(len(runs), dtype=int), task.labels, on_lattice=False)
        holdout = holdout if task.holdout.blind else Holdout((holdout.rows,), blind=False)
    else:
        holdout = task.holdout.among(runs.valued)
    return measured_on(task, holdout, fitter(replace(task, runs=runs, holdout=holdout)))


def _untransformed(task: Task) -> Task:
    """A transform's likelihood gains most by flattening the runs on a bound, and goes wild elsewhere."""
    return replace(task, transform_options=replace(task.transform_options, output="none"))


def _censored(task: Task, fitter: Fitter, outwards: Array) -> Candidate:
    """Fit a smooth function that goes on beyond the bounds, as in Tobit regression.

    `outwards` is -1 for a run on the lower bound, 1 for one on the upper, and 0 for the others.
    """
    t, values = task.runs.points, task.runs.values[:, 0]
    data = np.where(outwards[:, None, None] == 0, task.runs.data, np.nan)
    allowed = replace(task.allowed, fast=None, noise_model=False)
    task = _untransformed(replace(task, allowed=allowed))
    for _ in range(_ROUNDS):
        candidate = on_rows(task.quick(), fitter, data)
        rows = np.flatnonzero((outwards != 0) & np.isnan(data[:, 0, 0]))
        mean = candidate.emulator.mean(t[rows])[:, 0]
        nearest = np.argsort(outwards[rows] * (mean - values[rows]))[:_MOST_CHECKED]
        rows, mean = rows[nearest], mean[nearest]
        if not len(rows) or outwards[rows[0]] * (mean[0] - values[rows[0]]) >= 0:
            break
        covariance = candidate.emulator.covariance(t[rows], np.ones((len(rows), 1)))
        data = data.copy()
        data[rows, 0, 0] = imputed_values(mean, covariance, values[rows], outwards[rows])
    return on_rows(task, fitter, data)


def is_stochastic(task: Task, candidates: list[Candidate]) -> bool:
    """Say whether the first candidate has found a noise that varies, and no other can explain it as a threshold.

    The runs of such an output reach a bound, or take one of two outcomes, by chance. Its mean is smooth.
    """
    has_noise_model = any(isinstance(part, Noisy) for part in candidates[0].emulator.walk())
    errors = [candidate.squared_error(task) for candidate in candidates]
    return has_noise_model and min(errors) > _LEFT_BY_NOISE * errors[0]


def _within_bounds(task: Task, fitter: Fitter) -> Candidate:
    """Return the average of the candidates that predicts the held-out runs best, once it is cut off at the bounds."""
    assert task.bounds is not None
    low, high = task.bounds
    data = task.runs.data.copy()
    data[:, 0] = np.clip(data[:, 0], low, high)
    free = replace(task, runs=replace(task.runs, data=data), bounds=None)
    outwards = task.resting[:, 0]
    if outwards.any():
        rough = tuple(profile for profile in task.allowed.profiles if PROFILES[profile].rough)  # The bound is a kink.
        allowed = replace(task.allowed, profiles=rough or task.allowed.profiles)
        candidates = [fitter(_untransformed(replace(free, allowed=allowed)))]
        if task.allowed.profiles and (free.runs.valued & (outwards == 0)).sum() >= FEWEST_INSIDE:
            candidates.append(_censored(free, fitter, outwards))
        return fitter(free) if is_stochastic(task, candidates) else averaged(task, candidates)
    if not task.runs.has_values or task.noise.in_users_units or task.transform_options.fixes_output:
        return fitter(free)
    if np.isfinite(task.bounds).all():
        return averaged(task, [fitter(free), _with_link(free, fitter, Logit(low, high))])
    # The distance from the only bound may then get a power.
    return _with_link(free, fitter, Scaled(low if np.isfinite(low) else high, np.ones(1)))


def bounded(fitter: Fitter) -> Fitter:
    """Fit an output with bounds. Such an output must be the only one of its task."""

    def fit(task: Task) -> Candidate:
        has_bounds = task.bounds is not None and np.isfinite(task.bounds).any()
        return _within_bounds(task, fitter) if has_bounds else fitter(task)

    return fit
