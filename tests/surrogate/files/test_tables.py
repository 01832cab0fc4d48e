"""Designs and results in tables, as people save them."""

import csv
import io
import json
from pathlib import Path

import numpy as np
import pytest

import umfast
from helpers import true_error, wave, wave_gradient
from umfast import UmfastError
from umfast_surrogate.files.tables.points import read_points
from umfast_surrogate.files.tables.results import read_results
from umfast_surrogate.files.tables.text import as_csv, decoded, read_table
from umfast_surrogate.inputs.spec import parse_spec

INPUTS = parse_spec("depth=uniform(-2,2000), Länge=normal(0,1)")
PLAIN = "depth,Länge\n1500.5,-0.25\n0.125,3e-2\n"


@pytest.fixture
def table(tmp_path):
    def write(content):
        (tmp_path / "t.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_table(tmp_path / "t.csv")

    return write


@pytest.mark.parametrize(
    "content",
    [
        *(PLAIN.encode(encoding) for encoding in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-32", "cp1252")),
        PLAIN.replace("\n", "\r\n"),
        PLAIN.replace("\n", "\r"),
        PLAIN.replace(",", "\t"),
        PLAIN.replace(",", "   "),
        PLAIN.replace(",", ";"),
        PLAIN.replace(",", ";").replace(".", ","),
        "sep=;\ndepth;Länge\n1.500,5;−0,25\n0,125;3E-2\n",
        'depth,Länge\n"1500,5","-0,25"\n"0,125","3e-2"\n',
        'depth,Länge\n"1,500.5",-0.25\n0.125,0.03\n',
        "Survey of 2026, run 3\n\n" + PLAIN + ",\n\n",
        "Run,3\n" + PLAIN,
        "# Länge,depth\n-0.25,1500.5\n0.03,0.125\n",
        "# Länge depth\n-0.25,1500.5\n0.03,0.125\n",
        "% Model: pond.mph\n% Nodes: 2\n% Länge (m)   depth (m)\n-0.25  1500.5\n0.03  0.125\n",
        "% Nodes,2\n% Länge [m],depth\n-0.25,1500.5\n0.03,0.125\n",
        "Time step  Länge  depth\n---------  -----  -----\n1 -2.5E-01 1500.5\n2 3.0E-02 0.125\n",
        "depth,Länge\n1500.5,-0.25\ndepth,Länge\n0.125,0.03\n",
        "# a comment\n1500.5,-0.25\n\n0.125,0.03",
        " LÄNGE , note, Depth ,\n-0.25, first, 1500.5,\n0.03, second, .125,\n",
    ],
)
def test_a_table_reads_the_same_however_it_was_saved(table, content):
    assert read_points(table(content), INPUTS).tolist() == [[1500.5, -0.25], [0.125, 0.03]]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32", "cp1252"])
@pytest.mark.parametrize("name", ["µ", "°C", "é", "T (°C)", "±", "€", "x–y", "kg/m³", "“q”"])
def test_short_files_keep_their_names(name, encoding):
    for text in (name, f"{name}\n1.5\n", f"a;{name}\r\n1,5;2\r\n", f"\t# {name}", f'inputs = "{name}=uniform(0,1)"\n'):
        assert decoded(text.encode(encoding)) == text


def test_one_column_with_decimal_commas(table):
    assert read_points(table("x1\n0,5\n0,25\n"), parse_spec("uniform(0,1)")).tolist() == [[0.5], [0.25]]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("depth,Länge\n1,2\n3,oops\n", r"row 3, column 2 \('Länge'\): 'oops' is not a number"),
        ("depth,Länge\nn/a,oops\n1,2\n", "row 2, column 1"),
        ("depth,Länge\n1,\n", "row 2, column 2.*empty"),
        ("depth,Länge\n1,5,2,5\n", "cannot be matched to the 4 columns.*semicolons"),
        ("depth;Länge\n1.500;2\n", "row 2, column 1.*thousands"),
        ("depth;Länge\n1.5;2,5\n", "row 2, column 1.*row 2, column 2.*one decimal mark"),
        ("depth,width\n1,2\n", "no column for input 'Länge'"),
        ("depth,Länge,DEPTH\n1,2,3\n", "more than one column"),
        ("depth,Länge\n1,2\n\n2500,2\n", "row 4, column 1.*outside"),
        ("1,2,3\n", "3 columns for 2 inputs"),
        ("Time step depth Länge\n1 2 3\n", "row 1: the names .* cannot be matched to the 3 columns"),
        ("force, total,depth,Länge\n1,2,3\n", "cannot be matched"),
        ("depth  Länge      y\n  1.0    2.0    3.0\n  1.0           3.0\n", "row 3: a blank field"),
        ("depth,Länge\n", "no rows"),
        (b"PK\x03\x04", "workbook"),
    ],
)
def test_a_doubtful_table_is_refused_with_its_place(table, content, message):
    with pytest.raises(UmfastError, match=message):
        read_points(table(content), INPUTS)


