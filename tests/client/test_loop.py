"""The one loop: every strategy keeps its budget, repeats no stored run, and retries or reports every failure."""

import json
import multiprocessing
import os
import random
import signal
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest
import umbridge
from scipy import stats

import umfast
from helpers import ROOT, Counted, OfTwoInputs, wave, wave_gradient
from jobs_under_test import STRATEGIES, Unreliable, run
from umfast.jobs.options import RunOptions
from umfast.sources.opening import open_source
from umfast_client.execution import policy
from umfast_client.loop import JobSettings, run_job
from umfast_surrogate.fitting.result import Origin
from umfast_surrogate.inputs.spec import parse_spec
from umfast_surrogate.runs import Outcome
from umfast_surrogate.strategies.base import Budget, Proposal, Strategy

pytestmark = pytest.mark.filterwarnings("ignore::umfast.UmfastWarning")
SQUARE = "uniform(-1,1)*2"
NORMAL = stats.multivariate_normal([0.2, -0.1], [[0.09, 0.02], [0.02, 0.04]])


@pytest.fixture(autouse=True)
def _no_backoff(monkeypatch):
    monkeypatch.setattr(policy.random, "uniform", lambda low, high: 0.0)


def in_another_process(folder, name, budget, stop_at, number):
    """Run a job whose model sends its own process this signal. A fork server imports umfast once for all such jobs."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["umfast.api.fit", "scipy.stats"])
    process = context.Process(target=run, args=(name, Unreliable(folder, 0, stop_at, number), budget))
    process.start()
    process.join()
    assert process.exitcode == -number


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("name", STRATEGIES)
@pytest.mark.slow
def test_every_strategy_through_failures_interrupts_and_changed_budgets(name, seed, tmp_path):
    rng, (least, most) = random.Random(f"{name} {seed}"), STRATEGIES[name].budgets
    allowed = 0  # A budget that is lowered cannot take back what was spent under a higher one.
    for attempt in range(3):
        budget = rng.randint(least, most)
        model = Unreliable(tmp_path, seed, stop_at=rng.randrange(3, least // 2) if attempt < 2 else None)
        before = model.answered()
        allowed = max(STRATEGIES[name].most_runs(budget), len(model.tried()))
        if attempt == 0 and seed == 0:
            in_another_process(tmp_path, name, budget, model.stop_at, int(signal.SIGKILL))
        else:
            try:
                result = run(name, model, budget)
            except KeyboardInterrupt:
                assert attempt < 2
        lost = model.tried() - model.answered() - set(model.calls)  # A failure leaves no trace for a later job.
        assert len(model.tried() - lost) <= allowed
        assert len(before & set(model.calls)) <= STRATEGIES[name].levels  # to see that the model is the same
    reported = {tuple(failure["input"]) for failure in result.info()["failures"]}
    assert {point[1:] for point in set(model.calls) - model.answered()} == reported


def test_a_new_strategy_needs_no_change_to_the_client():
    """This is the example of docs/architecture.md, but greedy: it asks for more than its budget."""

    @dataclass
    class Largest:
        value: float

        def save(self, path):
            Path(path).write_text(repr(self.value))

    class RandomSearch(Strategy):
        inputs, origin, seed, budget = parse_spec(SQUARE), Origin("wave", [2], [1]), 0, Budget([25], [0])

        def plan(self, job):
            self.results = yield Proposal("Searching", np.random.default_rng(0).uniform(-1, 1, (40, 2)))

        def result(self, job, failures):
            return Largest(np.nanmax(self.results.runs.values))

    function, strategy = Counted(wave), RandomSearch()
    found = run_job(strategy, [open_source(RunOptions(), umfast.model(function, SQUARE), None, print)], JobSettings())
    assert found.value == max(map(wave, function.calls)) and len(function.calls) == 25
    assert strategy.results.outcomes.tolist() == [Outcome.OK] * 25 + [Outcome.OVER_BUDGET] * 15


def raising(function, when):
    """`when` is given the number of distinct points so far."""

    def model(x):
        if when(len(set(counted.calls))):
            raise RuntimeError("the licence server is down")
        return function(x)

    return (counted := Counted(model))


def test_a_passing_outage_is_not_a_zero_density():
    posterior = umfast.infer(raising(NORMAL.logpdf, lambda count: 21 <= count <= 45), "normal(0,1)*2", 60)
    np.testing.assert_allclose(posterior.draws(4000).std(axis=0), [0.3, 0.2], rtol=0.1)
    assert posterior.total_runs <= 60


def test_runs_that_all_failed_are_tried_again_once_the_model_is_mended(tmp_path):
    broken = True
    model = umfast.model(raising(NORMAL.logpdf, lambda count: broken), SQUARE)
    with pytest.raises(umfast.UmfastError, match="licence server"):
        umfast.infer(model, runs=60, save_to=tmp_path / "p.npz")
    broken = False
    assert umfast.infer(model, runs=60, save_to=tmp_path / "p.npz").converged


def test_a_job_that_has_not_converged_goes_on_when_it_is_given_more(tmp_path):
    down = range(30, 50)
    model = umfast.model(raising(lambda x: -((x @ x - 0.4) ** 2) / 0.01, lambda count: count in down), SQUARE)
    first = umfast.infer(model, runs=45, save_to=tmp_path / "p.npz")
    down = ()
    second = umfast.infer(model, runs=2000, save_to=tmp_path / "p.npz")
    assert not first.converged and first.total_runs == 45 < second.total_runs and second.converged


def test_a_smaller_budget_after_an_interrupt_is_kept(tmp_path):
    def interrupted(x):
        if interrupting and len(function.calls) == 35:
            raise KeyboardInterrupt
        return -((x @ x - 0.4) ** 2) / 0.01

    model, interrupting = umfast.model(function := Counted(interrupted), SQUARE), True
    with pytest.raises(KeyboardInterrupt):
        umfast.infer(model, runs=2000, save_to=tmp_path / "p.npz")
    del function.calls[34]  # That call gave no result.
    interrupting = False
    assert umfast.infer(model, runs=50, save_to=tmp_path / "p.npz").total_runs <= 50 >= len(set(function.calls))


@pytest.mark.parametrize("job", [umfast.infer, umfast.fit])
def test_a_gradient_check_gets_no_run_that_is_spent(job, tmp_path):
    model = umfast.model(
        function := Counted(lambda x: 30 * wave(4 * x)), SQUARE, lambda x: 120 * np.array(wave_gradient(4 * x))
    )
    job(model, runs=40, gradients=False, save_to=tmp_path / "f.npz")
    assert job(model, runs=40, save_to=tmp_path / "f.npz").total_runs == len(set(function.calls)) == 40


class TwoLevels(OfTwoInputs):
    def __init__(self, spoil):
        super().__init__("levels")
        self.spoil, self.points = spoil, {True: set(), False: set()}

    def supports_gradient(self):
        return True

    def __call__(self, parameters, config):
        (x,), fine = parameters, config["fine"]
        self.points[fine].add(tuple(x))
        return [[wave(x) + (0.0 if fine else self.spoil(x))]]

    def gradient(self, out_wrt, in_wrt, parameters, sens, config):
        return [sens[0] * slope for slope in wave_gradient(parameters[0])]


def test_a_noisy_coarse_level_pays_for_its_longer_gradient_check():
    model = TwoLevels(lambda x: 1e-3 * np.sin(1e9 * x[0]))
    umfast.fit(model, SQUARE, levels=[{"fine": False}, {"fine": True}], runs=[12, 12])
    assert len(model.points[False]) == 12 >= len(model.points[True])


def test_a_job_does_not_wait_for_the_locks_of_its_own_journals(tmp_path, monkeypatch):
    opened = []
    monkeypatch.setattr("umfast_client.store.resuming.version_1_runs", lambda path, subject: opened.append(path))
    (older := tmp_path / "s.npz.0123abcd.journal").touch()
    levels = [{"fine": False}, {"fine": True}]
    umfast.fit(
        TwoLevels(lambda x: 0.1), SQUARE, levels=levels, runs=[12, 8], gradients=False, save_to=tmp_path / "s.npz"
    )
    assert set(opened) == {older}


def test_failures_of_a_coarse_level_are_listed():
    model = TwoLevels(lambda x: np.nan if x[0] > 0.9 else 0.1)
    s = umfast.fit(
        model, SQUARE, levels=[{"fine": False}, {"fine": True}], runs=[60, 12], gradients=False, max_failures=0.2
    )
    failed = {x for x in model.points[False] if x[0] > 0.9}
    assert {tuple(failure["input"]) for failure in s.info()["failures"]} == failed != set()
    assert any("runs failed" in warning for warning in s.info()["warnings"])


def test_a_posterior_that_was_grown_in_memory_shares_the_journal(tmp_path):
    model = umfast.model(function := Counted(lambda x: np.sin(9 * x) + x[::-1] ** 2), SQUARE, outputs=2)
    data = {"observed": [0.3, 0.4], "noise": 0.02, "save_to": tmp_path / "p.npz"}
    umfast.grow(umfast.infer(model, runs=20, **data), model, runs=40, save_to=tmp_path / "p.npz")
    assert umfast.infer(model, runs=48, **data).total_runs == len(set(function.calls)) <= 48


def test_a_posterior_takes_no_tolerance():
    posterior = umfast.infer(NORMAL.logpdf, SQUARE, 20)
    with pytest.raises(umfast.UmfastError, match="no --tolerance"):
        umfast.grow(posterior, NORMAL.logpdf, runs=40, tolerance=0.1)


@pytest.mark.parametrize(("number", "banned"), [(signal.SIGTERM, False), (signal.SIGSEGV, True)])
@pytest.mark.slow
def test_only_a_crash_is_a_strike_against_an_input(number, banned, tmp_path):
    in_another_process(tmp_path, "total", 30, 5, int(number))
    fatal = Unreliable(tmp_path, 0).last_tried()
    in_another_process(tmp_path, "total", 30, fatal, int(number))
    result = run("total", Unreliable(tmp_path, 0), 30)
    assert any("killed" in failure["reason"] for failure in result.info()["failures"]) == banned
    assert not list(tmp_path.glob("*.stopped"))


def test_eight_runs_on_a_lattice_with_noisy_values_and_a_gradient():
    function = Counted(lambda x: wave(x) + 1e-3 * np.sin(1e9 * x[0]))
    s = umfast.fit(function, SQUARE, runs=8, method="chebyshev", gradient=wave_gradient)
    assert s.total_runs == len(function.calls) == 8


def test_the_version_that_vouches_for_built_in_models_has_moved_since_the_last_release():
    assert umfast.__version__ != umfast.load(ROOT / "tests" / "fixtures" / "v2-wave.npz").info()["version"]


@pytest.mark.slow
def test_a_solvers_subprocess_ends_with_the_worker_that_crashed(tmp_path):
    from umfast.sources.launch import launched

    (tmp_path / "solver.py").write_text(
        "import os, pathlib, subprocess, umfast\n"
        "def f(x):\n"
        "    solver = subprocess.Popen(['sleep', '60'])\n"
        "    pathlib.Path(__file__).with_name('pid').write_text(str(solver.pid))\n"
        "    os._exit(1)\n"
        "model = umfast.model(f, 'uniform(0,1)')"
    )
    with launched(f"{tmp_path / 'solver.py'}:model") as server:
        with pytest.raises(Exception, match="crashed"):
            umbridge.HTTPModel(server.url, "forward")([[0.5]])
        status = Path(f"/proc/{json.loads((tmp_path / 'pid').read_text())}/stat")
        for _ in range(100):
            if not status.exists() or status.read_text().split()[2] == "Z":
                return
            time.sleep(0.05)
        os.kill(int(status.parent.name), signal.SIGKILL)
        pytest.fail("The solver outlived its worker.")
