"""`evaluate`, `export`, `gradient=True`, values that mark failure, and growing any result."""

import io
import json
import pickle
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import umfast
from helpers import FIXTURES, Counted, serving, wave, wave_gradient
from umfast import UmfastError, UmfastWarning

SQUARE = "a=uniform(-1,1), b=uniform(-1,1)"
X = np.array([[0.3, -0.7], [-0.2, 0.5], [4.0, 0.1]])
LOAD = "a=uniform(0,1), b=normal(0,1)"


def both(x):
    return wave(x), wave_gradient(x)


def zero_when_it_fails(x):
    return 0.0 if x[0] > 0.9 else 30 + 20 * x[0] + x[1]


def test_evaluate_takes_any_source_and_points_by_name_beyond_the_ranges():
    model, expected = umfast.model(wave, SQUARE, wave_gradient), wave(X.T)[:, None]
    np.testing.assert_allclose(umfast.evaluate(wave, X), expected, rtol=1e-15)
    np.testing.assert_allclose(umfast.evaluate(model, {"b": X[:, 1], "a": X[:, 0]}), expected, rtol=1e-15)
    with serving(model) as url:
        values, jacobians = umfast.evaluate(url, X, gradients=True)
    np.testing.assert_allclose(jacobians[:, 0], [wave_gradient(x) for x in X], rtol=1e-15)
    with pytest.raises(UmfastError, match="offers no derivatives"):
        umfast.evaluate(wave, X, gradients=True)


def test_the_command_resumes_and_writes_a_table_that_is_fitted(cli):
    Path("m.py").write_text(
        "import numpy, umfast\n"
        "def f(x):\n"
        "    print(*x, file=open('calls', 'a'))\n"
        "    return (-999 if x[0] > 0.9 else x[0] ** 2 + x[1]), [2 * x[0], 0]\n"
        "model = umfast.model(f, 'a=uniform(0,1), alloy=choice(iron,brass)', gradient=True, outputs=['load'])"
    )
    cli("design", "--inputs", "a=uniform(0,1), alloy=choice(iron,brass)", "--runs", 20, "-o", "x.csv")
    for _ in range(2):
        cli("evaluate", "m.py:model", "x.csv", "--gradient", "--failed", -999, "-o", "y.csv")
    table = pd.read_csv("y.csv")
    assert len(Path("calls").read_text().splitlines()) == 20 + 1  # The last shows that the model is the same.
    assert list(table) == ["a", "alloy", "load", "dload/da", "dload/dalloy"]
    np.testing.assert_allclose(table.load, np.where(table.a > 0.9, np.nan, table.a**2 + (table.alloy == "brass")))
    assert json.loads(cli("fit", "--data", "y.csv", "-o", "s.npz", "--json").out)["error"] < 1e-3
    assert "is read by this command" in cli("evaluate", "m.py:model", "x.csv", "-o", "x.csv", status=1).err


def test_a_result_and_its_journal_export_every_digit(cli):
    inputs = "a=uniform(-1,1), b=uniform(-1,1), c=fixed(2)"
    model = umfast.model(
        lambda x: [wave(x), x[2] * x[0]],
        inputs,
        lambda x: [[*wave_gradient(x), 0], [x[2], 0, x[0]]],
        outputs=["u", "v"],
    )
    s = umfast.fit(model, runs=12, save_to="s.npz")
    exported = cli("export", "s.npz")
    Path("runs.csv").write_text(exported.out)
    again = umfast.fit_data("runs.csv", inputs=inputs)
    assert f"--inputs '{s.inputs}'" in exported.err and again.output_names == ["u", "v"]
    np.testing.assert_array_equal(again.runs.data, s.runs.data)
    (journal,) = Path().glob("s.npz.*.journal")
    rows = cli("export", journal).out.splitlines()
    assert set(exported.out.splitlines()) < set(rows) and len(rows) - 1 == s.info()["runs"]
    Path("s.npz").unlink()
    assert str(journal) in cli("export", "s.npz", status=1).err


@pytest.mark.parametrize(
    "path", [*sorted(FIXTURES.rglob("*.npz")), *sorted(FIXTURES.rglob("*.journal"))], ids=lambda path: path.name
)
def test_every_stored_file_exports(path, cli):
    table = pd.read_csv(io.StringIO(cli("export", shutil.copy(path, ".")).out), float_precision="round_trip")
    assert len(table) and table.iloc[:, 0].notna().all()
    if isinstance(result := path.suffix == ".npz" and umfast.load(path), umfast.Surrogate):
        np.testing.assert_array_equal(table[result.output_names], result.runs.values)


def test_a_coarse_level_and_the_noise_of_each_row_are_exported(cli):
    coarse = umfast.load(FIXTURES / "v3-coarse-table.npz").levels[0].runs
    assert len(cli("export", FIXTURES / "v3-coarse-table.npz", "--level", 1).out.splitlines()) == 1 + len(coarse)
    x = umfast.design(SQUARE, runs=20)
    umfast.fit_data(x, wave(x.T), inputs=SQUARE, noise=np.full(20, 0.01)).save("s.npz")
    assert "--noise y_noise" in cli("export", "s.npz", "-o", "runs.csv").err
    assert (pd.read_csv("runs.csv").y_noise == 0.01).all()


