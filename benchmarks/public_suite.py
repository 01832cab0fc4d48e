"""Functions of the public package UQTestFuns (Wicaksono and Hecht, 2023), with its input distributions."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import stats

from umfast_surrogate.common import Array
from umfast_surrogate.inputs.joint import Inputs
from umfast_surrogate.inputs.spec import as_inputs

FRESH_POINTS = 4000


def _law(marginal: Any) -> Any:
    """As a SciPy distribution."""
    kind, numbers = marginal.distribution, [float(number) for number in marginal.parameters]
    if kind == "uniform":
        return stats.uniform(numbers[0], numbers[1] - numbers[0])
    if kind == "lognormal":
        return stats.lognorm(numbers[1], scale=np.exp(numbers[0]))
    if kind == "triangular":
        low, high, mode = numbers
        return stats.triang((mode - low) / (high - low), low, high - low)
    if kind == "trunc-normal":
        centre, width, low, high = numbers
        return stats.truncnorm((low - centre) / width, (high - centre) / width, centre, width)
    if kind == "trunc-gumbel":  # SciPy has none, so everyone gets the closest beta distribution on its range
        draws = marginal.icdf((np.arange(2000) + 0.5) / 2000)
        return stats.beta(*stats.beta.fit(draws, floc=numbers[2], fscale=numbers[3] - numbers[2]))
    if kind == "beta":
        return stats.beta(numbers[0], numbers[1], numbers[2], numbers[3] - numbers[2])
    return {"normal": stats.norm, "gumbel": stats.gumbel_r}[kind](*numbers)


@dataclass
class Function:
    name: str
    dimension: int | None = None

    def __str__(self) -> str:
        return self.name

    @cached_property
    def _function(self) -> Any:
        import uqtestfuns

        maker = getattr(uqtestfuns, self.name)
        return maker(input_dimension=self.dimension) if self.dimension else maker()

    @cached_property
    def inputs(self) -> Inputs:
        return as_inputs([_law(marginal) for marginal in self._function.prob_input.marginals])

    def values(self, x: Array) -> Array:
        return np.ravel(self._function(x))

    @cached_property
    def fresh(self) -> tuple[Array, Array]:
        x = self.inputs.quantile(np.random.default_rng(2026).random((FRESH_POINTS, len(self.inputs))))
        return x, self.values(x)

    def error(self, predicted: Array) -> float:
        truth = self.fresh[1]
        return float(np.nan_to_num(np.sqrt(np.mean((np.ravel(predicted) - truth) ** 2)) / truth.std(), nan=np.inf))


SUITE = [
    *map(Function, ("Borehole", "Piston", "Flood", "SolarCell", "UndampedOscillator", "Dette8D", "DetteExp")),
    *map(Function, ("Franke2", "Ishigami", "McLainS5", "Piston20D", "FourBranch", "Cheng2D")),
    Function("GenzProductPeak", 5),
    Function("SobolLevitan", 6),
]
