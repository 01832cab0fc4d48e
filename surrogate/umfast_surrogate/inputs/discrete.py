"""Inputs that take only certain values: integers, listed numbers and categories.

Each is bounded, and maps linearly to [-1, 1] like a uniform input. A category's value is its index, from 0.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..common import Array, UmfastError, listed
from .marginals import SCIPY_PREFIX, Marginal, number_text

MOST_CATEGORIES = 64  # Each category adds a column to the kernel, and needs runs of its own.
_MOST_VALUES = 1_000_000  # An input with more values than this is as good as continuous.
_TAIL = 1e-12  # An unbounded count is cut off where this much probability is left.
_ROUNDING = 1e-7  # A number this close to one of the values, relative to their size, is that value in single precision.
FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")  # A spreadsheet takes such a cell for a formula, unless "'" leads it.
_QUOTED = set(",()='\"*")  # A label with one of these characters is quoted in a SPEC.


class Discrete(Marginal):
    """discrete(v1, v2, ...): each of the numbers is equally likely. Subclasses have other values or probabilities."""

    discrete = bounded = linear = True

    def __post_init__(self) -> None:
        if len(set(self.parameters)) != max(len(self.parameters), 2) or not all(map(math.isfinite, self.parameters)):
            raise UmfastError(f"{self} needs two or more different finite numbers.")

    @cached_property
    def values(self) -> Array:
        """The values that the input takes, in rising order."""
        return np.sort(self.parameters)

    @cached_property
    def _cumulative(self) -> Array:
        """The probability below each value, and then 1."""
        return np.linspace(0, 1, len(self.values) + 1)

    @property
    def support(self) -> tuple[float, float]:
        return float(self.values[0]), float(self.values[-1])

    def _rank(self, x: Array) -> Array:
        return np.searchsorted((self.values[1:] + self.values[:-1]) / 2, x)

    def takes(self, x: Array) -> Array:
        """Say which of these numbers are values of the input."""
        nearest = self.values[self._rank(x)]
        return abs(x - nearest) <= _ROUNDING * np.maximum(abs(nearest), np.diff(self.values[:2]))

    @property
    def allowed(self) -> str:
        """The values, in words for a message."""
        return f"one of {listed(map(number_text, self.values))}"

    def quantile(self, u: Array) -> Array:
        return self.values[np.searchsorted(self._cumulative[1:-1], u, side="right")]

    def probability(self, x: Array) -> Array:
        return np.diff(self._cumulative)[self._rank(x)]

    def level(self, t: Array) -> Array:
        rank = self._rank(self.from_standard(t))
        return (self._cumulative[rank] + self._cumulative[rank + 1]) / 2


class Integer(Discrete):
    """integer(a, b): each whole number from a to b, both included, is equally likely."""

    def __post_init__(self) -> None:
        whole = len(self.parameters) == 2 and all(float(bound).is_integer() for bound in self.parameters)
        if not (whole and self.parameters[0] < self.parameters[1]):
            raise UmfastError(f"{self} needs two whole numbers, the lower one first.")
        if self.parameters[1] - self.parameters[0] >= _MOST_VALUES:
            raise UmfastError(
                f"{self} has over {_MOST_VALUES:,} values. Declare it as uniform, and round in the model."
            )

    @cached_property
    def values(self) -> Array:
        return np.arange(self.parameters[0], self.parameters[1] + 1)

    @property
    def allowed(self) -> str:
        return "a whole number from {:.0f} to {:.0f}".format(*self.support)


class ScipyCount(Integer):
    """A discrete SciPy distribution. The parameters are its shapes and loc."""

    def __post_init__(self) -> None:
        if not 0 < self._range[1] - self._range[0] < _MOST_VALUES:
            raise UmfastError(f"{self} needs valid shape parameters, which give it 2 to {_MOST_VALUES:,} values.")

    @cached_property
    def _frozen(self) -> Any:
        import scipy.stats

        return getattr(scipy.stats, self.kind.removeprefix(SCIPY_PREFIX))(*self.parameters)

    @cached_property
    def _range(self) -> Array:
        support = np.array(self._frozen.support(), dtype=float)
        return np.where(np.isfinite(support), support, self._frozen.ppf([_TAIL, 1 - _TAIL]))

    @cached_property
    def values(self) -> Array:
        return np.arange(self._range[0], self._range[1] + 1)

    @cached_property
    def _cumulative(self) -> Array:
        return np.concatenate([[0.0], self._frozen.cdf(self.values[:-1]), [1.0]])


def label_text(cell: Any) -> str:
    """Return a cell of a data frame or table as a category's label."""
    text = number_text(cell) if isinstance(cell, float | np.floating) else " ".join(str(cell).split())
    return text.removeprefix("'") if text[1:].startswith(FORMULA_STARTS) else text


def label_key(label: str) -> str:
    """Return what labels are compared by. Letter case does not count, nor does the way a number is written."""
    try:
        return repr(float(label))
    except ValueError:
        return label.casefold()


def _in_a_spec(label: str) -> str:
    return '"' + label.replace('"', '""') + '"' if _QUOTED.intersection(label) else label


@dataclass(frozen=True)
class Choice(Discrete):
    """choice(steel, brass): categories with no order, each equally likely."""

    labels: tuple[str, ...]

    @classmethod
    def of(cls, labels: Any) -> "Choice":
        return cls("choice", (), tuple(map(label_text, labels)))

    def __post_init__(self) -> None:
        if not (2 <= len(self._indices) == len(self.labels) <= MOST_CATEGORIES and all(self.labels)):
            raise UmfastError(
                f"choice({listed(self.labels)}) needs 2 to {MOST_CATEGORIES} labels that differ in more than case."
            )

    def __str__(self) -> str:
        return f"choice({','.join(map(_in_a_spec, self.labels))})"

    @cached_property
    def _indices(self) -> dict[str, int]:
        return {label_key(label): index for index, label in enumerate(self.labels)}

    @cached_property
    def values(self) -> Array:
        return np.arange(float(len(self.labels)))

    @property
    def allowed(self) -> str:
        return "the index of a category: " + listed(f"{index} for {label}" for index, label in enumerate(self.labels))

    def index(self, cell: Any) -> float:
        """Return the index of a label, or NaN if it is none. Unless labels are numbers, an index stands for itself."""
        key = label_key(label_text(cell))
        if key in self._indices:
            return self._indices[key]
        numbers_are_labels = any(known[-1].isdigit() and known.lstrip("-")[0].isdigit() for known in self._indices)
        by_index = {} if numbers_are_labels else {repr(value): value for value in self.values.tolist()}
        return by_index.get(key, math.nan)
