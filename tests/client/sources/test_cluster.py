"""Models run in process on executors, and on a real Dask cluster that loses a worker."""

import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from distributed import LocalCluster

import umfast
from helpers import wave

pytestmark = pytest.mark.slow
MODEL = """
import os, pathlib, numpy, umfast

def wave(x):
    folder = pathlib.Path(__file__).parent
    with (folder / "runs").open("a") as log:
        print(os.getpid(), file=log)
    if len((folder / "runs").read_text().split()) > 30 and not (folder / "killed").exists():
        (folder / "killed").touch()
        os.kill(os.getpid(), 9)
    return numpy.sin(2 * x[0]) + x[0] * x[1]

model = umfast.model(wave, "uniform(-1,1)*2")
"""


def test_any_executor():
    with ThreadPoolExecutor(3) as pool:
        on_pool = umfast.fit("funnel", n=64, method="chebyshev", executor=pool)
    here = umfast.fit("funnel", n=64, method="chebyshev").runs.data
    np.testing.assert_allclose(on_pool.runs.data, here, atol=1e-13 * np.nanmax(abs(here)))  # SIMD may round otherwise


@pytest.fixture(scope="module")
def two_workers():
    """A worker that is killed is replaced."""
    with LocalCluster(n_workers=2, threads_per_worker=1, **LOOPBACK) as cluster:
        yield cluster


@pytest.mark.parametrize(
    "target", [["cluster_model.py:model"], ["cluster_model.py:wave", "--inputs", "uniform(-1,1)*2"]]
)
def test_a_dask_cluster_that_loses_a_worker(target, cli, two_workers):
    Path("cluster_model.py").write_text(MODEL)
    cli("fit", *target, "-n", 64, "--method", "chebyshev", "--scheduler", two_workers.scheduler_address, "-o", "s.npz")
    assert Path("killed").exists() and len(set(Path("runs").read_text().split())) >= 2
    clean = umfast.fit(wave, "uniform(-1,1)*2", 64, method="chebyshev")
    np.testing.assert_array_equal(umfast.load("s.npz").mean([0.3, 0.4]), clean.mean([0.3, 0.4]))


FATAL = """
import os, pathlib, time, numpy, umbridge

class Model(umbridge.Model):
    def __init__(self): super().__init__("fatal")
    def get_input_sizes(self, config): return [2]
    def get_output_sizes(self, config): return [1]
    def supports_evaluate(self): return True
    def __call__(self, parameters, config):
        self.x = parameters[0]
        time.sleep(0.005)
        if self.x == config["fatal"]:
            with (pathlib.Path(__file__).parent / "deaths").open("a") as log:
                print(1, file=log, flush=True)
            os.kill(os.getpid(), 9)
        return [[numpy.sin(2 * self.x[0]) + self.x[0] * self.x[1]]]
"""
SQUARE = "uniform(-1,1)*2"
LOOPBACK = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 60}


def test_threaded_workers_keep_runs_apart_and_a_fatal_input_kills_only_two(tmp_path):
    (tmp_path / "fatal_model.py").write_text(FATAL)
    fatal = umfast.design(SQUARE, 32)[9].tolist()
    with LocalCluster(n_workers=2, threads_per_worker=3, **LOOPBACK) as cluster, cluster.get_client() as client:
        with pytest.warns(umfast.UmfastWarning, match="1 run failed"):
            source, executor = f"{tmp_path}/fatal_model.py:Model", client.get_executor()
            s = umfast.fit(source, SQUARE, 32, method="chebyshev", config={"fatal": fatal}, executor=executor)
    assert s.info()["failures"][0]["input"] == fatal and len((tmp_path / "deaths").read_text().split()) == 2
    runs = s.runs[s.runs.valued]
    np.testing.assert_allclose(runs.values[:, 0], wave(runs.points.T), atol=1e-14)


LOSES_MACHINES = """
import os, pathlib, time, umfast

def f(x):
    folder = pathlib.Path(__file__).parent
    attempt = 1 + len(list(folder.glob(f"attempt * of {x[0]}")))
    (folder / f"attempt {attempt} of {x[0]}").touch()
    deadline = time.monotonic() + 60
    while len(list(folder.glob(f"attempt {attempt} of *"))) < 3:  # All three runs must be under way together.
        assert time.monotonic() < deadline
        time.sleep(0.01)
    if attempt < 3:  # Dask's worker is lost twice. The run is in a child of it.
        if x[0] == 0:
            dask_worker = os.getppid()
            assert dask_worker != 1  # An orphan's parent is not ours to end.
            os.kill(dask_worker, 9)
        time.sleep(60)
    return x[0]

model = umfast.model(f, "uniform(0,9)")
"""


def test_the_runs_of_a_lost_machine_are_made_again_at_once_and_none_is_blamed(tmp_path):
    (tmp_path / "lossy_model.py").write_text(LOSES_MACHINES)
    x = np.arange(3.0)[:, None]
    with LocalCluster(n_workers=1, threads_per_worker=3, **LOOPBACK) as cluster, cluster.get_client() as client:
        y = umfast.evaluate(f"{tmp_path}/lossy_model.py:model", x, executor=client.get_executor())
    assert np.array_equal(y, x) and len(list(tmp_path.glob("attempt *"))) == 3 * 3


def test_a_hung_run_on_a_cluster_is_ended(two_workers):
    with two_workers.get_client() as client, pytest.warns(umfast.UmfastWarning, match="time-out of 2 s"):
        y = umfast.evaluate(
            lambda x: time.sleep(x[0]) or 1.0, [[0.0], [600.0]], executor=client.get_executor(), timeout=2
        )
    np.testing.assert_array_equal(y, [[1.0], [np.nan]])


def test_a_cluster_that_grows_is_kept_busy(tmp_path):
    def crowd(x):
        """Once four runs are done, none ends until eight are under way."""
        (tmp_path / str(x[0])).touch()
        deadline = time.monotonic() + 30
        while 4 < len(list(tmp_path.iterdir())) < 4 + 8 and time.monotonic() < deadline:
            time.sleep(0.01)
        return x[0] if time.monotonic() < deadline else np.nan

    with LocalCluster(n_workers=1, threads_per_worker=1, processes=False, protocol="tcp", **LOOPBACK) as cluster:
        threading.Timer(1.0, cluster.scale, [8]).start()
        with cluster.get_client() as client:
            s = umfast.fit(umfast.model(crowd, SQUARE), n=16, method="chebyshev", executor=client.get_executor())
    assert not s.info()["failures"]


def test_a_cluster_without_workers_ends_the_wait_after_the_time_out():
    with LocalCluster(n_workers=0, **LOOPBACK) as cluster, cluster.get_client() as client:
        with pytest.raises(umfast.UmfastError, match="no worker for 0.5 s"):
            umfast.fit("funnel", n=16, executor=client.get_executor(), timeout=0.5)
