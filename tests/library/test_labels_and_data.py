"""Categories in designs and tables, and observed data as pandas writes them."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import umfast
from helpers import Counted
from umfast import UmfastError, UmfastWarning
from umfast_surrogate.files.tables.observed import read_observed
from umfast_surrogate.fitting import designing
from umfast_surrogate.inference.data import as_repeats

EIGHT = "uniform(0,1), choice(a,b,c,d,e,f,g,h)"
SEVEN = "uniform(0,1)*2, choice(a,b,c,d,e,f,g)"
DATA = np.array([[0.5, 1.25, 2.5], [0.25, 1.5, 2.0]])
pytestmark = pytest.mark.usefixtures("cli")


@pytest.mark.parametrize("seed", range(3))
def test_labels_are_balanced(seed):
    assert np.bincount(umfast.design(EIGHT, runs=16, seed=seed)[:, 1].astype(int)).tolist() == [2] * 8


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("spec", "runs", "labels"),
    [
        (SEVEN, 14, 7),
        ("uniform(0,1)*5, choice(a,b,c,d,e)", 10, 5),
        ("choice(p,q,r), normal(0,1), choice(a,b,c,d,e,f)", 12, 6),
    ],
)
def test_every_label_is_run_as_often_as_the_others(spec, runs, labels, seed):
    points = umfast.design(spec, runs=runs, seed=seed)
    assert np.bincount(points[:, -1].astype(int)).tolist() == [2] * labels
    np.testing.assert_array_equal(umfast.design(spec, runs=runs + 3, seed=seed)[:runs], points)


def test_a_label_without_a_result_is_warned_of():
    with pytest.warns(UmfastWarning) as caught:
        umfast.fit(lambda x: np.nan if x[1] == 7 else x[0] + x[1], EIGHT, runs=16, kernel="se", max_failures=0.5)
    assert any("'x2' has no result for h" in str(own.message) for own in caught)


@pytest.mark.filterwarnings("ignore::umfast.UmfastWarning")
@pytest.mark.parametrize("was_balanced", [False, True])
@pytest.mark.parametrize("size", [{"runs": 16}, {"n": 16, "method": "dense", "validate": 0}])
def test_a_job_that_an_earlier_release_began_repeats_no_run(monkeypatch, was_balanced, size):
    model = Counted(lambda x: x[0] + x[2])
    filling = designing.filling
    with monkeypatch.context() as released:
        released.setattr(
            designing, "filling", lambda *given: replace(filling(*given), balanced=was_balanced, in_turn=False)
        )
        umfast.fit(model, SEVEN, kernel="se", save_to="s.npz", **size)
    assert umfast.fit(model, SEVEN, kernel="se", save_to="s.npz", **size).total_runs == 16
    umfast.grow(umfast.load("s.npz"), model, runs=20)
    assert len(set(model.calls)) == 20


def test_labels_that_differ_in_case_alone_are_noted():
    rows = pd.DataFrame({"a": np.linspace(0, 1, 30), "unit": ["m", "M", "km"] * 10})
    with pytest.warns(UmfastWarning, match="labels 'M' and 'm', which count as one"):
        umfast.fit_data(rows, rows.a, kernel="se")


@pytest.mark.parametrize("misprint", ["steel.", "ｓｔｅｅｌ"])
def test_a_misprinted_label_is_no_category_of_its_own(misprint):
    rows = pd.DataFrame({"a": np.linspace(0, 1, 31), "alloy": ["steel", "brass"] * 15 + [misprint]})
    with pytest.raises(UmfastError, match="Write them alike"):
        umfast.fit_data(rows, rows.a)


def test_labels_like_formulas_stay_text_and_read_back(cli):
    inputs = 'a=uniform(0,1), b=choice("=1+1",-x,-3)'
    cli("design", "--inputs", inputs, "--runs", 12, "-o", "design.csv")
    table = pd.read_csv("design.csv")
    assert set(table.b) == {"'=1+1", "'-x", "-3"}
    umfast.fit_data(table.assign(y=table.a), inputs=inputs, kernel="se").save("s.npz")
    assert ",'=1+1," in cli("predict", "s.npz", "design.csv").out


@pytest.mark.parametrize("index", [True, False])
@pytest.mark.parametrize("rows", [1, 2])
@pytest.mark.parametrize("columns", [None, ["p", "q", "r"]])
def test_the_labels_that_pandas_adds_are_no_data(index, rows, columns):
    pd.DataFrame(DATA[:rows], columns=columns).to_csv("seen.csv", index=index)
    np.testing.assert_array_equal(pd.DataFrame(read_observed("seen.csv")), DATA[:rows])


def test_a_series_is_read_with_its_index():
    pd.Series(DATA[0]).to_csv("seen.csv")
    np.testing.assert_array_equal(read_observed("seen.csv").ravel(), DATA[0])


@pytest.mark.parametrize("text", ["0,1,2\n3,5,8\n", "0\n5.1\n4.9\n5.3\n"])
def test_a_first_row_that_could_be_either_is_refused(text):
    Path("seen.csv").write_text(text)
    with pytest.raises(UmfastError, match="may be data, or the header"):
        read_observed("seen.csv")


@pytest.mark.parametrize("text", ["0\n1.5\n\n2.5\n", 'depth\n0\n1.5\n""\n# a remark\n2.5\n'])
def test_an_empty_cell_in_one_column_is_a_gap(text):
    Path("seen.csv").write_text(text)
    np.testing.assert_array_equal(as_repeats(read_observed("seen.csv"), 4), [[0, 1.5, np.nan, 2.5]])
    np.testing.assert_array_equal(as_repeats(read_observed("seen.csv"), 3), [[0, 1.5, 2.5]])


@pytest.mark.parametrize("first", ["", "NaN", "#DIV/0!"])
def test_a_gap_may_come_first(first):
    Path("seen.csv").write_text(f"depth\n{first}\n1.5\n2.5\n")
    np.testing.assert_array_equal(read_observed("seen.csv").ravel(), [np.nan, 1.5, 2.5])


def test_a_misprint_in_the_first_row_is_no_header():
    Path("seen.csv").write_text("depth\nabout 0.5\n1.5\n2.5\n")
    with pytest.raises(UmfastError, match="row 2.*not a number"):
        read_observed("seen.csv")
    Path("samples.csv").write_text("a,b\nn/a,1\n" + "".join(f"{k},{k * k}\n" for k in range(12)))
    with pytest.raises(UmfastError, match="row 2"):
        umfast.design("samples.csv", runs=8)


def test_a_failure_probability_of_a_saved_surrogate_is_drawn():
    surrogate = umfast.fit(lambda x: [x[0], x[0] + x[1]], "uniform(0,1)*2", runs=12, kernel="se")
    (axes,) = umfast.plot(umfast.reliability(surrogate, above=1.8, outputs="y2"))["limit"].axes
    assert axes.get_title().startswith("P(y2 > 1.8) = 0.0")


def test_a_regressor_with_unnamed_inputs_takes_a_frame():
    pytest.importorskip("sklearn")
    rows = pd.DataFrame(np.random.default_rng(0).random((20, 2)), columns=["p", "q"])
    assert umfast.Regressor("uniform(0,1)*2", kernel="se").fit(rows, rows.p).score(rows, rows.p) > 0.999
