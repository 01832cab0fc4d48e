"""Time-outs, workers and stopped jobs: a run ends with all its processes, and only true values are kept."""

import http.client
import json
import os
import re
import signal
import subprocess
import sys
import threading
import warnings
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import closing
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import psutil
import pytest
import requests

import umfast
from helpers import Counted, draw, wave
from programs import COMMAND, SQUARE, all_have_ended, described, eventually, logged
from umfast import UmfastError, UmfastWarning
from umfast.sources.launch import launched

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("scratch"), pytest.mark.filterwarnings("ignore:Poor fit")]

# It is the glue that users write: a deck of a fixed name in the current folder, and a program that hangs at a = 0.5.
WRAPPER = f"""
import pathlib, subprocess, umfast

def function(x):
    log = pathlib.Path(__file__).with_name("log")
    pathlib.Path("deck.in").write_text(f"a={{x[0]}}\\nb={{x[1]}}\\nlog={{log}}\\nhang={{int(x[0] == 0.5)}}\\n")
    subprocess.run({COMMAND}, check=True, capture_output=True)
    return float(pathlib.Path("history.csv").read_text().split(",")[-1])

model = umfast.model(function, "{SQUARE}")
"""
HANGS_FIRST = np.array([[0.5, 0.0], [0.1, 0.2], [0.3, 0.4]])
TIMEOUT = 2  # A healthy run takes a hundredth of this.