def test_outputs_derivatives_and_failed_runs(table):
    content = "dQ/dlänge,q,depth,Länge,dq/ddepth\n4,1,10,0,3\n8,#N/A,20,1,\n"
    results = read_results([table(content)], INPUTS)
    runs, outputs = results.runs, results.output_names
    np.testing.assert_array_equal(runs.data[:, :, 0], [[1, 3, 4], [np.nan, np.nan, 8]])
    assert outputs == ["q"]
    with pytest.raises(UmfastError, match="column 4.*no columns 'q' and 'width'"):
        read_results([table("depth,Länge,q,dq/dwidth\n1,2,3,4\n")], INPUTS)


def test_names_stay_text_in_a_spreadsheet(table):
    names = ["@SUM", "-x", "+1", "1e3"]
    text = as_csv(names, [[1, 2, 3, 4]])
    assert text.splitlines()[0] == "'@SUM,'-x,'+1,'1e3"
    inputs = parse_spec(",".join(f"{name}=normal(0,1)" for name in names))
    assert read_points(table(text), inputs).tolist() == [[1, 2, 3, 4]]


@pytest.mark.parametrize(
    ("spec", "method", "seed", "form", "error"),
    [
        ("a=uniform(-1,1), b=uniform(0,2)", "auto", 0, "{:.17g}", 1e-6),
        ("a=uniform(-1,1), b=uniform(0,2)", "auto", 7, "{:.6g}", 1e-4),
        ("a=uniform(-1,1), b=uniform(0,2)", "chebyshev", 0, "{:.3f}", 3e-3),
        ("a=normal(0,0.5), b=lognormal(0,0.2)", "polar", 2, "{:.4g}", 1e-2),
        ("a=uniform(-1,1), b=uniform(0,2)", "tent", 1, "{:.8f}", 2e-2),
    ],
)
def test_a_design_is_recognised_after_a_spreadsheet(cli, spec, method, seed, form, error):
    assert (
        "128 nodes and 80 validation"
        in cli("design", "--inputs", spec, "-n", 130, "--method", method, "--seed", seed, "-o", "d.csv").err
    )
    x = np.random.default_rng(0).permutation(np.loadtxt("d.csv", delimiter=",", skiprows=1))
    rows = np.column_stack([x[:, ::-1], wave(x.T), *wave_gradient(x.T)])
    lines = [
        "My results",
        "B;A;flow;dflow/da;dflow/db",
        *(";".join(map(form.format, row)).replace(".", ",") for row in rows),
    ]
    Path("d.csv").write_text("\n".join(lines), encoding="utf-16")
    assert "may hold results" in cli("design", "--inputs", spec, "-n", 128, "-o", "d.csv", status=1).err
    info = json.loads(cli("fit", "--data", "d.csv", "--inputs", spec, "--kernel", "se", "-o", "s.npz", "--json").out)
    assert (info["design"], info["nodes"], info["gradients"], info["seed"]) == (
        method.replace("auto", "chebyshev"),
        128,
        True,
        seed,
    )
    assert info["outputs"] == ["flow"] and true_error(umfast.load("s.npz"), wave) < error


