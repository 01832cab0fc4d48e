"""What a model's outputs say of its inputs: a log-density, or predictions of observed data."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from umfast_surrogate.common import Array, UmfastError, listed
from umfast_surrogate.fitting.result import Origin, output_indices
from umfast_surrogate.inference.data import Data, as_repeats
from umfast_surrogate.inference.target import Target, require_budget
from umfast_surrogate.inputs.joint import Inputs
from umfast_surrogate.inputs.named import by_name, column_stack, named_columns

_OUTPUT_NAME = re.compile(r"(y|output)[0-9]+", re.IGNORECASE)


@dataclass(frozen=True)
class Evidence:
    """What the model's outputs say of the inputs. See `infer`."""

    likelihood: bool
    observed: Any
    noise: Any
    outputs: Any

    def check(self, inputs: Inputs, runs: int | None) -> None:
        """Raise what can be known without the model. A surrogate takes no `runs`."""
        inputs.require_continuous("Inference", "Fix it with fixed(v), and infer once for each of its values.")
        Target(inputs, self.likelihood)
        if runs is not None:
            require_budget(runs, len(inputs))
        if self.observed is None and self.noise is not None:
            raise UmfastError("A noise level goes with observed data: give --observed too.")
        if self.observed is not None and self.likelihood:
            raise UmfastError("A model is either a log-likelihood or a forward model with observed data, not both.")
        if self.observed is not None and not named_columns(self.observed):
            as_repeats(self.observed)

    def _named_data(
        self, names: list[str], wanted: Array | None, note: Callable[[str], None]
    ) -> tuple[Array, Any, Any]:
        """Return the outputs, the data and the noise. Columns that bear the outputs' names are those outputs'."""
        observed, noise, columns = self.observed, self.noise, named_columns(self.observed)
        outputs = np.arange(len(names)) if wanted is None else wanted
        labels = [names[k] for k in outputs]
        if columns and (_are_output_names(columns, names) or any(map(_OUTPUT_NAME.fullmatch, columns))):
            outputs = output_indices(names, list(columns)) if wanted is None else wanted
            labels = [names[k] for k in outputs]
            observed = by_name(columns, labels)
        elif columns:
            if len(columns) == len(labels) > 1:
                pairs = listed(f"'{column}' as {label}" for column, label in zip(columns, labels))
                note(f"The observed columns do not bear the outputs' names, so they are taken in order: {pairs}.")
            labels, observed = list(columns), column_stack(columns)
        if levels := named_columns(noise):
            folded = [name.casefold() for name in levels]
            if {label.casefold() for label in labels} <= set(folded):
                noise = by_name(levels, labels)
                if len(noise) == len(levels) > 1:  # It is a covariance, whose rows are in the order of its columns.
                    noise = noise[[folded.index(label.casefold()) for label in labels]]
            else:
                noise = column_stack(levels)
        return outputs, observed, noise

    def target(self, origin: Origin, inputs: Inputs, note: Callable[[str], None]) -> Target:
        names = origin.names(inputs)
        wanted = None if self.outputs is None else output_indices(names, self.outputs)
        if self.observed is not None:
            return Target(inputs, prior=True, data=Data.checked(*self._named_data(names, wanted, note), len(inputs)))
        if (count := len(names if wanted is None else wanted)) != 1:
            raise UmfastError(
                f"Model '{origin.name}' has {count} outputs, but a log-density is one number. For a forward model "
                "give --observed; else name the log-density with --output."
            )
        return Target(inputs, prior=self.likelihood, output=0 if wanted is None else int(wanted[0]))


def _are_output_names(columns: dict[str, Any], names: list[str]) -> bool:
    return len(names) > 1 and bool({name.casefold() for name in columns} & {name.casefold() for name in names})
