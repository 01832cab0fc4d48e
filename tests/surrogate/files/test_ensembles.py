"""Tables with no declared distributions, in several files, and with columns that are no inputs."""

import json
import warnings
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
import umbridge

import umfast
from helpers import serving, wave
from umfast_surrogate.files.tables.results import read_results
from umfast_surrogate.files.tables.text import read_table
from umfast_surrogate.inputs.spec import parse_spec

X = np.random.default_rng(0).random((30, 2))
QUICK = {"kernel": "polynomial"}


def plane(x):
    return 1 + 2 * x[:, 0] - x[:, 1]


def frame(**more):
    return pd.DataFrame({"a": X[:, 0], "b": X[:, 1], **more})


def read(tmp_path, *contents, inputs=None, wanted=()):
    for k, content in enumerate(contents):
        (tmp_path / f"{k}.txt").write_text(content)
    tables = [read_table(tmp_path / f"{k}.txt", len(contents) > 1) for k in range(len(contents))]
    return read_results(tables, inputs and parse_spec(inputs, bare_names=True), wanted)


def test_an_inferred_range_does_not_refuse_and_a_declared_one_does(tmp_path):
    umfast.fit_data(frame(), wave(X.T), inputs="a, b=uniform(0,1)").save(tmp_path / "s.npz")
    surrogate, near = umfast.load(tmp_path / "s.npz"), np.array([[X[:, 0].max() + 0.02, 0.5]])
    with warnings.catch_warnings(action="error"):
        assert surrogate.mean(near)[0, 0] == pytest.approx(wave(near[0]), abs=0.01)
    with pytest.warns(umfast.UmfastWarning, match="far outside the runs: input 'a'"):
        assert np.isfinite([surrogate.mean([[-40, 0.5]]), surrogate.std([[40, 0.5]])]).all()
    with pytest.raises(umfast.UmfastError, match="'b' is 1.02, outside"):
        surrogate.mean([[0.5, 1.02]])
    with serving(surrogate) as url:
        assert umbridge.HTTPModel(url, "surrogate")(near.tolist()) == surrogate.mean(near).tolist()


def test_a_recognised_lattice_is_held_at_its_edge():
    x = umfast.design("uniform(0,1)*2", 32)
    surrogate = umfast.fit_data(x, wave(x.T), method="chebyshev")
    assert surrogate.mean([[1.01, 0.5]]) == surrogate.mean([[1.0, 0.5]])


def test_bare_names_choose_the_inputs_and_every_role_is_shown(cli):
    frame(**{"T (K)": X[:, 0] ** 2, "lift": plane(X), "drag": X[:, 1]}).to_excel("t.xlsx", index=False)
    told = cli("fit", "--data", "t.xlsx", "--kernel", "polynomial", "-o", "s.npz").err
    assert "lift=uniform(" in told and "Outputs: drag." in told and "give --inputs" in told
    told = cli(
        "fit",
        "--data",
        "t.xlsx",
        "--inputs",
        "a, T (K), b",
        "--output",
        "lift",
        "--kernel",
        "polynomial",
        "-o",
        "s.npz",
    ).err
    assert "Outputs: lift." in told and "Left out column 'drag'" in told
    assert len(cli("predict", "s.npz", "t.xlsx").out.splitlines()) == 31


@pytest.mark.parametrize(
    ("contents", "inputs", "names"),
    [
        (["1 0.5\n2 0.25\n4 0.75\n", "10 -1\n20 -2\n40 -4\n"], None, "x1 x2 y1 y2"),
        (["1 0.5\n2 0.25\n4 0.75\n", "p;q\n10,0;-1\n20,0;-2\n40,0;-4\n"], "a, b", "a b p q"),
        (["1 0.5 10 -1\n2 0.25 20 -2\n4 0.75 40 -4\n"], "a, b", "a b y1 y2"),
        (["run,a,b\n7,1,0.5\n3,2,0.25\n5,4,0.75\n", "run,p,q\n3,20,-2\n5,40,-4\n7,10,-1\n"], None, "a b p q"),
        (["id,a,b\n7,1,0.5\n3,2,0.25\n5,4,0.75\n", "Run,p,q\n3,20,-2\n5,40,-4\n7,10,-1\n"], None, "a b p q"),
        (["a\n1\n2\n4\n", "b\n0.5\n0.25\n0.75\n", "a,p,q\n1,10,-1\n2,20,-2\n4,40,-4\n"], None, "a b p q"),
    ],
)
def test_tables_lie_side_by_side(tmp_path, contents, inputs, names):
    results = read(tmp_path, *contents, inputs=inputs)
    assert [*results.inputs.names, *results.output_names] == names.split()
    assert np.c_[results.runs.points, results.runs.values].tolist() == [
        [1, 0.5, 10, -1],
        [2, 0.25, 20, -2],
        [4, 0.75, 40, -4],
    ]


