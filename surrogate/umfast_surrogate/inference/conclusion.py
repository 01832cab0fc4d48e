"""The finished inference as plain data: the modes' emulators joined, sampled and judged."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.special import logsumexp

from ..common import Array, UmfastError
from ..fitting.result import Origin
from ..inputs.joint import Inputs
from .approximation import Barrier, Patchwork
from .data import Data
from .estimate import Estimate
from .exploration import CHECKING, Exploration, Round
from .local.forward import LocalForward
from .local.neighbourhood import Neighbourhood
from .patterns import pattern_doubts
from .refinement import Refinement
from .sampling import Cloud, equilibrated, log_integral, moved, resampled
from .verdict import Goodness, doubts

_PARTICLES, _EVIDENCE_DRAWS, _PREDICTIONS = 4000, 8000, 1000
_MOST_MOVES, _MEMORY = 8, 0.1  # For `equilibrated`.
_FEWEST_POSSIBLE = 3


@dataclass(frozen=True, repr=False, eq=False)
class Conclusion:
    """`cloud` is of the posterior, in standard coordinates. `doubts` are the reasons why it has not converged.

    `failures` lists the runs that failed, and `guesses` are the points that the user gave to climb from.
    A file of version 1 did not tell failures from impossible points, so it has not `knows_failures`. A posterior
    on a surrogate has a `widening`: the largest factor by which the surrogate's error widens an input's range.
    """

    estimate: Estimate
    cloud: Cloud
    rounds: list[Round]
    log_evidence: float
    evidence_error: float
    doubts: list[str]
    origin: Origin
    seed: int
    other_runs: int
    failures: list[dict]
    guesses: Array
    goodness: Goodness | None
    knows_failures: bool = True
    failure_marks: tuple[float, ...] = ()  # The model gives these values when it fails.
    widening: float | None = None

    @property
    def inputs(self) -> Inputs:
        return self.estimate.target.inputs

    @property
    def total_runs(self) -> int:
        return len(self.estimate.runs) + self.other_runs

    @property
    def error(self) -> float | None:
        """The root mean square of the true less the emulated log-density on the last fresh draws, in nats."""
        return next((done.error for done in self.rounds[::-1] if done.purpose == CHECKING), None)

    @property
    def converged(self) -> bool:
        return not self.doubts

    @property
    def limited_by(self) -> str | None:
        """On a surrogate, which of the two causes the greater part of the posterior's variance."""
        return None if self.widening is None else "surrogate" if self.widening**2 > 2 else "data"

    @property
    def warning(self) -> str | None:
        if not self.converged:
            return f"NOT CONVERGED: do not trust this posterior. {' '.join(self.doubts)}"
        if self.limited_by == "surrogate":
            return (
                f"The surrogate's error limits this posterior: it is up to {self.widening:.3g} times as wide as the "
                "data would allow. More runs of the model would help, best where it lies. More data would not."
            )
        return None


def _cautious_cloud(part: Neighbourhood, count: int, rng: np.random.Generator) -> Cloud:
    """Sample a neighbourhood's cautious posterior, starting from its optimistic cloud."""
    values = part.cautious(part.cloud)
    rows = resampled(part.cautious_weights(), count, rng)
    return equilibrated(Cloud(part.cloud[rows], values[rows]), part.cautious, rng, _MOST_MOVES, _MEMORY)


def _log_masses(estimate: Estimate, clouds: list[Cloud], rng: np.random.Generator) -> Array:
    """Return each neighbourhood's log mass where its emulator is the highest, and the standard error of that."""

    def own_density(part: int, t: Array) -> Array:
        density = estimate.log_density(t)
        if len(clouds) > 1 and (inside := np.isfinite(density)).any():
            density[inside] += np.where(estimate.approximation.by_part(t[inside]).argmax(axis=0) == part, 0, -1e200)
        return density

    count = _EVIDENCE_DRAWS // min(len(clouds), 4)
    return np.array([log_integral(partial(own_density, k), cloud, count, rng) for k, cloud in enumerate(clouds)])


