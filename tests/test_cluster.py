"""Models run in process on executors, and on a real Dask cluster that loses a worker."""

from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
from distributed import LocalCluster

import umfast
from helpers import wave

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


def test_a_dask_cluster_that_loses_a_worker(cli):
    Path("cluster_model.py").write_text(MODEL)
    settings = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 60}
    with LocalCluster(n_workers=2, threads_per_worker=1, **settings) as cluster:
        cli(
            "fit",
            "cluster_model.py:model",
            "-n",
            64,
            "--method",
            "chebyshev",
            "--scheduler",
            cluster.scheduler_address,
            "-o",
            "s.npz",
        )
    assert Path("killed").exists() and len(set(Path("runs").read_text().split())) >= 2
    clean = umfast.fit(wave, "uniform(-1,1)*2", 64, method="chebyshev")
    np.testing.assert_array_equal(umfast.load("s.npz").mean([0.3, 0.4]), clean.mean([0.3, 0.4]))
