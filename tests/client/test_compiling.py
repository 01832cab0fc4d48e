"""A first job's loops are compiled in a second process."""

import json
import os
import subprocess
import sys
from contextlib import nullcontext

import loky
import pytest

import umfast
from umfast_client import loop
from umfast_client.compiling import _is_first_use, rehearse

PROGRAM = """
import json, time, psutil, numpy as np, umfast
from umfast_surrogate.gp.kernels import dense_loops

helpers = []

def slow_model(x):
    for child in psutil.Process().children():
        if child.pid not in helpers and "rehearse" in " ".join(child.cmdline()):
            helpers.append(child.pid)
            while child.status() != psutil.STATUS_ZOMBIE:
                time.sleep(0.1)
    return np.sin(x).sum()

umfast.fit(slow_model, "uniform(0,1)*2", runs=24, kernel="se")
compiled = [name for name in ("gram", "gram_reverse", "cross") if getattr(dense_loops, name).stats.cache_misses]
print(json.dumps([len(helpers), compiled, len(psutil.Process().children())]))
"""


@pytest.mark.slow
@pytest.mark.skipif(loky.cpu_count() < 2, reason="There is no core to spare.")
def test_a_slow_model_leaves_the_job_nothing_to_compile_and_a_second_job_starts_no_helper(tmp_path):
    command = [sys.executable, "-c", PROGRAM]
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path), "NUMBA_NUM_THREADS": "2"}
    first, second = (json.loads(subprocess.check_output(command, env=environment)) for _ in range(2))
    assert first == [1, [], 0]
    assert second == [0, [], 0]


@pytest.mark.parametrize("method", ["chebyshev", "polar", "periodic", "tent", "digital", "dense"])
def test_a_rehearsal_compiles_the_loop_by_which_a_first_use_is_known(method):
    rehearse(method, gradients=method != "digital")
    assert not _is_first_use(method)


@pytest.mark.parametrize(("runs", "method"), [(40, "dense"), (600, "chebyshev")])
def test_a_job_whose_survey_can_lead_to_a_lattice_rehearses_the_lattice(monkeypatch, runs, method):
    rehearsed = []
    monkeypatch.setattr(loop, "compiling_ahead", lambda *fit: nullcontext(rehearsed.append(fit)))
    surrogate = umfast.fit("ishigami", runs=runs)
    assert rehearsed == [(method, True)]
    assert surrogate.design.method == method
