"""Servers that die, change, queue, and stand behind gateways, passwords and proxies."""

import base64
import errno
import fcntl
import http.client
import json
import random
import sqlite3
import threading
import time
from collections import Counter
from contextlib import ExitStack, closing, suppress
from pathlib import Path

import numpy as np
import pytest

import umfast
from helpers import Counted, serving, wave, wave_gradient
from mock_server import DIE, RESET, MockServer
from umfast import UmfastError, UmfastWarning
from umfast_client.execution import policy
from umfast_client.sources import connection
from umfast_client.store.journal import Journal
from umfast_surrogate.gp.linalg import resources

SQUARE = "uniform(-1,1)*2"
NODES = umfast.design(SQUARE, 64).tolist()


def fit(source, **options):
    return umfast.fit(source, SQUARE, **{"n": 64, "method": "chebyshev", "gradients": False, **options})


def assert_true_runs(surrogate, scale=1.0):
    runs = surrogate.runs[surrogate.runs.valued]
    np.testing.assert_allclose(runs.values[:, 0], scale * wave(runs.points.T), atol=1e-13)


@pytest.fixture
def impatient(monkeypatch):
    monkeypatch.setattr(policy, "PATIENCE", 0.3)


def test_a_model_that_was_mended_while_its_server_was_down(tmp_path, impatient):
    with MockServer(lambda route, body: DIE if len(old.evaluated) >= 40 else None) as old:
        with pytest.raises(UmfastError, match="Cannot reach.*under way when it died"):
            fit(old.url, save_to=tmp_path / "s.npz")
    (first,) = tmp_path.glob("*.journal")
    with MockServer(port=old.server_port, scale=1.05) as new:
        assert_true_runs(fit(new.url, save_to=tmp_path / "s.npz"), 1.05)
    with closing(sqlite3.connect(first)) as db:
        assert db.execute("SELECT count(*) FROM runs").fetchone()[0] >= 36


@pytest.mark.parametrize("scale", [1.0, 1.05])
def test_a_server_that_comes_back_during_a_fit_is_checked(scale, tmp_path):
    with ExitStack() as stack:

        def restart():
            while not old.dead:
                time.sleep(0.01)
            time.sleep(0.3)
            stack.enter_context(MockServer(port=old.server_port, scale=scale))

        old = stack.enter_context(MockServer(lambda route, body: DIE if len(old.evaluated) >= 40 else None))
        threading.Thread(target=restart).start()
        if scale != 1:
            with pytest.raises(UmfastError, match="the model has changed"):
                fit(old.url, save_to=tmp_path / "s.npz")
        assert_true_runs(fit(old.url, save_to=tmp_path / "s.npz"), scale)


def fatal(route, body):
    return DIE if body.get("input") == [NODES[20]] else None


def test_an_input_that_kills_servers_becomes_a_named_hole(tmp_path):
    with MockServer(fatal) as a, MockServer(fatal) as b, MockServer(fatal) as c:
        for _ in range(2):  # the second time, it is not tried at all
            with pytest.warns(UmfastWarning, match="1 run failed"):
                s = fit([server.url for server in (a, b, c) if not server.dead], save_to=tmp_path / "s.npz")
            (failure,) = s.info()["failures"]
            assert failure["input"] == NODES[20] and "killed the server" in failure["reason"]
            assert a.dead + b.dead + c.dead == 2
    assert_true_runs(s)


def test_with_one_server_it_is_named_and_comes_last_on_the_resume(tmp_path, impatient):
    with (
        MockServer(fatal) as server,
        pytest.raises(UmfastError, match=f"under way when it died.*{NODES[20][0]:.4f}"[:-1]),
    ):
        fit(server.url, save_to=tmp_path / "s.npz", concurrency=1)
    with MockServer(fatal) as server, pytest.warns(UmfastWarning, match="1 run failed"):
        assert fit(server.url, save_to=tmp_path / "s.npz").runs.valued.sum() == 64 + 40 - 1


