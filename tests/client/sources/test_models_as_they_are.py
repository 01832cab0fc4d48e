"""Plain scripts: they keep state, edit their config, reuse buffers and crash."""

import os
import subprocess
import sys
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pytest
import umbridge

import umfast
from helpers import OfTwoInputs, serving, wave, wave_gradient

SQUARE = "uniform(-1,1)*2"
QUICK = {"n": 32, "method": "chebyshev"}


class Script(OfTwoInputs):
    def __init__(self):
        super().__init__("script")

    def get_input_sizes(self, config):
        config.pop("scale", None)
        return [2]

    def supports_gradient(self):
        return True

    def solve(self, x):
        self.x = x
        time.sleep(0.001)
        return wave(self.x)

    def __call__(self, parameters, config):
        self.scale = config.pop("scale", 1) * config.get("mesh", [1]).pop()
        return [[self.scale * self.solve(parameters[0])]]

    def gradient(self, out_wrt, in_wrt, parameters, sens, config):
        config.clear()
        time.sleep(0.001)
        return [self.scale * slope for slope in wave_gradient(self.x)]  # from the last solve, as adjoint codes do


def assert_true_runs(surrogate, scale=1):
    runs = surrogate.runs
    np.testing.assert_allclose(runs.values[:, 0], scale * wave(runs.points.T), atol=1e-13)
    if surrogate.info()["gradients"]:
        nodes = runs[: surrogate.nodes]
        np.testing.assert_allclose(nodes.data[:, 1:, 0].T, scale * np.array(wave_gradient(nodes.points.T)), atol=1e-13)


@pytest.mark.parametrize("kind", ["model", "method"])
@pytest.mark.parametrize("pool", [False, True])
def test_an_instance_gets_one_call_at_a_time(kind, pool):
    source = Script() if kind == "model" else Script().solve
    with ThreadPoolExecutor(4) as threads, pytest.warns(umfast.UmfastWarning, match="thread_safe = True"):
        assert_true_runs(umfast.fit(source, SQUARE, **QUICK, **({"executor": threads} if pool else {"concurrency": 4})))


class Meeting:
    """Returns only once three more calls are in here too."""

    thread_safe = True

    def __init__(self):
        self.barrier, self.calls = threading.Barrier(4), []

    def __call__(self, x):
        self.calls.append(x)
        if len(self.calls) <= 4:
            self.barrier.wait(20)
        return wave(x)


@pytest.mark.parametrize("plain", [False, True])
def test_what_is_thread_safe_or_a_plain_function_runs_side_by_side(plain):
    meeting = Meeting()
    model = umfast.model((lambda x: meeting(x)) if plain else meeting, SQUARE)
    assert_true_runs(umfast.fit(model, **QUICK, concurrency=4))
    assert not meeting.barrier.broken


@pytest.mark.parametrize("served", [False, True])
def test_every_call_gets_its_own_config(served):
    config = {"scale": 2, "mesh": [3]}
    with serving(Script()) as url:
        s = umfast.fit(url if served else Script(), SQUARE, **QUICK, config=config)
        assert umbridge.HTTPModel(url, "script")([[0.5, 1]], {**config, "other": 0}) == [[6 * wave([0.5, 1])]]
    assert_true_runs(s, 6)
    assert s.info()["config"] == config == {"scale": 2, "mesh": [3]}


def test_a_function_may_return_the_same_buffer_each_time():
    buffer = np.zeros(1)

    def solve(x):
        buffer[:] = wave(x)
        return buffer

    assert_true_runs(umfast.fit(solve, SQUARE, **QUICK))


BUILT = """
import os, pathlib, umbridge

class Model(umbridge.Model):
    def __init__(self):
        super().__init__("built")
        with (pathlib.Path(__file__).parent / "built").open("a") as log:
            print(os.getpid(), file=log)
    def get_input_sizes(self, config): return [2]
    def get_output_sizes(self, config): return [1]
    def supports_evaluate(self): return True
    def __call__(self, parameters, config): return [[sum(parameters[0])]]
"""


@pytest.mark.slow
def test_a_class_is_built_once_in_each_process(tmp_path):
    (tmp_path / "built_model.py").write_text(BUILT)
    with ProcessPoolExecutor(2, get_context("spawn")) as pool:
        umfast.fit(f"{tmp_path}/built_model.py:Model", SQUARE, **QUICK, executor=pool)
    processes = (tmp_path / "built").read_text().split()
    assert 2 <= len(processes) == len(set(processes)) <= 3


@pytest.mark.slow
def test_an_input_that_kills_the_client_is_tried_last_and_then_named(cli):
    fatal = umfast.design(SQUARE, 32)[9].tolist()
    Path("fatal.py").write_text(
        f"import os\ndef f(x):\n    print(1, file=open('calls', 'a'), flush=True)\n"
        f"    return os._exit(9) if x.tolist() == {fatal} else x[0] * x[1]"
    )
    arguments = ["fit", "fatal.py:f", "--inputs", SQUARE, "-n", "32", "--method", "chebyshev", "-o", "s.npz"]
    for _ in range(2):
        assert subprocess.run([sys.executable, "-m", "umfast", *arguments], capture_output=True).returncode == 9
    assert f"Failed at x1={fatal[0]:.8g}, x2={fatal[1]:.8g}: It killed" in cli(*arguments).out
    assert len(Path("calls").read_text().split()) <= 32 + 40 + 1 + 2 * 2  # each resume checks, and finds the outputs


def test_free_slots_are_filled_in_every_round():
    """Rounds are counted without a clock: a call is one deeper than the deepest that ended before it began."""
    lock, ended, depths = threading.Lock(), [0], []

    def slow(x):
        with lock:
            depth = max(ended) + 1
        time.sleep(0.3)
        with lock:
            ended.append(depth)
            depths.append(depth)
        return wave(x)

    umfast.fit(umfast.model(slow, SQUARE, wave_gradient), n=64, method="chebyshev", concurrency=64)
    assert len(depths) == 64 + 40 + 3 and max(depths) <= 3 and depths.count(1) > 32


def test_a_worker_leaves_with_a_server_that_is_killed(tmp_path):
    from umfast.sources.launch import launched

    (tmp_path / "who.py").write_text("import os, umfast\nmodel = umfast.model(lambda x: os.getpid(), 'uniform(0,1)')")
    with launched(f"{tmp_path}/who.py:model") as server:
        worker = int(umbridge.HTTPModel(server.url, "forward")([[0]])[0][0])
        server.process.kill()
    status, deadline = Path(f"/proc/{worker}/status"), time.monotonic() + 20

    def alive():
        try:
            return "zombie" not in status.read_text()
        except OSError:
            return False

    while alive() and time.monotonic() < deadline:
        time.sleep(0.05)
    assert worker != os.getpid() and not alive()
