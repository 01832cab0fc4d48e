"""Workbooks, and the rows and columns that people add to a table."""

import re
import zipfile
from contextlib import nullcontext

import numpy as np
import openpyxl
import pytest

import umfast
from umfast_surrogate.files.tables.observed import read_observed
from umfast_surrogate.files.tables.results import read_results
from umfast_surrogate.files.tables.text import read_table
from umfast_surrogate.inputs.spec import parse_spec

ROWS = [[0.5, 1.234, 3e-7], [0.25, 1500, -2.0], [1, 1e22, 0.1], [0.75, 2.5, 4], [0.125, 7, 5]]
INPUTS = parse_spec("a=uniform(0,1), b=uniform(0,1e22)")


def saved(path, rows, **other_sheets):
    book = openpyxl.Workbook()
    for name, sheet in {**other_sheets, "runs": rows}.items():
        made = book.create_sheet(name)
        for row in sheet:
            made.append(row)
    book.save(path)
    return path


@pytest.mark.parametrize("inputs", [None, INPUTS])
@pytest.mark.parametrize("form", ["csv", "xlsx"])
@pytest.mark.parametrize(
    ("rows", "note"),
    [
        ([["a", "b", "y"], *ROWS], ""),
        ([["a", "b", "y"], ["m", "kg/m^3", "-"], *ROWS], "Skipped row 2 as units: m, kg/m^3, -."),
        ([["Results"], ["a", "b", "y"], ["[furlong]", "", "(%)"], *ROWS], "Skipped row 3 as units: [furlong], (%)."),
        ([["Run", "a", "b", "y"], *([9 - k, *row] for k, row in enumerate(ROWS))], "run numbers in column 'Run'"),
        ([["", "a", "b", "y"], *([k, *row] for k, row in enumerate(ROWS))], "Left out column 1."),
    ],
)
def test_every_form_reads_alike(tmp_path, rows, note, form, inputs):
    (tmp_path / "t.csv").write_text("\n".join(",".join(map(str, row)) for row in rows))
    results = read_results(
        [read_table(saved(tmp_path / "t.xlsx", rows) if form == "xlsx" else tmp_path / "t.csv")], inputs
    )
    assert (list(results.inputs.names), results.output_names) == (["a", "b"], ["y"])
    np.testing.assert_array_equal(np.c_[results.runs.points, results.runs.values], ROWS)
    assert len(results.notes) == bool(note) and note in "".join(results.notes)


def test_the_longest_sheet_is_fitted_and_the_others_are_named(tmp_path):
    rows = [["a", "y"], *([a, a * a] for a in np.linspace(0, 1, 20).tolist())]
    with pytest.warns(umfast.UmfastWarning, match="'runs', and not 'settings'"):
        surrogate = umfast.fit_data(saved(tmp_path / "t.xlsx", rows, settings=[["tolerance", 1e-3]], about=[["text"]]))
    assert surrogate.mean({"a": 0.3}) == pytest.approx(0.09)


def test_workbooks_that_cannot_be_read_say_why(tmp_path):
    path = saved(tmp_path / "t.xlsx", [["a", "y"], [1, "=A2*2"]])
    with pytest.raises(umfast.UmfastError, match="never calculated"):
        read_table(path)
    book = openpyxl.Workbook()
    book.active["A1"] = book.active["XFD1048576"] = 1
    book.save(path)
    with pytest.raises(umfast.UmfastError, match="5,000,000 cells"):
        read_table(path)
    path.write_bytes(path.read_bytes()[:900])
    with pytest.raises(umfast.UmfastError, match="damaged"):
        read_table(path)
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr("xl/sharedStrings.xml", bytes(101 * 2**20))
    with pytest.raises(umfast.UmfastError, match="100 MB unpacked"):
        read_table(path)


@pytest.mark.parametrize(
    ("stored", "awaits_calculation", "is_refused"), [("0", True, True), ("2", True, False), ("0", False, False)]
)
def test_formulas_that_are_stored_as_0_until_a_spreadsheet_opens_them(tmp_path, stored, awaits_calculation, is_refused):
    written = saved(tmp_path / "written.xlsx", [["a", "y"], [1, "=A2*2"], [2, "=A3*2"]])
    with zipfile.ZipFile(written) as source, zipfile.ZipFile(tmp_path / "t.xlsx", "w") as copy:
        for name in source.namelist():
            xml = re.sub(r"<v ?/>|<v></v>", f"<v>{stored}</v>", source.read(name).decode())
            copy.writestr(name, xml if awaits_calculation else xml.replace('fullCalcOnLoad="1"', ""))
    with pytest.raises(umfast.UmfastError, match="never calculated") if is_refused else nullcontext():
        read_table(tmp_path / "t.xlsx")


@pytest.mark.parametrize(
    "content", ["y3,y1\n(m),(m)\n2,1\n", "well;head\ny3;2\ny1;1\n", "y3,2\ny1,1\n", "y3,y1,remarks\n2,1,checked\n"]
)
def test_observed_data_keep_their_names(tmp_path, content):
    (tmp_path / "t.csv").write_text(content)
    assert read_observed(tmp_path / "t.csv") == {"y1": 1, "y3": 2}


@pytest.mark.parametrize("content", ["y1,y2\nabout 1,2\n", "y1,y2\n1,(2)\n"])
def test_a_doubtful_observation_is_refused_with_its_place(tmp_path, content):
    (tmp_path / "t.csv").write_text(content)
    with pytest.raises(umfast.UmfastError, match="row 2, column"):
        read_observed(tmp_path / "t.csv")


@pytest.mark.parametrize("content", ["y1,y2\n1,\n3,4\n", "y1;y2\n1;NaN\n3;4\n", "name,first,second\ny1,1,3\ny2,,4\n"])
def test_observed_data_may_have_repeats_and_gaps(tmp_path, content):
    (tmp_path / "t.csv").write_text(content)
    np.testing.assert_equal(read_observed(tmp_path / "t.csv"), {"y1": [1, 3], "y2": [np.nan, 4]})
