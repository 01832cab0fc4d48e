"""A stand-in with many clients, over HTTP, and across restarts."""

import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import requests
import umbridge

import umfast
from helpers import Counted, OfTwoInputs, serving, wave
from programs import eventually
from umfast.sources.launch import launched
from umfast_surrogate.acceleration.history import History
from umfast_surrogate.acceleration.memo import Memo

SQUARE = "uniform(0,1)*2"
POINTS = np.random.default_rng(0).random((150, 2)).tolist()
LOGGING_MODEL = """
import math, umfast

def wave(x):
    with open({log!r}, "a") as log:
        print(*x, file=log)
    return math.sin(2 * x[0]) + x[0] * x[1]

model = umfast.model(wave, "uniform(0,1)*2", name="wave")
"""


class Gated(OfTwoInputs):
    """A run outside the unit square waits until three of them have met the test at the `gate`."""

    thread_safe = True

    def __init__(self):
        super().__init__("wave")
        self.gate, self.arrived = threading.Barrier(4, timeout=60), threading.Semaphore(0)

    def __call__(self, parameters, config):
        if parameters[0][0] < 0:
            raise umfast.UmfastError("a must not be negative")
        if parameters[0][0] > 1:
            self.arrived.release()
            self.gate.wait()
        return [[wave(parameters[0])]]


@pytest.mark.slow
def test_runs_go_side_by_side_and_hold_up_no_sure_answer():
    model = Gated()
    with umfast.accelerate(model, SQUARE, atol=1e-2, wait=True, concurrency=4) as fast, serving(fast) as url:
        client = umbridge.HTTPModel(url, "wave")
        for x in POINTS:
            client([x])
        with ThreadPoolExecutor(3) as pool:
            slow = [pool.submit(client, [[2.0 + k, 0.0]]) for k in range(3)]
            assert all(model.arrived.acquire(timeout=60) for _ in slow)
            assert client([[0.3, 0.7]])[0][0] == pytest.approx(wave([0.3, 0.7]), abs=1e-2)
            model.gate.wait()
            assert [own.result() for own in slow] == [[[wave([2.0 + k, 0.0])]] for k in range(3)]


def test_a_call_that_would_wait_leaves_no_trace_and_one_that_would_not_is_counted_once():
    model = Counted(wave)
    with umfast.accelerate(model, SQUARE, atol=1e-2, wait=True) as fast:
        for _ in range(2):  # That shows that the model is deterministic.
            fast([[0.1, 0.2]])
        call, runs = ("__call__", ([[0.3, 0.7]], {})), len(model.calls)
        assert fast.at_once(*call) is None and len(model.calls) == runs and fast.info()["queries"] == 2
        assert fast(*call[1]) == fast.at_once(*call) == [[wave([0.3, 0.7])]]
        assert len(model.calls) == runs + 1 and fast.info()["queries"] == 4


def test_many_clients_without_waiting_get_right_answers_and_no_point_is_run_twice():
    model, x = Counted(wave), np.random.default_rng(1).random((400, 2)).repeat(2, axis=0)
    model.thread_safe = True
    with umfast.accelerate(model, SQUARE, atol=1e-2, concurrency=4) as fast, ThreadPoolExecutor(8) as pool:
        answers = np.ravel(list(pool.map(lambda own: fast([own.tolist()]), x)))
    assert np.mean(abs(answers - wave(x.T)) <= 1e-2) >= 0.99 and (answers[::2] == answers[1::2]).all()
    assert len(model.calls) <= len(set(model.calls)) + 4  # Each slot may repeat one, to see if the model is stochastic.


def test_without_waiting_the_default_fit_is_made_in_another_process():
    with umfast.accelerate(wave, SQUARE, atol=1e-6) as fast:
        for x in POINTS[:30]:
            fast([x])
        assert eventually(lambda: "fitted" in fast._answerer.learner._experts or fast.info()["warnings"], 120)
        assert not fast.info()["warnings"]


@pytest.mark.slow
def test_errors_pass_through_two_servers_as_they_are_and_the_page_shows_the_work():
    def refusal(url, x):
        reply = requests.post(f"{url}/Evaluate", json={"name": "wave", "input": [x], "config": {}})
        return reply.status_code, reply.json()["error"]

    with serving(Gated()) as direct, umfast.accelerate(direct, SQUARE, atol=1e-2, wait=True, runs=50) as fast:
        with serving(fast) as url:
            for x in POINTS:
                umbridge.HTTPModel(url, "wave")([x])
            status, error = refusal(url, [-1.0, 0.0])
            assert (status, error["type"]) == (400, "InvalidInput") and "a must not be negative" in error["message"]
            *_, (status, error) = (refusal(url, [-2.0 - k, 0.0]) for k in range(50))
            assert status == 503 and "all 50 that --runs allows are spent" in error["message"]
            page = requests.get(url).text
    assert all(part in page for part in ("model runs", "time saved", "within the tolerance", "<circle", '"refresh"'))


@pytest.mark.slow
def test_a_killed_server_loses_no_run_and_a_stopped_one_leaves_a_surrogate(cli):
    Path("sim.py").write_text(LOGGING_MODEL.format(log=str(Path("log").absolute())))
    arguments = "sim.py:model", "--atol", 1e-3, "--wait", "-o", "s.npz"
    with launched(*arguments, verb="accelerate") as server:
        client = umbridge.HTTPModel(server.url, "wave")
        first = [client([x]) for x in POINTS[:60]]
        server.process.kill()
    before = Path("log").read_text().splitlines()
    with launched(*arguments, verb="accelerate") as server:
        client = umbridge.HTTPModel(server.url, "wave")
        np.testing.assert_allclose([client([x]) for x in POINTS][:60], first, atol=2e-3)
    later = Path("log").read_text().splitlines()[len(before) :]
    assert len(set(later) & set(before)) == 1  # That one run shows that the model is still the same.
    assert len(later) < 20 and server.process.returncode == 0
    assert umfast.load("s.npz").mean([0.3, 0.7]) == pytest.approx(wave([0.3, 0.7]), abs=1e-3)
    assert all(part in cli("info", "s.npz").out for part in ("queries", "audits", "lay in these ranges"))


def test_the_memo_keeps_the_latest_answers_in_bounded_room():
    memo, x = Memo((2**16,)), np.arange(100.0)[:, None]
    for own in x:
        memo.keep(own, np.full(2**16, own[0]))
    assert memo.get(x[0]) is None and all(memo.get(own)[0] == own[0] for own in x[-16:])
    assert memo.keep(x[-1], np.zeros(2**16))[0] == 99


def test_the_history_thins_out(monkeypatch):
    ticks = iter(range(10**6))
    monkeypatch.setattr("umfast_surrogate.acceleration.history.time", type("Clock", (), {"monotonic": ticks.__next__}))
    history = History()
    for count in range(20_000):
        history.add(count, 0)
    assert 100 <= len(history.moments) <= 200 and history.moments[-1][1] > 19_000
