"""A model's names for its outputs reach every result, in process and over HTTP."""

from pathlib import Path

import numpy as np
import pytest

import umfast
from helpers import serving

SQUARE = "a=normal(0,1), b=normal(0,1)"
QUICK = {"runs": 12, "kernel": "polynomial"}
MODEL = umfast.model(lambda x: [x[0] + x[1], 100 * (x[0] - x[1])], SQUARE, outputs=["lift", "drag"])


def test_a_served_surrogate_tells_the_names_that_its_model_told(tmp_path):
    with serving(MODEL) as url:
        umfast.fit(url, outputs="drag", save_to=tmp_path / "s.npz", **QUICK)
    with serving(tmp_path / "s.npz") as url:
        second = umfast.fit(url, model="forward", **QUICK)
    assert second.output_names == ["drag"] and second.mean([1, 0])[0, 0] == pytest.approx(100)


def test_a_served_table_keeps_its_numbered_outputs():
    x = np.random.default_rng(0).random((12, 2))
    with serving(umfast.fit_data(x, {"lift": x[:, 0], "drag": x[:, 1]}, kernel="polynomial"), name="f") as url:
        assert umfast.fit(url, model="f", **QUICK).output_names == ["y1", "y2"]


def test_observed_columns_go_by_name_and_a_limit_names_its_output():
    posterior = umfast.infer(MODEL, observed={"drag": 100.0, "lift": 0.0}, noise={"lift": 0.01, "drag": 1.0}, runs=40)
    np.testing.assert_allclose(posterior.draws(500).mean(axis=0), [0.5, -0.5], atol=0.01)
    with pytest.raises(umfast.UmfastError, match="no output 'darg'. The outputs are lift, drag"):
        umfast.infer(MODEL, observed={"darg": 100.0, "lift": 0.0}, noise=1.0)
    assert umfast.reliability(MODEL, above=4, outputs="lift").info()["thresholds"] == {"lift": 4}


def test_other_columns_are_taken_in_order_with_a_note_and_a_noise_for_each(cli):
    Path("m.py").write_text("def f(x): return [x[0] + x[1], 100 * (x[0] - x[1])]")
    Path("y.csv").write_text("lift,drag\n0,100\n")
    finished = cli("infer", "m.py:f", "--inputs", SQUARE, "--observed", "y.csv", "--noise", "0.01,1", "-o", "p.npz")
    assert "taken in order: 'lift' as y1, 'drag' as y2" in finished.err
    np.testing.assert_allclose(umfast.load("p.npz").draws(2000).std(axis=0), 0.01 / np.sqrt(2), rtol=0.1)


@pytest.mark.parametrize(
    ("outputs", "words"),
    [(["p", "P"], "used twice"), (["a"], "used twice"), ([], "list of names"), ("p", "list of names")],
)
def test_bad_names_are_refused(outputs, words):
    with pytest.raises(umfast.UmfastError, match=words):
        umfast.model(sum, SQUARE, outputs=outputs)
