"""No finished run is lost or repeated, whatever stops a fit."""

import random
import signal
import sqlite3
import subprocess
import sys
import threading
import time
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest

import umfast
from helpers import Counted, wave
from mock_server import MockServer
from umfast import UmfastError
from umfast_client.store.journal import Journal
from umfast_surrogate.runs.matching import find_points

SQUARE = "uniform(-1,1)*2"


def command(url, path):
    return [
        sys.executable,
        "-m",
        "umfast",
        "fit",
        url,
        "--inputs",
        SQUARE,
        "-n",
        "128",
        "--method",
        "chebyshev",
        "-o",
        str(path),
    ]


def finish_and_compare(server, path):
    before = set(server.evaluated)
    server.evaluated.clear()
    server.spoil = lambda route, body: None
    resumed = umfast.fit(server.url, SQUARE, 128, method="chebyshev", save_to=path)
    assert len(before & set(server.evaluated)) <= 4 + 1  # the requests in flight, and one to check the model
    clean = umfast.fit(server.url, SQUARE, 128, method="chebyshev")
    np.testing.assert_array_equal(umfast.load(path).mean(clean.runs.points / 2), clean.mean(clean.runs.points / 2))
    assert resumed.error == clean.error


@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGINT])
@pytest.mark.slow
def test_a_killed_fit_goes_on_where_it_was(number, tmp_path):
    moment, reached = random.Random(int(number)).randrange(20, 200), threading.Event()

    def pace(route, body):
        if len(server.evaluated) >= moment:
            reached.set()
            time.sleep(0.05)

    with MockServer(pace) as server:
        with subprocess.Popen(command(server.url, tmp_path / "s.npz"), stderr=subprocess.PIPE, text=True) as process:
            assert reached.wait(120)
            process.send_signal(number)
            errors = process.stderr.read()
        assert process.returncode != 0 and "Traceback" not in errors and not (tmp_path / "s.npz").exists()
        assert ("repeat the command" in errors) == (number == signal.SIGINT)
        finish_and_compare(server, tmp_path / "s.npz")


def test_a_full_disk_stops_the_fit_and_keeps_the_runs(tmp_path, monkeypatch):
    opened = Journal._open

    def cramped(self, job):
        opened(self, job)
        self._db.execute("PRAGMA max_page_count = 6")

    with MockServer() as server:
        with monkeypatch.context() as patch, pytest.raises(UmfastError, match="full.*repeat the command"):
            patch.setattr(Journal, "_open", cramped)
            umfast.fit(server.url, SQUARE, 128, method="chebyshev", save_to=tmp_path / "s.npz")
        assert len(server.evaluated) > 20
        finish_and_compare(server, tmp_path / "s.npz")


def fit(function, path, inputs=SQUARE, **options):
    return umfast.fit(umfast.model(function, inputs), **{"n": 64, "method": "chebyshev", **options}, save_to=path)


@pytest.mark.parametrize(
    "other", [{"seed": 1}, {"method": "tent"}, {"inputs": "uniform(0,1)*2"}, {"n": None, "runs": 50}]
)
def test_a_run_is_known_by_its_point_whatever_job_made_it(other, tmp_path):
    function = Counted(wave)
    fit(function, tmp_path / "s.npz")
    second = fit(function, tmp_path / "s.npz", **other)
    np.testing.assert_array_equal(second.runs.values[:, 0], [wave(x) for x in second.runs.points])
    fit(function, tmp_path / "s.npz")
    assert len(function.calls) == len(set(function.calls)) + 2  # each later job checks the model once
    assert len(list(tmp_path.glob("*.journal"))) == 1


def test_a_changed_model_neither_uses_nor_touches_the_journal(tmp_path, capsys):
    fit(wave, tmp_path / "s.npz")
    (journal,) = tmp_path.glob("*.journal")
    with closing(sqlite3.connect(journal)) as db:
        content = list(db.iterdump())
    other = fit(lambda x: wave(x) + 1, tmp_path / "s.npz", progress=True)
    np.testing.assert_allclose(other.runs.values[:, 0], wave(other.runs.points.T) + 1, atol=1e-14)
    with closing(sqlite3.connect(journal)) as db:
        assert list(db.iterdump()) == content
    assert "left alone" in capsys.readouterr().err.lower()