def test_lost_rows_are_holes_and_a_table_without_validation_rows_says_so():
    x = np.delete(umfast.design("uniform(-1,1)*2", 128, validate=0), [3, 50], axis=0)
    with pytest.warns(umfast.UmfastWarning) as caught:
        s = umfast.fit_data(x, wave(x.T), inputs="uniform(-1,1)*2", method="chebyshev")
    assert (s.method, s.nodes, len(s.info()["failures"]), len(caught)) == ("chebyshev", 128, 2, 2)
    assert s.error < 1e-3 and true_error(s, wave) < 1e-3


def test_other_points_go_to_dense_and_all_are_used(cli):
    x = np.random.default_rng(0).uniform(-1, 1, (100, 2))
    Path("d.csv").write_text(as_csv(["a", "b", "y"], np.column_stack([x, wave(x.T)]).tolist()))
    info = json.loads(cli("fit", "--data", "d.csv", "-o", "s.npz", "--json").out)
    assert (info["method"], info["nodes"], info["failures"]) == ("dense", 100, []) and info["error"] < 1e-3
    rows = list(csv.DictReader(io.StringIO(cli("predict", "s.npz", "d.csv", "--gradient").out)))
    assert list(rows[0]) == ["a", "b", "y", "y_std", "dy/da", "dy/db"]
    np.testing.assert_allclose([float(row["y"]) for row in rows], wave(x.T), atol=1e-5)
    np.testing.assert_allclose([float(row["dy/db"]) for row in rows], x[:, 0], atol=1e-3)
    assert "not a tent design" in cli("fit", "--data", "d.csv", "--method", "tent", "-o", "s.npz", status=1).err


def test_repeated_rows_do_not_flatter_the_error():
    scattered = np.random.default_rng(0).random((25, 2))
    for x in (np.repeat(scattered, 4, axis=0), np.tile(umfast.design("uniform(0,1)*2", 32, validate=0), (2, 1))):
        with pytest.warns(umfast.UmfastWarning):
            assert umfast.fit_data(x, np.sin(34 * x[:, 0]) * np.cos(31 * x[:, 1]), inputs="uniform(0,1)*2").error > 0.3


def test_columns_of_text_and_names_like_derivatives(table):
    results = read_results([table("#,depth,Länge,dose/day,remarks\nA,1,2,3,fine\nB,4,5,6,\n")], INPUTS)
    runs, outputs = results.runs, results.output_names
    assert (outputs, runs.values.tolist()) == (["dose/day"], [[3], [6]])


def test_a_table_is_never_overwritten_by_its_surrogate(cli):
    Path("d.csv").write_text("x,y\n1,2\n")
    assert "would be lost" in cli("fit", "--data", "d.csv", "-o", "./d.csv", status=1).err


def test_a_rounded_table_grows_with_its_model():
    x = umfast.design("uniform(-1,1)*2", 32)
    rounded = umfast.fit_data(x, wave(x.T).round(6), np.full(x.shape, np.nan), inputs="uniform(-1,1)*2")
    assert not rounded.info()["failures"] and umfast.grow(rounded, wave, 128).error < 1e-4


@pytest.mark.parametrize(("nodes", "decimals"), [(64, 15), (1024, 4)])
def test_a_design_for_uniform_inputs_is_recognised_without_them(nodes, decimals):
    x = umfast.design("uniform(0,1.5), uniform(-2,0.25)", nodes, seed=3).round(decimals)
    info = umfast.fit_data(x, wave(x.T), method="chebyshev").info()
    assert (info["nodes"], info["inputs"]) == (nodes, "x1=uniform(0,1.5), x2=uniform(-2,0.25)")
