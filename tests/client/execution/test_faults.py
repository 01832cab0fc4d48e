"""The client against servers and models that misbehave."""

import random
import socket
import subprocess
import sys
import threading
import time
from collections import Counter

import numpy as np
import pytest

import umfast
from dense_oracle import Oracle
from helpers import draw, serving, true_error, two_vectors, wave, wave_gradient
from mock_server import RESET, MockServer
from umfast import UmfastError, UmfastWarning
from umfast_client.execution import policy
from umfast_client.sources import connection
from umfast_client.sources.connection import parse_reply
from umfast_server.models import built_in

SQUARE = "uniform(-1,1)*2"
FIFTH_NODE = umfast.design(SQUARE, 64)[4].tolist()


def fit(source, **options):
    return umfast.fit(source, SQUARE, **{"n": 64, "method": "chebyshev", **options})


def assert_same(surrogate, other):
    assert not surrogate.info()["failures"]
    np.testing.assert_array_equal(surrogate.mean(draw(other, 20)), other.mean(draw(other, 20)))
    assert surrogate.error == other.error


@pytest.fixture(scope="module")
def clean():
    return fit(wave, gradient=wave_gradient)


@pytest.fixture
def no_backoff(monkeypatch):
    monkeypatch.setattr(policy.random, "uniform", lambda low, high: 0.0)


def test_no_connection_to_a_cpp_server_is_kept(clean):
    """On a kept one it answers 40 ms late, and the idle ones starve it of threads."""
    with MockServer() as server:
        assert_same(fit(server.url, concurrency=32), clean)
        assert len(server.connections) == len(server.requests) and max(Counter(server.evaluated).values()) == 1


def test_our_server_is_sampled_in_batches(clean, monkeypatch):
    routes, ask = [], connection.Connection.ask
    monkeypatch.setattr(
        connection.Connection, "ask", lambda self, route, *rest: routes.append(route) or ask(self, route, *rest)
    )
    with serving(umfast.model(wave, SQUARE, wave_gradient)) as url:
        assert_same(umfast.fit(url, n=64, method="chebyshev"), clean)
    assert "/Evaluate" not in routes and routes.count("/EvaluateBatch") < 64


def test_the_stock_server():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    # serve_models takes no host, and would listen on every interface.
    program = (
        f"import sys; sys.path[:] = {sys.path!r}; import functools, helpers, umbridge; from aiohttp import web;"
        "web.run_app = functools.partial(web.run_app, host='127.0.0.1');"
        f"umbridge.serve_models([helpers.TwoVectors()], {port})"
    )
    with subprocess.Popen([sys.executable, "-uc", program], stdout=subprocess.PIPE) as server:
        try:
            server.stdout.readline()
            surrogate = umfast.fit(f"http://127.0.0.1:{port}", "uniform(0,1)*3", 64, method="chebyshev")
        finally:
            server.terminate()
    assert surrogate.info()["gradients"] and true_error(surrogate, two_vectors).max() < 1e-3


def test_a_fifth_of_the_requests_failing_changes_nothing(clean):
    rng = random.Random(0)
    spoils = [RESET, (500, "Traceback ...", {}), (502, "", {}), (503, "", {}), (200, '{"outp', {})]
    with MockServer(lambda route, body: rng.choice(spoils) if rng.random() < 0.2 else None) as server:
        assert_same(fit(server.url), clean)


def test_a_model_that_fails_at_random_changes_nothing(clean):
    rng = random.Random(0)

    def flaky(function):
        return lambda x: function(x) if rng.random() > 0.2 else 1 / 0

    with serving(umfast.model(flaky(wave), SQUARE, flaky(wave_gradient))) as url:
        assert_same(fit(url), clean)


def test_a_dead_replica_is_dropped_and_taken_back(clean):
    servers = {}

    def kill_then_revive(route, body):
        if route == "/Evaluate" and len(steady.evaluated) >= 8 and servers.setdefault("killer", body) is body:
            servers["first"].kill()
            time.sleep(0.2)
            servers["second"] = MockServer(port=servers["first"].server_port)
        if "killer" in servers and not ("second" in servers and servers["second"].evaluated):
            time.sleep(0.5)  # leave work for the replica that comes back

    with MockServer(kill_then_revive) as steady, MockServer() as servers["first"]:
        assert_same(fit([steady.url, servers["first"].url]), clean)
        servers["second"].kill()
    assert servers["first"].evaluated and servers["second"].evaluated


def test_load_goes_to_the_quicker_replica(clean):
    with MockServer(lambda route, body: time.sleep(0.2 * (route == "/Evaluate"))) as slow, MockServer() as quick:
        assert_same(fit([slow.url, quick.url]), clean)
    assert len(quick.evaluated) > 2 * len(slow.evaluated) > 0


@pytest.mark.parametrize(
    ("route", "reply", "reason", "tries"),
    [
        ("/Evaluate", (400, '{"error": {"type": "InvalidInput", "message": "too deep"}}', {}), "too deep", 1),
        ("/Evaluate", (200, '{"output": [[nan]] }', {}), "not finite", 1),
        ("/Evaluate", (200, '{"output": [[-inf]] }', {}), "not finite", 1),
        ("/Evaluate", (200, '{"output": [[null]]}', {}), "not finite", 1),
        ("/Evaluate", (500, "500 Internal Server Error", {}), "HTTP 500: 500 Internal", 8),
        ("/Evaluate", (500, "", {"EXCEPTION_WHAT": "bad mesh"}), "bad mesh", 8),
        ("/Gradient", (200, '{"output": [1, 2, 3]}', {}), "length 2", 1),
    ],
)
def test_a_failed_node_is_reported_with_its_reason(route, reply, reason, tries, no_backoff):
    spoiled = MockServer(lambda at, body: reply if (at, body.get("input")) == (route, [FIFTH_NODE]) else None)
    with spoiled as server, pytest.warns(UmfastWarning, match="1 gradient" if route == "/Gradient" else "1 run"):
        surrogate = fit(server.url)
    (failure,) = surrogate.info()["failures"]
    assert failure["input"] == FIFTH_NODE and reason in failure["reason"]
    assert server.evaluated.count(tuple(FIFTH_NODE)) == tries
    assert np.isfinite(surrogate.runs.values[4, 0]) == (route == "/Gradient")
    assert true_error(surrogate, wave) < 1e-3