@pytest.mark.parametrize(
    ("contents", "message"),
    [
        (["1 2\n3 4\n", "1\n2\n3\n"], "has 2 rows of data, but .* has 3"),
        (["a,y\n1,2\n3,4\n", "a,y\n5,6\n7,8\n"], "To add runs, put them in one table"),
        (["a,y\n1,2\n3,4\n", "a,y\n1,2\n3,4\n"], "adds no column"),
    ],
)
def test_tables_that_do_not_match_are_refused(tmp_path, contents, message):
    with pytest.raises(umfast.UmfastError, match=message):
        read(tmp_path, *contents)


def test_two_files_without_headers_on_the_command_line(cli):
    np.savetxt("X.txt", X), np.savetxt("Y.txt", plane(X))
    cli("fit", "--data", "X.txt", "--data", "Y.txt", "--kernel", "polynomial", "-o", "s.npz")
    for surrogate in (umfast.load("s.npz"), umfast.fit_data("X.txt", "Y.txt", **QUICK)):
        np.testing.assert_allclose(surrogate.mean(X)[:, 0], plane(X))


@pytest.mark.parametrize("whole", [True, False])
def test_text_and_switches_are_inputs(whole):
    alloy, hot, coats = np.array(["none", "316L", "304"] * 10), np.arange(30) % 2 == 0, np.arange(30) % 5
    table = frame(alloy=alloy, hot=hot, coats=coats, y=plane(X) + 3 * (alloy == "304") + hot + coats / 2)
    surrogate = umfast.fit_data(table, **QUICK) if whole else umfast.fit_data(table.iloc[:, :-1], table.y, **QUICK)
    assert (
        "alloy=choice(304,316L,none)" in surrogate.info()["inputs"]
        and "coats=integer(0,4)" in surrogate.info()["inputs"]
    )
    np.testing.assert_allclose(surrogate.mean(table)[:, 0], table.y)


def test_mostly_text_rows_are_data(tmp_path):
    rows = "".join(f"{a},{b},{k}.5\n" for k, (a, b) in enumerate([("x", "up"), ("z", "down"), ("x", "down")] * 3))
    assert str(read(tmp_path, "kind,way,y\n" + rows).inputs) == "kind=choice(x,z), way=choice(down,up)"


def test_a_prediction_without_a_category_is_refused(cli):
    surrogate = umfast.fit_data(frame(operator=["ann", "bo"] * 15, y=plane(X)), **QUICK)
    with pytest.raises(umfast.UmfastError, match="no column for operator"):
        surrogate.mean(frame())
    with pytest.raises(umfast.UmfastError, match=r"shape \(points, 3\)"):
        surrogate.mean(X)
    surrogate.save("s.npz")
    frame().to_csv("points.csv", index=False)
    assert "no column for input 'operator'" in cli("predict", "s.npz", "points.csv", status=1).err


def pest_ensembles():
    """Return PEST++'s parameters, and its results in another order and without two realisations."""
    names = [*map(str, range(29)), "base"]
    results = pd.DataFrame({"real_name": names, "head": plane(X)})
    return frame().assign(real_name=names)[["real_name", "a", "b"]], results.drop([3, 11]).iloc[::-1]