def _share_behind_failures(
    exploration: Exploration, estimate: Estimate, cloud: Cloud, rng: np.random.Generator
) -> float:
    """Return the share of the mass that would lie nearest to failed runs, if they raised no barrier."""
    if not exploration.failed.any():
        return 0.0
    unbarred = replace(estimate, runs=exploration.runs[~exploration.failed])
    free = moved(
        Cloud(cloud.t[:_PREDICTIONS], unbarred.log_density(cloud.t[:_PREDICTIONS])), unbarred.log_density, rng, 12
    )
    return float(np.mean(Barrier(exploration.t, ~exploration.failed, estimate.frame)(free.t) > 0))


def _residuals(estimate: Estimate, t: Array) -> Array:
    parts = [part for part in estimate.approximation.parts if isinstance(part, LocalForward)]
    owner = estimate.approximation.by_part(t).argmax(axis=0)
    return np.vstack([part.residuals(t[owner == k]) for k, part in enumerate(parts) if (owner == k).any()])


def _goodness(estimate: Estimate, data: Data, residuals: Array, rng: np.random.Generator) -> Goodness:
    squares, predictions = (residuals**2).sum(axis=1) + data.scatter_of_repeats, data.predictions(residuals)
    if data.unknown_noise:
        factors = np.sqrt(np.tile(squares, 4) / rng.chisquare(len(data), 4 * len(squares)))
        return Goodness(None, predictions.mean(axis=0), predictions.std(axis=0), factors)
    at_runs = np.nanmin((data.residuals(estimate.runs.values) ** 2).sum(axis=1)) + data.scatter_of_repeats
    return Goodness(float(min(squares.min(), at_runs)), predictions.mean(axis=0), predictions.std(axis=0), None)


def conclude(
    refinement: Refinement, origin: Origin, seed: int, other_runs: int, failures: list[dict], guesses: Array
) -> Conclusion:
    """Join the neighbourhoods by their masses. Their emulators are the very ones that were last judged."""
    exploration, rng = refinement.exploration, refinement.rng
    if exploration.possible.sum() < _FEWEST_POSSIBLE:
        advice = (
            f"The last failure: {failures[-1]['reason']}" if failures else "Narrow the inputs to where the model works."
        )
        raise UmfastError(
            f"Nearly all of the {len(exploration)} runs failed or were impossible, so there is nothing to infer from. "
            f"{advice}"
        )
    while unfitted := [part for part in refinement.neighbourhoods() if part.emulator is None]:
        unfitted[0].refit()
    parts = refinement.neighbourhoods()
    clouds = [_cautious_cloud(part, _PARTICLES // min(len(parts), 2), rng) for part in parts]
    emulators = Patchwork([part.emulator for part in parts if part.emulator])
    estimate = Estimate(exploration.target, exploration.runs, parts[0].frame, emulators)
    masses, errors = _log_masses(estimate, clouds, rng).T
    evidence, shares = float(logsumexp(masses)), np.exp(masses - logsumexp(masses))
    t = np.vstack([cloud.t for cloud in clouds])
    owner = np.repeat(np.arange(len(parts)), len(clouds[0].t))
    own = emulators.by_part(t).argmax(axis=0) == owner
    weights = np.where(own, masses[owner] - np.log(np.bincount(owner, own) + 1e-9)[owner], -1e300)
    t = t[resampled(weights, _PARTICLES, rng)]
    cloud = Cloud(t, estimate.log_density(t))
    goodness, patterns = None, []
    if (data := exploration.target.data) is not None:
        residuals = _residuals(estimate, t[:_PREDICTIONS])
        goodness, patterns = _goodness(estimate, data, residuals, rng), pattern_doubts(data, residuals, t.shape[1])
    names = origin.names(exploration.target.inputs)
    hidden = _share_behind_failures(exploration, estimate, cloud, rng)
    found = doubts(refinement, dict(zip(parts, shares)), hidden, goodness, names) + patterns
    error = float(np.sqrt(shares**2 @ errors**2 + shares @ [(part.error or 0.0) ** 2 / 6 for part in parts]))
    return Conclusion(
        estimate,
        cloud,
        exploration.rounds,
        evidence,
        error,
        found,
        origin,
        seed,
        other_runs,
        failures,
        guesses,
        goodness,
    )
