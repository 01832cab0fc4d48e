"""Looking for the branches of a limit state that its fit does not show. Points are independent normal scores.

A Gaussian process returns to its trend away from the runs, so it shows a branch only where a run has nearly failed. A
small network that takes the least of a few planes goes on from runs far on the safe side to where their branch fails.
"""

import numpy as np
from scipy.spatial import KDTree
from scipy.special import softmax

from ..common import Array

_PLANES = 2, 3, 4, 5  # There is one network for each of these sizes.
_SOFTNESS = 0.3, 0.1, 0.03  # The kinks are sharpened through these widths, in standard deviations of the margins.
_STEPS, _DECAY, _DAMPING = 6, 0.01, 10.0  # The damping is this multiple of the mean squared residual.
_FEWEST_RUNS = 3  # A plane that is in force at fewer runs may be a mere patch.
_MOST_BEYOND, _TRIED_BEYOND = 2.0, 0.5  # A branch that is this much farther than the known ones is tried this much so.
_CANDIDATES = 1000


def _trained(terms: Array, margins: Array, weights: Array) -> Array:
    """Fit a soft minimum of the planes `weights` (terms, planes), by damped steps of Gauss and Newton."""
    for softness in np.repeat(_SOFTNESS, _STEPS):
        heights = terms @ weights
        shares = softmax(-heights / softness, axis=1)
        residuals = margins - (shares * heights).sum(axis=1)
        jacobian = (terms[:, :, None] * shares[:, None]).reshape(len(terms), -1)
        damping = _DECAY + _DAMPING * np.mean(residuals**2)
        hessian = jacobian.T @ jacobian + damping * np.eye(weights.size)
        slopes = np.vstack([np.zeros(weights.shape[1]), weights[1:]]).ravel()
        weights = weights + np.linalg.solve(hessian, jacobian.T @ residuals - _DECAY * slopes).reshape(weights.shape)
    return weights


def _planes(z: Array, margins: Array, rng: np.random.Generator) -> Array:
    """Return the planes of several networks, each as a constant and its slopes."""
    terms = np.column_stack([np.ones(len(z)), z])
    one_plane = np.linalg.lstsq(terms, margins)[0]
    planes = []
    for count in _PLANES:
        scatter = rng.standard_normal((len(one_plane), count)) / np.sqrt((terms**2).sum(axis=1).mean())
        weights = _trained(terms, margins, one_plane[:, None] + 0.3 * scatter)
        in_force = np.bincount((terms @ weights).argmin(axis=1), minlength=count)
        planes.append(weights.T[in_force >= _FEWEST_RUNS])
    return np.vstack(planes)


def guessed_failures(z: Array, margins: Array, distance: float, rng: np.random.Generator) -> Array:
    """Return a point towards each branch that the runs suggest, the likeliest first.

    The known branches are at this `distance` from the origin. Planes need more runs than they have weights.
    """
    if len(z) < 2 * z.shape[1] or not margins.std():
        return z[:0]
    planes = _planes(z, margins / margins.std(), rng)
    steepness = np.linalg.norm(planes[:, 1:], axis=1) + 1e-300
    distances = planes[:, 0] / steepness
    near = [k for k in np.argsort(distances) if 0 < distances[k] < distance + _MOST_BEYOND]
    return -planes[near, 1:] / steepness[near, None] * (distance + _TRIED_BEYOND)


def unexplored_points(z: Array, count: int, distance: float, rng: np.random.Generator) -> Array:
    """Return the points farthest from the runs and from each other, as far out as a typical failure lies."""
    candidates = rng.standard_normal((_CANDIDATES, z.shape[1]))
    candidates *= np.hypot(distance, np.sqrt(z.shape[1])) / np.linalg.norm(candidates, axis=1, keepdims=True)
    gaps, chosen = KDTree(z).query(candidates)[0], []
    for _ in range(count):
        chosen.append(gaps.argmax())
        gaps = np.minimum(gaps, np.linalg.norm(candidates - candidates[chosen[-1]], axis=1))
    return candidates[np.array(chosen, int)]
