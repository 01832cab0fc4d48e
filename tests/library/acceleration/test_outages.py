"""A stand-in through a full disk, a model that is down or failing, and one that is stochastic."""

import os
import signal
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import requests

import umfast
from helpers import Counted, serving, wave
from mock_server import MockServer
from programs import SQUARE, eventually, logged
from umfast.sources.launch import launched
from umfast_client.store.journal import stored_contents
from umfast_surrogate.protocol.calls import FinalFailure, Unavailable
from wrappers import FIXED_NAMES, no_file_grows

pytestmark = [pytest.mark.usefixtures("scratch"), pytest.mark.filterwarnings("ignore::umfast.UmfastWarning")]
POINTS = np.random.default_rng(0).uniform(-1, 1, (900, 2)).tolist()


def ask(url, point, name="forward"):
    return requests.post(f"{url}/Evaluate", json={"name": name, "input": [point]}, timeout=120)


def journalled(folder):
    (journal,) = folder.glob("*.journal")
    return {tuple(run.point) for run in stored_contents(journal)[1]}


@pytest.mark.slow
def test_on_a_full_disk_the_budget_holds_and_no_run_is_lost(tmp_path):
    options = "--atol", 1e-12, "--runs", 12, "--no-gradients", "-o", tmp_path / "s.npz"
    with MockServer() as model, launched(model.url, *options, verb="accelerate") as server:
        name = requests.get(f"{server.url}/Info").json()["models"][0]
        with no_file_grows(server.process.pid):
            replies = [ask(server.url, point, name) for point in POINTS[:30]]
            assert "journal cannot be written" in requests.get(f"{server.url}/Health").json()["faults"][0]
    assert [reply.status_code for reply in replies] == [200] * 12 + [503] * 18
    assert len(model.evaluated) == 12
    assert journalled(tmp_path) == set(map(tuple, POINTS[:12]))


def test_runs_that_the_journal_never_takes_are_put_elsewhere(tmp_path, scratch):
    with pytest.warns(umfast.UmfastWarning, match="The whole journal is"):
        with umfast.accelerate(umfast.model(wave, SQUARE), atol=1e-12, wait=True, save_to=tmp_path / "s.npz") as fast:
            fast([POINTS[0]])
            fast._answerer.runs._store.journal._db.execute("PRAGMA query_only = ON")
            fast([POINTS[1]])
    assert journalled(next(scratch.glob("umfast-journal-*"))) == set(map(tuple, POINTS[:2]))


def test_a_stochastic_model_gives_fresh_runs():
    rng = np.random.default_rng(0)
    with umfast.accelerate(umfast.model(lambda x: x[0] + rng.normal(), SQUARE), atol=0.1, wait=True) as fast:
        assert len({fast([[0.1, 0.2]])[0][0] for _ in range(200)}) == 200


def test_a_stochastic_flag_gives_fresh_runs():
    rng = np.random.default_rng(1)
    with umfast.accelerate(umfast.model(lambda x: float(rng.random() < 0.5), SQUARE), atol=0.1, wait=True) as fast:
        assert 0.3 < np.mean([fast([[0.1, 0.2]])[0][0] for _ in range(200)]) < 0.7


def test_a_deterministic_model_repeats_one_run_in_all(tmp_path):
    function = Counted(wave)
    model = umfast.model(function, SQUARE)
    for _ in range(2):
        with umfast.accelerate(model, atol=1e-9, wait=True, save_to=tmp_path / "s.npz") as fast:
            for point in POINTS[:3] * 20:
                fast([point])
    assert len(function.calls) == 3 + 1 + 1  # One run shows that it is deterministic, and one checks the journal.


class Spell:
    """It makes the mock answer 500 while it is `failing`."""

    failing = False

    def __call__(self, route, body):
        return (500, "Internal Server Error", {}) if self.failing and route == "/Evaluate" else None


def failures(fast, points):
    count = 0
    for point in points:
        try:
            fast([point])
        except FinalFailure:
            count += 1
    return count


