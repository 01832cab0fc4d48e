"""`umfast.fit` on awkward functions, its error bars, and growth."""

import tracemalloc
import warnings

import numpy as np
import pytest
import scipy.stats as st

import umfast
from helpers import Counted, TwoVectors, differences, draw, true_error, two_vectors, wave, wave_gradient
from umfast import UmfastError, UmfastWarning
from umfast_server.models import built_in

SQUARE = "uniform(-1,1)*2"


@pytest.mark.parametrize("gradient", [None, wave_gradient])
def test_candidates_that_are_tuned_side_by_side_give_the_same_fit(gradient, monkeypatch):
    fits = []
    for count in (1, 3):
        monkeypatch.setattr("umfast_surrogate.gp.linalg.threads.THREADS", count)
        fits.append(umfast.fit(wave, SQUARE, runs=20, gradient=gradient))
    x = draw(fits[0], 50)
    assert abs(fits[0].mean(x) - fits[1].mean(x)).max() < fits[0].std(x).max()


def test_a_constant_output_is_exact():
    with pytest.warns(UmfastWarning, match="constant"):
        s = umfast.fit(lambda x: 3.5, SQUARE, 16, gradient=lambda x: [0, 0])
    assert umfast.Risk(s, "x1").confidence(0, 3.5) == 1
    x = draw(s, 4)
    assert (s.error, s.mean(x).tolist(), s.std(x).max(), abs(s.gradient(x)).max()) == (0, [[3.5]] * 4, 0, 0)


@pytest.mark.parametrize("method", ["auto", "chebyshev", "polar", "tent", "dense"])
def test_one_input(method):
    s = umfast.fit(lambda x: np.exp(x[0]), [st.uniform(1, 2)], 32, gradient=np.exp, method=method)
    assert true_error(s, np.exp) < (3e-2 if method == "tent" else 1e-5)
    assert s.mean([1.0, 2.0, 3.0]).shape == (3, 1)


@pytest.mark.parametrize(
    "inputs",
    [
        "normal(1,0.5)*3",
        "lognormal(0,0.3), loguniform(0.1,2), uniform(0,1)",
        "normal(0,1), uniform(-1,0), lognormal(-1,0.4)",
        [st.gamma(9, scale=0.1), st.beta(2, 3), st.t(20, scale=0.5)],
    ],
)
def test_odd_and_mixed_inputs_in_the_users_units(inputs):
    def function(x):
        return np.sin(x.sum() / 2) + x[0] * x[2]

    s = umfast.fit(
        function, inputs, 512, gradient=lambda x: np.cos(x.sum() / 2) / 2 + x[::-1] * [1, 0, 1], method="polar"
    )
    assert true_error(s, function) < 5e-3
    x = s.inputs.quantile(np.random.default_rng(0).uniform(0.2, 0.8, (4, 3)))
    np.testing.assert_allclose(s.gradient(x), differences(s.mean, x, 1e-3), atol=1e-4)
    np.testing.assert_allclose(s.hessian_action(x, [1, 2, 3]), differences(s.gradient, x, 1e-3) @ [1, 2, 3], atol=1e-3)


def test_derivatives_through_the_distribution_function():
    s = umfast.fit(wave, "normal(0,0.3), lognormal(0,0.2)", 256, method="tent", smoothness=2)
    x = np.array([[0.1, 0.9], [-0.2, 1.2]])
    np.testing.assert_allclose(s.gradient(x), differences(s.mean, x, 1e-5), rtol=1e-5)
    np.testing.assert_allclose(s.hessian_action(x, [1, 2]), differences(s.gradient, x, 1e-5) @ [1, 2], rtol=1e-4)


