"""Growing a design by doubling, until the fit's error is under a tolerance."""

from dataclasses import dataclass

from ..designs.base import Design
from ..fitting.result import Fit

_FEWEST_NODES, _NODES_AN_INPUT = 32, 4  # A smaller first design would measure its error too roughly to stop on.


@dataclass(frozen=True)
class Doubling:
    """The sizes at which a job fits on the way to its largest design. Without a `tolerance` there are none."""

    tolerance: float | None
    first_size: int

    @classmethod
    def of(cls, tolerance: float | None, inputs: int, previous: Fit | None) -> "Doubling":
        return cls(tolerance, previous.nodes if previous else max(_FEWEST_NODES, _NODES_AN_INPUT * inputs))

    def nested_designs(self, largest: Design, least: int = 0) -> list[Design]:
        """Return the designs of a lattice or net to fit in turn, which end with the `largest`."""
        sizes = [size for size in largest.sizes() if max(least, self.first_size) <= size < largest.size]
        return [*map(largest.resized, sizes if self.tolerance else []), largest]

    def halves(self, size: int, least: int) -> list[int]:
        """Return the sizes of a space-filling design to fit in turn, which end with `size`."""
        halves = (size >> halvings for halvings in range(size.bit_length() if self.tolerance else 0, 0, -1))
        return [*(half for half in halves if half >= max(least, self.first_size)), size]

    def is_met_by(self, fit: Fit) -> bool | None:
        """Return whether the error is under the tolerance, or None if none was asked for."""
        if self.tolerance is None:
            return fit.record.tolerance_met
        return fit.error is not None and fit.error < self.tolerance
