"""Correlated and fixed inputs, chosen outputs, a noise for each row, and columns that go by name."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import requests
import umbridge
from scipy import stats

import umfast
from helpers import Counted, TwoVectors, differences, draw, serving, true_error, two_vectors, wave, wave_gradient
from umfast_surrogate.gp.kernels.dense import PROFILES, DenseKernel
from umfast_surrogate.gp.likelihood import Likelihood, Observations
from umfast_surrogate.gp.sites import Sites
from umfast_surrogate.inputs.spec import parse_spec

SQUARE = "a=uniform(0,1), b=uniform(0,1)"
QUICK = {"method": "dense", "kernel": "polynomial"}
STRONG = [[1, 0.9], [0.9, 1]]


@pytest.fixture(scope="module")
def plane():
    return umfast.fit(lambda x: x[0] + 2 * x[1], "a=uniform(0.1,0.7), b=uniform(0,3.14159265358979)", runs=16)


@pytest.mark.parametrize("budget", [{"runs": 30}, {"n": 32}, {"n": 64, "method": "polar"}])
def test_statistics_follow_a_correlation(budget):
    surrogate = umfast.fit(lambda x: x[0] + 2 * x[1], stats.multivariate_normal([1, 2], STRONG), **budget)
    (result,) = umfast.analyze(surrogate)["outputs"]
    assert result["variance"]["value"] == pytest.approx(8.6, rel=0.01)
    assert result["first_order"]["x1"]["value"] == pytest.approx(2.8**2 / 8.6, abs=0.01)
    assert result["total"]["x2"]["value"] == pytest.approx(4 * 0.19 / 8.6, abs=0.01)


def test_designs_files_and_risk_follow_a_correlation(cli):
    Path("r.csv").write_text(",c,b,a\nc,1,0,0\nb,0,1,0.9\na,0,0.9,1\n")
    given = "--inputs", "a=normal(0,1), b=normal(0,1), c=uniform(0,1)", "--correlation", "r.csv"
    cli("design", *given, "--runs", 64, "-o", "d.csv")
    table = pd.read_csv("d.csv")
    assert table.a.corr(table.b) == pytest.approx(0.9, abs=0.03)
    table.assign(y=table.a - table.b - table.c).to_csv("d.csv", index=False)
    assert "Warning" not in cli("fit", "--data", "d.csv", *given, "-o", "s.npz").err
    assert "Kucherenko" in cli("analyze", "s.npz").out
    confidence = umfast.Risk(umfast.load("s.npz"), "c").confidence(0.5, 0.0)
    assert confidence == pytest.approx(stats.norm.cdf(0.5 / 0.2**0.5), abs=0.005)


def test_a_prior_can_be_correlated_and_partly_fixed():
    prior = "normal(0,1), fixed(3), normal(0,1), correlation(x1,x3,0.9)"
    posterior = umfast.infer(lambda x: x[0] * x[1], prior, 40, observed=[3.0], noise=3.0)
    np.testing.assert_allclose(posterior.draws(4000).mean(axis=0), [0.5, 0.45], atol=0.06)
    assert posterior.log_evidence == pytest.approx(stats.norm.logpdf(3, 0, 18**0.5), abs=0.03)


@pytest.mark.parametrize(
    ("matrix", "message"),
    [
        ([[1, 0.9, 0.9], [0.9, 1, -0.9], [0.9, -0.9, 1]], "not positive definite"),
        (STRONG, "3 by 3"),
        (2 * np.eye(3), "diagonal"),
        (np.tril(np.ones((3, 3))), "symmetric"),
        ("high", "matrix of numbers"),
    ],
)
def test_a_bad_correlation_is_refused_before_any_run(matrix, message):
    model = Counted(np.sum)
    with pytest.raises(umfast.UmfastError, match=message):
        umfast.fit(model, "normal(0,1)*3", runs=20, correlation=matrix)
    assert not model.calls


def test_a_spec_survives_being_written():
    inputs = parse_spec("g=fixed(9.8), z=normal(0,1)*2, fixed(-1), correlation(z2, z1, -0.5)")
    assert inputs.all_names == ("g", "z1", "z2", "x4") and parse_spec(str(inputs)) == inputs


def test_fixed_inputs_and_chosen_outputs_keep_the_original_sizes(tmp_path):
    inputs, model = "a=uniform(0,1), b=fixed(0.5), c=uniform(0,1)", TwoVectors()
    surrogate = umfast.fit(model, inputs, runs=20, outputs=["y3", "y1"], save_to=tmp_path / "s.npz")
    assert (surrogate.input_names, surrogate.output_names) == (["a", "c"], ["y3", "y1"])
    for point in ([0.2, 0.4], [0.2, 0.5, 0.4], {"c": 0.4, "a": 0.2}):
        np.testing.assert_allclose(surrogate.mean(point), [[0.2, 0.5]], atol=1e-9)
    with serving(tmp_path / "s.npz") as url:
        client = umbridge.HTTPModel(url, "pair")
        assert (client.get_input_sizes(), client.get_output_sizes()) == ([2, 0, 1], [2])
        np.testing.assert_allclose(client([[0.2, 0.5], [], [0.4]]), [[0.2, 0.5]], atol=1e-9)
        np.testing.assert_allclose(client.gradient(0, 0, [[0.2, 0.5], [], [0.4]], [0, 1]), [0.5, 0], atol=1e-9)
        with pytest.raises(Exception, match=r"fixed at 0\.5"):
            client([[0.2, 0.6], [], [0.4]])


def test_other_outputs_and_growth_repeat_no_run(tmp_path):
    model, inputs = Counted(two_vectors), "uniform(0,1), fixed(2), uniform(0,1)"
    served = umfast.model(model, inputs, outputs=3)
    umfast.fit(served, runs=16, outputs="y1", save_to=tmp_path / "s.npz")
    second = umfast.fit(served, runs=16, outputs="y2", save_to=tmp_path / "s.npz")
    grown = umfast.grow(second, served, runs=24)
    assert len(set(model.calls)) == grown.total_runs == 24 and len(model.calls) == 24 + 2  # two checks of the model
    assert {call[1] for call in model.calls} == {2} and true_error(grown, lambda x: np.sin(x[0])) < 1e-4


def test_growth_with_gradients_and_a_fixed_input():
    model = Counted(wave)
    served = umfast.model(model, "uniform(-1,1), fixed(0.5)", wave_gradient)
    grown = umfast.grow(umfast.fit(served, runs=9), served, runs=14)
    assert len(model.calls) == 15 and true_error(grown, lambda x: wave([x[0], 0.5])) < 1e-5


def test_a_noise_for_each_row_matches_a_dense_oracle():
    rng = np.random.default_rng(0)
    kernel, shares, data = DenseKernel(rng.random((12, 2)), 0, PROFILES["se"]), rng.uniform(0, 3, 12), rng.random(12)
    sites = Sites(kernel, shares=shares)
    likelihood, observations = Likelihood(sites, np.array([0.1]), True), Observations(sites, data[None], True)
    parameters = np.array([0.3, -0.2, 0.5])
    prior = kernel.expansion(parameters[:2], np.zeros((1, 12)))
    matrix = np.exp(0.5) * np.array([prior.prior(t, kernel.points) for t in kernel.points]) + np.diag(0.1 * shares)
    weights = np.linalg.solve(matrix, np.ones(12))
    expected = -stats.multivariate_normal(cov=matrix).logpdf(data - weights @ data / weights.sum()) / 12
    assert likelihood.value(parameters, observations) + np.log(2 * np.pi) / 2 == pytest.approx(expected)
    slopes = differences(lambda at: likelihood.value(at, observations), parameters)
    np.testing.assert_allclose(likelihood.slopes(parameters, observations).parameters, slopes, atol=1e-8)


@pytest.mark.slow
def test_noisy_rows_count_less(cli):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(umfast.design(SQUARE, runs=80), columns=["a", "b"]).assign(sd=[0.005, 0.5] * 40)
    table["y"] = wave(table[["a", "b"]].to_numpy().T) + table.sd * rng.normal(size=80)
    table.to_csv("t.csv", index=False)
    cli("fit", "--data", "t.csv", "--inputs", SQUARE, "--noise", "sd", "-o", "s.npz")
    by_row = umfast.load("s.npz")
    alike = umfast.fit_data(table[["a", "b"]], table.y, inputs=SQUARE)
    arrays = umfast.fit_data(table[["a", "b"]], table.y, inputs=SQUARE, noise=table.sd)
    assert true_error(by_row, wave) < min(0.02, true_error(alike, wave) / 5)
    np.testing.assert_allclose(arrays.std(draw(arrays)), by_row.std(draw(arrays)), rtol=1e-3)
    with pytest.raises(umfast.UmfastError, match="0 or more"):
        umfast.fit_data(table[["a", "b"]], table.y, noise=-table.sd)


def test_columns_go_by_name(plane):
    record = np.array([(0.9, 0.1)], dtype=[("b", float), ("a", float)])
    frame = pd.DataFrame({"note": ["text"], "B": [0.9], "a": [0.1]})
    for points in (frame, frame.iloc[0], {"b": 0.9, "a": [0.1]}, record, pd.DataFrame([[0.1, 0.9]])):
        assert plane.mean(points) == pytest.approx(1.9)
    with pytest.raises(umfast.UmfastError, match="no column for b"):
        plane.mean(pd.DataFrame({"a": [0.1], "c": [0.9]}))


def test_frames_keep_their_names():
    frame = pd.DataFrame(np.random.default_rng(0).random((20, 2)), columns=["b", "a"])
    frame["lift"] = frame.a + 2 * frame.b
    slopes = np.tile([2.0, 1.0], (20, 1))
    fits = [umfast.fit_data(frame, **QUICK), umfast.fit_data(frame[["lift", "b", "a"]], "lift", **QUICK)]
    fits += [umfast.fit_data(frame[["b", "a"]], frame.lift, slopes, inputs=SQUARE, **QUICK)]
    for surrogate in fits:
        assert surrogate.output_names == ["lift"] and surrogate.mean({"a": 0.5, "b": 0.3}) == pytest.approx(1.1)


def test_a_bound_is_accepted_at_the_precision_in_which_it_came(plane):
    for point in (np.float32([0.1, np.pi]), [0.7, 3.1416], [0.7, 3.142], [0.3 - 0.2, 0], [0.7, 3.1415927]):
        assert np.isfinite(plane.mean(point)).all()
    for point in ([0.7, 3.1417], [0.7001, 1], [0.7, 3.2]):
        with pytest.raises(umfast.UmfastError, match="outside its range"):
            plane.mean(point)


def test_a_surrogate_says_which_config_it_stands_for(cli):
    umfast.fit(TwoVectors(()), "uniform(0,1)*3", runs=12, config={"Fidelity": 1}, outputs="y1", save_to="s.npz")
    assert '{"Fidelity": 1}, which it stands for' in cli("info", "s.npz").out
    body = {"name": "pair", "input": [[0.5, 0.5], [], [0.5]], "config": {"verbose": True}}
    with serving("s.npz") as url, serving("s.npz", ignored=["verbose"]) as lenient:
        assert "stands for the config {&#34;Fidelity&#34;: 1}" in requests.get(url).text
        assert "--ignore-config verbose" in json.dumps(requests.post(f"{url}/Evaluate", json=body).json())
        assert requests.post(f"{lenient}/Evaluate", json=body).ok
