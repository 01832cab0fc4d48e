"""Runs that overlap cannot meet in a file, and what a model writes is kept."""

import re
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pytest
import requests

import umfast
from helpers import serving
from umfast_surrogate.workers.folders import PrivateFolders
from umfast_surrogate.workers.processes import Family
from wrappers import FIXED_NAMES

POINTS = 1 + np.random.default_rng(0).random((16, 2))
PRODUCTS = POINTS.prod(axis=1, keepdims=True)


@pytest.fixture(autouse=True)
def project(tmp_path, monkeypatch, scratch):
    (folder := tmp_path / "project").mkdir()
    monkeypatch.chdir(folder)
    Path("sim.py").write_text(FIXED_NAMES)
    return folder


@pytest.mark.parametrize("name", ["model", pytest.param("function", marks=pytest.mark.slow)])
def test_named_code_gets_private_processes_under_concurrency(name):
    np.testing.assert_array_equal(umfast.evaluate(f"sim.py:{name}", POINTS, concurrency=2), PRODUCTS)


@pytest.mark.slow
@pytest.mark.parametrize("processes", [False, True])
def test_named_code_gets_private_processes_on_an_executor(processes):
    with ProcessPoolExecutor(2, get_context("spawn")) if processes else ThreadPoolExecutor(2) as executor:
        np.testing.assert_array_equal(umfast.evaluate("sim.py:model", POINTS, executor=executor), PRODUCTS)


def test_an_object_keeps_its_threads():
    calls = []
    umfast.evaluate(lambda x: calls.append(x) or 0.0, POINTS, concurrency=3)
    assert len(calls) == len(POINTS)


def test_a_servers_workers_have_their_own_folders():
    def ask(point):
        return requests.post(f"{url}/Evaluate", json={"name": "forward", "input": [point]}).json()["output"][0]

    with serving("sim.py:model", workers=2) as url, ThreadPoolExecutor(4) as clients:
        np.testing.assert_array_equal(list(clients.map(ask, POINTS.tolist())), PRODUCTS)


@pytest.mark.slow
def test_a_stand_in_gets_private_processes_under_concurrency():
    with umfast.accelerate("sim.py:model", atol=1e-12, concurrency=3) as fast, ThreadPoolExecutor(3) as clients:
        answers = list(clients.map(lambda point: fast([point])[0], POINTS[:9].tolist()))
    np.testing.assert_allclose(answers, PRODUCTS[:9], atol=1e-10)


def test_result_files_stay_and_the_job_says_where(project, scratch, capsys):
    Path("../above.txt").write_text("1")
    Path("mesh.txt").write_text("2")
    Path("each.py").write_text(
        "def f(x):\n"
        "    open(f'result-{x[0]}.txt', 'w').write('kept')\n"
        "    return float(open('../above.txt').read() + open('mesh.txt').read())\n"
    )
    assert (umfast.evaluate("each.py:f", POINTS, workers=2, progress=True) == 12).all()
    kept = Path(re.search(r"are kept in (\S+)\.", capsys.readouterr().err)[1])
    assert kept.parent == project
    names = [path.name for path in kept.rglob("*") if not path.is_dir()]
    assert sorted(names) == sorted(f"result-{a}.txt" for a in POINTS[:, 0])
    assert not list(scratch.iterdir())


@pytest.mark.slow
def test_a_file_that_is_too_large_to_copy_stops_being_shared_once_it_is_written(monkeypatch):
    monkeypatch.setattr("umfast_surrogate.workers.folders._COPIED_BYTES", 1000)
    Path("deck.in").write_text("1" * 2000)
    np.testing.assert_array_equal(umfast.evaluate("sim.py:model", POINTS, workers=3), PRODUCTS)


def test_hidden_files_are_copied_and_nothing_is_left_of_a_folder_that_was_only_read(scratch):
    Path(".case").mkdir()
    Path(".case/deck").write_text("old")
    folders = PrivateFolders()
    assert not (folders.new() / ".case").is_symlink()
    Path(".case/deck").write_text("changed by the user meanwhile")
    assert folders.keep_written() is None
    assert not list(scratch.iterdir())


def test_without_the_privilege_of_links_large_files_are_copied(monkeypatch):
    def refused(*_):
        raise OSError("A required privilege is not held by the client")

    monkeypatch.setattr("umfast_surrogate.workers.folders._COPIED_BYTES", 1)
    monkeypatch.setattr("pathlib.Path.symlink_to", refused)
    assert (PrivateFolders().new() / "sim.py").read_text() == FIXED_NAMES


def test_a_familys_variable_survives_windows_capitals():
    family = Family()
    family.dismiss()
    assert family.variable == family.variable.upper()
