"""The engine at fixed, uneven hyperparameters, on a function whose derivatives are all known."""

from dataclasses import dataclass, replace

import numpy as np
import pytest

from dense_oracle import Oracle
from umfast_surrogate.designs import random_stream
from umfast_surrogate.designs.any_size import sized_within
from umfast_surrogate.emulators.predictor import Predictor
from umfast_surrogate.emulators.process import Process
from umfast_surrogate.gp.likelihood import Likelihood
from umfast_surrogate.gp.posterior import Conditioned
from umfast_surrogate.inputs.spec import parse_spec
from umfast_surrogate.methods import METHODS
from umfast_surrogate.methods.placement import place
from umfast_surrogate.methods.record import Layout, Points
from umfast_surrogate.runs import Runs, first_orders

NOISE = (1e-3, 3e-3)


def function(t, order):
    frequencies = np.linspace(1.3, 0.6, t.shape[1])
    return np.prod(frequencies**order) * np.sin(t @ frequencies + 0.4 + order.sum() * np.pi / 2)


@dataclass(frozen=True)
class Case:
    """`kinds` has a u for each uniform input and an n for each normal one.

    There are `others` runs off the design, of which the first `with_gradients` have derivatives.
    """

    method: str
    kinds: str
    size: int
    orders: bool | list
    holes: tuple = ()
    others: int = 0
    with_gradients: int = 0
    smoothness: int = 2
    profile: str = "se"

    def without(self, node):
        return replace(self, holes=(*self.holes, node))


def cases(*given):
    return pytest.mark.parametrize("case", given, ids=lambda case: "-".join(map(str, vars(case).values())))


class Fit:
    def __init__(self, case):
        self.case, method = case, METHODS[case.method]
        self.inputs = parse_spec(",".join({"u": "uniform(-1,1)", "n": "normal(0,1)"}[kind] for kind in case.kinds))
        orders = first_orders(len(case.kinds), case.orders) if isinstance(case.orders, bool) else np.array(case.orders)
        design = sized_within(method.design(1, self.inputs.bounded, random_stream(3, "design")), case.size)
        assert design.size == case.size
        self.nodes = design.points(self.inputs)
        self.others = np.random.default_rng(2).uniform(-1, 1, (case.others, len(case.kinds)))
        t = np.vstack([self.nodes, self.others])
        data = np.stack([function(t, order) for order in orders], axis=1)[:, :, None]
        data[list(case.holes)] = np.nan
        data[case.size + case.with_gradients :, orders.any(axis=1)] = np.nan
        self.runs, node = Runs(t, data, orders), np.append(np.arange(case.size), np.full(case.others, -1))
        sites = Points(t, 0) if method.any_points else design
        self.layout = Layout(method, sites, self.inputs.bounded, orders, case.smoothness, case.profile)
        self.placement = place(self.layout, self.runs, node)
        self.kernel, self.observations = self.placement.sites.kernel, self.placement.observations(self.runs)
        self.likelihood = Likelihood(
            self.placement.sites, np.full(self.kernel.kind_count, np.nan), self.runs.has_values
        )
        self.used = [self.runs.has_values, bool(orders.any())]
        theta = self.kernel.starts[0] + np.random.default_rng(0).uniform(0, 1, len(self.kernel.bounds))
        self.parameters = np.concatenate([theta, np.log(NOISE)[self.used]])
        self.conditioned = Conditioned(self.observations, self.likelihood.unpack(self.parameters))
        self.posterior = self.conditioned.keeping_factors()
        process = Process(self.placement.layout, self.posterior, [])
        self.predictor = Predictor(self.inputs, process, np.ones(1), np.zeros(1))

    def misfit(self, parameters):
        return self.likelihood.value(parameters, self.observations)

    def slopes(self):
        return self.likelihood.slopes(self.parameters, self.observations)

    def oracle(self, parameters=None):
        parameters, case = self.parameters if parameters is None else parameters, self.case
        size, noise = len(self.kernel.bounds), np.array(NOISE)
        noise[self.used] = np.exp(parameters[size:])
        return Oracle(
            self.layout, self.nodes, parameters[:size], function, noise, case.holes, self.others, case.with_gradients
        )
