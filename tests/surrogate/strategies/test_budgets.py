"""`runs`: a true total, all of it fitted, and an honest error."""

import json

import numpy as np
import pytest

import umfast
from helpers import Counted, differences, draw, true_error, wave, wave_gradient
from umfast import UmfastError
from umfast_surrogate.fitting import holdout, planning
from umfast_surrogate.fitting.options import KERNELS
from umfast_surrogate.fitting.regressors import dense as dense_candidates

pytestmark = pytest.mark.filterwarnings("ignore:Poor fit")
SQUARE = "uniform(-1,1)*2"


def ridge(x):
    return np.exp(0.4 * x[0]) * np.cos(x[0] + 0.8 * x[1] + 0.5 * x[2]) + 0.3 * x[3] ** 2


@pytest.fixture
def small_dense(monkeypatch):
    """The sizes at which a lattice takes over, scaled down."""
    for module in (dense_candidates, planning):
        monkeypatch.setattr(module, "DENSE_OBSERVATIONS", 150)
    monkeypatch.setattr(holdout, "_MOST_IN_FOLDS", 100)


@pytest.mark.parametrize("gradient", [None, wave_gradient])
@pytest.mark.parametrize(
    ("runs", "options"),
    [(8, {}), (37, {}), (30, {"validate": 8}), (25, {"method": "dense"}), (11, {"method": "chebyshev"}),
     (333, {"method": "chebyshev"}), (100, {"method": "polar"}), (100, {"method": "digital"})],
)  # fmt: skip
def test_the_total_is_spent_exactly(runs, options, gradient):
    function = Counted(wave)
    s = umfast.fit(function, SQUARE, runs=runs, gradient=gradient, **options)
    assert len(function.calls) == len(set(function.calls)) == s.info()["runs"] == runs
    assert s.error is not None and runs - len(s.runs) <= (3 if gradient else 0)


@pytest.mark.parametrize("gradient", [None, wave_gradient])
@pytest.mark.slow
def test_beyond_a_dense_fit_a_first_batch_leads_to_a_lattice(gradient, small_dense, tmp_path):
    function = Counted(wave)
    model = umfast.model(function, SQUARE, gradient)
    s = umfast.fit(model, runs=700, save_to=tmp_path / "s.npz")
    assert (s.info()["design"], s.info()["runs"], len(function.calls)) == ("chebyshev", 700, 700)
    assert true_error(s, wave) < 1e-6
    umfast.fit(model, runs=700, save_to=tmp_path / "s.npz")
    assert len(function.calls) == 701
    grown = umfast.grow(umfast.load(tmp_path / "s.npz"), model, runs=2000)
    assert (
        len(set(function.calls)) == grown.info()["runs"] == 2000 and grown.nodes % s.nodes == 0 < grown.nodes - s.nodes
    )


@pytest.mark.slow
def test_a_rough_model_stays_on_space_filling_points_and_its_error_still_falls(small_dense):
    def cone(x):
        return np.sin(2 * np.hypot(x[0] - 0.1, x[1])) - 0.5

    fits = [umfast.fit(cone, SQUARE, runs=runs) for runs in (150, 500, 1000)]
    assert {s.info()["design"] for s in fits} == {"space-filling"}
    errors = [true_error(s, cone, 4000) for s in fits]
    assert errors[0] > errors[1] > errors[2]


def test_growth_by_runs_is_the_direct_fit():
    function = Counted(wave)
    small = umfast.fit(function, SQUARE, runs=20)
    grown, direct = umfast.grow(small, function, runs=45), umfast.fit(wave, SQUARE, runs=45)
    assert len(function.calls) == 45 + 1
    np.testing.assert_array_equal(grown.mean(draw(small)), direct.mean(draw(small)))
    with pytest.raises(UmfastError, match="45 runs already"):
        umfast.grow(grown, function, runs=40)


@pytest.mark.parametrize("start", ["lattice", "table"])
def test_any_surrogate_grows_by_runs(start):
    x, function = np.random.default_rng(0).uniform(-1, 1, (20, 2)), Counted(wave)
    old = umfast.fit(wave, SQUARE, 16) if start == "lattice" else umfast.fit_data(x, wave(x.T), inputs=SQUARE)
    grown = umfast.grow(umfast.grow(old, function, runs=70), function, runs=90)
    assert grown.info()["runs"] == len(grown.runs) == 90 == len(old.runs) + len(function.calls) - 2
    assert true_error(grown, wave) < 1e-4


@pytest.mark.parametrize(("tolerance", "met"), [(1e-3, True), (1e-18, False)])
@pytest.mark.parametrize("method", ["auto", "chebyshev"])
def test_a_tolerance_stops_early_or_spends_the_total(method, tolerance, met, small_dense):
    function = Counted(wave)
    info = umfast.fit(function, SQUARE, runs=500, tolerance=tolerance, method=method).info()
    assert info["tolerance_met"] is met and len(function.calls) == len(set(function.calls)) == info["runs"]
    assert info["runs"] < 200 if met else info["runs"] == 500