def test_points_that_another_processor_rounded_otherwise_are_the_same_runs():
    points = umfast.design("uniform(0,1), loguniform(1e-20,1), uniform(1e9,1.000000001e9)", 256, validate=0)
    rounded = points[::-1] * [1 + 2e-16, 1 - 4e-15, 1]
    assert find_points(rounded, points).tolist() == list(range(255, -1, -1))
    for shift in np.diag([1e-9, 1e-9, 1e-15]):
        assert (find_points(points * (1 + shift), points) < 0).all()


def test_another_config_has_another_journal(tmp_path):
    fits = [umfast.fit("banana", n=64, config={"a": a}, method="chebyshev", save_to=tmp_path / "s.npz") for a in (1, 2)]
    assert len(list(tmp_path.glob("*.journal"))) == 2 and (fits[0].runs.values != fits[1].runs.values).all()


def test_a_larger_budget_uses_the_finished_journal(tmp_path):
    rng = np.random.default_rng(0)
    noisy = Counted(lambda x: wave(x) + 1e-3 * rng.normal())
    fit(noisy, tmp_path / "s.npz")
    fit(noisy, tmp_path / "s.npz", n=128)
    assert len(noisy.calls) == 128 + 80 + 2  # two runs show that the model is noisy, not changed


@pytest.mark.parametrize("damage", ["garbage", "newer", "busy"])
def test_an_unusable_journal_is_named_and_kept(damage, tmp_path):
    fit(wave, tmp_path / "s.npz")
    (journal,) = tmp_path.glob("*.journal")
    with closing(sqlite3.connect(journal)) as db:
        if damage == "garbage":
            journal.write_bytes(b"results that matter" * 100)
        else:
            db.execute("PRAGMA user_version = 99" if damage == "newer" else "BEGIN EXCLUSIVE")
        if damage != "busy":
            db.close()
        with pytest.raises(
            UmfastError, match={"garbage": "Move the file", "newer": "newer", "busy": "Another fit"}[damage]
        ):
            fit(wave, tmp_path / "s.npz")
    assert damage != "garbage" or journal.read_bytes().startswith(b"results that matter")


def test_a_model_that_was_mended_after_a_stop_is_not_mixed_with_the_old_one(tmp_path):
    with MockServer() as server:
        server.spoil = lambda route, body: (
            (200, f'{{"output": [[{100 if body["input"][0][0] > 0 else "nan"}]]}}', {})
            if route == "/Evaluate"
            else None
        )
        with pytest.raises(UmfastError, match="Mend the model"):
            fit_url(server.url, tmp_path / "s.npz", gradients=False)
        server.spoil = lambda route, body: None
        assert fit_url(server.url, tmp_path / "s.npz", gradients=False).runs.values.max() < 2


def fit_url(url, path, **options):
    return umfast.fit(url, SQUARE, 64, method="chebyshev", save_to=path, **options)


def test_a_mended_gradient_is_run_again_and_the_values_are_not(tmp_path):
    with MockServer(lambda route, body: (200, '{"output": [9, 9]}', {}) if route == "/Gradient" else None) as server:
        with pytest.raises(UmfastError, match="gradient is wrong"):
            fit_url(server.url, tmp_path / "s.npz")
        server.spoil = lambda route, body: None
        assert fit_url(server.url, tmp_path / "s.npz").error < 1e-3
        assert len(server.evaluated) == len(set(server.evaluated)) + 1  # one run to check the model


def test_a_change_behind_an_unchanged_file_is_noticed(cli):
    Path("wrapper.py").write_text("def f(x): return x[0] * float(open('factor').read())")
    for factor in (1, 500):
        Path("factor").write_text(str(factor))
        cli("fit", "wrapper.py:f", "--inputs", "uniform(0,1)", "-n", 32, "-o", "s.npz")
        assert umfast.load("s.npz").mean([0.5]) == pytest.approx(factor / 2, rel=1e-4)
