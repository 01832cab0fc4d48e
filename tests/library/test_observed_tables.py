"""Observed data and their noise reach the outputs that they name."""

import io

import numpy as np
import pandas as pd
import pytest

from umfast import UmfastError
from umfast.data.evidence import Evidence
from umfast_surrogate.files.tables.observed import read_labelled
from umfast_surrogate.fitting.result import Origin
from umfast_surrogate.inputs.spec import parse_spec

NAMES = ["bias", "scale"]


@pytest.fixture
def saved(tmp_path):
    def write(text, name="seen.csv"):
        (tmp_path / name).write_text(text)
        return tmp_path / name

    return write


def data_of(observed, noise=0.1):
    origin = Origin("model", [1], [2], output_names=NAMES)
    return Evidence(False, observed, noise, None).target(origin, parse_spec("normal(0,1)"), print).data


def by_output(data):
    return sorted(zip(np.array(NAMES)[data.outputs].tolist(), data.observed.tolist()))


@pytest.mark.parametrize("as_frame", [False, True])
@pytest.mark.parametrize(
    "text",
    [
        "value,name\n2,scale\n1,bias\n",
        "name,value\nScale,2\nbias,1\n",
        "id,remarks,value,output\n1,fine,2,scale\n2,checked,1,bias\n",
        "scale (m),bias [K]\n2,1\n",
        "real_name,scale,bias\nbase,2,1\n",
    ],
)
def test_observed_data_are_matched_by_name(saved, text, as_frame):
    observed = pd.read_csv(io.StringIO(text)) if as_frame else saved(text)
    assert by_output(data_of(observed)) == [("bias", 1), ("scale", 2)]


def test_a_frame_may_have_the_names_as_its_index():
    assert by_output(data_of(pd.DataFrame({"value": [2, 1]}, index=["scale", "bias"]))) == [("bias", 1), ("scale", 2)]


def test_the_first_row_may_be_a_gap(saved):
    assert by_output(data_of(saved("value,name\n,scale\n1,bias\n"))) == [("bias", 1)]


def test_rows_of_one_name_are_repeats(saved):
    assert by_output(data_of(saved("scale,2\nbias,1\nscale,3\n"))) == [("bias", 1), ("scale", 2), ("scale", 3)]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("bias,about 1\nscale,2\n", "'about 1'.* is not a number"),
        ("unknown,bias\n2,scale\n", "'unknown'.* is not a number"),
        ("name,value\nbias,about 1\nscale,2\n", "row 2.*'about 1' is not a number"),
        ("value,name\n2,scael\n1,bias\n", "no output 'scael'"),
        ("name,value,sd\nscale,2,0.1\nbias,1,0.1\n", "'sd' would be read as repeats"),
        ("scale,scale\n2,1\n", "Name each once"),
    ],
)
def test_a_doubtful_row_is_refused(saved, text, cause):
    with pytest.raises(UmfastError, match=cause):
        data_of(saved(text))


def test_the_noise_is_matched_by_name(saved):
    assert data_of([1, 2], saved("sd,name\n0.2,scale\n0.1,bias\n")).root.tolist() == [0.1, 0.2]
    with pytest.raises(UmfastError, match="no column for bias"):
        data_of([1, 2], saved("scale,bais\n0.2,0.1\n"))


def test_the_named_rows_of_a_matrix_follow_its_columns(saved):
    np.testing.assert_equal(read_labelled(saved(",a,b\nb,0.5,4\na,1,0.5\n")), {"a": [1, 0.5], "b": [0.5, 4]})
