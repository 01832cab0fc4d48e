"""Which candidates are fitted to a task. The cheap ones go first, and a costly one only if it can still win."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...emulators.base import Emulator
from ...emulators.process import Process
from ...gp.kernels.dense import PROFILES
from ...gp.linalg.threads import serial_blas
from ...methods.record import Layout
from ...transforms import AllRaw, Embedding, Raw
from ...transforms.base import Transform
from ..regressors.dense import DENSE_OBSERVATIONS, DenseCandidate, KernelRace
from ..regressors.lattice import LatticeProcess
from ..regressors.low_rank import low_rank_candidate
from ..regressors.polynomial import PolynomialFit
from ..regressors.ridge import has_few_runs, ridge_candidate
from ..regressors.series import series_candidate, takes_series
from ..task import Candidate, Task
from .averaging import averaged
from .stochastic import is_noisy, stochastic_candidate

_DENSE_FLOOR = 1e-7  # Rounding keeps dense processes above this error, so they cannot beat a candidate that is below.
_LATTICE_FLOOR = 1e-10  # The same, for a lattice's process.
_SMALL = 2400  # With at most this many observations, a candidate is quicker to fit than to forecast.
_LOW_RANK_RUNS, _LOW_RANK_ERROR = 1000, 0.02  # A low-rank approximation can win with more runs, and a larger error.
_FOR_NOISE = "se", "matern52"  # Under noise, the other kernels gain nothing.
_BEYOND_CHANCE = 6.0  # The log of a ratio of squared errors on n runs varies by 2 / sqrt(n); this is three times that.
_GOOD = 0.02  # Under this error, a learned transform has not gone astray.
_PLAIN, _PLAIN_PRODUCT = "matern52", "product-matern52"
_CLEARLY = 2.5  # A candidate that beats the plain process by this factor is trusted beyond the runs' values.
_CLEARLY_WITH_TAILS = 1.5  # This is enough where an input is unbounded, since the model too goes beyond them there.
_PROBES = 2000
_SMOOTH_LEAD = 1.15  # A lead of this factor in the error is more than chance gives.
_OUT_OF_REACH = 4.0  # A lattice's process whose rough error is this multiple of another's is not finished.


def _least_error(task: Task, candidates: Sequence[Candidate]) -> float:
    return min((candidate.squared_error(task) for candidate in candidates), default=np.inf) ** 0.5


@serial_blas()
def _plain_polynomials(task: Task) -> list[PolynomialFit]:
    """Fit polynomials with only the transforms that the user fixed: in normal scores, and in the inputs as they are."""
    asked, inputs = task.transform_options, task.inputs
    plain: tuple[Transform, ...] = asked.only_fixed().output_chain(task.runs, linear_only=True).transforms
    if warp := asked.fixed_warp(inputs):
        plain = (*plain, warp)
    task.progress("choosing a polynomial's terms")
    polynomials = [PolynomialFit(task, plain)]
    if asked.allows_raw(inputs) and Raw(inputs).columns:
        polynomials.append(PolynomialFit(task, (*plain, Raw(inputs))))
    if asked.allows_raw(inputs) and any(law.long_tailed for law in inputs.marginals):
        far_out = PolynomialFit(task, (*plain, AllRaw(inputs)), among_runs=True)
        polynomials += [far_out] if far_out.error < _DENSE_FLOOR else []
    return polynomials


def _transformed_polynomials(task: Task, dense: list[DenseCandidate]) -> list[PolynomialFit]:
    """Fit a polynomial behind the transforms that the best dense process has learned, if it has learned any."""
    asked = task.transform_options
    if not dense or (asked.fixes_output and not asked.warp_parameters.any()):
        return []
    best = min(dense, key=lambda entry: entry.candidate.squared_error(task))
    whole, *by_fold = (
        [own for own in chain if not isinstance(own, Embedding)] for chain in (best.transforms, *best.by_fold)
    )
    return [PolynomialFit(task, whole, by_fold)]


def _low_rank(task: Task, rivals: list[Candidate]) -> list[Candidate]:
    suits = task.runs.data.shape[1:] == (1, 1) and task.observations >= _LOW_RANK_RUNS and len(task.holdout.rows)
    allowed = task.allowed
    free = allowed.polynomials and allowed.profiles and not task.transform_options.fixes_output
    candidate = low_rank_candidate(task) if suits and free and _least_error(task, rivals) > _LOW_RANK_ERROR else None
    return [candidate] if candidate else []


def _validated(task: Task, polynomials: list[PolynomialFit], rivals: list[Candidate]) -> list[Candidate]:
    candidates: list[Candidate] = []
    for polynomial in polynomials:
        if candidate := polynomial.candidate(_least_error(task, rivals + candidates)):
            candidates.append(candidate)
    return candidates


@serial_blas()
def _exact(task: Task, polynomials: list[PolynomialFit]) -> list[Candidate]:
    """Return the polynomials' candidates if one has an error that no dense process can reach, and else none."""
    candidates = _validated(task, [polynomial for polynomial in polynomials if polynomial.error < _DENSE_FLOOR], [])
    return candidates if _least_error(task, candidates) < _DENSE_FLOOR else []


