"""A bound on the discretisation error, from the differences between levels.

After Sorokin and others (2023), section 3.1. If doubling a key to the value v changes the output by
c * v^a in RMS, all doublings past v add up to at most c * (2 v)^a / (1 - 2^a).
"""

import json
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from umfast_surrogate.common import Array, UmfastError
from umfast_surrogate.files.atomic import PathLike, atomic_write
from umfast_surrogate.protocol.calls import Config
from umfast_surrogate.reports import calibrations
from umfast_surrogate.reports.blocks import as_html

FORMAT = {"format": "umfast-calibration", "format_version": 1}
SLOWEST_RATE, FASTEST_RATE = -0.1, -10.0  # a faster fall says that the model has stopped heeding the key


class Bound(ABC):
    """A bound on a solver's discretisation error, as `calibrate` returns it."""

    @abstractmethod
    def bound(self, level: Config | None = None) -> Array | None:
        """Give the bound at one config.

        Parameters
        ----------
        level : dict, optional
            The config. By default it is the one that was asked for, or the finest that was listed.

        Returns
        -------
        ndarray or None
            Each output's bound on the RMS error, or None if the differences do not decay.

        Raises
        ------
        UmfastError
            If the levels were listed, and this one is not among them.
        """

    @abstractmethod
    def bound_for(self, name: str, config: Config, outputs: int) -> Array:
        """Give the bound for a fit of the model `name`. This is not part of the public interface."""

    @abstractmethod
    def info(self) -> dict[str, Any]:
        """Describe the calibration.

        Returns
        -------
        dict
            What `umfast calibrate --json` prints. Its "bound" and "rate" are those of the worst output.
        """

    def _repr_html_(self) -> str:
        return as_html(calibrations.calibration(self.info()))

    def _usable(self, config: Config, outputs: int) -> Array:
        bound = self.bound(config)
        if bound is None:
            raise UmfastError("The calibration's differences do not decay plausibly, so it gives no bound to use.")
        if len(bound) != outputs:
            raise UmfastError(f"The calibration has {len(bound)} outputs, but the model {outputs}.")
        return bound

    def _worst(self, level: Config | None) -> float | None:
        bound = self.bound(level)
        return None if bound is None else float(bound.max())

    def save(self, path: PathLike) -> None:
        """Write the calibration as JSON, which `fit` takes as `calibration`.

        Parameters
        ----------
        path : path
            The file to write. One that exists is replaced in a single step.

        Raises
        ------
        UmfastError
            If the file cannot be written.
        """
        with atomic_write(path) as stream:
            stream.write(json.dumps(self.info(), indent=1).encode())


@dataclass(frozen=True)
class Decay:
    """`differences[i][k]` is the RMS change in output k when the key was doubled to `values[i]`."""

    values: list[float]
    differences: list[list[float]]

    def law(self) -> tuple[Array, Array]:
        """Each output's rate a and constant c. An output that the key leaves alone has c = 0."""
        differences = np.array(self.differences)
        floored = np.maximum(differences, 1e-16 * differences.max(axis=0) + 1e-300)
        rate, intercept = np.polyfit(np.log(self.values), np.log(floored), 1)
        idle = ~differences.any(axis=0)
        return np.where(idle, -1.0, rate), np.where(idle, 0.0, np.exp(intercept))

    @property
    def decays(self) -> bool:
        """Not if the key changed nothing at all: the model may not know it."""
        rates = self.law()[0]
        plausible = (rates > FASTEST_RATE) & (rates < SLOWEST_RATE)
        falling = np.less_equal(self.differences[-1], self.differences[0]) & plausible
        return bool(falling.all() and np.any(self.differences))


@dataclass(frozen=True)
class Calibration(Bound):
    """From doubling some keys near `level`. It can be read at any level."""

    model: str
    level: Config
    samples: int
    keys: dict[str, Decay]

    def bound(self, level: Config | None = None) -> Array | None:
        level = {**self.level, **(level or {})}
        if not all(decay.decays for decay in self.keys.values()):
            return None
        laws = ((level[key], *decay.law()) for key, decay in self.keys.items())
        return np.sum([c * (2.0 * value) ** a / (1 - 2**a) for value, a, c in laws], axis=0)

    def bound_for(self, name: str, config: Config, outputs: int) -> Array:
        others = (set(config) | set(self.level)) - set(self.keys)
        if self.model != name or any(config.get(key) != self.level.get(key) for key in others):
            raise UmfastError(f"The calibration is of model '{self.model}' with another config: {self.level}.")
        for key in self.keys:
            if not isinstance(config.get(key), int | float):
                raise UmfastError(f"The config must set '{key}', so that the calibration can be read at that level.")
        return self._usable(config, outputs)

    def ladder(self) -> list[Config]:
        """The level after each round of doublings."""
        return [dict(zip(self.keys, values)) for values in zip(*(decay.values for decay in self.keys.values()))]

    def info(self) -> dict[str, Any]:
        keys = {
            key: {
                "values": decay.values,
                "differences": decay.differences,
                "rate": float(decay.law()[0].max()),
                "decays": decay.decays,
            }
            for key, decay in self.keys.items()
        }
        ladder = [{"level": level, "bound": self._worst(level)} for level in self.ladder()]
        return {
            **FORMAT,
            "model": self.model,
            "level": self.level,
            "samples": self.samples,
            "keys": keys,
            "bound": self._worst(None),
            "ladder": ladder,
        }
