"""A few finite differences against the model's gradient, before the budget is spent."""

import numpy as np

from umfast_surrogate.common import Array
from umfast_surrogate.designs import random_stream
from umfast_surrogate.inputs.joint import Inputs
from umfast_surrogate.protocol.calls import Batch, Request

from .faults import WrongGradient
from .sampler import Sampler

CHECKED_NODES = 3
_STEPS = (1e-4, 1e-2)  # in standard coordinates; the second is used only to confirm a mismatch
_TOLERANCE = 0.02


def check_gradients(
    sampler: Sampler, inputs: Inputs, points: Array, known: Batch, seed: int, sens: Array | None = None
) -> None:
    """Raise where two step sizes agree with each other and not with the Jacobian of sens @ outputs.

    Each point costs two runs, or four after a mismatch. Noise makes the two steps disagree, so it
    raises no false alarm.
    """
    rng = random_stream(seed, "check")
    for k, point in enumerate(points):
        t = inputs.to_standard(point[None])
        direction = rng.uniform(0.3, 1.0, t.shape) * rng.choice([-1, 1], t.shape)
        direction = np.where(inputs.bounded & (abs(t) > 0.95), -np.sign(t) * abs(direction), direction)
        direction /= max(1.0, np.linalg.norm(direction) / 3)
        terms = known.jacobians[k] * direction / inputs.slopes(point[None])[0]
        claimed, size = terms.sum(axis=1), np.linalg.norm(terms, axis=1)
        estimates = []
        for step in _STEPS if np.isfinite(claimed).all() else ():
            nearby = inputs.from_standard(t + step * np.array([[1.0], [2.0]]) * direction)
            changes = sampler.run(f"check {k} {step}", nearby, Request()).values - known.values[k]
            rounding = 1e-13 * abs(known.values[k]).max() / step
            near, far = (changes if sens is None else changes @ sens.T) / [[step], [2 * step]]
            estimates.append(2 * near - far)
            gap = abs(estimates[-1] - claimed)
            wrong = gap > _TOLERANCE * np.maximum(size, abs(estimates[-1])) + rounding
            if len(estimates) == 1:
                doubted = wrong & (gap > 5 * abs(near - far))
            if not doubted.any():
                break
        if len(estimates) == len(_STEPS):
            for row in np.flatnonzero(doubted & wrong & (gap > 5 * abs(estimates[0] - estimates[1])))[:1]:
                where = np.array2string(point, separator=", ", threshold=12, max_line_width=500)
                raise WrongGradient(
                    f"The model's gradient is wrong: at {where}, along a random direction, it gives a slope of "
                    f"{claimed[row]:.6g} for output {row + 1}, but finite differences give {estimates[0][row]:.6g}. "
                    "Mend the gradient, or use --no-gradients."
                )
