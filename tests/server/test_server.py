"""The protocol as real clients speak it, and the server's guards."""

import asyncio
import http.client
import json
import os
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import requests
import umbridge

import umfast
from helpers import TwoVectors, draw, serving, wave, wave_gradient
from umfast_server import limits
from umfast_server.service import POST_ROUTES, Service
from umfast_server.targets import Recipe


def failing(x):
    if x[0] > 1:
        raise KeyError("the mesh is gone")
    return np.nan if x[0] < 0 else [x[0], 1] if x[0] > 0.5 else x[0]


@pytest.fixture(scope="module")
def url():
    awkward = umfast.model(failing, "uniform(0,1)", name="<script>alert(1)</script>")
    with serving("donut", "darcy", "banana", TwoVectors(), umfast.model(failing, "uniform(0,1)"), awkward) as url:
        yield url


def post(url, route, **body):
    """Without a content type, as the conformity suite, R and MATLAB send it."""
    response = requests.post(url + route, data=json.dumps(body), timeout=60)
    return response.status_code, json.loads(response.text, parse_constant=pytest.fail)


def error_of(url, route, **body):
    status, reply = post(url, route, **body)
    assert list(reply) == ["error"] and sorted(reply["error"]) == ["message", "type"]
    return status, reply["error"]["type"], reply["error"]["message"]


def test_replies_hold_exactly_the_specified_keys(url):
    info = requests.get(url + "/Info")
    assert '"protocolVersion":1.0' in info.text and list(info.json()) == ["protocolVersion", "models"]
    support = {"Evaluate": True, "Gradient": True, "ApplyJacobian": True, "ApplyHessian": False}
    assert post(url, "/ModelInfo", name="pair") == (200, {"support": support})
    assert post(url, "/InputSizes", name="darcy", config={"terms": 3}) == (200, {"inputSizes": [4]})
    assert post(url, "/OutputSizes", name="pair") == (200, {"outputSizes": [1, 2]})
    assert post(url, "/Evaluate", name="pair", input=[[0, 2], [], [3]]) == (200, {"output": [[3.0], [0.0, 6.0]]})


def test_the_stock_client(url):
    donut = umbridge.HTTPModel(url, "donut")
    assert donut([[2, 2]]) == [[pytest.approx(-1.581180343024592)]]
    assert donut.gradient(0, 0, [[3, 0]], [2]) == pytest.approx([-1.6 / 0.033, 0])
    assert donut.apply_jacobian(0, 0, [[3, 0]], [1, 5]) == pytest.approx([-0.8 / 0.033])
    assert donut.apply_hessian(0, 0, 0, [[3, 0]], [1], [1, 0]) == pytest.approx([-2 / 0.033, 0])


AT = {"name": "donut", "input": [[3.0, 0.0]], "outWrt": 0, "inWrt": 0}


@pytest.mark.parametrize(
    ("route", "plain", "dialect"),
    [
        ("/Evaluate", AT, {"input": [[3, 0]], "config": {}}),
        ("/Evaluate", AT, {"input": [3, 0]}),
        ("/Evaluate", AT, {"config": []}),
        ("/Evaluate", AT, {"config": None, "name": ["donut"]}),
        ("/Gradient", {**AT, "sens": [2.0]}, {"sens": 2, "outWrt": [0], "inWrt": 0.0}),
        ("/Evaluate", {**AT, "name": "banana", "config": {"a": 3.0}}, {"config": {"a": [3]}}),
        ("/Evaluate", {"name": "forward", "input": [[0.25]]}, {"input": 0.25}),
        (
            "/ApplyJacobian",
            {"name": "pair", "input": [[1, 2], [], [3]], "outWrt": 1, "inWrt": 2, "vec": [2]},
            {"input": [[1, 2], [], 3], "vec": 2},
        ),
    ],
)
def test_the_forms_that_matlab_and_r_send(url, route, plain, dialect):
    assert post(url, route, **plain)[0] == 200
    assert post(url, route, **plain | dialect) == post(url, route, **plain)


