"""Which candidates are fitted to a task. The cheap ones go first, and a costly one only if it can still win."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ...gp.kernels.dense import PROFILES
from ...gp.linalg.threads import serial_blas
from ...methods.record import Layout
from ...runs import values_or_whole_gradient
from ...transforms import AllRaw, Embedding, Raw
from ...transforms.base import Transform
from ..options import POLYNOMIAL, Options
from ..task import Candidate, Task
from .averaging import averaged
from .dense import DenseCandidate, KernelRace
from .lattice import LatticeProcess
from .low_rank import low_rank_candidate
from .polynomial import PolynomialFit
from .series import series_candidate, takes_series
from .stochastic import is_noisy, stochastic_candidate

_DENSE_FLOOR = 1e-7  # Rounding keeps dense processes above this error, so they cannot beat a candidate that is below.
_LATTICE_FLOOR = 1e-10  # The same, for a lattice's process.
_SMALL = 2400  # With at most this many observations, a candidate is quicker to fit than to forecast.
_LOW_RANK_RUNS, _LOW_RANK_ERROR = 1000, 0.02  # A low-rank approximation can win with more runs, and a larger error.
_FOR_NOISE = "se", "matern52"
_OUT_OF_REACH = 4.0  # A lattice's process whose rough error is this multiple of another's is not finished.


@dataclass(frozen=True)
class CandidateSet:
    """The candidates that are allowed: the design's `fast` method, dense processes with the kernels `profiles`, and
    sparse polynomials. With `every_run`, a dense process must take all the runs, however long that takes. With
    `noise_model`, noisy values get their mean and a noise that may vary."""

    fast: Layout | None
    profiles: tuple[str, ...] = ()
    polynomials: bool = False
    every_run: bool = False
    noise_model: bool = False

    @classmethod
    def of(cls, layout: Layout, options: Options) -> "CandidateSet":
        fast = None if layout.method.any_points else layout
        if fast and (options.named or not values_or_whole_gradient(layout.orders)):
            return cls(fast)
        profiles = tuple(profile for profile in PROFILES if options.kernel in (None, profile))
        polynomials = options.kernel == POLYNOMIAL or (options.kernel is None and not options.noise.in_users_units)
        return cls(fast, profiles, polynomials, every_run=options.named is not None)

    def lean(self) -> "CandidateSet":
        """Keep one candidate, for runs that are mostly noise to it."""
        if self.fast:
            return CandidateSet(self.fast)
        return replace(self, profiles=("se",), polynomials=False) if len(self.profiles) > 1 else self


def _least_error(task: Task, candidates: Sequence[Candidate]) -> float:
    return min((candidate.squared_error(task) for candidate in candidates), default=np.inf) ** 0.5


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


def _low_rank(task: Task, allowed: CandidateSet, rivals: list[Candidate]) -> list[Candidate]:
    suits = task.runs.data.shape[1:] == (1, 1) and task.observations >= _LOW_RANK_RUNS and len(task.holdout.rows)
    free = allowed.polynomials and allowed.profiles and not task.transform_options.fixes_output
    candidate = low_rank_candidate(task) if suits and free and _least_error(task, rivals) > _LOW_RANK_ERROR else None
    return [candidate] if candidate else []


def _validated(task: Task, polynomials: list[PolynomialFit], rivals: list[Candidate]) -> list[Candidate]:
    candidates: list[Candidate] = []
    for polynomial in polynomials:
        if candidate := polynomial.candidate(_least_error(task, rivals + candidates)):
            candidates.append(candidate)
    return candidates


def _dense(task: Task, allowed: CandidateSet, to_beat: float) -> list[DenseCandidate]:
    if not allowed.profiles or to_beat < _DENSE_FLOOR:
        return []
    race = KernelRace(task, allowed.profiles)
    forecast_pays = allowed.fast is not None and task.observations > _SMALL
    return [] if forecast_pays and race.forecast_error() > to_beat else race.candidates(allowed.every_run)


def _on_any_points(task: Task, allowed: CandidateSet, others: list[Candidate]) -> list[Candidate]:
    """Fit the candidates that need no design. The `others` have been fitted already."""
    wants_polynomials = allowed.polynomials and bool(len(task.holdout.rows) or not allowed.profiles)
    with serial_blas():
        plain = _plain_polynomials(task) if wants_polynomials else []
        exact = _validated(task, [polynomial for polynomial in plain if polynomial.error < _DENSE_FLOOR], others)
    if _least_error(task, exact) < _DENSE_FLOOR:
        return exact
    dense = _dense(task, allowed, _least_error(task, others))
    candidates = [entry.candidate for entry in dense]
    with serial_blas():
        polynomials = plain + _transformed_polynomials(task, dense) if wants_polynomials else []
        candidates += _validated(task, polynomials, others + candidates)
        return candidates + _low_rank(task, allowed, others + candidates)


def _on_a_fast_design(task: Task, allowed: CandidateSet, layout: Layout) -> list[Candidate]:
    process, series = LatticeProcess(task, layout), []
    if takes_series(task, layout):
        series = [series_candidate(task, layout, process.output_transform)]
    if _least_error(task, series) < _LATTICE_FLOOR:
        return series
    rough = process.rough_squared_error() if series and task.observations > _SMALL else None
    out_of_reach = rough is not None and rough**0.5 > _OUT_OF_REACH * _least_error(task, series)
    candidates = series if out_of_reach else [process.candidate(), *series]
    if not len(task.holdout.rows):
        return candidates
    polynomials = not series and (_least_error(task, candidates) > _DENSE_FLOOR or task.observations <= _SMALL)
    return candidates + _on_any_points(
        task, replace(allowed, polynomials=allowed.polynomials and polynomials), candidates
    )


def _weighted(task: Task, allowed: CandidateSet) -> list[Candidate]:
    """Fit runs that each have a noise of their own. Under noise, more kernels and learned warps gain nothing."""
    profiles = tuple(profile for profile in allowed.profiles if profile in _FOR_NOISE) or allowed.profiles
    task = replace(task, transform_options=task.transform_options.only_fixed())
    return [entry.candidate for entry in _dense(task, replace(allowed, fast=None, profiles=profiles), np.inf)]


def best_candidate(task: Task, allowed: CandidateSet) -> Candidate:
    """Return the average of the candidates that predicts the held-out runs best."""
    candidates = _on_a_fast_design(task, allowed, allowed.fast) if allowed.fast else _on_any_points(task, allowed, [])
    if allowed.noise_model and is_noisy(task, candidates):
        return stochastic_candidate(task, candidates, partial(_weighted, allowed=allowed))
    return averaged(task, candidates)