@pytest.mark.slow
def test_it_recovers_after_its_model_does():
    spell = Spell()
    options = {"atol": 1e-4, "wait": True, "gradients": False}
    with MockServer(spell) as model, umfast.accelerate(model.url, SQUARE, **options) as fast:
        failures(fast, POINTS[:20])
        spell.failing = True
        assert failures(fast, POINTS[20:320]) > 100
        assert fast.faults() == ["The model fails at points where it has worked."]
        spell.failing = False
        assert failures(fast, POINTS[320:500]) == 0
        before = len(model.evaluated)
        failures(fast, POINTS[500:])
        assert len(model.evaluated) - before < 40
        assert not fast.faults()


def test_after_a_restart_the_journal_waits_for_the_model(tmp_path):
    spell = Spell()
    options = {"atol": 1e-2, "wait": True, "gradients": False, "save_to": tmp_path / "s.npz"}
    with MockServer(spell) as model:
        with umfast.accelerate(model.url, SQUARE, **options) as fast:
            failures(fast, POINTS[:100])
        stored = len(journalled(tmp_path))
        spell.failing = True
        with umfast.accelerate(model.url, SQUARE, **options) as fast:
            with pytest.raises(Unavailable, match="now fails at points where it worked"):
                fast([POINTS[100]])
            spell.failing = False
            assert fast([POINTS[100]]) == [[pytest.approx(wave(POINTS[100]), abs=0.03)]]
            assert fast.info()["earlier_runs"] == stored
    assert len(list(tmp_path.glob("*.journal"))) == 1


def test_a_model_that_is_down_is_waited_for_once_and_saves_no_time(monkeypatch):
    monkeypatch.setattr("umfast_client.execution.policy.PATIENCE", 0.5)
    model = MockServer()
    with umfast.accelerate(model.url, SQUARE, atol=1e-9, gradients=False) as fast, serving(fast) as url:
        for point in POINTS[:3]:
            ask(url, point, fast.name)
        saved = fast.info()["seconds_saved"]
        model.kill()
        assert ask(url, POINTS[3], fast.name).status_code == 503
        with mock.patch("umfast_client.execution.policy.time.sleep") as sleep:
            assert [ask(url, point, fast.name).status_code for point in POINTS[4:8]] == [503] * 4
        assert not sleep.called
        assert fast.info()["seconds_saved"] == saved
        assert requests.get(f"{url}/Health").json()["faults"] == ["The model cannot be reached."]


@pytest.mark.slow
@pytest.mark.parametrize("verb", ["serve", "accelerate"])
def test_under_stress_no_value_is_wrong_and_no_run_is_lost(verb, tmp_path, monkeypatch):
    """Four workers serve sixteen clients. A worker is killed, and later the server's disk is full for a while."""
    monkeypatch.chdir(tmp_path)
    Path("sim.py").write_text(FIXED_NAMES.replace("return value", "return value + 1e3 * x[0] % 1"))  # None is emulated.
    points = (1.5 + np.array(POINTS) / 2).tolist()
    options = ("--atol", 1e-6, "-o", "s.npz") if verb == "accelerate" else ()
    with launched("sim.py:model", "--workers", 4, *options, verb=verb) as server, ThreadPoolExecutor(16) as clients:
        replies = clients.map(lambda point: ask(server.url, point), points)
        assert eventually(lambda: len(logged(tmp_path)) > 50, 120)
        killed = logged(tmp_path)[-2][0]
        os.kill(int(killed), signal.SIGKILL)
        # A process that starts under the limit would keep it, so the disk fills once the new worker is there.
        eventually(lambda: len({pid for pid, *_ in logged(tmp_path)}) > 4 or len(logged(tmp_path)) > 800, 120)
        with no_file_grows(server.process.pid):
            until = min(len(logged(tmp_path)) + 100, len(points) - 1)
            assert eventually(lambda: len(logged(tmp_path)) >= until, 120)
        answers = {tuple(x): reply.json()["output"][0][0] for x, reply in zip(points, replies) if reply.ok}
    assert len(answers) >= len(points) - 1  # Only the call that the killed worker held may fail.
    assert all(value == a * b + 1e3 * a % 1 for (a, b), value in answers.items())
    if verb == "accelerate":
        assert journalled(tmp_path) >= set(answers)
