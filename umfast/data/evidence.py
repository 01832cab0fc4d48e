"""What a model's outputs say of its inputs: a log-density, or predictions of observed data."""

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from umfast_surrogate.common import Array, UmfastError, listed
from umfast_surrogate.files.tables.observed import OUTPUT_NAME, observed_in_frame, read_labelled, read_observed
from umfast_surrogate.files.tables.text import read_table
from umfast_surrogate.fitting.result import Origin, output_indices
from umfast_surrogate.inference.data import Data, as_repeats
from umfast_surrogate.inference.target import Target, require_budget
from umfast_surrogate.inputs.joint import Inputs
from umfast_surrogate.inputs.named import by_name, column_stack, matches, named_columns


def observed_data(given: Any, outputs: Sequence[str] = ()) -> Any:
    """Return the data of a file or a data frame, by name where they have names. Anything else stays as it is."""
    if isinstance(given, os.PathLike):
        return read_observed(given, outputs)
    return observed_in_frame(given, outputs) if hasattr(given, "columns") and named_columns(given) else given


def _noise_of(labels: list[str], noise: Any) -> Any:
    """Return the noise in the order of the `labels`, by name if it has any of them."""
    if not (levels := named_columns(noise)):
        return noise
    if not (found := matches(labels, list(levels))):
        return column_stack(levels)
    ordered = by_name(levels, labels)
    is_covariance = len(ordered) == len(levels) > 1  # Its rows are in the order of its columns.
    return ordered[[found[label][0] for label in labels]] if is_covariance else ordered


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
        if isinstance(self.observed, os.PathLike):
            read_table(self.observed)
        elif self.observed is not None and not named_columns(self.observed):
            as_repeats(self.observed)

    def _named_data(
        self, names: list[str], wanted: Array | None, note: Callable[[str], None]
    ) -> tuple[Array, Any, Any]:
        """Return the outputs, the data and the noise. Columns that bear the outputs' names are those outputs'."""
        observed = observed_data(self.observed, names)
        columns = named_columns(observed) or {}
        outputs = np.arange(len(names)) if wanted is None else wanted
        labels = [names[k] for k in outputs]
        found = matches(names, list(columns))
        if (found and len(names) > 1) or any(map(OUTPUT_NAME.fullmatch, columns)):
            if wanted is None:
                output_of = {place: name for name, places in found.items() for place in places}
                outputs = output_indices(names, [output_of.get(k, column) for k, column in enumerate(columns)])
            labels = [names[k] for k in outputs]
            observed = by_name(columns, labels)
        elif columns:
            if len(columns) == len(labels) > 1:
                pairs = listed(f"'{column}' as {label}" for column, label in zip(columns, labels))
                note(f"The observed columns do not bear the outputs' names, so they are taken in order: {pairs}.")
            observed = column_stack(columns)
        noise = read_labelled(self.noise, names) if isinstance(self.noise, os.PathLike) else self.noise
        if not matches(labels, list(named_columns(noise) or ())):
            labels = list(columns)
        return outputs, observed, _noise_of(labels, noise)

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
