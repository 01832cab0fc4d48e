"""The transforms that a user fixes or forbids, and those that a fit then starts from."""

import math
import re
from dataclasses import dataclass, field, replace

import numpy as np

from ..common import Array, UmfastError, listed
from ..inputs.joint import Inputs
from ..inputs.named import name_key
from ..runs import Runs, values_or_leading_gradient
from ..transforms import Amplitude, Power, Scaled, Warp
from ..transforms.base import Learnable, Transform

_AUTO, _NONE, _LOG, _AMPLITUDE = "auto", "none", "log", "amplitude"
_BETWEEN = re.compile(r"between\s*\((.*)\)")
_ROUNDING = 1e-6  # A result may pass its bound by this share of the output's range.
_EXAMPLE = "Write transforms like 'none', 'log', 'between(0,1)' or 'output=0.5, inputs=none, depth=log'."


@dataclass(frozen=True)
class TransformChain:
    """Runs go through `fixed` and then `learned`. `pinned` holds learned parameters still, and is NaN elsewhere."""

    fixed: tuple[Transform, ...] = ()
    learned: tuple[Learnable, ...] = ()
    pinned: tuple[Array, ...] = ()

    @property
    def transforms(self) -> tuple[Transform, ...]:
        return *self.fixed, *self.learned

    def then(self, transform: Learnable, pinned: Array | None = None) -> "TransformChain":
        held = np.full(len(transform.parameters), np.nan) if pinned is None else pinned
        return replace(self, learned=(*self.learned, transform), pinned=(*self.pinned, held))


@dataclass(frozen=True)
class TransformOptions:
    """`output` is auto, none, amplitude or a power. `warp_parameters` has each input's warp, or NaN to learn it.

    `named_bounds` has the bounds that were declared for outputs, by name. The name "" stands for all others.
    """

    output: str | float
    warp_parameters: Array
    named_bounds: dict[str, tuple[float, float]] = field(default_factory=dict)

    @classmethod
    def read(cls, text: str, inputs: Inputs) -> "TransformOptions":
        if not isinstance(text, str):
            raise UmfastError(f"The transform must be text, not {text!r}. {_EXAMPLE}")
        items = [[part.strip() for part in item.split("=", 1)] for item in re.split(r",(?![^()]*\))", text)]
        output: str | float = _AUTO
        warp_parameters, named, bounds = np.full(len(inputs), np.nan), {}, {}
        for *subject, choice in items:
            name, choice = subject[0].casefold() if subject else "", choice.lower()
            if between := _BETWEEN.fullmatch(choice):
                bounds["" if name in ("", "output") else subject[0]] = _bounds(between[1])
                continue
            if name in ("", "output"):
                output = _output_choice(choice)
            if name == "inputs" or (not name and choice == _NONE):
                if choice not in (_AUTO, _NONE):
                    raise UmfastError(f"'inputs' takes auto or none, not '{choice}'. {_EXAMPLE}")
                warp_parameters[:] = 0.0 if choice == _NONE else np.nan
            elif name not in ("", "output"):
                named[inputs.index(subject[0])] = choice
        for j, choice in named.items():
            warp_parameters[j] = _warp_parameter(inputs, j, choice)
        return cls(output, warp_parameters, bounds)

    @property
    def fixes_output(self) -> bool:
        return self.output not in (_AUTO, _NONE)

    @property
    def linear(self) -> bool:
        return self.output == _NONE

    def allows_raw(self, inputs: Inputs) -> bool:
        """Say whether the user has left it to us how the continuous inputs are mapped."""
        return bool(np.isnan(self.warp_parameters[~inputs.discrete]).all())

    def bounds(self, outputs: list[str]) -> Array:
        """Return the lower and the upper bound of each of these outputs, (2, outputs)."""
        keys, given = list(map(name_key, outputs)), {name_key(name): pair for name, pair in self.named_bounds.items()}
        for name in (name for name in self.named_bounds if name and name_key(name) not in keys):
            raise UmfastError(f"The transform bounds '{name}', but the outputs are {listed(outputs)}.")
        return np.array([given.get(key, given.get("", (-np.inf, np.inf))) for key in keys]).T

    def beyond_bounds(self, runs: Runs, outputs: list[str]) -> list[str]:
        """Return a sentence for each output that has results outside its bounds."""
        if not (self.named_bounds and runs.has_values and runs.answered.any()):
            return []
        values, (low, high) = runs.values[runs.answered], self.bounds(outputs)
        excess = abs(values - np.clip(values, low, high))
        beyond = excess > _ROUNDING * np.ptp(values, axis=0)
        return [
            f"Output '{outputs[k]}' is outside its bounds [{low[k]:g}, {high[k]:g}] in {beyond[:, k].sum()} of the "
            f"runs, and reaches {values[excess[:, k].argmax(), k]:.6g}."
            for k in np.flatnonzero(beyond.any(axis=0))
        ]

    def for_inputs(self, columns: Array | slice) -> "TransformOptions":
        return replace(self, warp_parameters=self.warp_parameters[columns])

    def only_fixed(self) -> "TransformOptions":
        """Return the options with nothing left to learn but what was asked for."""
        return TransformOptions(_NONE if self.output == _AUTO else self.output, np.nan_to_num(self.warp_parameters))

    def warnings(self, runs: Runs, outputs: list[str]) -> list[str]:
        warnings = [f"{text} Those results count as the bound." for text in self.beyond_bounds(runs, outputs)]
        if isinstance(self.output, float) and not (suits := Power.suits(runs)).all():
            names = listed(f"'{outputs[k]}'" for k in np.flatnonzero(~suits))
            warnings.append(f"The power or logarithm was not applied to {names}, whose runs hold 0 or both signs.")
        return warnings

    def fixed_warp(self, inputs: Inputs) -> Warp | None:
        warp_parameters = np.nan_to_num(self.warp_parameters)
        return Warp(warp_parameters, inputs.bounded) if warp_parameters.any() else None

    def output_chain(self, runs: Runs, linear_only: bool = False) -> TransformChain:
        """Return a power for outputs that keep their sign, and else an amplitude."""
        scaled, choice = Scaled.to_unit_size(runs), self.output
        if not values_or_leading_gradient(runs.orders):
            if self.fixes_output:
                raise UmfastError("A transform of the output needs values, with the whole gradient or none of it.")
            return TransformChain((scaled,))
        if isinstance(choice, float):
            if Power.suits(runs).all():
                return TransformChain((Power.of(runs, choice),))
            choice = _AUTO
        if choice == _NONE or (choice == _AUTO and linear_only):
            return TransformChain((scaled,))
        if choice == _AUTO and Power.suits(runs).all():
            return TransformChain().then(Power.of(runs, 0.5))
        return TransformChain().then(Amplitude.of(runs, scaled.offset, scaled.spread))

    def with_warp(self, chain: TransformChain, inputs: Inputs) -> TransformChain:
        if not self.warp_parameters.any():
            return chain
        return chain.then(Warp(np.nan_to_num(self.warp_parameters), inputs.bounded), self.warp_parameters)


