"""Every fast path against the dense oracle.

With a relative noise of 1e-3 and up to 200 observations, a Gram matrix's condition number is under 2e5. Rounding
is then about 1e-10, and 1e-8 leaves room for any processor. Limits of 1e-6 are those of finite differences.
"""

import tracemalloc

import numpy as np
import pytest
from scipy import fft
from scipy.linalg import hadamard

from engine_cases import Case, Fit, cases, function
from helpers import differences
from umfast_surrogate.designs import random_stream
from umfast_surrogate.designs.any_size import sized_within, sizes_below
from umfast_surrogate.designs.sobol import scrambled_sobol
from umfast_surrogate.gp.kernels import lattice
from umfast_surrogate.gp.kernels.dense import PROFILES
from umfast_surrogate.gp.kernels.digital import walsh_hadamard
from umfast_surrogate.gp.likelihood import Likelihood, Solution
from umfast_surrogate.gp.linalg import large_blocks, threads
from umfast_surrogate.gp.sites import Hyperparameters
from umfast_surrogate.inputs.spec import parse_spec
from umfast_surrogate.methods import METHODS
from umfast_surrogate.methods.record import Layout
from umfast_surrogate.runs import first_orders

LATTICES = ("periodic", "tent", "chebyshev")
AWKWARD = {"holes": (0, 5, 18), "others": 5, "with_gradients": 3}


@cases(
    *(Case(m, "u" * d, n, g) for m in LATTICES for d, n in ((1, 8), (2, 4), (3, 16)) for g in (False, True)),
    *(Case(m, "uu", n, True) for m in (*LATTICES, "polar", "dense") for n in (1, 2)),
    *(Case("polar", k, 32, g) for k in ("n", "u", "nn", "unn", "nunun") for g in (False, True)),
    *(Case("dense", k, 16, g, profile=p) for k in ("u", "unn") for g in (False, True) for p in PROFILES),
    *(Case("digital", "u" * d, n, False) for d, n in ((1, 2), (3, 64))),
    *(Case("tent", "uu", 16, s > 1, smoothness=s) for s in (1, 3, 4)),
    *(Case(m, "uuu", 8, [[0, 0, 0], [0, 1, 0]], others=3, with_gradients=2) for m in LATTICES),
    *(Case(m, "uu", 8, [[1, 0], [0, 1]]) for m in LATTICES),
    *(Case(m, "uu", 8, [[0, 0], [1, 0], [2, 0], [1, 1]], smoothness=3, others=2, with_gradients=1) for m in LATTICES),
    Case("periodic", "uu", 8, [[0, 2], [3, 0]], smoothness=4),
    *(Case(m, k, 32, True, holes=(0, 5, 18)) for m, k in (("chebyshev", "uu"), ("polar", "unn"))),
    *(Case(m, "uu", 32, g, **AWKWARD) for m in LATTICES for g in (False, True)),
    *(Case("polar", k, 32, g, **AWKWARD) for k in ("nn", "nun", "un") for g in (False, True)),
    *(Case("dense", "un", 32, True, profile=p, **AWKWARD) for p in PROFILES),
    Case("digital", "uu", 32, False, **AWKWARD),
    *(Case(m, k, 48, True, holes=(40,), others=2) for m, k in (("chebyshev", "uu"), ("polar", "nn"))),
)
def test_the_engine_is_the_dense_gp(case):
    fit = Fit(case)
    oracle, slopes, predictor = fit.oracle(), fit.slopes(), fit.predictor
    assert slopes.value == pytest.approx(oracle.misfit, abs=1e-8)
    expected = differences(lambda p: fit.oracle(p).misfit, fit.parameters, 1e-2)
    np.testing.assert_allclose(slopes.parameters, expected, atol=1e-6)
    t = np.random.default_rng(1).uniform(-0.9, 0.9, (5, len(case.kinds)))
    np.testing.assert_allclose(predictor.mean(t)[:, 0], oracle.mean(t), atol=1e-8)
    covariance = oracle.covariance(t)
    np.testing.assert_allclose(fit.posterior.latent_covariance(t), covariance, atol=1e-8)
    np.testing.assert_allclose(fit.posterior.latent_variance(t), covariance.diagonal(), atol=1e-8)
    assert fit.posterior.scales[0] == pytest.approx(oracle.scale, rel=1e-8)
    if predictor.differentiable:
        np.testing.assert_allclose(predictor.jacobian(t)[:, 0], differences(oracle.mean, t), atol=2e-6)
        direction = t[::-1]
        hessians = differences(lambda x: predictor.jacobian(x)[:, 0], t, 1e-5)
        action = predictor.hessian_action(t, direction)[:, 0]
        np.testing.assert_allclose(action, np.einsum("pij,pj->pi", hessians, direction), atol=1e-6, rtol=1e-6)