@pytest.mark.parametrize("size", [1e-12, 1e12])
@pytest.mark.parametrize("method", ["chebyshev", "dense"])
def test_extreme_scales(size, method):
    scales = np.array([1e10, 1e-7])

    def function(x):
        return size * wave(x / scales)

    def gradient(x):
        return size * np.array(wave_gradient(x / scales)) / scales

    s = umfast.fit(function, "uniform(0,1e10), uniform(0,1e-7)", 64, gradient=gradient, method=method)
    assert true_error(s, function) < 1e-4
    np.testing.assert_allclose(s.gradient(scales / 3)[0, 0], gradient(scales / 3), rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("gradients", [False, True])
@pytest.mark.parametrize("inputs", [SQUARE, "normal(0,1)*2"])
def test_one_node_and_its_validation_runs_give_an_honest_fit(inputs, gradients):
    with warnings.catch_warnings(action="ignore", category=UmfastWarning):
        fits = [
            umfast.fit(wave, inputs, 1, gradient=wave_gradient, gradients=gradients, seed=seed) for seed in range(3)
        ]
    x = draw(fits[0])
    assert all(s.nodes == 1 for s in fits)
    assert np.median([np.mean(abs(s.mean(x)[:, 0] - wave(x.T)) <= 1.96 * s.std(x)[:, 0]) for s in fits]) > 0.8


def test_the_budget_is_rounded_down_with_a_notice(capsys):
    assert umfast.fit("funnel", n=1000, method="chebyshev", progress=True).nodes == 512
    assert "1000 nodes is rounded down to 512" in capsys.readouterr().err


@pytest.mark.parametrize("wrong", [lambda x: -np.array(wave_gradient(x)), lambda x: [0, 0]])
def test_a_wrong_gradient_is_found_before_the_budget_is_spent(wrong):
    function = Counted(wave)
    with pytest.raises(UmfastError, match="gradient is wrong.*--no-gradients"):
        umfast.fit(function, SQUARE, 1024, gradient=wrong)
    assert len(function.calls) <= 16


@pytest.mark.parametrize("gradient", [None, wave_gradient])
@pytest.mark.parametrize("noise", [None, 0.03])
def test_noise_is_fitted_or_fixed_and_covered(gradient, noise):
    rng = np.random.default_rng(0)
    s = umfast.fit(
        lambda x: wave(x) + 0.03 * rng.normal(), SQUARE, 512, gradient=gradient, noise=noise, method="chebyshev"
    )
    assert s.info()["noise"] == [pytest.approx(0.03, rel=0.15 if noise is None else 1e-9)]
    assert true_error(s, wave) < 0.015
    x = draw(s, 2000)
    misses = abs(s.mean(x)[:, 0] - wave(x.T) - 0.03 * rng.normal(size=2000))
    assert 0.9 < np.mean(misses <= 1.96 * s.std(x)[:, 0]) < 0.99


@pytest.mark.parametrize("gradient_noise", [None, 0.1])
def test_noisy_gradients_are_smoothed(gradient_noise):
    rng, x = np.random.default_rng(0), umfast.design(SQUARE, 256)
    gradients = np.transpose(wave_gradient(x.T)) + 0.1 * rng.normal(size=x.shape)
    s = umfast.fit_data(x, wave(x.T), gradients, inputs=SQUARE, method="chebyshev", gradient_noise=gradient_noise)
    assert true_error(s, wave) < 1e-3


def test_intervals_and_the_reported_error_are_honest(darcy):
    x = draw(darcy, 2000)
    model = built_in("darcy")
    truth = model.values(x, model.settings(darcy.origin.config))
    assert 0.9 <= np.mean(abs(darcy.mean(x) - truth) <= 1.96 * darcy.std(x)) <= 0.99
    assert 1 / 3 < darcy.error / (np.sqrt(np.mean((darcy.mean(x) - truth) ** 2)) / truth.std()) < 3


@pytest.mark.filterwarnings("ignore:Poor fit")
@pytest.mark.slow
def test_covariance_and_draws():
    darcy = umfast.fit("darcy", runs=24, config={"terms": 6, "cells": 8})
    x = draw(darcy, 4)
    x[1] = x[0] * 0.99
    (covariance,), draws = darcy.covariance(x), darcy.sample(x, 20_000, seed=0)[:, :, 0]
    std = darcy.std(x)[:, 0]
    np.testing.assert_allclose(np.sqrt(covariance.diagonal()), std, rtol=1e-4)
    np.testing.assert_allclose((np.cov(draws.T) - covariance) / np.outer(std, std), 0, atol=0.05)
    np.testing.assert_allclose((draws.mean(axis=0) - darcy.mean(x)[:, 0]) / std, 0, atol=0.05)


def test_many_standard_deviations_take_bounded_memory(donut):
    x = draw(donut, 40_000)
    tracemalloc.start()
    std = donut.std(x)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert std.shape == (40_000, 1) and (std > 0).all()
    assert peak < 60e6  # the whole cross-covariance would take 240 MB


def test_degenerate_outputs_do_not_spoil_the_others():
    rng = np.random.default_rng(0)
    with pytest.warns(UmfastWarning, match="Poor fit"):
        s = umfast.fit(
            lambda x: [wave(x), 7, rng.normal(), x[0] > 0, 1e9 * wave(x), x[1]], SQUARE, 256, method="chebyshev"
        )
    errors = s.info()["errors"]
    assert max(errors[0], errors[4], errors[5]) < 1e-5 and errors[1] == 0
    assert s.error == errors[2] > 0.9


@pytest.mark.parametrize("features", [(), ("gradient",), ("apply_jacobian",), ("gradient", "apply_jacobian")])
def test_several_vectors_with_the_cheaper_derivative(features):
    model = TwoVectors(features)
    s = umfast.fit(model, "uniform(0,1)*3", 128, method="chebyshev")
    assert true_error(s, two_vectors).max() < 5e-3
    assert s.info()["gradients"] == bool(features)
    assert (s.info()["input_sizes"], s.info()["output_sizes"]) == ([2, 0, 1], [1, 2])
    assert set(model.calls) == set(features[:1])


@pytest.mark.slow
def test_auto_keeps_the_better_fit_of_the_same_runs():
    auto, fast = (umfast.fit("piston", n=32, method=own, transform="inputs=none") for own in ("auto", "chebyshev"))
    assert auto.method == "dense" and auto.error < fast.error
    np.testing.assert_array_equal(auto.runs.values, fast.runs.values)
    assert (auto.info()["validation_runs"], auto.info()["runs"]) == (40, 32 + 40 + 3)


@pytest.mark.filterwarnings("ignore:Poor fit")
@pytest.mark.parametrize(("method", "inputs"), [("chebyshev", SQUARE), ("polar", "normal(0,1)*2"), ("tent", SQUARE)])
def test_validation_runs_measure_the_error_and_then_join_the_fit(method, inputs):
    s = umfast.fit(lambda x: np.sin(x[0] * x[1]) + abs(x[0]), inputs, 64, method=method, noise=0, transform="none")
    measured = s.measured
    misses = s.assessment.predicted - measured.values
    assert s.error == pytest.approx(np.sqrt(np.mean(misses**2)) / measured.values.std())
    assert abs(s.mean(measured.points) - measured.values).max() < 1e-2 * abs(misses).max()


@pytest.mark.parametrize(("tolerance", "met"), [(1e-12, True), (1e-18, False)])
def test_growth_to_a_tolerance_repeats_no_run(tolerance, met):
    function = Counted(wave)
    s = umfast.fit(function, SQUARE, 1024, tolerance=tolerance, method="chebyshev")
    info = s.info()
    assert info["tolerance_met"] is met and (s.nodes < 1024) is met
    assert [step["nodes"] for step in info["growth"]][:2] == [32, 64]
    assert all(step["error"] >= tolerance for step in info["growth"][:-1])
    assert len(function.calls) == len(set(function.calls)) == s.nodes + info["validation_runs"]


@pytest.mark.parametrize(("method", "inputs"), [("chebyshev", SQUARE), ("polar", "normal(0,0.5)*2")])
def test_a_saved_surrogate_grows_into_the_direct_fit(method, inputs, tmp_path):
    umfast.fit(wave, inputs, 64, gradient=wave_gradient, method=method, seed=4).save(tmp_path / "s.npz")
    old, function = umfast.load(tmp_path / "s.npz"), Counted(wave)
    grown = umfast.grow(old, function, 256, gradient=wave_gradient)
    direct = umfast.fit(wave, inputs, 256, gradient=wave_gradient, method=method, seed=4)
    np.testing.assert_array_equal(grown.mean(draw(old)), direct.mean(draw(old)))
    assert len(function.calls) == (256 - 64) + (160 - 40) + 1  # one run shows that the model is the same
    with pytest.raises(UmfastError, match="another model"):
        umfast.grow(old, lambda x: 2 * wave(x), 128, gradient=wave_gradient)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n": 0}, "number of nodes"),
        ({"n": 10**9}, "number of nodes"),
        ({"n": 2**16, "method": "dense"}, "GB.*method chebyshev"),
        ({"method": "magic"}, "Unknown method"),
        ({"method": "periodic", "smoothness": 1}, "smoothness must be 2 to 4"),
        ({"kernel": "cubic"}, "Unknown kernel"),
        ({"seed": -1}, "seed"),
        ({"validate": 3}, "validation runs"),
        ({"tolerance": 0}, "tolerance"),
        ({"noise": -1}, "noise"),
        ({"inputs": "uniform(0,1)"}, "describe 1 numbers"),
        ({"save_to": "/no/such/folder/s.npz"}, "Cannot write"),
    ],
)
def test_bad_options_cost_no_run(options, message):
    function = Counted(wave)
    with pytest.raises(UmfastError, match=message):
        umfast.fit(umfast.model(function, SQUARE, wave_gradient), **options)
    assert not function.calls


