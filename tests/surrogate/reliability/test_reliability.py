"""Failure probabilities and far tails against exact ones."""

import json
import pickle
from pathlib import Path

import numpy as np
import pytest
from scipy import stats
from scipy.special import ndtr, ndtri

import umfast
from helpers import Counted, differences
from umfast_surrogate.inputs.spec import parse_spec
from umfast_surrogate.reliability.branches import guessed_failures
from umfast_surrogate.reliability.sampling import sample_of, subset_simulation

PLANE = "normal(0,1)*2"
SPREAD = np.linalg.norm([0.2, 0.1, 3 * 0.03])  # The standard deviation of the logarithm of `stress`.


def parabola(x):
    return 3.5 - x[0] + 0.2 * x[1] ** 2


def exact_parabola():
    z = np.linspace(-8, 8, 2001)
    return np.trapezoid(ndtr(-3.5 - 0.2 * z**2) * stats.norm.pdf(z), z)


def stress(x):
    return x[0] * x[2] ** 3 / (x[1] * x[3])


@pytest.fixture(scope="module")
def curved():
    return umfast.reliability(parabola, PLANE, below=0)


@pytest.fixture(scope="module")
def plate_risk():
    inputs = "lognormal(0,0.2), lognormal(0,0.1), lognormal(0,0.03), t=uniform(1,5)"
    return umfast.Risk(umfast.fit(stress, inputs, runs=60), "t")


@pytest.mark.parametrize("size", [1, 10, 400])
def test_the_sampler_finds_both_sides_of_a_slab(size):
    def margin(z):
        return 4.5 - abs(z[:, 0])

    rng = np.random.default_rng(0)
    sample = sample_of([subset_simulation(margin, size, 2000, rng)], margin, 16_000, rng)
    value, error = sample.expectation(margin(sample.z) < 0)
    assert abs(value - 2 * ndtr(-4.5)) < 4 * error < 1.2 * value


def test_a_curved_limit_and_its_design_point(curved):
    (low, high), (branch,) = curved.interval, curved.info()["branches"]
    assert curved.converged and curved.surrogate.total_runs < 50 and high < 1.2 * low
    assert curved.probability == pytest.approx(exact_parabola(), rel=0.05)
    assert curved.info()["reliability_index"] == pytest.approx(-ndtri(curved.probability))
    np.testing.assert_allclose(list(branch["point"].values()), [3.5, 0], atol=0.02)


def test_the_result_is_an_ordinary_surrogate(curved, tmp_path):
    curved.surrogate.save(tmp_path / "s.npz")
    s, x = umfast.load(tmp_path / "s.npz"), np.array([3.6, 0.5])
    assert s.info()["reliability"]["probability"] == pickle.loads(pickle.dumps(curved)).probability
    assert (
        s.mean(x)[0, 0] == pytest.approx(parabola(x), abs=1e-3) and "near their thresholds" in s.info()["warnings"][0]
    )
    np.testing.assert_allclose(s.gradient(x)[0, 0], differences(lambda at: s.mean(at)[0, 0], x, 1e-2), atol=1e-4)
    np.testing.assert_allclose(s.hessian_action(x, [0, 1])[0, 0], [0, 0.4], atol=0.01)


def test_correlated_inputs_and_their_importance():
    found = umfast.reliability(np.sum, "normal(0,1)*3", above=8, correlation=[[1, 0.6, 0], [0.6, 1, 0], [0, 0, 1]])
    assert found.probability == pytest.approx(ndtr(-8 / 4.2**0.5), rel=0.05)
    shares = np.array([1.6, 1.6, 1]) ** 2
    np.testing.assert_allclose(list(found.info()["importance"].values()), shares / shares.sum(), atol=0.02)


def test_any_output_of_a_system_may_fail():
    found = umfast.reliability(lambda x: [x[0], 1e3 * x[1], 99], PLANE, above=[4, 4200], outputs=["y1", "y2"])
    assert found.probability == pytest.approx(ndtr(-4) + ndtr(-4.2), rel=0.05)
    assert [branch["output"] for branch in found.info()["branches"]] == ["y1", "y2"]


@pytest.mark.slow
def test_gradients_find_a_plane_with_fewer_runs_than_inputs():
    found = umfast.reliability(np.sum, "normal(0,1)*36", below=-30, gradient=np.ones_like)
    assert found.probability == pytest.approx(ndtr(-5), rel=0.08) and found.surrogate.total_runs < 36


@pytest.mark.slow
def test_a_saved_surrogate_in_hundreds_of_inputs():
    weights = 0.8 ** np.arange(300)
    s = umfast.fit(weights.dot, "normal(0,1)*300", runs=40, gradient=lambda x: weights)
    found = umfast.reliability(s, above=4 * np.linalg.norm(weights))
    assert found.interval[0] / 1.2 < ndtr(-4) < 1.2 * found.interval[1]
    assert found.info()["branches"][0]["distance"] == pytest.approx(4, abs=0.01)


def test_no_failure_gives_a_bound():
    found = umfast.reliability(np.sum, "uniform(0,1)*2", 40, above=3)
    assert found.info()["is_bound"] and found.interval == (0, found.probability) and 0 < found.probability < 1e-7


def test_a_constant_output_is_not_trusted():
    with pytest.warns(umfast.UmfastWarning, match="same result"):
        assert umfast.reliability(lambda x: 1.0, PLANE, 20, below=0).probability > 0


