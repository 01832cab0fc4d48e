"""What is to be inferred: how a run's outputs and the inputs' distribution make a log-density."""

from dataclasses import dataclass, replace
from numbers import Integral

import numpy as np
from scipy.special import ndtri

from ..common import Array, UmfastError
from ..inputs.joint import Inputs
from ..runs import IMPOSSIBLE
from .data import Data

MOST_INPUTS = 40
_LOG_ROOT_TWO_PI = 0.5 * float(np.log(2 * np.pi))


@dataclass(frozen=True)
class Target:
    """With `prior`, the inputs' distribution multiplies the model's likelihood; else it is only where to search.

    Without `data`, the model's `output` is that log-likelihood, or the whole log-posterior.
    """

    inputs: Inputs
    prior: bool
    data: Data | None = None
    output: int = 0

    def __post_init__(self) -> None:
        if self.inputs.samples:
            raise UmfastError(
                "Samples have no density, so they cannot be a prior. Give --inputs a SPEC. To add data to a posterior, "
                "infer again from its prior, with all the data."
            )
        if len(self.inputs) > MOST_INPUTS:
            raise UmfastError(
                f"umfast infers at most {MOST_INPUTS} inputs, not {len(self.inputs)}. Fix some with fixed(v)."
            )

    @property
    def kind(self) -> str:
        return "forward model" if self.data else "log-likelihood" if self.prior else "log-posterior"

    def among(self, chosen: list[int] | None) -> "Target":
        """Return the target on a whole model, of whose outputs this one had the `chosen`."""
        if chosen is None:
            return self
        data = self.data and replace(self.data, outputs=np.array(chosen)[self.data.outputs])
        return replace(self, data=data, output=chosen[self.output])

    def from_model(self, values: Array) -> Array:
        """Return the model's part of the log-density for each run: minus infinity where there is no result."""
        part = values[:, self.output]
        if self.data is not None:
            with np.errstate(over="ignore", invalid="ignore"):
                part = self.data.log_likelihood((self.data.residuals(values) ** 2).sum(axis=1))
        return np.where(part > IMPOSSIBLE, part, -np.inf)

    def log_region(self, t: Array) -> Array:
        """Return the log-density of the inputs' own distribution in standard coordinates, inside the bounds."""
        inputs = self.inputs
        density = -(0.5 * t[:, ~inputs.bounded] ** 2 + _LOG_ROOT_TWO_PI).sum(axis=1)
        for j in np.flatnonzero(inputs.bounded):
            density += inputs.marginals[j].log_standard_density(np.clip(t[:, j], -1 + 1e-12, 1 - 1e-12))
        if inputs.copula:
            scores = np.where(inputs.bounded, ndtri(inputs.levels(inputs.from_standard(t))), t)
            density += inputs.copula.log_density(scores)
        return density

    def log_stretch(self, t: Array) -> Array:
        """Return log |dx/dt|."""
        with np.errstate(all="ignore"):
            slopes = self.inputs.slopes(self.inputs.from_standard(t))[0]
            return -np.log(np.clip(np.nan_to_num(slopes), 1e-300, 1e300)).sum(axis=1)

    def known(self, t: Array) -> Array:
        """Return what makes the model's part a log-density of the standard coordinates."""
        inside = (abs(t[:, self.inputs.bounded]) <= 1).all(axis=1)
        return np.where(inside, self.log_region(t) if self.prior else self.log_stretch(t), -np.inf)


def require_budget(runs: object, inputs: int) -> int:
    least = inputs + 12
    if not isinstance(runs, Integral) or not least <= int(runs) <= 20_000:
        raise UmfastError(
            f"Inference in {inputs} inputs takes {least} to 20,000 runs, not {runs!r}. "
            "Start from 50 for each input of a forward model, and 150 for each of a log-density."
        )
    return int(runs)