@cases(Case("chebyshev", "uuu", 4096, True), Case("polar", "unn", 512, True), Case("dense", "unn", 128, True))
def test_threads_and_chunks_change_nothing(case, monkeypatch):
    monkeypatch.setattr(large_blocks, "_ROWS_A_PROBE", np.inf)
    t, results = np.random.default_rng(1).uniform(-1, 1, (700, 3)), []
    for count in (1, 3):
        monkeypatch.setattr(threads, "THREADS", count)
        monkeypatch.setattr(threads, "_WORTH_A_THREAD", 1)
        fit = Fit(case)
        gradient = fit.slopes().parameters
        results.append(np.concatenate([gradient, fit.predictor.mean(t)[:, 0], fit.posterior.latent_variance(t)]))
    np.testing.assert_allclose(*results, atol=1e-8)
    np.testing.assert_allclose(gradient, differences(fit.misfit, fit.parameters, 1e-2), atol=1e-6)
    np.testing.assert_allclose(fit.predictor.mean(t)[:, 0], function(t, np.zeros(3, int)), atol=0.1)


@cases(Case("polar", "unn", 256, True, holes=(3,), others=4), Case("dense", "unn", 128, True))
def test_probes_estimate_the_gradient_of_the_likelihood(case, monkeypatch):
    """With 2e6 numbers, a standard error is 5e-4 times the RMS slope of the log eigenvalues, which is under 2."""
    monkeypatch.setattr(large_blocks, "_ROWS_A_PROBE", np.inf)
    exact = Fit(case).slopes().parameters
    monkeypatch.setattr(large_blocks, "_ROWS_A_PROBE", 0)
    monkeypatch.setattr(large_blocks, "_PROBED_NUMBERS", 2e6)
    assert 0 < abs(Fit(case).slopes().parameters - exact).max() < 5e-3 < abs(exact).max() / 10


def test_a_hundredth_of_a_large_design_with_gradients_can_be_missing():
    """The oracle is the equations themselves: weights are 0 at the holes, and give back the data elsewhere."""
    holes = tuple(np.random.default_rng(0).choice(2**16, 655, replace=False))
    tracemalloc.start()
    fit = Fit(Case("chebyshev", "uuu", 2**16, True, holes=holes))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.5e9  # a vector for each missing observation would take 5.5 GB
    sites, (weights,) = fit.placement.sites, fit.posterior.weights
    assert len(sites.missing) == 4 * 655 and abs(weights[sites.missing]).max() < 1e-6 * abs(weights).max()
    whole = Fit(Case("chebyshev", "uuu", 2**16, True))
    at_holes = fit.nodes[list(holes[:50])]
    # Less data can move a mean by no more than the noise that it allows for.
    np.testing.assert_allclose(fit.predictor.mean(at_holes), whole.predictor.mean(at_holes), atol=1e-3)


def test_a_fixed_noise_makes_the_scale_a_parameter():
    fit = Fit(Case("chebyshev", "uu", 16, True, holes=(3,), others=3, with_gradients=1))
    likelihood = Likelihood(fit.placement.sites, np.array([0.01, np.nan, np.nan]), has_values=True)
    parameters = likelihood.starts(1e-3)[0] + 0.3
    expected = differences(lambda p: likelihood.value(p, fit.observations), parameters, 1e-2)
    np.testing.assert_allclose(likelihood.slopes(parameters, fit.observations).parameters, expected, atol=1e-6)
    hyper = likelihood.unpack(parameters)
    assert hyper.absolute[0] * hyper.scale == pytest.approx(0.01)


@cases(*(Case(m, "uu", 16, m != "digital", others=3, with_gradients=1) for m in ("chebyshev", "periodic", "digital")))
def test_bayesian_cubature_is_the_integral_of_the_posterior(case):
    """The limits are those of a scrambled net of 2048 points, which has an error of about 2048^-1.5 or 1 / 2048."""
    fit = Fit(case)
    t = 2 * scrambled_sobol(2048, 2, np.random.default_rng(0)) - 1
    (mean,), (variance,) = fit.posterior.average()
    assert mean == pytest.approx(fit.predictor.mean(t).mean(), abs=1 / 2048)
    assert variance == pytest.approx(fit.posterior.scales[0] * fit.posterior.latent_covariance(t).mean(), rel=0.02)


