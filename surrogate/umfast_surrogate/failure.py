"""A failure probability as users get it."""

import warnings
from copy import deepcopy
from dataclasses import dataclass
from typing import Any

from .common import UmfastWarning
from .files.atomic import PathLike
from .fitting.failure_probability import FailureProbability
from .fitting.result import Origin
from .reports import surrogates
from .reports.blocks import as_html
from .surrogate import Surrogate


@dataclass(frozen=True, repr=False)
class Reliability:
    """A failure probability, as `reliability` returns it.

    Attributes
    ----------
    surrogate : Surrogate
        The surrogate on which it was estimated. One that was fitted for it is accurate near the limit state only.
    """

    surrogate: Surrogate
    _answer: FailureProbability
    made_by = "reliability"

    def __repr__(self) -> str:
        state = "converged" if self.converged else "NOT CONVERGED"
        size = f"{'under ' * self._answer['is_bound']}{self.probability:.3g}"
        return f"<Failure probability of {self.surrogate.origin.name!r}: {size}, {state}>"

    def _repr_html_(self) -> str:
        return as_html(surrogates.reliability(self.info()))

    @property
    def origin(self) -> Origin:
        """The model that was run. This is not part of the public interface."""
        return self.surrogate.origin

    @property
    def probability(self) -> float:
        """The estimate, or an upper bound if no failure was found."""
        return float(self._answer["probability"])

    @property
    def interval(self) -> tuple[float, float]:
        """The range that covers the surrogate's doubt, the sampling error, and what lies around failed runs."""
        low, high = self._answer["interval"]
        return low, high

    @property
    def converged(self) -> bool:
        """Whether the interval is within a factor of 1.5, and little of the probability lies near failed runs."""
        return bool(self._answer["converged"])

    def save(self, path: PathLike) -> None:
        """Write the surrogate with this estimate, so that `grow` can go on from it.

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
        """Describe the estimate.

        Returns
        -------
        dict
            What `umfast reliability --json` prints, with the reliability index, the design points and the importances.
        """
        fit = self.surrogate
        about = {"name": fit.origin.name, "runs": fit.total_runs, "gradients": fit.uses_gradients}
        return deepcopy({**about, **self._answer, "failures": fit.record.failures})


def warned(result: Reliability) -> Reliability:
    if not result.converged:
        text = f"NOT CONVERGED: trust only the interval of this probability. {' '.join(result.info()['doubts'])}"
        warnings.warn(text, UmfastWarning, stacklevel=3)
    return result
