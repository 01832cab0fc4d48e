"""The best design as users get it."""

import warnings
from copy import deepcopy
from dataclasses import dataclass
from typing import Any

import numpy as np

from .common import Array, UmfastWarning
from .files.atomic import PathLike
from .fitting.best_design import BestDesign
from .fitting.result import Origin
from .reports import optima
from .reports.blocks import as_html, as_text
from .surrogate import Surrogate


@dataclass(frozen=True, repr=False)
class Optimum:
    """The best design that a search has found, as `optimize` and `load` return it.

    Attributes
    ----------
    surrogate : Surrogate
        A surrogate with all the runs. It is accurate near the design only.
    """

    surrogate: Surrogate
    made_by = "optimize"

    @property
    def _found(self) -> BestDesign:
        assert self.surrogate.optimum is not None
        return self.surrogate.optimum

    def __repr__(self) -> str:
        found = self._found
        value = f"{found['objective']} {found['value']:.6g}"
        return f"<Optimum of {self.origin.name!r}: {value}, {optima.verdict(self.info())}>"

    def __str__(self) -> str:
        return as_text(optima.optimum(self.info()))

    def _repr_html_(self) -> str:
        return as_html(optima.optimum(self.info()))

    @property
    def origin(self) -> Origin:
        """The model that was run. This is not part of the public interface."""
        return self.surrogate.origin

    @property
    def x(self) -> Array:
        """The design inputs, in the model's order. A category is its index; `info` has its label."""
        return np.array(self._found["x"])

    @property
    def outputs(self) -> Array:
        """The model's outputs at the design. They are means if the model is noisy or some inputs are uncertain."""
        return np.array(list(self._found["outputs"].values()))

    @property
    def feasible(self) -> bool:
        """Whether the design meets every limit. If no design does, this is the nearest."""
        return self._found["feasible"]

    @property
    def converged(self) -> bool:
        """Whether the search has settled on this design. Otherwise it ran out of runs."""
        return self._found["converged"]

    def save(self, path: PathLike) -> None:
        """Write the design with its surrogate, so that `grow` can go on from it.

        Parameters
        ----------
        path : path
            The file to write. One that exists is replaced in a single step.

        Raises
        ------
        UmfastError
            If the file cannot be written.
        """
        self.surrogate.save(path)

    def info(self) -> dict[str, Any]:
        """Describe the design.

        Returns
        -------
        dict
            What `umfast optimize --json` prints, with the "design" and the "outputs" by name, and the "limits".
        """
        fit = self.surrogate
        about = {"name": fit.origin.name, "runs": fit.total_runs, "gradients": fit.uses_gradients}
        return deepcopy({**about, **self._found, "failures": fit.record.failures})


def warned(result: Optimum) -> Optimum:
    doubts = result.info()["doubts"]
    if not result.feasible:
        doubts = ["NOT FEASIBLE: no design was found that meets the limits. This one comes nearest.", *doubts]
    if doubts:
        warnings.warn(" ".join(doubts), UmfastWarning, stacklevel=3)
    return result
