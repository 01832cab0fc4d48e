"""What is to be optimised, under which limits, and by which inputs."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from ..common import Array, UmfastError, listed
from ..fitting.best_design import BestDesign, LimitAtDesign
from ..inputs.joint import Inputs
from ..inputs.named import name_key
from ..runs import Runs

_MOST_LIMITS, _MOST_DESIGN_INPUTS = 32, 40  # Each limit gets its own processes, with a length scale for each input.
_DEFAULT_CONFIDENCE, _MOST_CONFIDENCE = 0.9, 0.9999  # Beyond that, a sample of the inputs would hold too few failures.
_COMPARISON = re.compile(r"(<=|>=|≤|≥|<|>)")


@dataclass(frozen=True)
class Quantity:
    """An output or an input, by its index among those."""

    name: str
    index: int
    is_input: bool

    def of(self, runs: Runs) -> Array:
        """Return its value and any derivatives, (runs, kinds). A run without a result has none."""
        if not self.is_input:
            return runs.data[:, :, self.index]
        data = np.tile(runs.orders[:, self.index].astype(float), (len(runs), 1))
        data[:, 0] = runs.points[:, self.index]
        return data


@dataclass(frozen=True)
class Requirement:
    """A quantity must be at most the `bound` if `sign` is 1, and at least that if it is -1."""

    quantity: Quantity
    sign: float
    bound: float

    def __str__(self) -> str:
        return f"{self.quantity.name}{'<=' if self.sign > 0 else '>='}{self.bound!r}".removesuffix(".0")

    def at_design(self, value: float, holds: bool, binds: bool) -> LimitAtDesign:
        return LimitAtDesign(
            limit=str(self),
            name=self.quantity.name,
            bound=self.bound,
            value=float(value),
            holds=bool(holds),
            binds=bool(binds),
            confidence=None,
            confidence_error=None,
        )


def parsed_limits(subject_to: Any) -> list[tuple[str, float, float]]:
    """Return each limit's name, sign and bound. A text like '1<=depth<=2' has two."""
    texts = [subject_to] if isinstance(subject_to, str) else list(subject_to or ())
    found: list[tuple[str, float, float]] = []
    for text in texts:
        parts = [part.strip() for part in _COMPARISON.split(str(text))]
        pairs = [_limit(*parts[start : start + 3]) for start in range(0, len(parts) - 2, 2)]
        if not pairs or None in pairs:
            raise UmfastError(
                f"The limit {text!r:.60} must compare a name with a number, like 'depth<=1.9' or '20<=pressure<=60'. "
                "In a shell, put it in quotes."
            )
        found += filter(None, pairs)
    if len(found) > _MOST_LIMITS:
        raise UmfastError(f"There may be up to {_MOST_LIMITS} limits, not {len(found)}.")
    return found


def _number(text: str) -> float | None:
    try:
        number = float(text.replace("−", "-"))
    except ValueError:
        return None
    return number if math.isfinite(number) else None


def _limit(left: str, comparison: str, right: str) -> tuple[str, float, float] | None:
    sign = 1.0 if comparison[0] in "<≤" else -1.0
    if (bound := _number(right)) is not None and left and _number(left) is None:
        return left, sign, bound
    if (bound := _number(left)) is not None and right and _number(right) is None:
        return right, -sign, bound
    return None


