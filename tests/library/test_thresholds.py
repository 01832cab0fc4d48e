"""Outputs that rest on a value, jump, bend or mark a failure, with default settings."""

import warnings

import numpy as np
import pytest
from scipy.special import ndtr

import umfast
from umfast import UmfastWarning

pytestmark = pytest.mark.filterwarnings("ignore:.*(count as failed|runs failed)")

SQUARE = "a=uniform(0,1), b=uniform(0,1)"


def points(count, size, seed=0):
    return np.random.default_rng(seed).random((count, size))


def said(surrogate):
    return " ".join(surrogate.info()["warnings"])


def rms(errors):
    return np.sqrt(np.mean(np.square(errors)))


def smooth(x):
    return 1 + np.sin(2 * x[..., 0]) + x[..., 1] ** 2


def overflow(x):
    return np.maximum(x[..., 0] + x[..., 1] ** 2 - 1.2, 0)


@pytest.fixture(scope="module")
def overflowing():
    return umfast.fit(overflow, SQUARE, runs=50)


@pytest.mark.parametrize(("low", "high"), [(0, np.inf), (0, 1), (-np.inf, 0.7)])
def test_floors_and_ceilings_are_found_and_used(low, high):
    def model(x):
        return np.clip(2 * np.sin(x[:, 0] + x[:, 1] ** 2) - 0.8, low, high)

    x, fresh = points(80, 2), points(1000, 2, 1)
    surrogate = umfast.fit_data(x, model(x), inputs=SQUARE)
    mean, std = surrogate.mean(fresh)[:, 0], surrogate.std(fresh)[:, 0]
    draws = surrogate.sample(fresh[:50], 20, seed=0)
    assert low <= min(mean.min(), draws.min())
    assert max(mean.max(), draws.max()) <= high
    assert rms(mean - model(fresh)) < 0.01
    assert std.max() < 0.2
    assert not said(surrogate)


def test_a_level_that_a_solver_leaves_just_short_of_its_ceiling_has_that_ceiling():
    x = points(80, 2)
    level = np.minimum(0.15 * np.sin(x.sum(axis=1)), 0.1 - 1e-4 * x[:, 0])
    surrogate = umfast.fit_data(x, level, inputs=SQUARE)
    assert surrogate.mean(points(1000, 2, 1)).max() <= 0.1
    assert surrogate.predictor.bounds[0, 0] == -np.inf


def test_an_output_that_is_merely_positive_has_no_floor():
    x = points(60, 2)
    surrogate = umfast.fit_data(x, np.exp(-12 * x.sum(axis=1)), inputs=SQUARE)
    assert not surrogate.predictor.has_atoms.any()


@pytest.mark.parametrize("gradients", [False, True])
def test_the_larger_of_two_responses_is_fitted_as_two(gradients):
    def both(x):
        return np.stack([smooth(x), 2.6 - x[:, 0] * np.exp(x[:, 1]) / 2])

    x, fresh = points(40 if gradients else 80, 2), points(1000, 2, 1)
    slopes = np.stack([(both(x + 1e-7 * e).max(axis=0) - both(x).max(axis=0)) / 1e-7 for e in np.eye(2)], axis=1)
    surrogate = umfast.fit_data(x, both(x).max(axis=0), slopes[:, None] if gradients else None, inputs=SQUARE)
    assert "one for each regime" in str(surrogate.info()["members"])
    assert rms(surrogate.mean(fresh)[:, 0] - both(fresh).max(axis=0)) < 2e-3


@pytest.mark.slow
def test_a_burner_that_is_off_is_fitted_apart():
    def burner(x):
        return np.where(x[:, :3].sum(axis=1) + 0.3 * x[:, 3] ** 2 > 2.02, 20 + 30 * x[:, 0] * x[:, 3], 0.0)

    x, fresh = points(200, 4), points(4000, 4, 1)
    surrogate = umfast.fit_data(x, burner(x), inputs="uniform(0,1)*4")
    mean = surrogate.mean(fresh)[:, 0]
    assert abs(np.mean(mean > 1) - np.mean(burner(fresh) > 1)) < 0.03
    assert not ((mean > 0) & (mean < 19)).any()
    assert np.mean(abs(mean - burner(fresh)) <= 1.96 * surrogate.std(fresh)[:, 0] + 1e-6) > 0.9


def test_a_flag_takes_only_its_two_values():
    x, fresh = points(100, 2), points(1000, 2, 1)
    mean = umfast.fit_data(x, 1.0 * (x.sum(axis=1) > 1.2), inputs=SQUARE).mean(fresh)[:, 0]
    assert set(mean) == {0, 1}
    assert np.mean(mean == (fresh.sum(axis=1) > 1.2)) > 0.95


@pytest.mark.parametrize("mark", [-999, 1e30, 1e10, -9999.99])
def test_a_plain_mark_is_a_failure(mark):
    x, fresh = points(40, 2), points(200, 2, 1)
    y = smooth(x)
    y[[3, 17, 29]] = mark
    surrogate = umfast.fit_data(x, y, inputs=SQUARE)
    assert rms(surrogate.mean(fresh)[:, 0] - smooth(fresh)) < 1e-2
    assert len(surrogate.info()["failures"]) == 3
    assert f"gave {mark:g} count as failed" in said(surrogate)
    assert "--failed nan" in said(surrogate)


