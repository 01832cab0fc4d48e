"""A few finite differences against the model's gradient, before the budget is spent."""

import numpy as np

from umfast_surrogate.common import Array, shown
from umfast_surrogate.designs import random_stream
from umfast_surrogate.inputs.joint import Inputs
from umfast_surrogate.protocol.calls import Batch

_STEPS = np.array([1e-4, 2e-4, 1e-2, 2e-2])  # In standard coordinates. All but the first only confirm a mismatch.
USELESS = 0.95  # A gradient that misses this share of the slope, at every point checked, is no better than none.
INEXACT = 0.005  # A search that takes gradients for exact is misled by one that is off by this share.
MOST_LINES = 3  # An adjoint may diverge in some runs, so a job is stopped only after so many points, if it has them.
_BEYOND_NOISE = 5  # A mismatch is real if it is this multiple of the disagreement between step sizes.
_NEAR_A_BOUND = 0.95  # From this standard coordinate on, a step goes inwards.


def _direction(inputs: Inputs, t: Array, rng: np.random.Generator) -> Array:
    """Return a random direction that moves every continuous input, and leads away from a bound that is near."""
    direction = rng.uniform(0.3, 1.0, t.shape) * rng.choice([-1, 1], t.shape) * ~inputs.discrete
    direction = np.where(inputs.bounded & (abs(t) > _NEAR_A_BOUND), -np.sign(t) * abs(direction), direction)
    return direction / max(1.0, float(np.linalg.norm(direction)) / 3)


class Line:
    """The points `nearby` on a line through one run, along which the values are compared with its Jacobian."""

    def __init__(self, point: Array, nearby: Array, value: Array, terms: Array, sens: Array | None) -> None:
        """`terms` is the Jacobian times the line's direction, before it is summed over the inputs."""
        self._point, self.nearby, self._value, self._sens = point, nearby, value, sens
        self._claimed, self._size = terms.sum(axis=1), np.linalg.norm(terms, axis=1)

    def _slopes(self, values: Array) -> Array:
        changes = values - self._value
        return (changes if self._sens is None else changes @ self._sens.T) / _STEPS[: len(values), None]

    def _differs(self, estimate: Array, step: float, tolerance: float) -> Array:
        rounding = 1e-13 * abs(self._value).max() / step
        return abs(estimate - self._claimed) > np.maximum(INEXACT * self._size, tolerance * abs(estimate)) + rounding

    def in_doubt(self, first_value: Array, tolerance: float) -> bool:
        return bool(self._differs(self._slopes(first_value[None])[0], _STEPS[0], tolerance).any())

    def mismatch(self, values: Array, tolerance: float, of_all: bool = False) -> str | None:
        """Describe where two step sizes agree with each other and not with the Jacobian. Noise makes them disagree.

        With `of_all`, it counts only if no output's gradient is within the tolerance.
        """
        slopes = self._slopes(values)
        short, long = 2 * slopes[0] - slopes[1], 2 * slopes[2] - slopes[3]
        wrong = self._differs(short, _STEPS[0], tolerance) & self._differs(long, _STEPS[2], tolerance)
        right = ~wrong & (abs(short) > 0)
        wrong &= abs(short - self._claimed) > _BEYOND_NOISE * abs(slopes[0] - slopes[1])
        wrong &= abs(long - self._claimed) > _BEYOND_NOISE * abs(short - long)
        if not wrong.any() or (of_all and right.any()):
            return None
        row = int(wrong.argmax())
        return (
            f"at {shown(self._point)}, along a random direction, it gives a slope of {self._claimed[row]:.6g} for "
            f"output {row + 1}, but finite differences give {short[row]:.6g}"
        )


class GradientCheck:
    """The check of the Jacobian of sens @ outputs at some points. Each takes one of the `first_steps` to begin with."""

    def __init__(self, inputs: Inputs, points: Array, seed: int, sens: Array | None) -> None:
        rng, t = random_stream(seed, "check"), inputs.to_standard(points)
        directions = np.vstack([_direction(inputs, own[None], rng) for own in t])
        self._points, self._sens, self._tangents = points, sens, directions / inputs.slopes(points)[0]
        self._nearby = [
            np.where(inputs.discrete, point, inputs.from_standard(own + _STEPS[:, None] * along))
            for point, own, along in zip(points, t, directions)
        ]
        self.first_steps = np.array([nearby[0] for nearby in self._nearby])

    def lines(self, at_points: Batch) -> list[Line]:
        """Return the line through each of the first points, as far as their runs go."""
        parts = zip(self._points, self._nearby, at_points.values, at_points.jacobians, self._tangents)
        return [Line(x, nearby, y, jacobian * tangent, self._sens) for x, nearby, y, jacobian, tangent in parts]
