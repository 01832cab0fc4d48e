"""Plain warnings about a fit, each with what to try."""

import numpy as np

from ...common import listed
from ...methods import METHODS
from ..regressors.ridge import has_few_runs
from ..result import Fit
from ..shared_values import plateaus
from .heavy_tails import tail_warnings

_POOR = 0.1  # A larger error gets a warning where more runs can be had.
_POOR_TABLE = 0.5  # A table's owner may have no more, so there a fit must explain under three quarters of the variance.
_USELESS = 0.95  # Under noise, a fit is poor only if it explains next to nothing.
_MOSTLY_NOISE = 0.8  # The error is the noise if that makes up this share of its square.
_RUNS_FOR_NOISE = 30  # With fewer runs than this for each input, what looks like noise may be a lack of runs.
_RUNS_AN_INPUT = 10  # This is the usual advice for a first design.
_LOST = 0.7  # One of a field's outputs is lost above this error.
_DEEP, _HARMLESS_NATS = 5.0, 0.5  # A log-density lies this far below 0 on the whole, and this error spoils its MCMC.


def _remedies(fit: Fit) -> str:
    if fit.origin.from_table:
        return "Check that every input that matters has a column, and that no failed run is among the rows; or add rows"
    remedies, method = ["more runs (umfast grow keeps those made)"], METHODS[fit.design.method]
    if fit.options.named and not (method.any_points or method.suits(fit.inputs.bounded)):
        remedies.append("the method auto")
    if not fit.uses_gradients:
        remedies.append("a model that offers gradients")
    if fit.reduction:
        remedies.append("more components, leading inputs or interactions")
    return f"Try {', or '.join(remedies)}, or narrower input ranges"


def _as_log_density(fit: Fit) -> list[str]:
    """Warn if one output that is mostly far below 0, and so may be a log-density, is off near its top."""
    values, rows = fit.runs.values[:, 0], fit.assessment.rows
    if fit.runs.values.shape[1] > 1 or not len(rows):
        return []
    top, middle = np.nanmax(values), np.nanmedian(values)
    if middle > -_DEEP or top > -middle / 4 or top - middle < _DEEP:
        return []
    highest = np.argsort(-values[rows])[: max(5, len(rows) // 20)]
    nats = float(np.sqrt(np.mean((fit.assessment.predicted[highest, 0] - values[rows[highest]]) ** 2)))
    if nats < _HARMLESS_NATS:
        return []
    return [
        f"If this output is a log-density, the surrogate is off by {nats:.2g} nats near its top, and MCMC on it "
        "would give a wrong posterior. Use umfast infer for that."
    ]


def _on_scattered_values(fit: Fit) -> list[str]:
    """Name a value that an output jumps to, if no run with it was foretold. It may mark a failure, or be true."""
    rows, found = fit.assessment.rows, []
    for k in np.flatnonzero(fit.predictor.has_atoms & (not fit.is_field)):
        for plateau in plateaus(fit.runs.values[rows, k], rows):
            if plateau.may_jump and (fit.assessment.predicted[plateau.rows, k] != plateau.value).all():
                found.append(
                    f"'{fit.output_names[k]}' is exactly {plateau.value:g} in {len(plateau.rows)} runs that form no "
                    f"region. If the model gives that when it fails, say so with --failed {plateau.value:g}."
                )
    return found


def advice(fit: Fit) -> list[str]:
    """Return the warnings about a fit."""
    return [*_on_scattered_values(fit), *_on_accuracy(fit), *tail_warnings(fit), *_as_log_density(fit)]


def _poor_outputs(fit: Fit) -> list[int]:
    """Return the outputs whose errors are too large, the worst first. Noise is no fault of a fit."""
    errors, most = fit.assessment.errors, _POOR_TABLE if fit.origin.from_table else _POOR
    poor = errors > most
    if poor.any() and fit.origin.from_table and len(fit.runs) >= _RUNS_FOR_NOISE * len(fit.inputs):
        poor &= (errors > _USELESS) | (fit.noise**2 < _MOSTLY_NOISE * fit.assessment.rms**2)
    return sorted(np.flatnonzero(poor).tolist(), key=lambda k: -errors[k])


def _on_accuracy(fit: Fit) -> list[str]:
    if fit.error is None:
        return ["There are too few runs to measure the error, and the standard deviation is not calibrated."]
    if fit.predictor.constant and fit.error == 0:
        return ["Every run gave the same result, so the surrogate is constant. A narrow peak may have been missed."]
    if has_few_runs(fit.runs) and fit.error > _POOR:
        return [
            f"Poor fit: the error is about {fit.error:.0%} of the standard deviation, and even that is unsure, since "
            f"{len(fit.runs)} runs are few for {len(fit.inputs)} inputs. With so few, the fit is shrunk towards the "
            f"mean unless the runs clearly show more. Add runs, up to {_RUNS_AN_INPUT * len(fit.inputs)} or so."
        ]
    if fit.is_field:
        is_poor, subject = fit.error > (_POOR_TABLE if fit.origin.from_table else _POOR), "the field"
        error = fit.error
    else:
        poor = _poor_outputs(fit)
        is_poor, subject = bool(poor), listed((f"'{fit.output_names[k]}'" for k in poor), 4)
        error = fit.assessment.errors[poor].max(initial=0.0)
    if is_poor:
        return [
            f"Poor fit of {subject}: the error reaches {error:.0%} of the standard deviation. The model may be noisy, "
            f"discontinuous or too wiggly for {len(fit.runs)} runs. {_remedies(fit)}."
        ]
    lost = [fit.output_names[k] for k in np.flatnonzero(fit.assessment.errors > _LOST)]
    if lost and fit.is_field and fit.error < _POOR:
        return [
            f"The field as a whole fits, but {len(lost)} of its outputs ({listed(lost, 3)}) have errors over "
            f"{_LOST:.0%} of their own standard deviation. Small outputs drown beside large ones: scale them alike, or "
            "use more components."
        ]
    return []