def test_adjoint_solves_for_a_trend_are_within_the_total():
    weights = 1 / np.arange(1, 121)
    function = Counted(lambda x: np.tanh(0.2 * weights @ x))
    s = umfast.fit(
        function,
        "normal(0,1)*120",
        runs=60,
        gradient=lambda x: 0.2 * weights / np.cosh(0.2 * weights @ x) ** 2,
        leading=4,
    )
    assert 57 <= len(set(function.calls)) == s.info()["runs"] <= 60 and s.info()["reduction"]["adjoint_solves"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"runs": 7}, "too few"),
        ({"runs": 0}, "too few"),
        ({"runs": 20.5}, "whole number"),
        ({"runs": 10**8}, "whole number"),
        ({"runs": 12, "validate": 8}, "besides 8"),
        ({"runs": 50, "n": 32}, "not both"),
        ({"runs": 10**5, "method": "dense"}, "GB"),
    ],
)
def test_a_budget_that_cannot_work_costs_no_run(options, message):
    function = Counted(wave)
    with pytest.raises(UmfastError, match=message):
        umfast.fit(function, SQUARE, **options)
    assert not function.calls


@pytest.mark.parametrize(("runs", "method", "name"), [(50, "auto", "space-filling"), (450, "chebyshev", "chebyshev")])
def test_a_design_for_a_total_comes_back_from_a_table(runs, method, name, cli):
    spec = "uniform(-1,1)*4"
    cli("design", "--inputs", spec, "--runs", runs, "--method", method, "-o", "d.csv")
    x = np.loadtxt("d.csv", delimiter=",", skiprows=1)
    direct = umfast.fit(ridge, spec, runs=runs, method=method)
    np.testing.assert_array_equal(x, direct.runs.points)
    np.savetxt("r.csv", np.column_stack([x, ridge(x.T)])[::-1], "%.10g", ",", header="x1,x2,x3,x4,y")
    info = json.loads(cli("fit", "--data", "r.csv", "--inputs", spec, "--method", method, "-o", "s.npz", "--json").out)
    assert (info["design"], info["nodes"], info["runs"]) == (name, direct.nodes, runs)


def test_the_error_and_the_intervals_are_honest():
    ratios, covered, inside = [], [], []
    for seed in range(3):
        s = umfast.fit(ridge, "uniform(-2,2)*3, normal(0,1)", runs=70, seed=seed)
        x, (error,), (low, high) = draw(s, 2000), true_error(s, ridge, 2000), s.info()["error_range"]
        ratios.append(s.error / error)
        covered.append(np.mean(abs(s.mean(x)[:, 0] - ridge(x.T)) <= 1.96 * s.std(x)[:, 0]))
        inside.append(low <= error <= high)
    assert 1 / 3 < np.median(ratios) < 3 and np.median(covered) > 0.88 and sum(inside) >= 2


def test_choosing_among_candidates_finds_nothing_in_pure_noise():
    """The true error is at least 1. Three fits of 40 runs measure it to about 0.07."""
    rng = np.random.default_rng(0)
    errors = [umfast.fit(lambda x: rng.normal(), "uniform(0,1)*8", runs=40, seed=seed).error for seed in range(3)]
    assert np.mean(errors) > 0.9


@pytest.mark.parametrize("gradient", [None, wave_gradient])
@pytest.mark.parametrize("kernel", KERNELS)
def test_every_candidate_has_error_bars_and_derivatives(kernel, gradient):
    s = umfast.fit(wave, SQUARE, runs=16 if gradient else 40, gradient=gradient, kernel=kernel)
    assert all(kernel in member["kind"] for member in s.info()["members"])
    x = 0.9 * draw(s, 300)
    assert true_error(s, wave) < 0.05 and np.mean(abs(s.mean(x)[:, 0] - wave(x.T)) <= 1.96 * s.std(x)[:, 0]) > 0.8
    np.testing.assert_allclose(s.gradient(x[:3]), differences(s.mean, x[:3], 1e-2), atol=1e-3)  # jitter of 1e-6
    np.testing.assert_allclose(
        s.hessian_action(x[:3], [1, 2]), differences(s.gradient, x[:3], 1e-3) @ [1, 2], atol=1e-3
    )


def test_a_sparse_polynomial_is_found_exactly():
    def sparse(x):
        return x[0] ** 4 - 2 * x[1] * x[5] + x[2] ** 2 * x[0]

    s = umfast.fit(sparse, "uniform(-1,1)*3, normal(0,1)*5", runs=80)
    assert true_error(s, sparse) < 1e-10 and s.info()["members"][0]["kind"].startswith("polynomial")


def test_runs_off_a_design_all_join_the_fit():
    def ripples(x):
        return np.sin(9 * x[0]) * np.cos(7 * x[1])

    x = np.vstack([umfast.design("uniform(0,1)*2", 32, validate=0), np.random.default_rng(0).random((50, 2))])
    s = umfast.fit_data(x, ripples(x.T), inputs="uniform(0,1)*2")
    assert s.info()["runs"] == 82 and true_error(s, ripples) < 0.01


@pytest.mark.slow
def test_many_outputs_get_the_same_candidates():
    def ringing(x, times=np.linspace(0, 4, 20)):  # noqa: B008
        return np.exp(-x[0] * times) * np.cos((1 + x[1]) * times)

    s = umfast.fit(ringing, "uniform(0,1)*2", runs=80)
    x = draw(s)
    truth = np.array([ringing(point) for point in x])
    error = np.linalg.norm(s.mean(x) - truth) / np.linalg.norm(truth - truth.mean(axis=0))
    assert error < 3e-3 and error < 3 * s.error + 1e-5


def test_a_long_fit_shows_its_steps(capsys, monkeypatch):
    monkeypatch.setattr("umfast.jobs.progress._STEP_INTERVAL", 0.0)
    umfast.fit(ridge, "uniform(-1,1)*4", runs=20, progress=True)
    assert "Fitting: cross-validating" in capsys.readouterr().err
