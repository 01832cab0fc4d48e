"""Every fast path against the dense oracle."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import hadamard

from dense_oracle import Oracle
from helpers import differences
from umfast_surrogate.designs import METHODS, make_design
from umfast_surrogate.designs.sobol import scrambled_sobol
from umfast_surrogate.emulators.base import Group, Processes
from umfast_surrogate.gp.kernels import Layout
from umfast_surrogate.gp.kernels.digital import walsh_hadamard
from umfast_surrogate.gp.likelihood import Likelihood, Observations
from umfast_surrogate.gp.linalg import threads
from umfast_surrogate.gp.posterior import condition
from umfast_surrogate.gp.solver import Solver
from umfast_surrogate.inputs.spec import parse_spec
from umfast_surrogate.runs import first_orders

NOISE = (1e-3, 3e-3)


def function(t, order):
    frequencies = np.linspace(1.3, 0.6, t.shape[1])
    return np.prod(frequencies**order) * np.sin(t @ frequencies + 0.4 + order.sum() * np.pi / 2)


def case(method, kinds, size, orders, holes=(), **more):
    """`kinds` has a u for each uniform input and an n for each normal one."""
    inputs = parse_spec(",".join({"u": "uniform(-1,1)", "n": "normal(0,1)"}[kind] for kind in kinds))
    name = "-".join(map(str, [method, kinds, size, orders, *holes, *more.values()]))
    orders = first_orders(len(kinds), orders) if isinstance(orders, bool) else np.array(orders)
    layout = Layout(method, make_design(method, inputs.bounded, size, 3), inputs, orders, **more)
    return pytest.param(layout, holes, id=name)


LATTICES = ("periodic", "tent", "chebyshev")
CASES = [
    *(case(m, "u" * d, n, g) for m in LATTICES for d, n in ((1, 8), (2, 4), (3, 16)) for g in (False, True)),
    *(case(m, "uu", n, True) for m in (*LATTICES, "polar", "dense") for n in (1, 2)),
    *(case("polar", k, 32, g) for k in ("n", "u", "nn", "unn", "nunun") for g in (False, True)),
    *(case("dense", k, 16, g, profile=p) for k in ("u", "unn") for g in (False, True) for p in ("se", "matern52")),
    *(case("digital", "u" * d, n, False) for d, n in ((1, 2), (3, 64))),
    *(case("tent", "uu", 16, s > 1, smoothness=s) for s in (1, 3, 4)),
    *(case(m, "uuu", 8, [[0, 0, 0], [0, 1, 0]]) for m in LATTICES),
    *(case(m, "uu", 8, [[1, 0], [0, 1]]) for m in LATTICES),
    *(case(m, "uu", 8, [[0, 0], [1, 0], [2, 0], [1, 1]], smoothness=3) for m in LATTICES),
    case("periodic", "uu", 8, [[0, 2], [3, 0]], smoothness=4),
    *(case(m, k, 32, True, holes=(0, 5, 18)) for m, k in (("chebyshev", "uu"), ("polar", "unn"), ("dense", "un"))),
    case("digital", "uu", 32, False, holes=(7,)),
]


class Fit:
    """The engine at fixed, uneven hyperparameters."""

    def __init__(self, layout, holes=()):
        self.layout, self.holes, t = layout, holes, layout.design.points(layout.inputs)
        data = np.stack([function(t, order) for order in layout.orders], axis=1)[:, :, None]
        data[list(holes)] = np.nan
        self.kernel, has_values = layout.kernel(), not layout.orders[0].any()
        observations = Observations.of(self.kernel, data, has_values)
        self.likelihood = Likelihood(observations, np.full(self.kernel.kinds.size, np.nan))
        self.used = [has_values, bool(layout.orders.any())]
        theta = self.kernel.starts[0] + np.random.default_rng(0).uniform(0, 1, len(self.kernel.bounds))
        self.parameters = np.concatenate([theta, np.log(NOISE)[self.used]])
        self.posterior = condition(observations, self.likelihood.unpack(self.parameters))
        self.processes = Processes(layout, np.zeros(1), np.ones(1), [Group(np.arange(1), self.posterior, [])])

    def oracle(self, parameters):
        size, noise = len(self.kernel.bounds), np.array(NOISE)
        noise[self.used] = np.exp(parameters[size:])
        return Oracle(self.layout, parameters[:size], function, noise, self.holes)


@pytest.mark.parametrize(("layout", "holes"), CASES)
def test_the_engine_is_the_dense_gp(layout, holes):
    fit = Fit(layout, holes)
    oracle, (value, gradient) = fit.oracle(fit.parameters), fit.likelihood(fit.parameters)
    assert value == pytest.approx(oracle.misfit, abs=1e-8)
    expected = differences(lambda p: fit.oracle(p).misfit, fit.parameters, 1e-2)
    np.testing.assert_allclose(gradient, expected, atol=1e-6)
    t = np.random.default_rng(1).uniform(-0.9, 0.9, (5, len(layout.inputs)))
    np.testing.assert_allclose(fit.processes.mean(t)[:, 0], oracle.mean(t), atol=1e-8)
    covariance = oracle.covariance(t)
    np.testing.assert_allclose(fit.posterior.latent_covariance(t), covariance, atol=1e-8)
    np.testing.assert_allclose(fit.posterior.latent_variance(t), covariance.diagonal(), atol=1e-8)
    assert fit.posterior.scales[0] == pytest.approx(oracle.scale, rel=1e-7)
    if layout.method != "digital":
        np.testing.assert_allclose(fit.processes.jacobian(t)[:, 0], differences(oracle.mean, t), atol=2e-6)
        direction = t[::-1]
        hessians = differences(lambda x: fit.processes.jacobian(x)[:, 0], t, 1e-5)
        action = fit.processes.hessian_action(t, direction)[:, 0]
        np.testing.assert_allclose(action, np.einsum("pij,pj->pi", hessians, direction), atol=1e-6, rtol=1e-6)


@pytest.mark.parametrize(("layout", "holes"), [case("chebyshev", "uuu", 4096, True), case("polar", "unn", 512, True)])
def test_threads_and_chunks_change_nothing(layout, holes, monkeypatch):
    t, results = np.random.default_rng(1).uniform(-1, 1, (700, 3)), []
    for count in (1, 3):
        monkeypatch.setattr(threads, "THREADS", count)
        monkeypatch.setattr(threads, "_WORTH_A_THREAD", 1)
        fit = Fit(layout)
        gradient = fit.likelihood(fit.parameters)[1]
        results.append(np.concatenate([gradient, fit.processes.mean(t)[:, 0], fit.processes.variance(t)[:, 0]]))
    np.testing.assert_allclose(*results, atol=1e-10)
    np.testing.assert_allclose(gradient, differences(fit.likelihood.value, fit.parameters, 1e-2), atol=1e-6)
    np.testing.assert_allclose(fit.processes.mean(t)[:, 0], function(t, np.zeros(3, int)), atol=0.1)


def test_a_fixed_noise_makes_the_scale_a_parameter():
    fit = Fit(case("chebyshev", "uu", 16, True).values[0])
    likelihood = Likelihood(fit.likelihood._observations, np.array([0.01, np.nan, np.nan]))
    parameters = likelihood.starts(1e-3)[0] + 0.3
    np.testing.assert_allclose(likelihood(parameters)[1], differences(likelihood.value, parameters, 1e-2), atol=1e-7)
    hyper = likelihood.unpack(parameters)
    assert hyper.absolute[0] * hyper.scale == pytest.approx(0.01)


@pytest.mark.parametrize("method", ["chebyshev", "periodic", "digital"])
def test_bayesian_cubature_is_the_integral_of_the_posterior(method):
    fit = Fit(case(method, "uu", 16, method != "digital").values[0])
    t = 2 * scrambled_sobol(2048, 2, np.random.default_rng(0)) - 1
    (mean,), (variance,) = fit.processes.cubature()
    assert mean == pytest.approx(fit.processes.mean(t).mean(), abs=1e-4)
    assert variance == pytest.approx(fit.posterior.scales[0] * fit.posterior.latent_covariance(t).mean(), rel=0.02)


@pytest.mark.parametrize("method", ["chebyshev", "polar", "dense"])
def test_leave_one_out_is_refitting_without_the_node(method):
    layout = case(method, "uu", 16, False).values[0]
    errors, t = Fit(layout).processes.leave_one_out()[:, 0], layout.design.points(layout.inputs)
    for node in (0, 3, 9):
        fit = Fit(layout)
        full = fit.oracle(fit.parameters)
        others = np.arange(16) != node
        without = Fit(layout, (node,)).oracle(fit.parameters)
        predicted = without.constant + full.gram[node, others] @ without.weights
        assert errors[node] == pytest.approx(function(t, np.zeros(2, int))[node] - predicted, abs=1e-8)


def test_the_walsh_hadamard_transform():
    rows = np.random.default_rng(0).normal(size=(3, 128))
    np.testing.assert_allclose(walsh_hadamard(rows.copy()), rows @ hadamard(128), atol=1e-12)


def test_a_failed_factorisation_raises_the_nugget_and_says_so():
    layout = case("dense", "u", 64, False).values[0]
    solver = Solver(layout.kernel(), np.array([-6.0]), np.zeros(1), np.zeros(1), np.zeros(0, int), 1e-19)
    assert 1e-19 < solver.nugget < 1e-11
    assert np.isfinite(solver.logdet)


@pytest.mark.parametrize("method", METHODS[1:])
def test_doubling_a_design_keeps_every_node(method):
    inputs = parse_spec("uniform(0,1), normal(2,3)*3, lognormal(0,1)")
    design = make_design(method, inputs.bounded, 4096, 1)
    points = design.points(inputs)
    assert len(np.unique(points, axis=0)) == 4096
    for size in (1, 2, 64, 2048):
        np.testing.assert_array_equal(replace(design, size=size).points(inputs), points[:size])