@pytest.mark.slow
def test_an_input_that_crashes_our_servers_worker_becomes_a_named_hole():
    def crashing(x):
        return __import__("os")._exit(1) if x.tolist() == fatal_node else np.sin(2 * x[0]) + x[0] * x[1]

    fatal_node = NODES[20]
    with serving(umfast.model(crashing, SQUARE), workers=2) as url, pytest.warns(UmfastWarning, match="1 run failed"):
        (failure,) = fit(url).info()["failures"]
    assert failure["input"] == fatal_node and "killed" in failure["reason"]


@pytest.mark.slow
def test_time_in_our_own_queue_is_no_time_out():
    with MockServer(lambda route, body: time.sleep(0.15 * (route == "/Evaluate")), serial=True) as server:
        s = fit(server.url, n=None, runs=16, method="auto", timeout=0.6, concurrency=8)
    assert not s.info()["failures"] and len(server.evaluated) == 16


def test_our_server_drops_a_queued_call_whose_client_has_left():
    release, started = threading.Event(), []

    def slow(x):
        started.append(x[0])
        return float(release.wait(20))

    def send(value):
        client = http.client.HTTPConnection(url.removeprefix("http://"), timeout=20)
        client.request("POST", "/Evaluate", json.dumps({"name": "forward", "input": [[value]]}))
        time.sleep(0.2)
        return client

    with serving(umfast.model(slow, "uniform(0,9)")) as url:
        first, leaving, last = map(send, (1, 2, 3))
        leaving.close()
        time.sleep(0.3)
        release.set()
        assert first.getresponse().status == last.getresponse().status == 200
    assert started == [1, 3]


@pytest.mark.slow
@pytest.mark.parametrize(("status", "seconds"), [(503, 3.5), (429, 0.3), (502, 3.5)])
def test_a_gateway_that_turns_us_away_gets_patience(status, seconds):
    """3.5 s is longer than the backoff for failures."""
    began = []

    def gateway(route, body):
        if len(server.evaluated) >= 20 and not began:
            began.append(time.monotonic())
        return (status, "", {}) if began and time.monotonic() < began[0] + seconds else None

    with MockServer(gateway) as server:
        s = fit(server.url)
    assert not s.info()["failures"]
    assert_true_runs(s)


def test_failures_that_never_mend_are_soon_tried_only_twice(monkeypatch):
    monkeypatch.setattr(policy.random, "uniform", lambda low, high: 0.0)
    function = Counted(lambda x: 1 / 0 if x[0] > 0.8 else wave(x))
    with pytest.warns(UmfastWarning, match="runs failed"):
        failed = len(fit(umfast.model(function, SQUARE), max_failures=0.5).info()["failures"])
    assert failed > 8 and len(function.calls) == 104 + 3 * 7 + (failed - 3)


def basic(credentials):
    return "Basic " + base64.b64encode(credentials.encode()).decode()


def test_a_password_in_the_url_is_sent_and_never_shown(cli):
    with MockServer() as server:
        url = server.url.replace("//", "//ada:s3cr%40t@")
        done = cli("fit", url, "--inputs", SQUARE, "--runs", 12, "-o", "s.npz")
        assert {headers["Authorization"] for _, headers in server.requests} == {basic("ada:s3cr@t")}
        server.spoil = lambda route, body: (401, "", {})
        messages = [cli("fit", bad, "--runs", 12, "-o", "s.npz", status=1).err for bad in (url, url[7:], url + ":x")]
    assert "s3cr" not in "".join([done.out, done.err, *messages])
    assert not any(b"s3cr" in path.read_bytes() for path in Path().iterdir())


def test_a_redirect_is_followed():
    with MockServer() as moved, MockServer(lambda route, body: (308, "", {"Location": moved.url + route})) as old:
        assert_true_runs(fit(old.url, n=16))
    assert len(moved.evaluated) == 16 + 40


