"""Integers and categories: in designs, models, tables, statistics, plots and served surrogates."""

import csv
import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import requests
import umbridge
from scipy import stats

import umfast
from helpers import Counted, differences, draw, serving, true_error
from umfast_surrogate.gp.kernels.dense import PROFILES, DenseKernel
from umfast_surrogate.inputs.spec import as_inputs, parse_spec

SPEC = "a=uniform(0,1), alloy=choice(steel,brass,iron), b=uniform(0,1), n=integer(1,4)"
STRENGTHS = np.array([1.0, 3.0, 2.0])


def beam(x):
    assert x[1] in (0, 1, 2) and x[3] in (1, 2, 3, 4)
    return STRENGTHS[int(x[1])] * np.sin(2 * x[0]) + x[2] ** 2 + 0.3 * x[3]


def beam_gradient(x):
    return [2 * STRENGTHS[int(x[1])] * np.cos(2 * x[0]), 99.0, 2 * x[2], -99.0]  # Those two mean nothing.


@pytest.fixture(scope="module")
def fitted():
    return umfast.fit(beam, SPEC, runs=60)


@pytest.mark.parametrize(
    ("given", "text"),
    [
        ([stats.randint(1, 5)], "x1=integer(1,4)"),
        ([stats.poisson(3)], "x1=scipy.poisson(3,0)"),
        ("scipy.beta(5,5), scipy.binom(4,0.5)", "x1=scipy.beta(5,5,0,1), x2=scipy.binom(4,0.5,0)"),
        ({"kind": ["A, rolled", 'B "x"'], "cells": 3}, 'kind=choice("A, rolled","B ""x"""), cells=fixed(3.0)'),
        ("m = choice( 'Cast iron', brass ), discrete(16,64,32)", "m=choice(Cast iron,brass), x2=discrete(16,64,32)"),
    ],
)
def test_inputs_read_back_as_they_are_written(given, text):
    assert str(as_inputs(given)) == text and parse_spec(text) == as_inputs(given)


@pytest.mark.parametrize(
    "spec", ["integer(1.5,3)", "integer(2,2)", "choice(a)", "choice(a,A)", "discrete(1,1)", "a, b"]
)
def test_a_bad_input_is_refused(spec):
    with pytest.raises(umfast.UmfastError):
        parse_spec(spec)


def test_a_design_follows_the_probabilities():
    x = umfast.design([stats.randint(1, 5), stats.binom(2, 0.5), stats.norm(), stats.norm()], runs=256)
    assert np.bincount(x[:, 0].astype(int)).tolist() == [0, 64, 64, 64, 64]  # A Sobol' net has 64 in each quarter.
    assert np.bincount(x[:, 1].astype(int)).tolist() == [64, 128, 64]


def test_a_model_with_a_category_is_fitted_and_analysed(fitted):
    assert true_error(fitted, beam) < 0.01
    wave, square = (1 - np.cos(2)) / 2, 1 / 2 - np.sin(4) / 8  # These are the means of sin 2a and of its square.
    parts = {"a": 4 * (square - wave**2), "alloy": 2 / 3 * wave**2, "b": 4 / 45, "n": 0.09 * 1.25}
    variance = sum(parts.values()) + 2 / 3 * (square - wave**2)
    (found,) = umfast.analyze(fitted)["outputs"]
    for name, part in parts.items():
        assert found["first_order"][name]["value"] == pytest.approx(part / variance, abs=0.02)


def test_points_give_a_category_by_label_or_index(fitted, tmp_path):
    fitted.save(tmp_path / "s.npz")
    expected, loaded = fitted.mean([[0.3, 1, 0.5, 2]]), umfast.load(tmp_path / "s.npz")
    for points in ([[0.3, "Brass", 0.5, 2]], pd.DataFrame({"n": [2], "b": 0.5, "a": 0.3, "alloy": "brass"})):
        np.testing.assert_array_equal(loaded.mean(points), expected)
    for point, message in (
        ([0.3, "tin", 0.5, 2], "none of its"),
        ([0.3, 0.5, 0.5, 2], "1 for brass"),
        ([0, 1, 0, 2.5], "whole"),
    ):
        with pytest.raises(umfast.UmfastError, match=message):
            fitted.mean([point])