def _dense(task: Task, to_beat: float = np.inf) -> list[DenseCandidate]:
    allowed = task.allowed
    if not allowed.profiles or to_beat < _DENSE_FLOOR:
        return []
    race = KernelRace(task, allowed.profiles)
    forecast_pays = allowed.fast is not None and task.observations > _SMALL
    return [] if forecast_pays and race.forecast_error() > to_beat else race.candidates(allowed.every_run)


def _plane_unless_beaten(task: Task, rivals: list[Candidate]) -> list[Candidate]:
    """Among few runs, the best of many flexible fits is mostly the luckiest, so it must clearly beat a shrunk plane."""
    plane = ridge_candidate(task)
    to_beat = np.exp(-_BEYOND_CHANCE / np.sqrt(len(task.holdout.rows))) * plane.squared_error(task)
    return [*rivals, plane] if _least_error(task, rivals) ** 2 < to_beat else [plane]


def _on_any_points(task: Task) -> list[Candidate]:
    """Fit the regressors that need no design. A polynomial that is exact spares the others."""
    wants_polynomials = task.allowed.polynomials and bool(len(task.holdout.rows) or not task.allowed.profiles)
    plain = _plain_polynomials(task) if wants_polynomials else []
    if exact := _exact(task, plain):
        return exact
    dense = _dense(task)
    candidates = [entry.candidate for entry in dense]
    with serial_blas():
        polynomials = plain + _transformed_polynomials(task, dense) if wants_polynomials else []
        candidates += _validated(task, polynomials, candidates)
        if wants_polynomials and has_few_runs(task.runs) and len(task.holdout.rows):
            return _plane_unless_beaten(task, candidates)
        return candidates + _low_rank(task, candidates)


def _on_a_fast_design(task: Task, layout: Layout) -> list[Candidate]:
    """Fit the design's own process and its series, and then the dense processes if they can do better."""
    process, series = LatticeProcess(task, layout), []
    if takes_series(task, layout):
        series = [series_candidate(task, layout, process.output_transform)]
    if _least_error(task, series) < _LATTICE_FLOOR:
        return series
    rough = process.rough_squared_error() if series else None
    out_of_reach = rough is not None and rough**0.5 > _OUT_OF_REACH * _least_error(task, series)
    candidates = series if out_of_reach else [process.candidate(), *series]
    if not len(task.holdout.rows):
        return candidates
    if task.allowed.polynomials and not series:  # An inexact one can go wild where the few validation runs are not.
        plain = _plain_polynomials(task)
        candidates += _exact(task, plain) if task.allowed.profiles else _validated(task, plain, candidates)
    to_beat = min(_least_error(task, candidates), task.to_beat)
    return candidates + [entry.candidate for entry in _dense(task, to_beat)]


