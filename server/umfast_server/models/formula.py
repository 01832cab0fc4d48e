"""Models that are one analytic formula."""

from abc import abstractmethod
from typing import Any

import numpy as np

from umfast_surrogate.common import Array
from umfast_surrogate.protocol.calls import Config

from .base import ArrayModel, scalar_jacobians

_STEP = 1e-40  # a complex step has no cancellation, so the derivative is exact to rounding


class Formula(ArrayModel):
    """One output. `formula` and `partials` take one array for each input, and may be given complex ones."""

    instant = True
    ranges: dict[str, tuple[float, float]]

    @abstractmethod
    def formula(self, *x: Any, **settings: Any) -> Array: ...

    def partials(self, *x: Any, **settings: Any) -> Any:
        steps = np.array(x)[:, None] + 1j * _STEP * np.eye(len(x))[:, :, None]
        return self.formula(*steps, **settings).imag / _STEP

    def sizes(self, s: Config) -> tuple[list[int], list[int]]:
        return [len(self.ranges)], [1]

    def spec(self, s: Config) -> str:
        return ", ".join(f"{name}=uniform({low!r},{high!r})" for name, (low, high) in self.ranges.items())

    @np.errstate(all="ignore")
    def values(self, x: Array, s: Config) -> Array:
        return self.formula(*x.T, **s)[:, None]

    @np.errstate(all="ignore")
    def jacobians(self, x: Array, s: Config, sens: Array | None) -> Array:
        undefined = np.isnan(self.values(x, s))  # where a complex step would still give numbers
        return scalar_jacobians(np.where(undefined, np.nan, np.transpose(self.partials(*x.T, **s))), sens)

    @np.errstate(all="ignore")
    def curvature(self, x: Array, s: Config, sens: Array, vec: Array) -> Array:
        """Needs `partials` written out."""
        step = _STEP / max(abs(vec).max(), 1e-200)
        return sens * np.ravel(self.partials(*(x + 1j * step * vec).T, **s)).imag / step