@pytest.mark.filterwarnings("ignore::umfast.UmfastWarning")
@pytest.mark.parametrize("form", ["files", "frames", "indexed frames", "points and values"])
def test_ensembles_are_joined_by_their_run_names_and_missing_rows_are_failures(tmp_path, form):
    parameters, results = pest_ensembles()
    parameters.to_csv(tmp_path / "par.csv", index=False)
    results.to_csv(tmp_path / "obs.csv", index=False)
    arguments = {
        "files": [[tmp_path / "par.csv", tmp_path / "obs.csv"]],
        "frames": [[parameters, results]],
        "indexed frames": [[parameters.set_index("real_name"), results.set_index("real_name")]],
        "points and values": [parameters, results],
    }
    surrogate = umfast.fit_data(*arguments[form], **QUICK)
    assert surrogate.input_names == ["a", "b"]
    assert surrogate.output_names == ["head"]
    assert len(surrogate.info()["failures"]) == 2
    np.testing.assert_allclose(surrogate.mean(X)[:, 0], plane(X))


def test_a_result_without_its_inputs_is_refused(tmp_path):
    with pytest.raises(umfast.UmfastError, match="0.txt, which has no row for the run 'r3'"):
        read(tmp_path, "case,a\nr1,0.5\nr2,0.25\n", "case,y\nr3,1\nr1,2\n")


@pytest.mark.parametrize(
    "content",
    [
        "%eval_id interface     a     y\n7        NO_ID     0.5     1\n9        NO_ID    0.25     2\n",
        "%eval_id,a,y\n1,0.5,1\n1,0.25,2\n",
        "real_name,a,y\n4,0.5,1\nbase,0.25,2\n",
        "a,y,real_name\n0.5,1,4\n0.25,2,0\n",
    ],
)
def test_the_run_names_of_dakota_and_pest_are_no_inputs(tmp_path, content):
    results = read(tmp_path, content)
    assert results.inputs.names == ("a",)
    assert results.output_names == ["y"]
    assert np.c_[results.runs.points, results.runs.values].tolist() == [[0.5, 1], [0.25, 2]]


@pytest.mark.filterwarnings("ignore::umfast.UmfastWarning")
def test_run_names_are_no_inputs_among_points_or_samples():
    parameters, _ = pest_ensembles()
    assert umfast.fit_data(parameters, plane(X), **QUICK).input_names == ["a", "b"]
    assert umfast.design(parameters.assign(interface="NO_ID"), runs=8).shape == (8, 2)
    np.testing.assert_array_equal(umfast.evaluate(lambda x: x[0], parameters)[:, 0], X[:, 0])


def test_gradients_follow_the_columns_of_their_points():
    points = frame(run=range(30))[["run", "b", "a"]]
    surrogate = umfast.fit_data(points, plane(X), np.tile([-1, 2], (30, 1)), inputs="a, b", **QUICK)
    np.testing.assert_array_equal(surrogate.runs.data[0, 1:, 0], [2, -1])


def test_one_hot_columns_are_inputs_and_are_told_apart():
    x = np.random.default_rng(1).random(90)
    table = pd.get_dummies(pd.DataFrame({"a": x, "m": list("pqr") * 30})).assign(y=lambda t: t.a + 2 * t.m_q)
    with pytest.warns(umfast.UmfastWarning, match="m_p, m_q, m_r are never on together"):
        assert umfast.fit_data(table, **QUICK).error < 1e-9


@pytest.mark.parametrize("whole", [True, False])
def test_constant_and_empty_columns_and_run_numbers_are_set_aside(whole):
    points = frame(g=9.81, Run=np.random.default_rng(0).permutation(30) * 1.0)
    values = pd.DataFrame({"y": plane(X), "lost": np.nan})
    with pytest.warns(umfast.UmfastWarning) as caught:
        surrogate = umfast.fit_data(points.join(values), **QUICK) if whole else umfast.fit_data(points, values, **QUICK)
    assert all(name in " ".join(str(warning.message) for warning in caught) for name in ("'g'", "'Run'", "lost"))
    assert (surrogate.input_names, surrogate.output_names) == (["a", "b"], ["y"])
    with pytest.warns(umfast.UmfastWarning, match="ignores it"):
        np.testing.assert_allclose(surrogate.mean(points.assign(g=1.6))[:, 0], plane(X))