def _is_wild(task: Task, candidate: Candidate, plain: Candidate) -> bool:
    """Say whether, between the runs, a candidate leaves the range of their values by more than its error can explain.

    The inverse of a transform magnifies a miss in the few places that no left-out run may have tried.
    """
    t, values = task.runs.points, task.runs.values[task.runs.valued]
    rng = np.random.default_rng(0)
    probes = np.column_stack([rng.choice(column, _PROBES) for column in t.T])

    def overshoot(emulator: Emulator) -> float:
        mean = np.nan_to_num(emulator.mean(probes), nan=np.inf)
        return float(
            np.mean(((mean - np.clip(mean, values.min(axis=0), values.max(axis=0))) / values.std(axis=0)) ** 2)
        )

    return overshoot(candidate.emulator) > 4 * overshoot(plain.emulator) + candidate.squared_error(task) / 4


def _with_plain_processes(task: Task, candidates: list[Candidate]) -> list[Candidate]:
    """Let the untransformed process compete, unless the fit is good.

    Transforms are learned by likelihood, which rewards a fit for each run's relative accuracy. So it gains most by
    following the smallest values closely, whatever that does to the error in the output's own units.
    """
    options = task.transform_options
    least = _least_error(task, candidates)
    learns = options.output == "auto" or np.isnan(options.warp_parameters).any()
    if not (learns and len(task.allowed.profiles) > 1 and _GOOD < least < np.inf and task.runs.has_values):
        return candidates
    if task.observations > DENSE_OBSERVATIONS and is_noisy(task, candidates):  # The error is then that of the noise.
        return candidates
    untransformed = replace(task, transform_options=options.only_fixed())

    def fitted(profiles: tuple[str, ...]) -> list[Candidate]:
        allowed = replace(task.allowed, fast=None, profiles=profiles)
        return [entry.candidate for entry in _dense(replace(untransformed, allowed=allowed))]

    plain = fitted((_PLAIN,))
    if _least_error(task, plain) > (_CLEARLY if task.inputs.bounded.all() else _CLEARLY_WITH_TAILS) * least:
        return candidates
    if _least_error(task, plain) < least:
        plain += fitted((_PLAIN_PRODUCT,))
    with np.errstate(all="ignore"):
        return [candidate for candidate in candidates if not _is_wild(task, candidate, plain[0])] + plain


def _weighted(task: Task) -> list[Candidate]:
    """Fit runs that each have a noise of their own. Under noise, more kernels and learned warps gain nothing."""
    profiles = _FOR_NOISE if len(task.allowed.profiles) > 1 else task.allowed.profiles
    allowed = replace(task.allowed, fast=None, profiles=profiles)
    task = replace(task, allowed=allowed, transform_options=task.transform_options.only_fixed())
    return [entry.candidate for entry in _dense(task)]


def _smooth_regressors_lead(task: Task, candidates: list[Candidate]) -> bool:
    """Say whether the rough kernels have clearly lost. Across a kink or a jump, they do at least as well as any."""

    def is_rough(candidate: Candidate) -> bool:
        layouts = (part.layout for part in candidate.emulator.walk() if isinstance(part, Process))
        return any(layout.method.any_points and PROFILES[layout.profile].rough for layout in layouts)

    rough = [candidate for candidate in candidates if is_rough(candidate)]
    return _least_error(task, rough) > _SMOOTH_LEAD * _least_error(task, candidates)


def contest(task: Task) -> Candidate:
    """Fit the regressors that are allowed, and return the average that predicts the held-out runs best."""
    fast = task.allowed.fast
    candidates = _on_a_fast_design(task, fast) if fast else _on_any_points(task)
    candidates = _with_plain_processes(task, candidates)
    if task.allowed.thresholds:
        task.is_smooth.update(dict.fromkeys(task.output_names, _smooth_regressors_lead(task, candidates)))
    if task.allowed.noise_model and is_noisy(task, candidates):
        return stochastic_candidate(task, candidates, _weighted)
    return averaged(task, candidates)
