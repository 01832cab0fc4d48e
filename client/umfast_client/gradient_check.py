"""A few finite differences against the model's gradient, before the budget is spent."""

from collections.abc import Sequence

import numpy as np

from umfast_surrogate.common import Array
from umfast_surrogate.designs import random_stream
from umfast_surrogate.inputs.joint import Inputs
from umfast_surrogate.protocol.calls import Request

from .faults import WrongGradient
from .order import shown
from .sampler import Sampler, Wanted

CHECKED_NODES = 3
MOST_RUNS_A_NODE = 4
_STEPS = np.array([1e-4, 2e-4, 1e-2, 2e-2])  # in standard coordinates; all but the first only confirm a mismatch
_TOLERANCE = 0.02


def _direction(inputs: Inputs, t: Array, rng: np.random.Generator) -> Array:
    """Random, but away from a bound that is near."""
    direction = rng.uniform(0.3, 1.0, t.shape) * rng.choice([-1, 1], t.shape)
    direction = np.where(inputs.bounded & (abs(t) > 0.95), -np.sign(t) * abs(direction), direction)
    return direction / max(1.0, float(np.linalg.norm(direction)) / 3)


class _Check:
    """One node, and the line through it on which the values are compared with the Jacobian."""

    def __init__(self, inputs: Inputs, point: Array, rng: np.random.Generator, sens: Array | None) -> None:
        t = inputs.to_standard(point[None])
        direction = _direction(inputs, t, rng)
        self.point, self._sens = point, sens
        self.nearby = inputs.from_standard(t + _STEPS[:, None] * direction)
        self._tangent = direction / inputs.slopes(point[None])[0]

    def know(self, value: Array, jacobian: Array) -> None:
        terms = jacobian * self._tangent
        self._value, self._claimed, self._size = value, terms.sum(axis=1), np.linalg.norm(terms, axis=1)

    def _slopes(self, values: Array) -> Array:
        changes = values - self._value
        return (changes if self._sens is None else changes @ self._sens.T) / _STEPS[: len(values), None]

    def _differs(self, estimate: Array, step: float) -> Array:
        rounding = 1e-13 * abs(self._value).max() / step
        return abs(estimate - self._claimed) > _TOLERANCE * np.maximum(self._size, abs(estimate)) + rounding

    def in_doubt(self, first_value: Array) -> bool:
        return bool(self._differs(self._slopes(first_value[None])[0], _STEPS[0]).any())

    def confirm(self, values: Array) -> None:
        """Raise where two step sizes agree with each other and not with the Jacobian. Noise makes them disagree."""
        slopes = self._slopes(values)
        short, long = 2 * slopes[0] - slopes[1], 2 * slopes[2] - slopes[3]
        wrong = self._differs(short, _STEPS[0]) & (abs(short - self._claimed) > 5 * abs(slopes[0] - slopes[1]))
        wrong &= self._differs(long, _STEPS[2]) & (abs(long - self._claimed) > 5 * abs(short - long))
        for row in np.flatnonzero(wrong)[:1]:
            where = shown(self.point)
            raise WrongGradient(
                f"The model's gradient is wrong: at {where}, along a random direction, it gives a slope of "
                f"{self._claimed[row]:.6g} for output {row + 1}, but finite differences give {short[row]:.6g}. "
                "Mend the gradient, or use --no-gradients."
            )


def check_gradients(
    sampler: Sampler,
    inputs: Inputs,
    points: Array,
    seed: int,
    sens: Array | None = None,
    meanwhile: Sequence[Wanted] = (),
) -> None:
    """Of the Jacobian of sens @ outputs. Each point costs one more run, or four after a mismatch."""
    rng = random_stream(seed, "check")
    checks = [_Check(inputs, point, rng, sens) for point in points]
    first_steps = np.array([check.nearby[0] for check in checks])
    known, near, *_ = sampler.run_together(
        [(points, Request(jacobian=True, sens=sens)), (first_steps, Request()), *meanwhile]
    )
    for check, value, jacobian in zip(checks, known.values, known.jacobians):
        check.know(value, jacobian)
    doubted = [check for check, value in zip(checks, near.values) if check.in_doubt(value)]
    for check, batch in zip(doubted, sampler.run_together([(check.nearby, Request()) for check in doubted])):
        check.confirm(batch.values)
