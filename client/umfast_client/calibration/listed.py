"""A bound on the discretisation error at each of a list of levels.

The differences up to the finest level were measured. Those beyond it are taken to keep falling by the same factor.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from umfast_surrogate.common import Array, UmfastError
from umfast_surrogate.protocol.calls import Config, plain_config

from .bound import FORMAT, Bound, Decay

LISTED_FORMAT = FORMAT | {"format_version": 2}


@dataclass(frozen=True)
class ListedCalibration(Bound):
    """`differences[i][k]` is the RMS change in output k from `levels[i]` to the next. Configs have their defaults."""

    model: str
    levels: list[Config]
    samples: int
    differences: list[list[float]]

    def __post_init__(self) -> None:
        if np.shape(self.differences)[:-1] != (len(self.levels) - 1,) or len(self.levels) < 3:
            raise ValueError("the differences do not match the levels")

    @property
    def decay(self) -> Decay:
        """With each level counted as a doubling."""
        return Decay([2.0**step for step in range(len(self.differences))], self.differences)

    def _place(self, level: Config | None) -> int:
        asked = plain_config(level or {}).items()
        places = [
            k for k, known in enumerate(self.levels) if all(plain_config(known.get(key)) == v for key, v in asked)
        ]
        if not places:
            raise UmfastError(f"The calibration knows only the levels {self.levels}, and not {level}.")
        return places[-1]

    def bound(self, level: Config | None = None) -> Array | None:
        """By default, at the finest level."""
        place, differences = self._place(level), np.array(self.differences)
        if not self.decay.decays:
            return None
        rates, constants = self.decay.law()
        last = np.maximum(differences[-1], constants * self.decay.values[-1] ** rates)
        return differences[place:].sum(axis=0) + last * 2**rates / (1 - 2**rates)

    def bound_for(self, name: str, config: Config, outputs: int) -> Array:
        if name != self.model or set(config) != set(self.levels[self._place(config)]):
            raise UmfastError(f"The calibration is of model '{self.model}' at the levels {self.levels}.")
        return self._usable(config, outputs)

    def names(self) -> list[Config]:
        """The levels, with only the keys that differ."""
        keys = [key for level in self.levels for key in level if any(o.get(key) != level[key] for o in self.levels)]
        return [{key: level[key] for key in keys if key in level} for level in self.levels]

    def info(self) -> dict[str, Any]:
        return {
            **LISTED_FORMAT,
            "model": self.model,
            "levels": self.levels,
            "samples": self.samples,
            "differences": self.differences,
            "factor": float(2 ** self.decay.law()[0].max()),
            "bound": self._worst(None),
            "ladder": [{"level": name, "bound": self._worst(level)} for name, level in zip(self.names(), self.levels)],
        }