@pytest.fixture
def wrapper(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("sim.py").write_text(WRAPPER)
    return tmp_path / "sim.py"


def started(*arguments):
    """Start a command whose Ctrl-C works, even if the tests were started in the background."""
    program = "import signal; signal.signal(2, signal.default_int_handler); from umfast.cli import main; main()"
    return subprocess.Popen([sys.executable, "-c", program, *map(str, arguments)], stderr=subprocess.PIPE, text=True)


def asking_for_a_hang(url, name):
    client = http.client.HTTPConnection(url.removeprefix("http://"))
    client.request("POST", "/Evaluate", json.dumps({"name": name, "input": [[0.5, 0]]}))
    return client


def hung(folder):
    return sum(a == "child" for _, a, _ in logged(folder))


@pytest.mark.parametrize(("name", "pool"), [("model", False), ("function", False), ("model", True)])
def test_a_hung_run_is_ended_with_its_children_once_and_is_a_hole(name, pool, wrapper, tmp_path):
    with ProcessPoolExecutor(1, get_context("spawn")) as executor, pytest.warns(UmfastWarning, match="time-out of 2 s"):
        y = umfast.evaluate(f"{wrapper}:{name}", HANGS_FIRST, timeout=TIMEOUT, executor=executor if pool else None)
    np.testing.assert_allclose(y[:, 0], [np.nan, *wave(HANGS_FIRST[1:].T)], rtol=1e-15)
    assert hung(tmp_path) == 1 and all_have_ended(tmp_path)


@pytest.mark.parametrize("threads", [False, True])
def test_a_time_out_that_cannot_work_is_told_at_once(threads):
    function = Counted(wave)
    with ThreadPoolExecutor(1) as pool, pytest.raises(UmfastWarning, match="cannot be ended. Give workers=1"):
        with warnings.catch_warnings(action="error"):
            umfast.fit(function, SQUARE, runs=10, timeout=1, executor=pool if threads else None)
    assert not function.calls


@pytest.mark.parametrize(
    ("source", "options", "number"),
    [
        ("sim.py:model", [], signal.SIGTERM),
        ("sim.py:model", [], signal.SIGINT),
        ("sim.py:model", ["--workers", 2], signal.SIGTERM),
        ("sim.py:model", ["--workers", 2], signal.SIGINT),
        ("wave.toml", [], signal.SIGINT),
    ],
)
def test_a_stopped_job_leaves_nothing_running(source, options, number, wrapper, tmp_path, scratch):
    described(tmp_path, hang=1)
    Path("x.csv").write_text("a,b\n0.5,0\n")
    with started("evaluate", source, "x.csv", "-o", "y.csv", *options) as job:
        assert eventually(lambda: hung(tmp_path))
        job.send_signal(number)
        assert all_have_ended(tmp_path) and "Traceback" not in job.stderr.read()
    assert eventually(lambda: not list(scratch.iterdir()))


def test_a_server_frees_a_hung_worker_and_spares_the_rest_of_its_batch(wrapper, tmp_path):
    with launched("sim.py:model", "--timeout", str(TIMEOUT)) as server:
        body = {"name": "forward", "points": HANGS_FIRST[[1, 0, 2]].tolist()}
        reply = requests.post(f"{server.url}/EvaluateBatch", json=body).json()
        assert reply["outputs"] == [[pytest.approx(wave(HANGS_FIRST[1]))], None, [pytest.approx(wave(HANGS_FIRST[2]))]]
        assert [(error["index"], error["cause"]) for error in reply["errors"]] == [(1, "result")]
        assert all_have_ended(tmp_path) and requests.get(f"{server.url}/Health").json() == {"status": "ok"}


@pytest.mark.parametrize("target", ["sim.py:model", "wave.toml"])
def test_a_server_shows_how_long_a_call_has_run_and_ends_it_when_its_client_leaves(target, wrapper, tmp_path):
    described(tmp_path, hang=0.01)  # That hangs at a = 0.5, and not at the point that follows.
    with launched(target, "--name", "m") as server:
        client = asking_for_a_hang(server.url, "m")
        assert eventually(lambda: hung(tmp_path))
        assert len(requests.get(f"{server.url}/Health").json()["secondsRunning"]) == 1
        assert "1 of 1 workers are busy, for " in requests.get(server.url).text
        client.close()
        reply = requests.post(f"{server.url}/Evaluate", json={"name": "m", "input": [[0.1234567, 0]]}, timeout=60)
        assert reply.json()["output"] == [[pytest.approx(wave([0.1234567, 0]))]]
        assert all_have_ended(tmp_path)


def test_a_stand_in_ends_a_hung_run_when_its_client_leaves(wrapper, tmp_path):
    with launched("sim.py:model", "--atol", 0.1, "-o", "s.npz", verb="accelerate") as server:
        client = asking_for_a_hang(server.url, "forward")
        assert eventually(lambda: hung(tmp_path))
        client.close()
        reply = requests.post(f"{server.url}/Evaluate", json={"name": "forward", "input": [[0.1, 0]]}, timeout=60)
        assert reply.json()["output"] == [[pytest.approx(wave([0.1, 0]))]]
        assert all_have_ended(tmp_path)


def test_a_killed_server_leaves_nothing_running(wrapper, tmp_path):
    with launched("sim.py:model") as server, closing(asking_for_a_hang(server.url, "forward")):
        assert eventually(lambda: hung(tmp_path))
        server.process.kill()
        assert all_have_ended(tmp_path)


def test_a_run_is_ended_where_there_are_no_process_groups_and_no_environment_can_be_read(tmp_path, monkeypatch):
    """Windows has no `killpg`, and macOS hides environments. The process tree is left."""

    def hidden(process):
        raise psutil.AccessDenied(process.pid)

    monkeypatch.delattr("os.killpg")
    monkeypatch.setattr("psutil.Process.environ", hidden)
    with pytest.warns(UmfastWarning, match="time-out of 2 s"):
        umfast.evaluate(described(tmp_path, hang=1), [[0.5, 0]], timeout=TIMEOUT)
    assert hung(tmp_path) == 1
    assert all_have_ended(tmp_path)


@pytest.mark.parametrize("source", ["sim.py:model", "wave.toml"])
def test_fixed_file_names_give_the_same_surrogate_with_any_number_of_workers(source, wrapper, tmp_path, scratch):
    described(tmp_path, sleep=0.01)  # That also leaves a deck.in here, which no worker may share.
    one, four = (umfast.fit(source, runs=24, workers=workers, kernel="se") for workers in (1, 4))
    np.testing.assert_array_equal(one.mean(draw(one)), four.mean(draw(one)))
    assert len(logged(tmp_path)) == 2 * 24 and not list(scratch.iterdir())


def test_a_worker_that_crashes_is_replaced():
    with pytest.warns(UmfastWarning, match="killed the server or worker twice"):
        y = umfast.evaluate(lambda x: os.kill(os.getpid(), 9) if x[0] == 0.1 else x[0], HANGS_FIRST, workers=1)
    np.testing.assert_array_equal(y[:, 0], [0.5, np.nan, 0.3])


@pytest.mark.parametrize(
    ("source", "access", "message"),
    [
        ("http://127.0.0.1:9", {"workers": 2}, "give --concurrency"),
        ("donut", {"workers": 0}, "from 1 to 256"),
        ("donut", {"workers": 2, "concurrency": 3}, "one way"),
        (lambda x, lock=threading.Lock(): 0.0, {"workers": 2}, "cannot be sent to a worker process"),  # noqa: B008
    ],
)
def test_workers_that_cannot_work_are_refused(source, access, message):
    with pytest.raises(UmfastError, match=message):
        umfast.fit(source, SQUARE, runs=10, **access)


@pytest.mark.parametrize(("timeout", "tries"), [(0.05, 1), (None, 8)])
def test_a_wrappers_own_subprocess_tells_its_last_words_and_its_time_out_is_final(timeout, tries, monkeypatch):
    def wrapped(x):
        if x[0] == 0.5:
            script = "echo singular matrix >&2; " + ("exec sleep 60" if timeout else "exit 1")
            subprocess.run(["sh", "-c", script], check=True, capture_output=True, timeout=timeout)
        return x[0]

    monkeypatch.setattr("umfast_client.execution.policy.random.uniform", lambda low, high: 0.0)
    function = Counted(wrapped)
    with pytest.warns(UmfastWarning, match="at a=0.5, b=0: .*" + ("timed out" if timeout else "ends: singular matrix")):
        umfast.evaluate(umfast.model(function, SQUARE), HANGS_FIRST)
    assert function.calls.count((0.5, 0.0)) == tries


def test_a_search_does_not_try_a_time_out_again():
    def slow_on_one_side(x):
        if x[0] > 0.6:
            raise subprocess.TimeoutExpired("solver", 1)
        return 30 + 5 * x[0] + x[1]

    function = Counted(slow_on_one_side)
    found = umfast.reliability(function, SQUARE, 24, below=25.5)
    assert found.info()["failures"] and len(function.calls) == len(set(function.calls))


def is_a_watchdog(process):
    try:
        return "processes.py" in " ".join(process.cmdline())
    except psutil.NoSuchProcess:  # A run has just ended.
        return False


@pytest.mark.parametrize(("seed", "with_watchdog"), [(1, False), (2, True)])
def test_through_hangs_crashes_garbage_and_kill_9_only_true_values_are_kept(
    seed, with_watchdog, tmp_path, scratch, cli
):
    faults = dict.fromkeys(("crash", "exit", "garbage", "silence"), 0.04)
    path, budget = described(tmp_path, entries="keep = 50", hang=0.08, sleep=0.01, **faults), 60
    job = (
        "fit",
        path,
        "--runs",
        budget,
        "--seed",
        seed,
        "--workers",
        4,
        "--max-failures",
        0.5,
        "--kernel",
        "se",
        "-o",
        "s.npz",
    )
    with started(*job) as killed:
        assert eventually(lambda: hung(tmp_path) and len(logged(tmp_path)) > 10 * seed)
        watchdogs = list(filter(is_a_watchdog, psutil.Process(killed.pid).children()))
        for process in [*watchdogs * with_watchdog, killed]:
            process.kill()
    finished = cli(*job, "--timeout", TIMEOUT)
    s = umfast.load("s.npz")
    valued = s.runs[s.runs.valued]
    np.testing.assert_allclose(valued.values[:, 0], wave(valued.points.T), rtol=1e-14)
    assert (
        len({(a, b) for _, a, b in logged(tmp_path) if a != "child"}) == s.info()["runs"] == budget > len(valued) > 30
    )
    assert all_have_ended(tmp_path)
    reported = set(map(Path, re.findall(r"Its folder is (\S+)", finished.out)))
    assert eventually(lambda: set(scratch.glob("*/*")) == reported) and len(reported) == budget - len(valued)