@pytest.mark.parametrize(
    "job",
    [
        lambda f, **given: umfast.fit(f, SQUARE, runs=20, **given),
        lambda f, **given: umfast.infer(f, SQUARE, 30, observed=[0.3], noise=0.5, **given),
        lambda f, **given: umfast.reliability(f, SQUARE, 20, above=1.2, **given),
    ],
    ids=["fit", "infer", "reliability"],
)
@pytest.mark.filterwarnings("ignore::umfast.UmfastWarning")
def test_a_function_that_returns_its_gradient_is_called_once_a_run(job):
    function = Counted(both)
    joint, apart = job(function, gradient=True).info(), job(wave, gradient=wave_gradient).info()
    assert joint["gradients"] and len(function.calls) == joint["runs"] == apart["runs"]


def test_a_model_that_returns_its_gradient_pickles_and_a_bare_value_is_refused():
    model = pickle.loads(pickle.dumps(umfast.model(both, SQUARE, gradient=True)))
    assert model.gradient(0, 0, [[0.0, 0.5]], [1.0]) == [2.5, 0.0]
    with pytest.raises(UmfastError, match=r"must return \(value, gradient\)"):
        umfast.fit(wave, SQUARE, runs=10, gradient=True)


def test_reliability_takes_a_declared_mark_of_failure(tmp_path):
    with pytest.warns(UmfastWarning, match="nearest to runs that failed"):
        found = umfast.reliability(zero_when_it_fails, LOAD, 40, above=50, failed=0, save_to=tmp_path / "r.npz")
        grown = umfast.grow(tmp_path / "r.npz", zero_when_it_fails, runs=48)
    assert found.probability == pytest.approx(0.02, rel=0.1)  # That is 1 / (20 sqrt(2 pi)), were there no failures.
    assert {failure["reason"] for failure in found.info()["failures"]} == {"a value that marks failure"}
    assert 0 not in grown.runs.values


def test_infer_names_a_mark_of_failure_and_then_takes_it(tmp_path):
    def forward(x):
        return [-999.0] * 2 if x[0] > 0.7 else [x[0] + x[1], x[0] - x[1]]

    data = {"observed": [0.5, 0.1], "noise": 0.05}
    with pytest.warns(UmfastWarning, match="-999 count as failed"):
        umfast.infer(forward, LOAD, 60, **data)
    posterior = umfast.infer(forward, LOAD, 60, failed=-999, save_to=tmp_path / "p.npz", **data)
    assert posterior.converged and posterior.info()["failures"]
    np.testing.assert_allclose(posterior.draws(2000).mean(axis=0), [0.3, 0.2], atol=0.01)
    assert -999 not in umfast.grow(tmp_path / "p.npz", forward, runs=80).estimate.runs.values


@pytest.mark.parametrize(
    "function", [lambda x: max(x[0] + x[1], -0.5), lambda x: np.round(x[0], 1), lambda x: np.exp(9 * x[0]) // 1]
)
@pytest.mark.filterwarnings("error")
def test_a_plateau_is_no_mark_of_failure(function):
    assert np.isfinite(umfast.evaluate(function, umfast.design(SQUARE, runs=60))).all()


@pytest.mark.filterwarnings("error")
def test_an_output_that_ignores_an_input_is_no_mark_of_failure():
    """The differences of a climb then repeat its value."""
    posterior = umfast.infer(lambda x: [np.exp(4 * x[0]), x[0] + x[1]], LOAD, 60, observed=[3, 0.5], noise=0.01)
    assert posterior.converged


def test_a_finished_reliability_makes_no_new_run_and_an_interrupted_one_retries_its_failures(tmp_path, monkeypatch):
    def flaky(x):
        if len(set(first.calls)) > 16:
            raise KeyboardInterrupt
        if len(set(first.calls)) > 14:
            raise RuntimeError("no licence")
        return margin(x)

    def margin(x):
        return np.sin(2 * x[0]) + x[1] ** 3 / 9

    monkeypatch.setattr("umfast_client.execution.policy.random.uniform", lambda low, high: 0.0)
    first, second, third, job = (
        Counted(flaky),
        Counted(margin),
        Counted(margin),
        {"above": 2, "save_to": tmp_path / "r.npz"},
    )
    with pytest.raises(KeyboardInterrupt):
        umfast.reliability(umfast.model(first, LOAD), **job)
    resumed = umfast.reliability(umfast.model(second, LOAD), **job)
    assert set(list(dict.fromkeys(first.calls))[14:]) <= set(second.calls) and not resumed.info()["failures"]
    repeated = umfast.reliability(umfast.model(third, LOAD), **job)
    assert len(third.calls) == 1 and repeated.info()["runs"] == resumed.info()["runs"] and repeated.converged


def test_a_failure_probability_and_a_path_grow(tmp_path):
    found = umfast.reliability(wave, SQUARE, 24, above=1.2)
    grown = umfast.grow(found, wave, runs=40)
    assert type(grown) is type(found) and grown.info()["runs"] > found.info()["runs"]
    umfast.fit(wave, SQUARE, runs=20, save_to=tmp_path / "s.npz")
    assert umfast.grow(str(tmp_path / "s.npz"), wave, runs=30).info()["runs"] == 30
    with pytest.raises(UmfastError, match="can grow, not 3"):
        umfast.grow(3, wave, runs=30)


def test_a_job_goes_on_when_numbas_cache_cannot_be_written(tmp_path):
    (tmp_path / "loop.py").write_text(
        "import resource, signal\n"
        "from umfast_surrogate.gp.linalg.threads import compiled\n"
        "@compiled\n"
        "def twice(x): return 2 * x\n"
        "signal.signal(signal.SIGXFSZ, signal.SIG_IGN)\n"
        "resource.setrlimit(resource.RLIMIT_FSIZE, (16, 16))\n"
        "print(twice(21))"
    )
    assert subprocess.check_output([sys.executable, "-B", tmp_path / "loop.py"], text=True) == "42\n"
