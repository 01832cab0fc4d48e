"""Seeded property tests: every reader gives a result or its own kind of error, whatever it is fed."""

import json
from contextlib import suppress

import numpy as np
import pytest
import requests
from hypothesis import given, settings
from hypothesis import strategies as st

import umfast
from helpers import FIXTURES, TwoVectors, serving
from umfast import UmfastError
from umfast_client.calibration.file import load_calibration
from umfast_client.sources.connection import parse_reply
from umfast_server.service import POST_ROUTES
from umfast_surrogate.files.tables.points import read_points
from umfast_surrogate.files.tables.results import read_results
from umfast_surrogate.files.tables.text import as_csv, read_table
from umfast_surrogate.inputs.spec import parse_spec

pytestmark = pytest.mark.slow
SCALARS = st.none() | st.booleans() | st.integers(-2, 3) | st.integers() | st.floats() | st.text(max_size=5)
KEYS = st.sampled_from(["a", "b", "terms", "scale", "$array"])
JSON = st.recursive(
    SCALARS, lambda inner: st.lists(inner, max_size=3) | st.dictionaries(KEYS, inner, max_size=2), max_leaves=6
)
PAIRS = st.lists(st.lists(st.floats(), min_size=2, max_size=2), min_size=1, max_size=1)
VALID = {
    "input": [[1, 2]],
    "points": [[1, 2]],
    "outWrt": 0,
    "inWrt": 0,
    "inWrt1": 0,
    "inWrt2": 0,
    "sens": [1],
    "vec": [1, 0],
}


def pieces(*options):
    return st.lists(st.sampled_from(options) | st.text(max_size=2), max_size=14).map("".join)


@pytest.fixture(scope="module")
def post(donut):
    with serving(donut, "banana", TwoVectors()) as url, requests.Session() as session:

        def send(route, data):
            response = session.post(url + route, data=data, timeout=30)
            reply = json.loads(response.text, parse_constant=pytest.fail)
            if response.status_code != 200:
                kinds = {400: ("InvalidInput", "ModelNotFound", "UnsupportedFeature"), 500: ("InvalidOutput",)}
                assert reply["error"]["type"] in kinds[response.status_code]
                assert response.status_code == 400 or "not finite" in reply["error"]["message"]

        yield send


@settings(max_examples=200)
@given(
    route=st.sampled_from(sorted(POST_ROUTES)),
    name=st.sampled_from(["donut", "donut-std", "banana", "pair"]),
    changes=st.dictionaries(
        st.sampled_from([*VALID, "name", "config", "jacobians", "values"]), JSON | PAIRS, max_size=2
    ),
)
def test_any_request_gets_a_protocol_reply(post, route, name, changes):
    post(route, json.dumps({"name": name, **VALID, **changes}))


@given(route=st.sampled_from(sorted(POST_ROUTES)), data=st.binary(max_size=30) | st.just(b"[" * 100_000))
def test_any_bytes_get_a_protocol_reply(post, route, data):
    post(route, data)
    assert isinstance(parse_reply(data), dict | None)


@settings(max_examples=200)
@given(
    pieces(
        "uniform(0,1)",
        "normal(",
        "lognormal(",
        "scipy.beta(",
        "scipy.os(",
        "1e999",
        "-1",
        "2",
        "nan",
        ",",
        ")",
        "*",
        "a=",
        " ",
    )
)
def test_a_spec_is_read_or_refused(spec):
    with suppress(UmfastError):
        inputs = parse_spec(spec)
        assert parse_spec(str(inputs)) == inputs
        assert np.isfinite(inputs.quantile(np.full((1, len(inputs)), 0.3))).all()


@settings(max_examples=200)
@given(
    head=st.sampled_from(["", "x1,x2,y\n", "x1;x2;y;dy/dx1\n"]),
    text=pieces("x1", "1,2,3\n", "1;2;3\n", "1", "0.5", "1e999", ",", ";", "\t", "\n", '"', "'", "nan", "1.000", " "),
    encoding=st.sampled_from(["utf-8", "utf-16", "utf-16-be"]),
)
def test_a_table_is_read_or_refused(tmp_path, head, text, encoding):
    (tmp_path / "t").write_bytes((head + text).encode(encoding))
    inputs = parse_spec("uniform(0,9), normal(0,1)")
    for read in (read_points, lambda table, inputs: read_results([table], inputs).runs.points):
        with suppress(UmfastError):
            assert inputs.contains(read(read_table(tmp_path / "t"), inputs)).all()
    with suppress(UmfastError):
        assert len(read_results([read_table(tmp_path / "t")], None).runs)


@given(rows=st.lists(st.tuples(*[st.floats(-1e100, 1e100)] * 2), min_size=1, max_size=5), german=st.booleans())
def test_numbers_survive_a_table(tmp_path, rows, german):
    text = as_csv(["x1", "x2"], [(0.5, 0.5), *rows])
    (tmp_path / "t").write_text(text.replace(",", ";").replace(".", ",") if german else text)
    assert read_points(read_table(tmp_path / "t"), parse_spec("normal(0,1)*2"))[1:].tolist() == list(map(list, rows))


def spoil(tree, data):
    """Replace one part of a JSON tree."""
    key = data.draw(st.sampled_from(list(tree) if isinstance(tree, dict) else range(len(tree))))
    if isinstance(tree[key], dict | list) and tree[key] and data.draw(st.integers(0, 4)):
        spoil(tree[key], data)
    else:
        tree[key] = data.draw(JSON)


def use(path):
    with suppress(UmfastError), np.errstate(all="ignore"):
        s = umfast.load(path)
        x = s.inputs.quantile(np.full((2, len(s.inputs)), 0.4))
        assert s.mean(x).shape == s.std(x).shape == s.gradient(x).shape[:2]


@settings(max_examples=200)
@given(path=st.sampled_from(sorted(FIXTURES.glob("*.npz"))), data=st.data())
def test_a_surrogate_file_with_changed_content_loads_or_is_refused(tmp_path, path, data):
    arrays = dict(np.load(path))
    tree = json.loads(arrays.pop("metadata").tobytes())
    if data.draw(st.booleans()):
        spoil(tree, data)
    else:
        name = data.draw(st.sampled_from(sorted(arrays)))
        changes = [
            lambda a: a[:-1],
            lambda a: a[..., :1],
            lambda a: a.T,
            lambda a: a * -999,
            lambda a: a[None],
            lambda a: a > 0,
        ]
        arrays[name] = data.draw(st.sampled_from(changes))(arrays[name])
    np.savez(tmp_path / "s.npz", metadata=np.frombuffer(json.dumps(tree).encode(), np.uint8), **arrays)
    use(tmp_path / "s.npz")


@given(data=st.data())
def test_a_surrogate_file_with_changed_bytes_loads_or_is_refused(tmp_path, data):
    content = bytearray((FIXTURES / "v1-wave.npz").read_bytes())
    content[data.draw(st.integers(-len(content), len(content) - 1))] ^= data.draw(st.integers(1, 255))
    (tmp_path / "s.npz").write_bytes(content)
    use(tmp_path / "s.npz")


@given(data=st.data())
def test_a_changed_calibration_file_loads_or_is_refused(tmp_path, data):
    tree = json.loads((FIXTURES / "v1-calibration.json").read_text())
    spoil(tree, data)
    (tmp_path / "c.json").write_text(json.dumps(tree))
    with suppress(UmfastError):
        assert load_calibration(tmp_path / "c.json").info()["keys"] is not None