@pytest.mark.parametrize("form", ["http://{}", "{}", "http://bob:s3cret@{}"])
def test_a_proxy_is_used(form, monkeypatch):
    """The mock answers in the place of the server behind it, whose name is never looked up."""
    for name in ("no_proxy", "NO_PROXY", "HTTP_PROXY", "all_proxy", "ALL_PROXY"):
        monkeypatch.delenv(name, raising=False)
    with MockServer() as proxy:
        monkeypatch.setenv("http_proxy", form.format(proxy.url.removeprefix("http://")))
        assert_true_runs(fit("http://model.invalid:4242", n=16))
        path, headers = proxy.requests[-1]
        assert path == "http://model.invalid:4242/Evaluate"
        assert headers["Proxy-Authorization"] == (basic("bob:s3cret") if "@" in form else None)
        proxy.spoil = lambda route, body: (407, "", {})
        with pytest.raises(UmfastError, match="proxy.*refused access") as caught:
            fit("http://model.invalid:4242")
    assert "s3cret" not in str(caught.value)


def test_a_silent_peer_is_probed_within_minutes():
    import socket

    with socket.socket() as probe:
        for option in connection.SOCKET_OPTIONS:
            probe.setsockopt(*option)
        idle, every, count = (
            probe.getsockopt(socket.IPPROTO_TCP, name)
            for name in (socket.TCP_KEEPIDLE, socket.TCP_KEEPINTVL, socket.TCP_KEEPCNT)
        )
        assert probe.getsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE) and idle + every * count <= 180


