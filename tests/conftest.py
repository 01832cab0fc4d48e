import os
import signal
import warnings
from dataclasses import dataclass

# The test processes share the cores, and the matrices here are small. The tests of threads ask for their own.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("NUMBA_NUM_THREADS", "1")
# The tests start hundreds of interpreters, and each would compile the whole source again.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)

import hypothesis
import pytest

import umfast
from umfast.cli import main

hypothesis.settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(hypothesis.HealthCheck)
)
hypothesis.settings.load_profile("seeded")
# A shell starts a background job with Ctrl-C ignored, and the commands under test would inherit that.
signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture(scope="session", autouse=True)
def _own_cache(tmp_path_factory):
    os.environ["XDG_CACHE_HOME"] = str(tmp_path_factory.mktemp("cache"))
    os.environ.pop("UMFAST_TOKEN", None)


@pytest.fixture(scope="session", autouse=True)
def _share_the_compiling(worker_id):
    """Each test process starts with another method, so that it finds the others' loops in the cache afterwards."""
    if method := {"gw0": "chebyshev", "gw1": "dense", "gw2": "polar"}.get(worker_id):
        with warnings.catch_warnings(action="ignore"):
            umfast.fit("funnel", n=16, method=method).gradient([0.0, 0.0])


@pytest.fixture(scope="session")
def donut():
    return umfast.fit("donut", n=256, method="periodic")


@pytest.fixture(scope="session")
def darcy():
    return umfast.fit("darcy", n=256, config={"terms": 4, "cells": 16}, method="polar")


@pytest.fixture
def scratch(tmp_path, monkeypatch):
    """An empty folder that takes the temporary files of this process and its children."""
    (folder := tmp_path / "scratch").mkdir()
    monkeypatch.setenv("TMPDIR", str(folder))
    monkeypatch.setattr("tempfile.tempdir", str(folder))
    return folder


@dataclass
class Finished:
    status: int
    out: str
    err: str


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Run a command in process, in an empty folder, and check its exit status."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments, status=0):
        capsys.readouterr()
        with pytest.raises(SystemExit) as stop:
            main([str(argument) for argument in arguments])
        finished = Finished(stop.value.code or 0, *capsys.readouterr())
        assert finished.status == status, finished.err
        return finished

    return run
