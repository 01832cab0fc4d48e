"""How the outputs' errors go together, as the left-out runs show it."""

import numpy as np

from ...common import Array
from ...fitting.result import Fit

FOLDS = 5
_SHRINKAGES = 10.0 ** np.arange(-6, 0.1, 0.5)
_MOST_RUNS = 1000  # So many left-out runs show the correlation well enough.


def left_out_errors(fit: Fit, outputs: Array) -> Array:
    """Return the errors over their error bars. Each run is scaled to the same size, so that no bad one decides."""
    errors = (fit.assessment.predicted - fit.measured.values) / (fit.assessment.std + 1e-300)
    errors = np.nan_to_num(errors[:_MOST_RUNS, outputs])
    errors /= np.sqrt(np.mean(errors**2, axis=1, keepdims=True)) + 1e-300
    return errors / (np.sqrt(np.sum(errors**2, axis=0) / max(len(errors), 1)) + 1e-300)


def correlation_of(errors: Array, shrinkage: float) -> Array:
    """Few runs cannot show all of the correlation, so it is shrunk towards independence by this share."""
    return (1 - shrinkage) * errors.T @ errors / max(len(errors), 1) + shrinkage * np.eye(errors.shape[1])


def best_shrinkage(errors: Array) -> float:
    """Return the shrinkage under which the other runs' correlation best predicts each fold's errors."""
    if len(errors) < FOLDS or errors.shape[1] == 1:
        return 1.0
    misfits = np.zeros(len(_SHRINKAGES))
    for fold in np.array_split(np.arange(len(errors)), FOLDS):
        variances, axes = np.linalg.eigh(correlation_of(np.delete(errors, fold, axis=0), 0.0))
        shrunk = np.outer(1 - _SHRINKAGES, np.maximum(variances, 0)) + _SHRINKAGES[:, None]
        misfits += (np.log(shrunk) + np.mean((errors[fold] @ axes) ** 2, axis=0) / shrunk).sum(axis=1)
    return float(_SHRINKAGES[misfits.argmin()])
