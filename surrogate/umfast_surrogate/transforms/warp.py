"""One smooth bend for each input, from no change to a logarithm or an exponential."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from .. import graph
from ..common import Array, listed
from ..graph import Node
from ..inputs.joint import Inputs
from ..runs import Runs
from .base import Adjoint, InputMap, Learnable, Search

_STRAIGHT = 1e-12  # stands in for a bend of 0, which the formulas divide by
_STEP = 1e-5
_LARGEST_EXPONENT = 99  # It keeps the far tails finite.
_NEAREST_POLE = 0.1  # Outside [-1, 1], the logarithm's argument stops at this share of its least value inside.
_WORTH_TELLING = 1.5  # the ratio of the slopes at the two ends


@dataclass(frozen=True)
class Warp(Learnable, InputMap):
    """A bounded input's [-1, 1] is mapped onto itself by a shifted logarithm, whose slope falls by e^(2 p).

    For x in [a, b], p = log(b / a) / 2 gives log x. A normal score becomes (exp(p t / 2) - 1) / (p / 2).
    """

    bounded: Array

    kind = "warp"
    stored = {"parameters": "inputs"}

    @classmethod
    def restored(cls, arrays: dict[str, Array], inputs: Inputs) -> Self:
        return cls(arrays["parameters"], inputs.bounded)

    @property
    def _bend(self) -> Array:
        return np.where(abs(self.parameters) < _STRAIGHT, _STRAIGHT, self.parameters)

    def _shifted(self, t: Array, bend: Array) -> Array:
        """Return the argument of a bounded input's logarithm, less 1."""
        shifted = np.where(self.bounded, np.expm1(2 * bend) / 2, 0.0) * (t + 1)
        least = _NEAREST_POLE * np.exp(np.minimum(2 * bend, 0.0)) - 1
        return np.where(shifted.real > least, shifted, least)

    def _exponent(self, t: Array, bend: Array) -> Array:
        exponent = np.where(self.bounded, 0.0, bend / 2) * t
        return np.where(exponent.real < _LARGEST_EXPONENT, exponent, _LARGEST_EXPONENT)

    def _by_kind(self, if_bounded: Callable[[], Array], if_unbounded: Callable[[], Array]) -> Array:
        """Take each column from its own formula. Tuning calls this often, so a formula with no column is skipped."""
        if self.bounded.all():
            return if_bounded()
        return np.where(self.bounded, if_bounded(), if_unbounded()) if self.bounded.any() else if_unbounded()

    def forward(self, t: Array) -> Array:
        bend = self._bend
        return self._by_kind(
            lambda: _log1p(self._shifted(t, bend)) / bend - 1, lambda: np.expm1(self._exponent(t, bend)) * (2 / bend)
        )

    def lowered(self, t: Node) -> Node:
        for is_bounded in np.unique(self.bounded):
            own = np.flatnonzero(self.bounded == is_bounded)
            bend = self._bend[own]
            if is_bounded:
                least = _NEAREST_POLE * np.exp(np.minimum(2 * bend, 0.0)) - 1
                warped = graph.log1p(graph.maximum(np.expm1(2 * bend) / 2 * (t[own] + 1), least)) / bend - 1
            else:
                warped = graph.expm1(graph.minimum(bend / 2 * t[own], _LARGEST_EXPONENT)) * (2 / bend)
            t = graph.replaced(t, own, warped)
        return t

    def inverse(self, u: Array) -> Array:
        bend = self._bend
        in_box = 2 * np.expm1(bend * (u + 1)) / np.expm1(2 * bend) - 1
        return np.where(self.bounded, in_box, np.log1p(np.where(self.bounded, 0.0, bend / 2) * u) * (2 / bend))

    def slope(self, t: Array) -> Array:
        bend = self._bend
        return self._by_kind(
            lambda: np.expm1(2 * bend) / (2 * bend) / (1 + self._shifted(t, bend)),
            lambda: np.exp(self._exponent(t, bend)),
        )

    def within(self, window: Array | None) -> "Warp":
        """Return the same bends, for bounded inputs whose `window` (2, inputs) has been stretched to [-1, 1]."""
        if window is None:
            return self
        at_low, at_high = self.slope(window)
        return replace(
            self, parameters=np.where(window[1] - window[0] < 2, np.log(at_low / at_high) / 2, self.parameters)
        )

    def search(self) -> Search:
        bounds = [(-5.0, 5.0) if bounded else (-3.0, 3.0) for bounded in self.bounded]
        return Search(bounds, np.zeros(len(bounds)), np.full(len(bounds), 0.5))

    def _derivative_counts(self, runs: Runs) -> Array:
        """Count the derivatives that each run has by each input. A gradient may leave out the last inputs."""
        counts = np.zeros(runs.points.shape)
        counts[:, : len(runs.orders) - 1] = np.isfinite(runs.data[:, 1:]).sum(axis=2)
        return counts

    def log_jacobian(self, runs: Runs) -> float:
        if not runs.has_derivatives:
            return 0.0
        return -float((self._derivative_counts(runs) * np.log(self.slope(runs.points))).sum())

    def pullback(self, runs: Runs, adjoint: Adjoint, weight: float) -> tuple[Array, Adjoint]:
        """Take the gradient with one difference for all parameters, since each moves only its own column."""
        t, by_data = runs.points, adjoint.data
        above, below = (replace(self, parameters=self.parameters + step) for step in (_STEP, -_STEP))
        change = adjoint.points * (above.forward(t) - below.forward(t))
        if runs.has_derivatives:
            by_data, partials = by_data.copy(), slice(len(runs.orders) - 1)
            by_data[:, 1:] /= self.slope(t)[:, partials, None]
            by_log_slope = weight * self._derivative_counts(runs)
            by_log_slope[:, partials] -= np.nansum(by_data[:, 1:] * runs.data[:, 1:], axis=2)
            change += by_log_slope * np.log(above.slope(t) / below.slope(t))
        return change.sum(axis=0) / (2 * _STEP), Adjoint(None, by_data)

    def describe(self, inputs: Inputs) -> list[str]:
        # An unbounded input's ends are taken at two standard deviations.
        ratios = np.exp(np.where(self.bounded, 2, -2) * self.parameters)
        sentences = []
        for end, chosen in (("low", ratios >= _WORTH_TELLING), ("high", ratios <= 1 / _WORTH_TELLING)):
            names = [f"{inputs.names[j]} ({max(ratios[j], 1 / ratios[j]):.3g} times)" for j in np.flatnonzero(chosen)]
            if names:
                sentences.append(f"Inputs are stretched at their {end} end: {listed(names)}.")
        return sentences


def _log1p(x: Array) -> Array:
    """Return log(1 + x). NumPy's own loses the digits of a small complex argument."""
    return np.log1p(x.real) + 1j * x.imag / (1 + x.real) if np.iscomplexobj(x) else np.log1p(x)