@dataclass(frozen=True)
class Goal:
    """The `objective` times `sign` is minimised. `design` has the columns of the inputs that can be set.

    The other inputs are uncertain. If there are any, each limit must hold with the `confidence`.
    """

    objective: Quantity
    sign: float
    limits: tuple[Requirement, ...]
    design: tuple[int, ...]
    confidence: float | None

    def __str__(self) -> str:
        return f"{self.sign} {self.objective.name} {list(map(str, self.limits))} {self.design} {self.confidence}"

    @property
    def terms(self) -> list[Requirement]:
        """The objective as if it were a limit at 0, and then the limits."""
        return [Requirement(self.objective, self.sign, 0.0), *self.limits]

    @property
    def outputs(self) -> list[int]:
        """The outputs that it names."""
        return sorted({term.quantity.index for term in self.terms if not term.quantity.is_input})

    def responses(self, runs: Runs) -> Runs:
        """Return the runs with the objective to minimise, and then each limit's excess, in place of the outputs."""
        data = np.stack([term.sign * term.quantity.of(runs) for term in self.terms], axis=2)
        data[:, 0] -= [term.sign * term.bound for term in self.terms]
        data[~(np.isfinite(data[:, 0]).all(axis=1) & runs.answered)] = np.nan
        return Runs(runs.points, data, runs.orders)

    @staticmethod
    def check_inputs(inputs: Inputs, design: Any, confidence: Any) -> None:
        """Raise for what is wrong whatever the model's outputs are."""
        _checked_confidence(confidence, len(_design_columns(inputs, design)) < len(inputs))

    @classmethod
    def of(
        cls, inputs: Inputs, outputs: list[str], minimize: Any, maximize: Any, limits: Any, design: Any, confidence: Any
    ) -> "Goal":
        columns = _design_columns(inputs, design)

        def quantity(name: Any) -> Quantity:
            for is_input, names in ((False, outputs), (True, inputs.names)):
                for index, known in enumerate(names):
                    if name_key(str(name)) == name_key(known) and (not is_input or index in columns):
                        return Quantity(known, index, is_input)
            raise UmfastError(
                f"There is no output or design input '{name}'. The outputs are {listed(outputs)}, and the design "
                f"inputs {listed(inputs.names[j] for j in columns)}."
            )

        if minimize is not None and maximize is not None:
            raise UmfastError("Give either --minimize or --maximize, not both.")
        if minimize is None and maximize is None and len(outputs) > 1:
            raise UmfastError(f"Say what to optimise with --minimize or --maximize. The outputs are {listed(outputs)}.")
        objective = quantity(next(name for name in (minimize, maximize, outputs[0]) if name is not None))
        requirements = tuple(Requirement(quantity(name), sign, bound) for name, sign, bound in parsed_limits(limits))
        for own in (objective, *(limit.quantity for limit in requirements)):
            if own.is_input and own.index in inputs.categories:
                raise UmfastError(f"Input '{own.name}' is a category, which has no size to optimise or to limit.")
        _require_consistent(requirements)
        is_uncertain = len(columns) < len(inputs)
        sign = 1.0 if maximize is None else -1.0
        return cls(objective, sign, requirements, columns, _checked_confidence(confidence, is_uncertain))

    @classmethod
    def of_answer(cls, inputs: Inputs, outputs: list[str], found: BestDesign) -> "Goal":
        """Return the goal for which this design was found."""
        minimize, maximize = (None, found["objective"]) if found["maximize"] else (found["objective"], None)
        limits = [limit["limit"] for limit in found["limits"]]
        return cls.of(inputs, outputs, minimize, maximize, limits, list(found["design"]), found["wanted_confidence"])


def _require_consistent(limits: Sequence[Requirement]) -> None:
    for upper in limits:
        for lower in limits:
            if upper.quantity == lower.quantity and upper.sign > lower.sign and upper.bound <= lower.bound:
                raise UmfastError(f"The limits {lower} and {upper} leave no room. Allow a range.")


def _checked_confidence(confidence: Any, is_uncertain: bool) -> float | None:
    if confidence is None:
        return _DEFAULT_CONFIDENCE if is_uncertain else None
    if not is_uncertain:
        raise UmfastError("A confidence needs uncertain inputs. Name those that can be set with --design.")
    if not (isinstance(confidence, Real) and 0 < float(confidence) <= _MOST_CONFIDENCE):
        raise UmfastError(f"The confidence must be above 0 and at most {_MOST_CONFIDENCE}, like 0.9, not {confidence}.")
    return float(confidence)


def _design_columns(inputs: Inputs, design: Any) -> tuple[int, ...]:
    names = design.split(",") if isinstance(design, str) else inputs.names if design is None else design
    columns = tuple(sorted({inputs.index(str(name).strip()) for name in names}))
    if not 1 <= len(columns) <= _MOST_DESIGN_INPUTS:
        raise UmfastError(f"There must be 1 to {_MOST_DESIGN_INPUTS} design inputs, not {len(columns)}.")
    for j in columns:
        if not inputs.bounded[j]:
            raise UmfastError(
                f"The design input '{inputs.names[j]}' is {inputs.marginals[j]}, which has no bounds. Give it a range, "
                "like uniform(0,1), or leave it uncertain by naming the others with --design."
            )
    return columns
