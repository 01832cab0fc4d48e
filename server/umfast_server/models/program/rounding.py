"""Finding a marker that rounds an input away."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from umfast_surrogate.common import UmfastError
from umfast_surrogate.inputs.joint import Inputs

from .template import Marker, Template

_STEPS = 40  # Each input is moved through so many of its quantiles.
_FEWEST_TEXTS = 16  # Rounding to fewer values than this changes an input by over 6 % of its standard deviation.

Counts = dict[Marker, tuple[int, int]]


def _counts(templates: Sequence[Template], sweep: Sequence[Mapping[str, Any]]) -> Counts:
    """For each marker that the sweep reaches, count the texts that it writes and the values that it is given."""
    texts, values = defaultdict(set), defaultdict(set)
    for markers in sweep:
        for template in templates:
            for marker, (written, given) in template.trace(markers).items():
                texts[marker].add(tuple(written))
                values[marker].add(tuple(given))
    return {marker: (len(texts[marker]), len(values[marker])) for marker in texts if len(values[marker]) > 1}


def _loses(marker: Marker, texts: int, values: int) -> bool:
    """A whole number with few values is likely to be meant, so such a marker need only vary at all."""
    return marker.may_round and texts < (min(values, _FEWEST_TEXTS) if marker.rounds_digits else 2)


def require_digits(
    templates: Sequence[Template], inputs: Inputs, names: Sequence[str], config: Mapping[str, Any]
) -> None:
    """Raise if a marker rounds an input to too few values. `names` are the inputs' names in the markers.

    An input may be small beside another in the same marker. That is a fault only if no other marker keeps it.
    """
    if not any(template.may_round for template in templates):
        return
    for j, name in enumerate(inputs.names):
        levels = np.full((_STEPS, len(inputs)), 0.5)
        levels[:, j] = (np.arange(_STEPS) + 0.5) / _STEPS
        points = inputs.whole(inputs.marginal_quantile(levels))
        sweep = [dict(zip(names, inputs.by_name(point).values())) | dict(config) for point in points]
        counts = _counts(templates, sweep)
        losing = [marker for marker in counts if _loses(marker, *counts[marker])]
        for marker in losing:
            if len(marker.names) == 1 or len(losing) == len(counts):
                texts = counts[marker][0]
                low, high = points[[0, -1], inputs.varying[j]]
                written = "the same text" if texts == 1 else f"only {texts} different texts"
                raise UmfastError(
                    f"{marker.place}: the marker {marker.text} rounds '{name}' away. It writes {written} while that "
                    f"goes from {low:.3g} to {high:.3g}. Give it more digits, or an exponent as in %12.5e. An input "
                    "that takes only whole numbers is declared as integer(low, high)."
                )
