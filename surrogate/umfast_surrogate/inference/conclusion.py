"""The finished inference as plain data, and how far to trust it."""

from dataclasses import dataclass

import numpy as np

from ..common import UmfastError
from ..fitting.result import Origin
from ..gp.linalg.threads import considerate_blas
from ..inputs.joint import Inputs
from ..runs import Runs
from .estimate import Estimate
from .frame import Frame
from .rounds import CHECKING, UNEXPLORED, Planner, Round
from .smc import Cloud, log_integral

TRUSTED_ERROR = 0.35  # nats, with which about 0.88 of draws would be kept
_PARTICLES, _EVIDENCE_DRAWS = 4000, 16_000
_MOST_IMPOSSIBLE = 0.2
_MOST_DRIFT = 0.35  # standard deviations by which the checking runs may move a mean


@dataclass(frozen=True, repr=False, eq=False)
class Conclusion:
    """`cloud` is of the posterior, in standard coordinates. `doubts` are the reasons why it has not converged."""

    estimate: Estimate
    cloud: Cloud
    rounds: list[Round]
    log_evidence: float
    evidence_error: float
    doubts: list[str]
    origin: Origin
    seed: int
    other_runs: int

    @property
    def inputs(self) -> Inputs:
        return self.estimate.target.inputs

    @property
    def total_runs(self) -> int:
        return len(self.estimate.runs) + self.other_runs

    @property
    def error(self) -> float | None:
        """In nats: the standard deviation of true less surrogate log-density, on fresh draws from the posterior."""
        return self.rounds[-1].error if self.rounds[-1].purpose == CHECKING else None

    @property
    def converged(self) -> bool:
        return not self.doubts

    @property
    def warning(self) -> str | None:
        if self.converged:
            return None
        remedies = ["repeat the command with more --runs, which keeps those made", "narrow the inputs"]
        if self.estimate.target.data is None:
            remedies.append("give the forward model with --observed, which needs far fewer runs")
        return (
            f"NOT CONVERGED: do not trust this posterior. {' '.join(self.doubts)} To mend it, {', or '.join(remedies)}."
        )


def _doubts(last: Round, cloud: Cloud) -> list[str]:
    if last.purpose != CHECKING or last.error is None:
        return ["Too few fresh runs were possible to measure its error."]
    doubts = []
    # Few runs can understate an error, so its upper 80 % limit counts.
    if last.error * (1 + 1 / np.sqrt(len(last.misses))) > TRUSTED_ERROR or abs(last.misses.mean()) > 1:
        doubts.append(f"Its log-density is off by {np.hypot(last.error, last.misses.mean()):.2g} nats on fresh runs.")
    if last.impossible > _MOST_IMPOSSIBLE:
        doubts.append(f"{last.impossible:.0%} of its draws failed or were impossible.")
    if last.hidden > UNEXPLORED:
        doubts.append("Parts of the region are too little explored to rule out another mode.")
    if (abs(Frame.of(cloud.t).centre - last.frame.centre) > _MOST_DRIFT * last.frame.widths).any():
        doubts.append("It is still moving from round to round, or has long tails.")
    return doubts


@considerate_blas()
def conclude(planner: Planner, rounds: list[Round], runs: Runs, origin: Origin, other_runs: int) -> Conclusion:
    """The checking runs have measured the error, and now join the fit."""
    if np.isfinite(planner.target.from_model(runs.values)).sum() < 3:
        raise UmfastError(
            f"Nearly all of the {len(runs)} runs failed or were impossible, so there is nothing to infer from. "
            "Narrow the inputs to where the model works."
        )
    estimate, rng = planner.estimate(rounds, runs, heat=1.0), planner.rng(len(rounds))
    cloud = estimate.cloud(_PARTICLES, rng)
    evidence, error = log_integral(estimate.log_density, cloud, _EVIDENCE_DRAWS, rng)
    if rounds[-1].purpose == CHECKING and len(misses := rounds[-1].misses) > 2:
        error = float(np.hypot(error, np.sqrt(np.mean(misses**2) / len(misses))))
    return Conclusion(
        estimate, cloud, rounds, evidence, error, _doubts(rounds[-1], cloud), origin, planner.seed, other_runs
    )
