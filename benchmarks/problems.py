"""The test problems, and fresh points to measure errors on."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

import umfast
from umfast_server.models import built_in
from umfast_surrogate.common import Array
from umfast_surrogate.inputs.joint import Inputs
from umfast_surrogate.inputs.spec import parse_spec
from umfast_surrogate.protocol.calls import Batch, Request

FRESH_POINTS = 2000


@dataclass
class Problem:
    """A built-in model, with normal noise of standard deviation `noise` added to its values."""

    name: str
    config: dict[str, Any] = field(default_factory=dict)
    noise: float = 0.0

    def __str__(self) -> str:
        terms = f", {self.config['terms']} terms" if self.config else ""
        return self.name + terms + (f" + noise {self.noise}" if self.noise else "")

    @cached_property
    def inputs(self) -> Inputs:
        return parse_spec(built_in(self.name).describe(self.config)["inputs"])

    def run(self, points: Array, jacobian: bool = False) -> Batch:
        return built_in(self.name).run_batch(points, self.config, Request(jacobian=jacobian))

    @cached_property
    def fresh(self) -> tuple[Array, Array]:
        rng = np.random.default_rng(2026)
        points = self.inputs.quantile(rng.random((FRESH_POINTS, len(self.inputs))))
        return points, self.run(points).values + self.noise * rng.standard_normal((FRESH_POINTS, 1))

    def error(self, predicted: Array) -> float:
        """Of predictions at the fresh points, or at the first of them."""
        truth = self.fresh[1]
        return float(np.sqrt(np.mean((np.ravel(predicted) - truth[: len(predicted), 0]) ** 2)) / truth.std())

    def fit(self, seed: int = 0, **options: Any) -> umfast.Surrogate:
        if not self.noise:
            return umfast.fit(self.name, config=self.config, seed=seed, **options)
        rng = np.random.default_rng(seed)
        return umfast.fit(
            lambda x: self.run(x[None]).values + self.noise * rng.normal(), self.inputs, seed=seed, **options
        )


DONUT, FUNNEL, ISHIGAMI, BOREHOLE, PISTON = map(Problem, ("donut", "funnel", "ishigami", "borehole", "piston"))
DARCY_8, DARCY_32 = Problem("darcy", {"terms": 8}), Problem("darcy", {"terms": 32})
NOISY = Problem("ishigami", noise=0.2)