@pytest.mark.parametrize(
    ("route", "body", "status", "kind", "text"),
    [
        ("/Evaluate", {"name": "nobody"}, 400, "ModelNotFound", "donut, darcy"),
        ("/ModelInfo", {}, 400, "ModelNotFound", "no model"),
        ("/ApplyHessian", {"name": "darcy"}, 400, "UnsupportedFeature", "ApplyHessian"),
        ("/EvaluateBatch", {"name": "forward", "jacobians": True}, 400, "UnsupportedFeature", "Gradient"),
        ("/Evaluate", {"name": "donut"}, 400, "InvalidInput", "'input'"),
        ("/Evaluate", {**AT, "input": [[1, 2, 3]]}, 400, "InvalidInput", "length 3"),
        ("/Evaluate", {**AT, "input": [[1, None]]}, 400, "InvalidInput", "entry 1 is null"),
        ("/Evaluate", {**AT, "input": [[1, float("nan")]]}, 400, "InvalidInput", "NaN"),
        ("/Evaluate", {**AT, "input": [["1", True]]}, 400, "InvalidInput", "not a number"),
        ("/Gradient", {**AT, "sens": [1], "inWrt": 1, "outWrt": 1}, 400, "InvalidInput", "start at 0"),
        ("/Gradient", {**AT, "sens": [1, 2]}, 400, "InvalidInput", "'sens'"),
        ("/InputSizes", {"name": "darcy", "config": {"cell": 8}}, 400, "InvalidInput", "terms, cells"),
        ("/InputSizes", {"name": "darcy", "config": {"cells": 9999}}, 400, "InvalidInput", "4 to 256"),
        (
            "/InputSizes",
            {"name": "pair", "config": json.loads('{"a":' * 40 + "1" + "}" * 40)},
            400,
            "InvalidInput",
            "nested",
        ),
        ("/EvaluateBatch", {"name": "donut", "points": [[0, 0]] * 20_000}, 400, "InvalidInput", "16384"),
        ("/Evaluate", {"name": "forward", "input": [[2]]}, 500, "InvalidOutput", "KeyError: 'the mesh is gone'"),
        ("/Evaluate", {"name": "forward", "input": [[-1]]}, 500, "InvalidOutput", "not finite"),
        ("/Evaluate", {"name": "forward", "input": [[0.7]]}, 500, "InvalidOutput", "length 1"),
        ("/TestShMem", {"name": "donut"}, 404, "UnsupportedFeature", "no route"),
    ],
)
def test_errors(url, route, body, status, kind, text):
    found = error_of(url, route, **body)
    assert found[:2] == (status, kind)
    assert text in found[2] and "Traceback" not in found[2]


def test_a_batch_reports_each_failed_point(url):
    status, reply = post(url, "/EvaluateBatch", name="forward", points=[[0.25], [2], [-1]])
    assert (status, reply["outputs"], [error["index"] for error in reply["errors"]]) == (
        200,
        [[0.25], None, None],
        [1, 2],
    )
    reply = post(url, "/EvaluateBatch", name="pair", points=[[0, 2, 3]], jacobians=True, sens=[[1, 0, 2]])[1]
    assert reply == {"outputs": [[3, 0, 6]], "jacobians": [[[2, 6, 5]]], "errors": []}


def test_an_oversized_body_is_refused_before_it_is_sent(url):
    connection = http.client.HTTPConnection(url.removeprefix("http://"), timeout=10)
    connection.request("POST", "/Evaluate", headers={"Content-Length": str(limits.BODY_BYTES + 1)})
    response = connection.getresponse()
    assert (response.status, json.load(response)["error"]["type"]) == (413, "InvalidInput")
    connection.close()


def test_the_root_page_and_openapi(url):
    page = requests.get(url).text
    assert "<script>" not in page and "&lt;script&gt;" in page
    assert "z1 … z32" in page and "uniform(-3,3)" in page and f"curl {url}/Evaluate" in page
    assert "src=" not in page and 'href="http' not in page
    assert requests.head(url).status_code == requests.get(url + "/Health").status_code == 200
    paths = requests.get(url + "/openapi.json").json()["paths"]
    assert set(paths) == {*POST_ROUTES, "/", "/Info", "/Health"}


def test_a_token_works_on_both_sides():
    with serving("funnel", token="sesame") as url:
        assert error_of(url, "/Evaluate", name="funnel")[:2] == (401, "Unauthorized")
        assert requests.get(url + "/Info", headers={"Authorization": "Bearer open"}).status_code == 401
        assert requests.get(url + "/Health").status_code == 200
        with pytest.raises(umfast.UmfastError, match="--token"):
            umfast.fit(url, n=64)
        assert umfast.fit(url, n=64, token="sesame", method="chebyshev").error < 1e-2


def test_a_slow_model_runs_alone_and_a_flood_gets_503(monkeypatch):
    monkeypatch.setattr(limits, "WAITING_CALLS", 3)
    release, inside = threading.Event(), []

    def slow(x):
        inside.append(x)
        release.wait(30)
        return 1.0

    with serving(umfast.model(slow, "uniform(0,1)"), "donut") as url, ThreadPoolExecutor(8) as pool:
        calls = [pool.submit(post, url, "/Evaluate", name="forward", input=[[0]]) for _ in range(8)]
        deadline = time.monotonic() + 20
        while sum(call.done() for call in calls) < 5 and time.monotonic() < deadline:
            time.sleep(0.01)
        assert requests.get(url + "/Info", timeout=10).ok and post(url, "/Evaluate", **AT)[0] == 200
        assert len(inside) == 1
        release.set()
        assert sorted(call.result()[0] for call in calls) == [200] * 3 + [503] * 5


@pytest.mark.slow
def test_workers_run_side_by_side_and_survive_a_crash(tmp_path):
    def meet(x):
        """Returns only once another process is in here too."""
        if x[0] < 0:
            os._exit(1)
        (tmp_path / str(os.getpid())).touch()
        deadline = time.monotonic() + 30
        while len(list(tmp_path.iterdir())) < 2 and time.monotonic() < deadline:
            time.sleep(0.01)
        return os.getpid()

    with serving(umfast.model(meet, "uniform(0,1)"), workers=2) as url, ThreadPoolExecutor(2) as pool:
        first, second = pool.map(lambda _: post(url, "/Evaluate", name="forward", input=[[1]]), range(2))
        assert first[0] == second[0] == 200 and first != second
        assert error_of(url, "/Evaluate", name="forward", input=[[-1]]) == (
            500,
            "InvalidOutput",
            "The model crashed its worker process.",
        )
        assert [post(url, "/Evaluate", name="forward", input=[[1]])[0] for _ in range(3)] == [200] * 3