def test_an_uncalculated_formula_on_another_sheet_is_ignored(tmp_path):
    book = openpyxl.Workbook()
    for row in [["a", "y"], [1, 2], [3, 4]]:
        book.active.append(row)
    book.create_sheet("about")["A1"] = "=1+1"
    hidden = book.create_sheet("scratch")
    hidden["A9"], hidden.sheet_state = "=1+1", "hidden"
    book.save(tmp_path / "t.xlsx")
    assert read_results([read_table(tmp_path / "t.xlsx")], None).runs.values.tolist() == [[2], [4]]


@pytest.mark.slow
def test_a_table_s_warnings_name_their_output_and_advise_what_its_owner_can_do(cli):
    rng = np.random.default_rng(0)
    x = np.c_[rng.lognormal(0, 0.5, 60), rng.random(60), rng.choice([-1, 1], 60), rng.integers(3, 6, 60)]
    good = np.log(x[:, 0]) + x[:, 1] * x[:, 2] + 0.2 * rng.normal(size=60)
    np.savetxt("t.csv", np.c_[x, good, rng.normal(size=60)], header="a b switch layers good bad", comments="")
    arguments = "fit", "--data", "t.csv", "--inputs", "a, b, switch, layers", "-o", "s.npz", "--json"
    (warning,) = json.loads(cli(*arguments).out)["warnings"]
    assert warning.startswith("Poor fit of 'bad':") and "grow" not in warning
    info = json.loads(cli(*arguments, "--output", "good").out)
    assert not info["warnings"] and info["error_range"][0] > info["error"] / 2


@pytest.mark.filterwarnings("ignore::umfast.UmfastWarning")
def test_coarse_tables_at_other_points(cli):
    def fine(x):
        return np.sin(6 * x[:, 0]) * np.cos(4 * x[:, 1])

    many, few, fresh = np.split(np.random.default_rng(0).random((600, 2)), [80, 92])
    coarse = 0.8 * fine(many) + 0.3 * many[:, 0] ** 2
    pd.DataFrame({"b": many[:, 1], "y": coarse, "a": many[:, 0]}).to_csv("coarse.csv", index=False)
    pd.DataFrame({"a": few[:, 0], "b": few[:, 1], "y": fine(few)}).to_csv("fine.csv", index=False)
    assert "coarse.csv: 80 runs" in cli("fit", "--data", "fine.csv", "--coarse", "coarse.csv", "-o", "s.npz").out
    fits = (
        umfast.load("s.npz"),
        umfast.fit_data(few, fine(few), coarse=[(many, coarse)]),
        umfast.fit_data(few, fine(few)),
    )
    from_files, from_arrays, alone = (np.std(fit.mean(fresh)[:, 0] - fine(fresh)) for fit in fits)
    assert max(from_files, from_arrays) < alone / 5
    assert "cannot be grown" in cli("grow", "s.npz", "donut", "--runs", 99, status=1).err
    Path("other.csv").write_text("a,b,p,q\n0.5,0.5,1,2\n")
    assert (
        "not those of the fine"
        in cli("fit", "--data", "fine.csv", "--coarse", "other.csv", "-o", "t.npz", status=1).err
    )


def test_a_plain_function_takes_its_levels_as_keywords():
    calls = []

    def solver(x, cells):
        calls.append(cells)
        return wave(x) + x[0] / cells

    surrogate = umfast.fit(solver, "uniform(0,1)*2", levels=[{"cells": 4}, {"cells": 64}], runs=[30, 8])
    assert (calls.count(4), calls.count(64)) == (30, 8)
    np.testing.assert_allclose(surrogate.mean(X)[:, 0], solver(X.T, 64), atol=0.005)
    with pytest.raises(umfast.UmfastError, match=r"like f\(x, cells=64\)"):
        umfast.fit(wave, "uniform(0,1)*2", levels=[{"cells": 4}, {"cells": 64}], runs=[30, 8])


@pytest.mark.parametrize("form", ["({:.3f})", "{:.3f}-", "{:.3f} m", "{:.3f}%"])
def test_numbers_written_as_text_are_not_left_out_quietly(tmp_path, form):
    found = read(tmp_path, "a,b,y\n" + "".join(f"{a},{form.format(b)},{a + b}\n" for a, b in X))
    assert "Column 'b' is left out, because cells such as" in found.warnings[0]