def test_a_file_system_without_locks_is_named_and_the_journal_can_go_elsewhere(cli, monkeypatch):
    def no_locks(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    def as_sqlite_reports_it(*_):
        error = sqlite3.OperationalError("database is locked")
        error.sqlite_errorname = "SQLITE_BUSY"
        raise error

    arguments = "fit", "funnel", "-n", 16, "--method", "chebyshev", "-o", "s.npz"
    with monkeypatch.context() as patch:
        patch.setattr(fcntl, "lockf", no_locks)
        patch.setattr(Journal, "_open", as_sqlite_reports_it)
        assert "no file locks. Keep the journal in another folder, with --journal" in cli(*arguments, status=1).err
    Path("local").mkdir()
    cli(*arguments, "--journal", "local")
    assert "Going on from 59 runs in local/s.npz" in cli(*arguments, "--journal", "local").err
    assert "does not exist" in cli(*arguments, "--journal", "nowhere", status=1).err


def test_with_less_memory_only_the_std_refuses(tmp_path, monkeypatch):
    s = umfast.fit(wave, SQUARE, runs=40, kernel="se")
    s.save(tmp_path / "s.npz")
    monkeypatch.setattr("umfast_surrogate.methods.record.memory_limit", lambda: 1e3)
    loaded = umfast.load(tmp_path / "s.npz")
    assert loaded.mean([0.1, 0.2]) == s.mean([0.1, 0.2]) and loaded.info() == s.info()
    with pytest.raises(UmfastError, match="GB of memory. The mean works"):
        loaded.std([0.1, 0.2])


@pytest.mark.parametrize(
    ("groups", "files"),
    [
        ("0::/job/step", {"job/memory.max": "1000000", "job/step/memory.max": "max"}),
        ("0::/", {"memory.max": "1000000"}),
        ("5:cpu:/x\n4:memory:/docker/abc", {"memory/memory.limit_in_bytes": "1000000"}),
    ],
)
def test_a_containers_or_a_jobs_memory_limit_counts(groups, files, tmp_path):
    for name, text in {
        "proc/self/cgroup": groups,
        **{f"sys/fs/cgroup/{name}": text for name, text in files.items()},
    }.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert resources.available_memory(tmp_path) == 1e6


def test_calibrate_asks_a_load_balancer_few_questions():
    with MockServer() as server:
        umfast.calibrate(server.url, {"cells": 16}, "cells", inputs=SQUARE, samples=4)
    asked = Counter(path for path, _ in server.requests)
    assert (asked["/Evaluate"], asked["/ModelInfo"], asked["/InputSizes"]) == (6 * 4, 1, 2)


class ClientKilled(BaseException):
    pass


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::umfast.UmfastWarning")
@pytest.mark.parametrize("seed", range(6))
def test_whatever_happens_every_stored_run_is_true_and_only_those_in_flight_are_repeated(seed, tmp_path, monkeypatch):
    """A job is cut short by dead servers, by its own death or by a changed model, and repeated until it ends."""
    monkeypatch.setattr(policy, "PATIENCE", 0.5)
    monkeypatch.setattr(policy.random, "uniform", lambda low, high: 0.0)
    rng, store, servers = random.Random(seed), Journal.store, []
    lost, allowance, disasters = Counter(), Counter(), ["server", "client", "server", "client"]

    def spoil(route, body):
        if "input" in body and disasters[-1:] == ["server"] and rng.random() < 0.04:
            disasters.pop()
            allowance[scale] += 8 + 3  # those in flight, and checks of the model
            return DIE
        fault = rng.choice([RESET, (429, "", {}), (502, "", {}), (503, "", {})]) if rng.random() < 0.1 else None
        lost[scale] += route == "/Evaluate" and fault in (RESET, (502, "", {}))
        return fault

    def dying(journal, entries):
        if disasters[-1:] == ["client"] and rng.random() < 0.06:
            disasters.pop()
            journal.close()  # nothing is stored from here on
            raise ClientKilled
        store(journal, entries)

    monkeypatch.setattr(Journal, "store", dying)
    scale, s = 1.0, None
    for _ in range(10):
        with (
            MockServer(spoil, scale=scale) as a,
            MockServer(spoil, scale=scale) as b,
            suppress(UmfastError, ClientKilled),
        ):
            servers += [a, b]
            s = fit([a.url, b.url], gradients=True, save_to=tmp_path / "s.npz")
        if s is not None:
            break
        allowance[scale] += 8 + 3
        scale *= rng.choice([1.0, 1.05])
        allowance[scale] += 2 * 10  # every older journal is checked
    assert s is not None
    assert_true_runs(s, scale)
    assert not [failure for failure in s.info()["failures"] if "killed" not in failure["reason"]]
    for path in tmp_path.glob("*.journal"):
        with closing(sqlite3.connect(path)) as db:
            rows = [
                [np.frombuffer(blob) for blob in row] for row in db.execute("SELECT point, value, jacobian FROM runs")
            ]
        scales = [value[0] / wave(point) for point, value, _ in rows]
        scales += [slope[1] / wave_gradient(point)[1] for point, _, slope in rows if slope.size]
        assert not scales or np.ptp(scales) < 1e-9
    for version in {server.scale for server in servers}:
        calls = [point for server in servers if server.scale == version for point in server.evaluated]
        assert len(calls) - len(set(calls)) <= lost[version] + allowance[version]


@pytest.mark.parametrize("status", [301, 302])
def test_a_redirect_keeps_the_request(status):
    with MockServer() as moved, MockServer(lambda route, body: (status, "", {"Location": moved.url + route})) as old:
        assert umfast.fit(old.url, "uniform(-1,1)*2", runs=20).error < 0.01 and len(moved.evaluated) == 20


def test_a_gateway_may_forbid_the_routes_that_it_does_not_know():
    with MockServer(lambda route, body: (403, "", {}) if route == "/InputDescription" else None) as server:
        assert umfast.fit(server.url, "uniform(-1,1)*2", runs=20).error < 0.01


def test_a_stock_servers_complaint_about_a_length_gets_one_try():
    text = '{"error": {"type": "InvalidOutput", "message": "Output vector 0 has invalid length! Model declared 1."}}'
    with MockServer(lambda route, body: (500, text, {}) if route == "/Evaluate" else None) as server:
        with pytest.raises(umfast.UmfastError, match="invalid length"):
            umfast.fit(server.url, "uniform(-1,1)*2", runs=20, gradients=False)
    assert len(server.evaluated) == len(set(server.evaluated))
