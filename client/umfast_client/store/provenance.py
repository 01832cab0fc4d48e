"""What made a journal's runs, and whether that has changed."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Self

import numpy as np

from umfast_surrogate.common import Array
from umfast_surrogate.inputs.spec import parse_spec


def _moved(old: Sequence[str], new: Sequence[str]) -> bool:
    return any(name in new and new.index(name) != place for place, name in enumerate(old))


@dataclass(frozen=True)
class Provenance:
    """`parts` has a digest of each thing that a local model's results rest on, under its name in words.

    A run knows its inputs, its outputs and its labels by their places, so their names are recorded too. `labels` has
    those of each input, and none for a number. Whatever a model does not tell is empty.
    """

    parts: dict[str, str]
    inputs: list[str]
    labels: list[list[str]]
    outputs: list[str]

    @classmethod
    def of(cls, parts: Mapping[str, str], spec: str | None, outputs: Sequence[str]) -> Self:
        if spec is None:
            return cls(dict(parts), [], [], list(outputs))
        inputs = parse_spec(spec)
        labels = {inputs.names[j]: list(law.labels) for j, law in inputs.categories.items()}
        names = list(inputs.all_names)
        return cls(dict(parts), names, [labels.get(name, []) for name in names], list(outputs))

    @classmethod
    def from_json(cls, text: str) -> Self:
        return cls(**json.loads(text))

    def as_json(self) -> str:
        return json.dumps(asdict(self))

    def _relabelled(self, new: Self) -> dict[int, list[int]]:
        """Return, by an input's place, the indices that now stand for another label."""
        found = {
            place: [index for index, (was, now) in enumerate(zip(old_labels, new_labels)) if was != now]
            for place, (old_labels, new_labels) in enumerate(zip(self.labels, new.labels))
        }
        return {place: indices for place, indices in found.items() if indices}

    def changes_to(self, new: Self) -> list[str]:
        """Name what differs in a way that may affect results."""
        changes = []
        if self.parts and new.parts:
            changes += [part for part in self.parts | new.parts if self.parts.get(part) != new.parts.get(part)]
        if _moved(self.inputs, new.inputs):
            changes.append("the order of the inputs")
        if _moved(self.outputs, new.outputs):
            changes.append("the order of the outputs")
        return changes + [f"the labels of '{new.inputs[place]}'" for place in self._relabelled(new)]

    def keeps_meaning(self, new: Self, point: Array) -> bool:
        """Say whether the run at this point would still be read under its own names and labels."""
        if _moved(self.inputs, new.inputs) or _moved(self.outputs, new.outputs):
            return False
        return not any(np.isin(point[place], indices) for place, indices in self._relabelled(new).items())

    def updated(self, new: Self) -> Self:
        """Return the record after a model that has not changed has added runs. That one may tell less, or more."""
        labels = [max(pair, key=len) for pair in zip(new.labels, self.labels)] or new.labels or self.labels
        return type(self)(new.parts or self.parts, new.inputs or self.inputs, labels, new.outputs or self.outputs)