@pytest.mark.slow
def test_a_mark_can_be_overruled(tmp_path):
    def model(x):
        return -999.0 if x[0] > 0.8 else smooth(np.array(x))

    suspicious = umfast.fit(model, SQUARE, runs=40)
    assert len(suspicious.info()["failures"]) == (suspicious.runs.points[:, 0] > 0.8).sum()
    umfast.fit(model, SQUARE, runs=40, failed=np.nan).save(tmp_path / "s.npz")
    trusting = umfast.load(tmp_path / "s.npz")
    assert not trusting.info()["failures"]
    assert trusting.mean([[0.95, 0.5], [0.3, 0.5]])[:, 0] == pytest.approx([-999, smooth(np.array([0.3, 0.5]))], 1e-2)


def test_one_value_in_every_output_at_once_is_a_failure():
    x = points(120, 2)
    y = np.column_stack([1000 * smooth(x), 5 + x[:, 0], x[:, 1] + 2])
    y[::4] = -1
    surrogate = umfast.fit_data(x, y, inputs=SQUARE)
    assert len(surrogate.info()["failures"]) == 30
    assert surrogate.mean(x[::4])[:, 1] == pytest.approx(5 + x[::4, 0], abs=1e-3)
    assert surrogate.success_probability(x[:3]) == pytest.approx(0.75)


@pytest.mark.parametrize("largest", [(192, 200, 202), (999, 1000, 1000), (180.5, 400, 400)])
def test_large_round_results_are_results(largest):
    x = np.sort(points(40, 1), axis=0)
    y = np.append(np.linspace(3.3, 0.97 * largest[0], 37), largest)
    surrogate = umfast.fit_data(x, y)
    assert not surrogate.info()["failures"]
    assert "failed" not in said(surrogate).replace("no failed run", "")


@pytest.fixture(scope="module")
def crashing():
    return umfast.fit(lambda x: np.nan if x[0] + x[1] > 1.3 else x[0] + x[1], SQUARE, runs=100)


def test_the_region_of_failures_is_learned(crashing, overflowing):
    inside, outside = crashing.success_probability([[0.4, 0.5], [0.85, 0.8]])
    assert inside > 0.98
    assert outside < 0.02
    assert (overflowing.success_probability(points(5, 2)) == 1).all()


def test_analyze_is_for_where_the_model_works(crashing):
    x = points(10**6, 2).sum(axis=1)
    report = umfast.analyze(crashing)
    assert report["success_share"] == pytest.approx(np.mean(x <= 1.3), abs=0.02)
    assert report["outputs"][0]["mean"]["value"] == pytest.approx(x[x <= 1.3].mean(), abs=0.02)
    assert "where the model works" in report["notes"][-1]


def test_predict_and_plot_show_where_the_model_fails(crashing, cli, tmp_path):
    crashing.save(tmp_path / "s.npz")
    (tmp_path / "x.csv").write_text("a,b\n0.9,0.9\n")
    header, row = cli("predict", tmp_path / "s.npz", tmp_path / "x.csv").out.split()
    assert header.endswith(",success_probability")
    assert float(row.split(",")[-1]) < 0.02
    assert "success" in umfast.plot(crashing)


def test_risk_is_right_at_a_floor(overflowing):
    risk = umfast.Risk(overflowing, "a")
    assert risk.confidence(0.1, 0.0) > 0.999
    assert risk.confidence(0.7, 0.0) == pytest.approx(0.5**0.5, abs=0.01)
    assert risk.confidence(0.1, -1e-9) < 1e-9


def test_nothing_fails_below_a_floor(overflowing):
    assert umfast.reliability(overflowing, below=0).probability < 1e-7
    assert umfast.reliability(overflowing, above=0).probability == pytest.approx(
        np.mean(overflow(points(10**6, 2)) > 0), 0.05
    )


def test_reliability_of_a_surrogate_follows_other_inputs():
    surrogate = umfast.fit(lambda x: x[0] + x[1], "normal(0,2)*2", runs=20)
    found = umfast.reliability(surrogate, "normal(1,1)*2", below=-1)
    assert found.probability == pytest.approx(ndtr(-3 / 2**0.5), rel=0.05)


@pytest.mark.parametrize("seed", range(3))
def test_a_margin_that_rests_on_zero_gets_its_probability(seed):
    found = umfast.reliability(lambda x: max(x[1] - x[0], 0), "q=normal(5,1), c=normal(8,0.5)", below=1e-3, seed=seed)
    assert found.converged
    assert found.interval[0] < ndtr(-2.999 / 1.25**0.5) < found.interval[1]


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.slow
def test_a_flag_gets_an_interval_that_holds_its_probability(seed):
    with warnings.catch_warnings(action="ignore", category=UmfastWarning):
        found = umfast.reliability(lambda x: float(sum(x) / 5**0.5 > 3), "normal(0,1)*5", 100, above=0.5, seed=seed)
    assert found.interval[0] < ndtr(-3) < found.interval[1] < 0.5


def test_a_search_takes_a_plain_mark_for_a_failure():
    def model(x):
        return -999.0 if x[1] > 3.5 else 3 - x[0]

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = umfast.reliability(model, "normal(0,1)*2", 60, below=0)
    assert any("-999 count as failed" in str(warning.message) for warning in caught)
    assert found.probability == pytest.approx(ndtr(-3), rel=0.1)
