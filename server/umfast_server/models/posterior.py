"""An inferred posterior as a UM-Bridge log-density."""

from collections.abc import Sequence
from typing import Any

from umfast_surrogate.common import Array
from umfast_surrogate.posterior import Posterior
from umfast_surrogate.protocol.calls import Config

from .base import ArrayModel, scalar_jacobians
from .surrogate import sampled_config


class LogPosterior(ArrayModel):
    def __init__(self, name: str, posterior: Posterior, ignored: Sequence[str] = ()) -> None:
        super().__init__(name)
        self._ignored = ignored
        self._posterior, self.warning = posterior, posterior.warning

    def settings(self, config: Config | None) -> Config:
        return sampled_config(self._posterior.origin.config, config, self._ignored)

    def sizes(self, s: Config) -> tuple[list[int], list[int]]:
        return self._posterior.origin.input_sizes, [1]

    def spec(self, s: Config) -> str:
        return str(self._posterior.inputs)

    def describe(self, config: Config | None = None) -> dict[str, Any]:
        return {**super().describe(config), "posterior": self._posterior.verdict()}

    def values(self, x: Array, s: Config) -> Array:
        return self._posterior.log_density(x)[:, None]

    def jacobians(self, x: Array, s: Config, sens: Array | None) -> Array:
        return scalar_jacobians(self._posterior.inputs.whole_slopes(self._posterior.gradient(x)), sens)