@cases(
    *(Case(m, "uu", 16, g, others=3, with_gradients=3) for m in ("chebyshev", "polar", "dense") for g in (False, True))
)
def test_leaving_a_run_out_is_refitting_without_it(case):
    fit = Fit(case)
    last = np.flatnonzero(fit.placement.run_of == len(fit.runs) - 1)
    (misses,), (variances,) = fit.conditioned.left_out(last[None])
    fit.others, point = fit.others[:-1], fit.others[-1:]
    without = fit.oracle()
    assert misses[0, 0] == pytest.approx(function(point, np.zeros(2, int))[0] - without.mean(point)[0], abs=1e-8)
    known_mean = without.covariance(point)[0, 0] + fit.posterior.noise[0]
    assert known_mean <= variances[0] < 2 * known_mean  # it allows for the doubt in the constant mean too


@cases(*(Case(m, "uu", 16, False) for m in ("chebyshev", "polar")))
def test_leaving_a_node_out_is_refitting_without_it(case):
    fit = Fit(case)
    for node in (0, 3, 9):
        without = Fit(case.without(node)).oracle()
        predicted = without.constant + fit.oracle().gram[node, np.arange(16) != node] @ without.weights
        miss = fit.conditioned.left_out(np.flatnonzero(fit.placement.run_of == node)[None])[0].item()
        assert miss == pytest.approx(fit.runs.values[node, 0] - predicted, abs=1e-8)


def test_the_walsh_hadamard_transform():
    rows = np.random.default_rng(0).normal(size=(3, 128))
    np.testing.assert_allclose(walsh_hadamard(rows.copy()), rows @ hadamard(128), atol=128 * 1e-14)


def test_a_failed_factorisation_raises_the_nugget_and_says_so():
    hyper = Hyperparameters(np.array([-6.0]), np.zeros(1), absolute=np.full(1, -5e-11))  # an indefinite matrix
    solution = Solution(Fit(Case("dense", "u", 64, False)).observations, hyper)
    assert 5e-11 < solution.nugget <= 5e-10 and np.isfinite(solution.solver.logdet)


@pytest.mark.parametrize("method", METHODS)
def test_a_larger_design_keeps_every_node(method):
    inputs = parse_spec("uniform(0,1), normal(2,3)*3, lognormal(0,1)")
    design = METHODS[method].design(4096, inputs.bounded, random_stream(1, "design"))
    points = design.points(inputs)
    assert len(np.unique(points, axis=0)) == 4096
    for size in (1, 2, 64, 2048):
        np.testing.assert_allclose(design.resized(size).points(inputs), points[:size], rtol=1e-13)


@pytest.mark.parametrize("method", ["chebyshev", "polar"])
def test_a_lattice_takes_nearly_any_size_and_goes_on_from_it(method):
    inputs = parse_spec("uniform(0,1), normal(2,3)*3")
    design = METHODS[method].design(1, inputs.bounded, random_stream(1, "design"))
    for nodes in (100, 777, 3000, 7000):
        first = sized_within(design, nodes)
        assert (0.75 if nodes < 256 else 8 / 9) * nodes <= first.size <= nodes
        assert first.size in sizes_below(nodes, 1)
        second = sized_within(first, int(3.2 * first.size), kept=first.size)
        points = second.points(inputs)
        assert second.size == 3 * first.size == len(np.unique(points, axis=0))
        np.testing.assert_allclose(points[: first.size], first.points(inputs), rtol=1e-13)


@pytest.mark.parametrize("length", [2, 7, 13, 65])
def test_a_folded_cosine_transform_is_the_plain_one(monkeypatch, length):
    monkeypatch.setattr(lattice, "_WORTH_FOLDING", 2)
    rows = np.random.default_rng(0).standard_normal((3, length))
    expected = fft.dct(rows, type=1)
    lattice._cosine_transform(rows, rows)
    np.testing.assert_allclose(rows, expected, atol=1e-14 * length)


@pytest.mark.parametrize("gradients", [False, True])
def test_both_forms_of_the_quick_chebyshev_sum_are_the_weighted_covariances(gradients):
    rng = np.random.default_rng(0)
    design = METHODS["chebyshev"].design(16, np.ones(2, bool), rng)
    kernel = Layout(METHODS["chebyshev"], design, np.ones(2, bool), first_orders(2, gradients)).kernel()
    weights, t = rng.standard_normal((1, *kernel.shape)), rng.uniform(-1, 1, (5, 2))
    expansion = kernel.expansion(np.array([-3.0, 1.0, 0.0, -2.0]), weights)  # eta / rho is 0.1 and 23
    np.testing.assert_allclose(expansion.values(t)[:, 0], (expansion.cross(t) * weights).sum(axis=(1, 2)), atol=1e-11)