def _bounds(text: str) -> tuple[float, float]:
    try:
        low, high = map(float, text.split(","))
    except ValueError:
        low = high = math.nan
    if not low < high:
        raise UmfastError(
            f"between({text}) needs two bounds, the lower one first, like between(0,1) or between(0,inf)."
        )
    return low, high


def _output_choice(choice: str) -> str | float:
    if choice in (_AUTO, _NONE, _AMPLITUDE):
        return choice
    try:
        power = 0.0 if choice == _LOG else float(choice)
    except ValueError:
        power = math.nan
    if not 0 <= power <= 2:
        raise UmfastError(
            f"The output takes auto, none, log, amplitude, between(a,b) or a power from 0 to 2, "
            f"not '{choice}'. {_EXAMPLE}"
        )
    return power


def _warp_parameter(inputs: Inputs, j: int, choice: str) -> float:
    name, marginal = inputs.names[j], inputs.marginals[j]
    if choice not in (_AUTO, _NONE, _LOG):
        raise UmfastError(f"Input '{name}' takes auto, none or log, not '{choice}'. {_EXAMPLE}")
    if choice == _AUTO:
        return math.nan
    if choice == _NONE or not marginal.linear and marginal.kind.startswith(_LOG):
        return 0.0  # a loguniform or lognormal input is a logarithm already
    low, high = marginal.support
    if not (marginal.bounded and low > 0) or j in inputs.categories:
        raise UmfastError(f"The logarithm of input '{name}' needs two bounds above 0, but it is {marginal}.")
    return math.log(high / low) / 2
