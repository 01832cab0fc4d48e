"""The reasons not to trust a posterior. Each says what is wrong, and what would mend it."""

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc

from ..common import Array
from .data import Data
from .local.neighbourhood import Neighbourhood
from .refinement import Refinement

TRUSTED_ERROR = 0.5  # With this error of the log-density, in nats, about 0.8 of the draws would survive a correction.
TRUSTED_DISAGREEMENT = 0.2  # The optimistic and the cautious moments may differ by this many standard deviations.
_MOST_DOUBTED = 0.5  # Where more of the optimistic mass is in doubt, weighting it says little of the cautious moments.
_HEAVY_TAIL = 0.33  # If 1 % of the draws hold this share of a variance, more lies beyond. For a normal it is 0.08.
_MATTERS = 0.02  # A mode with a smaller share of the mass is not judged.
MOST_BEHIND_FAILURES = 0.05  # This share of the mass may lie around runs that failed.
_MORE_RUNS = "Repeat the command with more --runs, which keeps those made"


@dataclass(frozen=True)
class Goodness:
    """How a forward model fits its data. The arrays have an entry for each observed value.

    `chi_squared` is the best draw's, and None if the noise is inferred. `predicted` and `predicted_sd` are the mean and
    standard deviation of the model's output over the posterior. `noise_factors` are draws of the noise's unknown
    factor, or None.
    """

    chi_squared: float | None
    predicted: Array
    predicted_sd: Array
    noise_factors: Array | None


def misfit(data: Data, goodness: Goodness, names: list[str]) -> str:
    assert goodness.chi_squared is not None
    misses = abs(goodness.predicted - data.observed) / data.widths
    worst, chance = int(misses.argmax()), chdtrc(len(data), goodness.chi_squared)
    finding = f"chi-squared is {goodness.chi_squared:.4g} for {len(data)} data"
    if chance > 1e-3:
        finding = "it does so only far out in the prior's tails"
    return (
        f"The model does not fit the data: {finding}, and the largest residual is {misses[worst]:.3g} standard "
        f"deviations, at {names[data.outputs[worst]]}. Check the noise, the prior and the data; umfast plot shows the "
        "residuals."
    )


def _is_unresolved(part: Neighbourhood) -> bool:
    squares = np.sort((part.cloud - part.cloud.mean(axis=0)) ** 2, axis=0)
    heavy = (squares[-(len(squares) // 100) :].sum(axis=0) > _HEAVY_TAIL * squares.sum(axis=0)).any()
    return bool(part.disagreement > TRUSTED_DISAGREEMENT or part.doubted > _MOST_DOUBTED or part.has_drifted or heavy)


def doubts(
    refinement: Refinement,
    shares: dict[Neighbourhood, float],
    behind_failures: float,
    goodness: Goodness | None,
    names: list[str],
) -> list[str]:
    """`shares` has each neighbourhood's share of the mass, and `behind_failures` the share that failed runs hide."""
    search, found = refinement.search, []
    optimistic = max(part.log_mass for part in shares)
    parts = [part for part, share in shares.items() if max(share, np.exp(part.log_mass - optimistic)) > _MATTERS]
    errors = [np.inf if part.error is None else part.error for part in parts]
    imprecise = max(errors, default=np.inf) > TRUSTED_ERROR
    if not search.best.reached and (imprecise or any(map(_is_unresolved, parts))):
        found.append(f"It is still climbing: the search ended before it reached a peak. {_MORE_RUNS}, or give --start.")
    elif any(map(_is_unresolved, parts)):
        found.append(f"Its tails are unresolved: the posterior may reach further than the runs do. {_MORE_RUNS}.")
    elif imprecise:
        size = (
            f"is off by {max(errors):.2g} nats on"
            if np.isfinite(max(errors, default=np.inf))
            else "could not be checked with"
        )
        found.append(f"Its log-density {size} fresh runs. {_MORE_RUNS}.")
    if goodness and (data := refinement.exploration.target.data) and search.fits_the_data() is False:
        missed = " A better mode may also have been missed: try more --runs, or --start."
        found.append(misfit(data, goodness, names) + ("" if search.is_trusted() else missed))
    elif not search.is_trusted():
        found.append(f"Another mode is possible: too few climbs have led back to the known ones. {_MORE_RUNS}.")
    if behind_failures > MOST_BEHIND_FAILURES:
        found.append(
            f"About {behind_failures:.0%} of its mass would lie around runs that failed, and is left out. Repeat the "
            "command to try them again, or let the model return NaN where it has no solution."
        )
    return found