def test_the_cache_of_configs_is_bounded():

    service = Service([Recipe("banana").target()])
    for k in range(3 * limits.CACHED_CONFIGS):
        asyncio.run(service.answer("/InputSizes", json.dumps({"name": "banana", "config": {"b": k}}).encode(), None))
    assert len(service.served["banana"].signatures) == limits.CACHED_CONFIGS
    service.close()


def test_a_surrogate_stands_in_for_its_model():
    original = TwoVectors()
    surrogate = umfast.fit(original, "uniform(0,1)*3", 256, config={"mesh": 2}, method="chebyshev")
    with serving(surrogate) as url:
        assert umbridge.supported_models(url) == ["pair", "pair-std"]
        served, at = umbridge.HTTPModel(url, "pair"), [[0.0, 0.5], [], [1.0]]
        assert (served.get_input_sizes(), served.get_output_sizes()) == ([2, 0, 1], [1, 2])
        assert served(at, {"mesh": [2]})[1] == pytest.approx(original(at, {})[1], abs=1e-4)
        assert served.gradient(1, 0, at, [1, 2]) == pytest.approx([1, 2], abs=1e-3)
        assert served.apply_jacobian(1, 2, at, [2]) == pytest.approx([0, 1], abs=1e-3)
        assert served.apply_hessian(1, 0, 2, at, [0, 3], [1]) == pytest.approx([0, 3], abs=1e-2)
        assert sum(umbridge.HTTPModel(url, "pair-std")(at), []) == surrogate.std([0, 0.5, 1])[0].tolist()
        for config in ({"mesh": 3}, {"other": 1}):
            assert "sampled with" in error_of(url, "/Evaluate", name="pair", input=at, config=config)[2]
        assert "validated error" in requests.get(url).text


def test_a_config_that_restates_the_defaults_is_no_contradiction(darcy):
    with serving(darcy, name="posterior") as url:
        x = draw(darcy, 1)
        assert umbridge.HTTPModel(url, "posterior")(x.tolist(), {"variance": 1, "terms": 4}) == darcy.mean(x).tolist()


@pytest.mark.parametrize("outside", ["error", "clamp", "-1e30"])
def test_points_outside_the_ranges(donut, outside):
    with serving(donut, outside=outside) as url:
        model, edge = umbridge.HTTPModel(url, "donut"), [[3.0, 1.0]]
        assert model(edge) == donut.mean(edge).tolist()
        if outside == "error":
            for name in ("donut", "donut-std"):
                found = error_of(url, "/Evaluate", name=name, input=[[3.5, 1]])
                assert found == (400, "InvalidInput", "Input 'x1' is 3.5, outside its range [-3, 3].")
            return
        clamps = outside == "clamp"
        assert model([[3.5, 1]]) == (model(edge) if clamps else [[-1e30]])
        assert model.gradient(0, 0, [[3.5, 1]], [1]) == [0, donut.gradient(edge)[0, 0, 1] * clamps]
        assert model.apply_hessian(0, 0, 0, [[3.5, 1]], [1], [1, 0]) == [0, 0]


def test_a_digital_surrogate_advertises_values_only():
    surrogate = umfast.fit(wave, "uniform(0,1)*2", 256, gradient=wave_gradient, method="digital")
    assert surrogate.error < 0.05 and not surrogate.info()["gradients"]
    with serving(surrogate) as url:
        assert sum(post(url, "/ModelInfo", name="wave")[1]["support"].values()) == 1
    with pytest.raises(umfast.UmfastError, match="no derivatives"):
        surrogate.gradient([0.5, 0.5])


def test_a_crash_among_calls_sent_ahead_fails_only_its_own(tmp_path):
    (tmp_path / "m.py").write_text(
        "import os, umfast\nmodel = umfast.model(lambda x: os._exit(1) if x[0] == 40 else 2 * x[0], 'uniform(0,99)')"
    )
    with serving(f"{tmp_path}/m.py:model") as url, ThreadPoolExecutor(16) as pool:
        replies = list(
            pool.map(lambda k: requests.post(f"{url}/Evaluate", json={"name": "forward", "input": [[k]]}), range(80))
        )
    assert [reply.json().get("output") for reply in replies] == [None if k == 40 else [[2 * k]] for k in range(80)]


def test_serve_runs_in_the_background_inside_an_event_loop():
    async def in_a_notebook():
        return umfast.serve("donut", port=0)

    with asyncio.run(in_a_notebook()) as server:
        assert requests.get(f"{server.url}/Info").json()["models"] == ["donut"]
    with pytest.raises(requests.ConnectionError):
        requests.get(f"{server.url}/Info")