def test_what_python_servers_print():
    assert parse_reply(b'{"output": [[np.float64(1.5), np.float64(nan), inf, -2e-3]] }') == {
        "output": [[1.5, None, None, -2e-3]]
    }
    assert parse_reply(b'{"models": ["nan inf"], "x": nan}') == {"models": ["nan inf"], "x": None}


def test_missing_support_keys_mean_no_derivatives():
    with MockServer(lambda route, body: (200, '{"support": {}}', {}) if route == "/ModelInfo" else None) as server:
        assert not fit(server.url).info()["gradients"]


def test_a_time_out_applies_only_when_asked_for(no_backoff):
    hang = threading.Event()
    with MockServer(
        lambda route, body: hang.wait(20) and None if body.get("input") == [FIFTH_NODE] else None
    ) as server:
        with pytest.warns(UmfastWarning):
            assert "timed out" in fit(server.url, timeout=0.5, gradients=False).info()["failures"][0]["reason"]
        hang.set()


@pytest.mark.slow
def test_many_failures_stop_early_and_keep_the_journal(tmp_path):
    refusal = (400, '{"error": {"type": "InvalidInput", "message": "negative depth"}}', {})
    with MockServer(lambda route, body: refusal if body.get("input", [[1]])[0][0] < 0 else None) as server:
        with pytest.raises(UmfastError, match="at most 5% may.*--max-failures.*negative depth"):
            fit(server.url, n=512, max_failures=0.05, save_to=tmp_path / "s.npz")
        before, server.spoil = {x for x in server.evaluated if x[0] >= 0}, lambda route, body: None
        assert len(server.evaluated) < 150
        server.evaluated.clear()
        fit(server.url, n=512, save_to=tmp_path / "s.npz")
        assert len(before & set(server.evaluated)) == 1  # to see whether the model has changed


def test_a_dead_server_stops_the_fit_and_leaves_no_holes(clean, tmp_path, monkeypatch):
    monkeypatch.setattr(policy, "PATIENCE", 0.3)

    def die(route, body):
        if len(server.evaluated) > 40:
            server.kill()

    with MockServer(die) as server, pytest.raises(UmfastError, match="Cannot reach"):
        fit(server.url, save_to=tmp_path / "s.npz")
    with MockServer() as other:
        assert_same(fit(other.url, save_to=tmp_path / "s.npz"), clean)
    assert len(set(server.evaluated) & set(other.evaluated)) <= 4 + 1  # those in flight, and one to check


def test_servers_that_are_not_replicas_are_refused():
    with serving("donut") as donut, serving("funnel", "banana") as two:
        for source, options, message in [
            (two, {}, "several models.*funnel, banana"),
            (two, {"model": "donut"}, "no model 'donut'"),
            (donut + "/Health", {}, "UM-Bridge"),
            (donut, {"config": {"a": 1}}, "no config key"),
        ]:
            with pytest.raises(UmfastError, match=message):
                umfast.fit(source, **options)
        with MockServer() as other, pytest.raises(UmfastError, match="not replicas"):
            umfast.fit([donut, other.url])


def test_boreholes_with_holes_is_the_dense_gp_on_the_rest():
    options = {"method": "chebyshev", "transform": "none", "noise": 0}
    borehole, whole = built_in("borehole"), umfast.fit("borehole", n=128, **options)
    inputs, holes = whole.inputs, [7, 33, 64, 100, 127]
    broken = {whole.runs.points[k].tobytes() for k in holes}
    with pytest.warns(UmfastWarning) as caught:
        holed = umfast.fit(
            lambda x: np.nan if x.tobytes() in broken else borehole([x]),
            inputs,
            128,
            gradient=lambda x: borehole.gradient(0, 0, [x], [1.0]),
            validate=0,
            **options,
        )
    assert "5 runs failed" in str(caught[-1].message)
    assert [failure["input"] for failure in holed.info()["failures"]] == whole.runs.points[holes].tolist()
    assert true_error(holed, lambda x: borehole([x])) < 3 * true_error(whole, lambda x: borehole([x]))

    def derivative(t, order):
        x = inputs.from_standard(t)
        values, jacobians = borehole.linearise(x, {}, None)
        return (jacobians[:, 0] / inputs.slopes(x)[0]) @ order if order.any() else values[:, 0]

    (process,) = holed.predictor.processes
    hyper, nodes = process.posterior.hyper, inputs.to_standard(holed.runs.points)
    oracle = Oracle(process.layout, nodes, hyper.theta, derivative, hyper.relative[[0, -1]] + hyper.nugget, holes)
    x = np.vstack([draw(holed, 2), whole.runs.points[holes[:1]]])
    # Two solves of an ill-conditioned system differ by far less than the error that either leaves.
    np.testing.assert_allclose(holed.mean(x)[:, 0], oracle.mean(inputs.to_standard(x)), atol=0.01 * holed.std(x).min())
