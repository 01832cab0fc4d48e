"""Surrogates with many inputs or outputs."""

import json

import numpy as np
import pytest
import umbridge

import umfast
from helpers import differences, draw, serving, true_error

pytestmark = pytest.mark.filterwarnings("ignore:Poor fit")
GRID = np.linspace(0, 1, 80)
SHAPES = np.sin(np.outer([1, 2, 3], np.pi * GRID))
WEIGHTS = np.random.default_rng(0).normal(size=(3, 150)) / np.arange(1, 151) ** 0.7


def field(x):
    """Three modes, linear in all 150 inputs, and nonlinear in the first two."""
    return 10 + (WEIGHTS @ x + [np.sin(x[0]), 0.3 * x[1] * x[0], 0]) @ SHAPES


def jacobian(x):
    rows = WEIGHTS.copy()
    rows[0, 0] += np.cos(x[0])
    rows[1, :2] += 0.3 * x[1::-1]
    return SHAPES.T @ rows


MODEL = umfast.model(field, "normal(0,1)*150", jacobian, outputs=80, name="field")


@pytest.fixture(scope="module")
def reduced():
    return umfast.fit(MODEL, n=128)


def test_reduction_is_automatic_and_adjoints_recover_the_dropped_inputs(reduced, capsys):
    plain = umfast.fit(MODEL, n=128, gradients=False, progress=True)
    assert "Reducing the 80 outputs to principal components and the 150 inputs" in capsys.readouterr().err
    counts = [reduced.info()["reduction"][key] for key in ("components", "leading_inputs", "adjoint_solves")]
    assert counts == [3, 8, 3] and reduced.error < plain.error / 5
    for s in (reduced, plain):
        x = draw(s)
        assert 0.9 < np.mean(abs(s.mean(x) - [field(point) for point in x]) <= 1.96 * s.std(x) + 1e-12) < 0.99


def test_the_std_includes_the_truncated_components():
    s = umfast.fit(MODEL, n=128, components=1)
    x = draw(s)
    misses = (s.mean(x) - [field(point) for point in x]).std(axis=0)
    np.testing.assert_allclose(np.sqrt(s.predictor.emulator.variance(x).mean(axis=0))[1:-1], misses[1:-1], rtol=0.35)
    np.testing.assert_allclose(s.covariance(x[:3])[:, 1, 1], s.std(x[1])[0] ** 2, rtol=1e-6, atol=1e-20)


def test_interactions_recover_a_quadratic_model():
    def value(x):
        return x[0] * x[120] + x[1] ** 2 + x[0] * x[1] + x[140]

    def gradient(x):
        return np.bincount([0, 1, 120, 140], [x[120] + x[1], 2 * x[1] + x[0], x[0], 1], 150)

    s = umfast.fit(value, "normal(0,1)*150", 64, gradient=gradient, interactions=2)
    assert true_error(s, value) < 1e-6
    x = draw(s, 1)
    np.testing.assert_allclose(s.gradient(x)[0, 0], gradient(x[0]), atol=1e-6)
    np.testing.assert_allclose(s.hessian_action(x, x)[0, 0], gradient(x[0]) - gradient(0 * x[0]), atol=1e-6)


@pytest.mark.parametrize("method", ["polar", "tent"])
def test_fast_designs_and_growth(method):
    small = umfast.fit(MODEL, n=64, method=method, leading=2)
    grown = umfast.grow(small, MODEL, 512)
    assert grown.method == method and grown.error < min(small.error, 0.1)
    x = draw(grown, 1)
    np.testing.assert_allclose(small.gradient(x), differences(small.mean, x, 1e-3), atol=1e-3)
    np.testing.assert_array_equal(grown.runs.points[:64], small.runs.points[:64])


def test_few_inputs_and_many_outputs_use_gradients_at_the_nodes():
    def decay(x):
        return x[0] * np.exp(-x[1] * GRID)

    s = umfast.fit(decay, "uniform(1,2)*2", 64, gradient=lambda x: (decay(x) * [[1 / x[0]] + 0 * GRID, -GRID]).T)
    assert s.info()["gradients"] and s.info()["reduction"]["components"] < 12
    assert true_error(s, decay).max() < 1e-4


def test_the_search_finds_the_smallest_reduction_or_says_that_none_does(cli):
    found = umfast.fit(MODEL, n=128, tolerance=0.002).info()
    assert found["tolerance_met"] and found["reduction"]["components"] == 3
    assert 2 <= found["reduction"]["leading_inputs"] <= 3
    assert umfast.fit(MODEL, n=128, tolerance=0.15).info()["reduction"]["components"] == 1
    umfast.fit(MODEL, n=128, tolerance=1e-9, gradients=False).save("s.npz")
    assert "not met: the best reduction" in cli("info", "s.npz").out
    assert json.loads(cli("info", "s.npz", "--json").out)["reduction"]["leave_one_out"] > 1e-3


@pytest.mark.slow
def test_a_field_is_saved_and_served_at_its_own_sizes(reduced, tmp_path):
    reduced.save(tmp_path / "s.npz")
    x, rng = draw(reduced, 1), np.random.default_rng(0)
    sens, vec = rng.normal(size=80), rng.normal(size=150)
    slopes = differences(reduced.mean, x, 1e-2)[0]
    curvature = differences(lambda step: sens @ reduced.gradient(x + step * vec)[0], np.zeros(1), 1e-2)[:, 0]
    with serving(tmp_path / "s.npz") as url:
        served, at = umbridge.HTTPModel(url, "field"), x.tolist()
        assert served(at) == reduced.mean(x).tolist() and len(umbridge.HTTPModel(url, "field-std")(at)[0]) == 80
        np.testing.assert_allclose(served.gradient(0, 0, at, sens.tolist()), sens @ slopes, atol=1e-3)
        np.testing.assert_allclose(served.apply_jacobian(0, 0, at, vec.tolist()), slopes @ vec, atol=1e-3)
        np.testing.assert_allclose(served.apply_hessian(0, 0, 0, at, sens.tolist(), vec.tolist()), curvature, atol=1e-3)


def test_a_field_is_fitted_over_http(reduced):
    with serving(MODEL) as url:
        assert umfast.fit(url, n=128).error == pytest.approx(reduced.error, rel=1e-6)


@pytest.mark.slow
def test_a_field_of_few_inputs_grows_to_its_tolerance_whatever_its_offset():
    s = umfast.fit(lambda x: 300 + np.sin(5 * x[0] * GRID + 3 * x[1]), "uniform(0,1)*2", 512, tolerance=0.01)
    assert s.info()["tolerance_met"] and s.error < 0.01


def test_an_output_that_drowns_in_a_field_is_reported():
    sizes = np.geomspace(1e12, 10, len(GRID))  # with no gap that would mark other units
    with pytest.warns(umfast.UmfastWarning, match="1 of its outputs"):
        umfast.fit(lambda x: [*sizes * x[0], np.sin(6 * x[1])], "uniform(0,1)*2", 64, components=1)