@pytest.mark.parametrize(
    ("points", "message"),
    [([[3.1, 0]], r"'x1' is 3.1.*\[-3, 3\]"), ([[0, np.nan]], "'x2' is nan"), ([[1, 2, 3]], "shape")],
)
def test_bad_points_are_named(donut, points, message):
    with pytest.raises(UmfastError, match=message):
        donut.mean(points)


def test_second_derivatives_help_and_derivatives_alone_give_the_shape():
    x = umfast.design(SQUARE, 32, method="chebyshev")
    a, b = x.T
    first = {(1, 0): 2 * np.cos(2 * a) + b, (0, 1): a}
    second = {(2, 0): -4 * np.sin(2 * a), (1, 1): np.ones(len(x)), (0, 2): 0 * a}
    fits = [
        umfast.fit_data(x, wave(x.T), derivatives=d, inputs=SQUARE, method="chebyshev", noise=0)
        for d in (first, first | second)
    ]
    assert fits[1].error < fits[0].error / 2
    with pytest.warns(UmfastWarning, match="too few runs"):
        alone = umfast.fit_data(x[:32], derivatives={k: v[:32] for k, v in first.items()}, inputs=SQUARE)
    assert np.std(alone.mean(x)[:, 0] - wave(x.T)) < 0.01


def test_many_alike_outputs_do_not_outvote_an_odd_one():
    s = umfast.fit(lambda x: [*x[0] * np.arange(1, 50), np.sin(6 * x[1])], "uniform(0,1)*2", 128, method="chebyshev")
    assert s.error < 1e-3


def test_runs_that_are_all_alike_do_not_stop_the_growth():
    with pytest.warns(UmfastWarning, match="same result"):
        assert umfast.fit(lambda x: 0, SQUARE, 128, tolerance=1e-3).nodes == 128
