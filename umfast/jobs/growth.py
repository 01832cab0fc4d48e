"""How far a result is to grow."""

from dataclasses import dataclass
from numbers import Integral
from typing import Any

from umfast_surrogate.common import UmfastError


@dataclass(frozen=True)
class Growth:
    """The arguments `n`, `runs` and `tolerance` of `grow`."""

    nodes: int | None
    runs: Any
    tolerance: float | None

    def total(self, result: str, held: int) -> int:
        """Return the runs of a job that stops by itself. `result` names what it grows, which has `held` runs."""
        if self.tolerance is not None:
            raise UmfastError(f"{result} grows by --runs alone, and stops by itself. It takes no --tolerance.")
        if self.nodes is not None or not isinstance(self.runs, Integral) or int(self.runs) < held:
            raise UmfastError(f"{result} grows by --runs, the total of old and new. It has {held} already.")
        return int(self.runs)