def test_a_served_category_is_its_index(fitted):
    with serving(fitted) as url:
        model = umbridge.HTTPModel(url, "beam")
        assert model([[0.3, 1, 0.5, 2]])[0][0] == pytest.approx(beam([0.3, 1, 0.5, 2]), abs=0.02)
        assert model.gradient(0, 0, [[0.3, 1, 0.5, 2]], [1])[1] == 0
        assert "0 for steel, 1 for brass, 2 for iron" in requests.get(url).text
        assert requests.post(f"{url}/Evaluate", json={"name": "beam", "input": [[0.3, 0.5, 0.5, 2]]}).status_code == 400


def test_gradients_by_the_continuous_inputs_are_used():
    with_gradients = umfast.fit(beam, SPEC, runs=24, gradient=beam_gradient)
    assert true_error(with_gradients, beam) < 0.01
    x = draw(with_gradients, 3) * [0.9, 1, 0.9, 1] + [0.05, 0, 0.05, 0]
    np.testing.assert_allclose(with_gradients.gradient(x)[:, 0, ::2], [beam_gradient(own)[::2] for own in x], atol=0.05)


@pytest.mark.parametrize("profile", PROFILES)
def test_a_kernel_with_leading_derivatives_is_a_block_of_the_whole(profile):
    rng = np.random.default_rng(0)
    points, t = rng.normal(size=(5, 3)), rng.normal(size=(4, 3))
    part, whole = (DenseKernel(points, 4, PROFILES[profile], partials) for partials in (2, 3))
    theta, weights = rng.normal(size=len(whole.bounds)), rng.normal(size=(1, part.size))
    expansion = part.expansion(theta, weights)
    np.testing.assert_array_equal(expansion.cross(t), whole.expansion(theta, np.zeros((1, 17))).cross(t)[:, :13])
    np.testing.assert_allclose(expansion.slopes(t), differences(expansion.values, t), atol=1e-8)


@pytest.mark.parametrize(
    "job",
    [
        lambda model: umfast.fit(model, SPEC, runs=40, method="chebyshev"),
        lambda model: umfast.fit(model, SPEC, n=64, method="polar"),
        lambda model: umfast.infer(model, SPEC, 100),
        lambda model: umfast.reliability(model, SPEC, below=0),
        lambda model: umfast.fit(model, SPEC + ", correlation(a,n,0.5)", runs=40),
    ],
)
def test_what_cannot_take_them_says_so_before_any_run(job):
    with pytest.raises(umfast.UmfastError, match="continuous inputs"):
        job(model := Counted(beam))
    assert not model.calls


def test_few_combinations_are_each_run_once():
    model = Counted(lambda x: x[0] * STRENGTHS[int(x[1])])
    surrogate = umfast.fit(model, "integer(1,4), choice(a,b,c)", runs=40)
    assert len(model.calls) == len(set(model.calls)) == surrogate.total_runs == 12
    assert true_error(surrogate, model.function) < 1e-6


def test_a_design_table_goes_round_with_its_labels(cli):
    cli("design", "--inputs", SPEC, "--runs", 40, "-o", "d.csv")
    table = pd.read_csv("d.csv")
    assert set(table.alloy) == {"steel", "brass", "iron"} and table.n.dtype == int
    indices = table.assign(alloy=table.alloy.map({"steel": 0, "brass": 1, "iron": 2}))
    table.assign(y=[beam(row) for row in indices.to_numpy()]).to_csv("t.csv", index=False)
    assert "space-filling" in cli("fit", "--data", "t.csv", "--inputs", SPEC, "-o", "s.npz").out
    rows = list(csv.DictReader(io.StringIO(cli("predict", "s.npz", "d.csv").out)))
    assert [row["alloy"] for row in rows] == list(table.alloy)
    assert "must be continuous" in cli("risk", "s.npz", "--control", "n", "--threshold", 1, status=1).err
    Path("bad.csv").write_text("a,alloy,b,n\n0.5,steel,0.5,2\n0.5,tin,0.5,2\n")
    assert "row 3, column 2" in cli("predict", "s.npz", "bad.csv", status=1).err