def test_a_failed_run_is_not_counted_as_safe():
    with pytest.warns(umfast.UmfastWarning, match="nearest to runs that failed"):
        found = umfast.reliability(lambda x: np.nan if x[0] > 2.5 else parabola(x), PLANE, 60, below=0)
    assert found.info()["near_failed_runs"] == pytest.approx(ndtr(-2.5), rel=0.7) and found.interval[1] > 3e-3


def test_growing_repeats_no_run():
    function = Counted(lambda x: parabola(x) + np.sin(2 * x[1]))
    model = umfast.model(function, PLANE)
    with pytest.warns(umfast.UmfastWarning, match="NOT CONVERGED"):
        first = umfast.reliability(model, runs=12, below=0)
    grown = umfast.grow(first.surrogate, model, runs=100)
    assert grown.info()["reliability"]["converged"] and grown.total_runs == len(set(function.calls)) <= 100
    assert len(function.calls) == grown.total_runs + 1  # One run checks that the model is the same.


def test_the_commands(cli):
    Path("beam.py").write_text("def margin(x): return x[0] - x[1]")
    spec = "strength=normal(7,1), load=normal(2,1)"
    done = cli("reliability", "beam.py:margin", "--inputs", spec, "--below", 0, "-o", "s.npz")
    assert "The probability that y is under 0 is 0.0002" in done.out and done.out in cli("info", "s.npz").out
    assert [Path(name).stem for name in cli("plot", "s.npz").out.split()] == ["limit", "estimate"]
    again = json.loads(cli("reliability", "s.npz", "--below", 1, "--json").out)
    assert again["probability"] == pytest.approx(ndtr(-4 / 2**0.5), rel=0.05)
    assert "-o" in cli("reliability", "beam.py:margin", "--below", 0, status=1).err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "either --below or --above"),
        ({"below": 0, "above": 1}, "either --below or --above"),
        ({"below": np.nan}, "finite number"),
        ({"below": "0"}, "finite number"),
        ({"below": [0, 1]}, "2 thresholds for 1 outputs"),
        ({"below": 0, "runs": 3}, "12 to 2000 runs"),
    ],
)
def test_bad_input_is_refused_before_any_run(arguments, message):
    function = Counted(parabola)
    with pytest.raises(umfast.UmfastError, match=message):
        umfast.reliability(umfast.model(function, PLANE, outputs=1), **arguments)
    assert not function.calls


@pytest.mark.parametrize("share", [1e-3, 1e-5, 1e-7])
def test_a_setting_in_the_tail_has_the_probability_that_was_asked(plate_risk, share):
    assert ndtr(-np.log(plate_risk.setting(1, 1 - share)) / SPREAD) == pytest.approx(share, rel=0.1)
    assert 1 - plate_risk.confidence(np.exp(-SPREAD * ndtri(share)), 1) == pytest.approx(share, rel=0.2)


def test_a_tail_beyond_reach_is_refused(plate_risk):
    with pytest.raises(umfast.UmfastError, match="cannot be resolved"):
        plate_risk.setting(1, 1 - 1e-13)


def test_analyze_gives_far_quantiles():
    (output,) = umfast.analyze(umfast.fit(np.sum, PLANE, runs=30))["outputs"]
    for level, figure in output["tail_quantiles"].items():
        assert abs(figure["value"] - 2**0.5 * ndtri(float(level))) < 4 * figure["uncertainty"] < 0.1


@pytest.mark.filterwarnings("ignore::umfast.UmfastWarning")
def test_a_rough_fit_behind_a_logarithm_stays_positive():
    s = umfast.fit(lambda x: np.exp(3 * np.sin(9 * x[0]) * x[1]), "uniform(0,1), normal(0,1)", runs=16, transform="log")
    x = np.random.default_rng(0).uniform([0, -3], [1, 3], (50, 2))
    assert (s.std(x) > s.mean(x) / 2).any() and s.sample(x, 200, seed=0).min() > 0
    assert umfast.Risk(s, "x1").confidence(0.5, -0.01) == 0


def test_a_certain_failure_has_no_design_point(cli):
    printed = cli("reliability", "borehole", "--above", -50, "--runs", 30, "--no-gradients", "-o", "r.npz").out
    found = umfast.load("r.npz").info()["reliability"]
    assert found["probability"] == 1 and not found["importance"] and "Nearly every point fails" in printed
    assert "limit.png" in cli("plot", "r.npz").out


def test_networks_point_to_a_branch_that_no_run_has_come_near():
    rng = np.random.default_rng(0)
    z = rng.standard_normal((60, 4))
    margins = np.minimum(4 - z[:, 0], 4 + z[:, 1])
    guesses = guessed_failures(z, margins, 4.0, rng)
    assert margins.min() > 0.5 and guesses[:, 0].max() > 4 and guesses[:, 1].min() < -4


def test_scores_of_correlated_inputs_are_found_again():
    inputs = parse_spec("a=lognormal(0,0.3), b=uniform(1,2), c=normal(3,2), correlation(a,b,0.6)")
    z = np.random.default_rng(0).standard_normal((20, 3))
    assert inputs.to_scores(inputs.from_scores(z)) == pytest.approx(z, abs=1e-8)
