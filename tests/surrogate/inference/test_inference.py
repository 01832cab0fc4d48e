"""Posteriors against exact ones, and what happens when a model or a user goes wrong."""

import json
from pathlib import Path

import numpy as np
import pytest
import requests
import umbridge
from scipy import stats
from scipy.special import logsumexp

import umfast
from helpers import FIXTURES, Counted, differences, serving
from umfast_surrogate.emulators.trend_process import TrendModel, full_trend
from umfast_surrogate.inference import sampling
from umfast_surrogate.runs import Runs, first_orders

POSTERIORS = FIXTURES / "posteriors"
SQUARE = "uniform(-4,4)*2"
MATRIX, DATA = np.array([[30.0, 29.0], [1.0, -1.0], [0.5, 2.0]]), np.array([10.0, 0.4, -0.3])
NORMAL = stats.multivariate_normal([1.0, -0.5], [[0.09, 0.05], [0.05, 0.04]])


def assert_moments(draws, mean, covariance):
    """4000 draws have a standard error of 0.016 sd."""
    sd = np.sqrt(np.diagonal(covariance))
    assert abs((draws.mean(axis=0) - mean) / sd).max() < 0.1
    np.testing.assert_allclose(draws.std(axis=0), sd, rtol=0.08)


def linear_posterior(matrix, data, noise):
    """Under a standard normal prior: the mean, the covariance and the log-evidence."""
    precision = np.linalg.inv(noise)
    covariance = np.linalg.inv(matrix.T @ precision @ matrix + np.eye(2))
    evidence = stats.multivariate_normal(cov=matrix @ matrix.T + noise).logpdf(data)
    return covariance @ matrix.T @ precision @ data, covariance, evidence


@pytest.fixture(scope="module")
def ring():
    return umfast.infer("donut", "uniform(-3.5,3.5)*2", runs=120, gradients=False)


def test_the_sampler_weighs_separate_modes():
    parts = [stats.multivariate_normal(centre, width**2) for centre, width in (([-3, 0, 0], 0.1), ([2, 2, 2], 0.4))]
    rng = np.random.default_rng(0)

    def density(t):
        return logsumexp([np.log(share) + part.logpdf(t) for share, part in zip((1, 3), parts)], axis=0)

    start = np.vstack([part.rvs(2000, rng) for part in parts])
    cloud = sampling.equilibrated(sampling.Cloud(start, density(start)), density, rng, most=8, memory=0.1)
    left = cloud.t[:, 0] < 0
    assert left.mean() == pytest.approx(0.25, abs=0.04)
    np.testing.assert_allclose(cloud.t[left].std(axis=0), 0.1, rtol=0.15)
    assert sampling.log_integral(density, cloud, 8000, rng)[0] == pytest.approx(np.log(4), abs=0.05)


@pytest.mark.parametrize("gradients", [False, True])
def test_the_likelihoods_gradient_matches_differences(gradients):
    rng, orders = np.random.default_rng(0), first_orders(2, gradients)
    model = TrendModel(
        Runs(rng.normal(size=(15, 2)), rng.normal(size=(15, len(orders), 1)), orders), rng.random(15), full_trend(2, 2)
    )
    parameters = np.array([-1.0, -0.5, -4.0, -2.0, 1.0])
    expected = differences(lambda at: model.misfit(at)[0], parameters, 1e-3)
    np.testing.assert_allclose(model.misfit(parameters)[1], expected, atol=1e-6)


@pytest.mark.parametrize("gradient", [None, lambda x: np.linalg.solve(NORMAL.cov, NORMAL.mean - x)])
def test_a_log_posterior_stops_early_and_counts_every_run(gradient):
    model = Counted(NORMAL.logpdf)
    posterior = umfast.infer(model, "normal(0,3)*2", runs=150, gradient=gradient)
    assert posterior.converged and posterior.error < 0.1
    assert posterior.total_runs == len(model.calls) == len(set(model.calls)) < 100
    assert_moments(posterior.draws(4000), NORMAL.mean, NORMAL.cov)
    assert posterior.log_evidence == pytest.approx(0, abs=0.05)
    np.testing.assert_allclose(posterior.mode, NORMAL.mean, atol=0.01)


def test_a_likelihood_is_multiplied_by_a_prior_of_any_shape():
    """Conjugate pairs: 7 successes in 20 under a beta prior, and a normal observation of a logarithm."""

    def likelihood(x):
        return stats.binom.logpmf(7, 20, x[0]) + stats.norm.logpdf(1.0, np.log(x[1]), 0.5)

    posterior = umfast.infer(likelihood, {"p": stats.beta(2, 3), "s": stats.lognorm(1.0)}, 120, likelihood=True)
    draws, share = posterior.draws(4000), stats.beta(9, 16)
    assert_moments(np.c_[draws[:, 0], np.log(draws[:, 1])], [share.mean(), 0.8], np.diag([share.var(), 0.2]))
    evidence = stats.betabinom.logpmf(7, 20, 2, 3) + stats.norm.logpdf(1.0, 0, 1.25**0.5)
    assert posterior.log_evidence == pytest.approx(evidence, abs=0.05)
    x = draws[:20]
    exact = [likelihood(at) + stats.beta.logpdf(at[0], 2, 3) + stats.lognorm.logpdf(at[1], 1.0) for at in x]
    np.testing.assert_allclose(posterior.log_density(x), exact, atol=0.3)


@pytest.mark.parametrize(
    ("noise", "covariance", "outputs"),
    [
        (0.3, 0.09 * np.eye(3), None),
        ([0.1, 0.5], np.diag([0.01, 0.25]), ["y1", "y3"]),
        (0.1 * np.eye(3) + 0.08, 0.1 * np.eye(3) + 0.08, None),
    ],
)
def test_a_forward_model_with_each_form_of_noise(noise, covariance, outputs):
    seen = [0, 2] if outputs else [0, 1, 2]
    posterior = umfast.infer(MATRIX.__matmul__, "normal(0,1)*2", 60, observed=DATA[seen], noise=noise, outputs=outputs)
    *moments, evidence = linear_posterior(MATRIX[seen], DATA[seen], covariance)
    assert_moments(posterior.draws(4000), *moments)
    assert posterior.converged and posterior.log_evidence == pytest.approx(evidence, abs=0.05)


def test_the_donut_is_a_whole_ring(ring):
    x = ring.draws(4000)
    radii, quarters = np.hypot(*x.T), np.histogram(np.arctan2(*x.T), 4, (-np.pi, np.pi))[0]
    assert radii.mean() == pytest.approx(2.606, abs=0.02) and radii.std() == pytest.approx(0.0165**0.5, rel=0.1)
    assert ring.converged and abs(quarters - 1000).max() < 150


@pytest.mark.parametrize("mark", [-np.inf, -1e30, umfast.UmfastError])
def test_impossible_runs_cut_the_posterior_and_do_not_stop_it(mark):
    def half_normal(x):
        if x[0] < 0 and mark is umfast.UmfastError:
            raise mark
        return mark if x[0] < 0 else -0.5 * x @ x

    posterior = umfast.infer(half_normal, SQUARE, runs=120)
    draws = posterior.draws(4000)
    assert posterior.info()["impossible_runs"] > 10 and np.mean(draws[:, 0] < 0) < 0.1
    assert draws[:, 0].mean() == pytest.approx(np.sqrt(2 / np.pi), abs=0.12)


def test_a_model_that_always_fails_says_why():
    with pytest.raises(umfast.UmfastError, match="nothing to infer"):
        umfast.infer(lambda x: -np.inf, SQUARE, runs=20)


def test_a_starved_budget_is_loud_everywhere(cli):
    assert "Warning: NOT CONVERGED" in cli("infer", "donut", "--runs", 18, "--no-gradients", "-o", "p.npz").err
    assert not json.loads(cli("info", "p.npz", "--json").out)["converged"]
    assert "NOT CONVERGED" in cli("info", "p.npz").out and "NOT CONVERGED" in cli("draw", "p.npz", "--count", 2).err
    with serving("p.npz") as url:
        assert "<strong>NOT CONVERGED" in requests.get(url).text
    assert "; converged" in cli("grow", "p.npz", "donut", "--runs", 160).out


def test_it_resumes_after_a_kill_and_repeats_no_run(tmp_path):
    def density(x):
        if len(model.calls) == 37:
            raise KeyboardInterrupt
        return -((x @ x - 4) ** 2)

    model, settings = Counted(density), {"inputs": SQUARE, "runs": 70, "concurrency": 1, "save_to": tmp_path / "p.npz"}
    served = umfast.model(model, SQUARE)
    with pytest.raises(KeyboardInterrupt):
        umfast.infer(served, **settings)
    resumed = umfast.infer(served, **settings)
    assert len(model.calls) - len(set(model.calls)) <= 2  # the one under way, and the check that the model is the same
    whole = umfast.infer(served, **settings | {"save_to": None})
    np.testing.assert_array_equal(resumed.estimate.runs.points, whole.estimate.runs.points)


def test_the_served_file_is_a_log_posterior_everywhere(ring, tmp_path):
    ring.save(tmp_path / "p.npz")
    with serving(tmp_path / "p.npz") as url:
        client = umbridge.HTTPModel(url, "donut")
        heights = [client([[r, r / 3]])[0][0] for r in (2.5, 3.4, 3.6, 10.0, 1e4, 1e30)]
        slope = client.gradient(0, 0, [[2.0, 1.5]], [1.0])
    assert np.isfinite(heights).all() and (np.diff(heights) < 0).all() and heights[0] == pytest.approx(0, abs=0.3)
    np.testing.assert_allclose(slope, 2 * (2.6 / 2.5 - 1) / 0.033 * np.array([2.0, 1.5]), rtol=0.15)


def test_the_commands_take_data_from_tables(cli):
    Path("model.py").write_text(
        f"import numpy, umfast\nm = umfast.model(numpy.array({MATRIX.tolist()}).dot, 'normal(0,1)*2', outputs=3)"
    )
    Path("row.csv").write_text("y3;y1\n-0,3;10,0\n")
    Path("noise.csv").write_text("sd\n0.5\n0.1\n")
    done = cli("infer", "model.py:m", "--observed", "row.csv", "--noise", "noise.csv", "--runs", 60, "-o", "p.npz")
    assert "The log-evidence" in done.out and "97.5%" in done.out
    draws = np.loadtxt(cli("draw", "p.npz").out.splitlines()[1:], delimiter=",")
    assert_moments(draws, *linear_posterior(MATRIX[[0, 2]], DATA[[0, 2]], np.diag([0.01, 0.25]))[:2])
    assert [Path(name).stem for name in cli("plot", "p.npz").out.split()] == ["corner", "rounds", "data"]
    assert "holds a posterior" in cli("analyze", "p.npz", status=1).err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"inputs": "normal(0,1)*41"}, "at most 40 inputs"),
        ({"runs": 5}, "14 to 20,000 runs"),
        ({"observed": [1, 2], "noise": 1}, "2 observed values for 3 outputs"),
        ({"observed": DATA, "noise": 0}, "above 0"),
        ({"observed": DATA, "noise": [1, 1]}, "1 or 3 standard deviations"),
        ({"observed": DATA, "noise": np.ones((3, 3))}, "positive definite"),
        ({"observed": [1, np.inf, 2], "noise": 1}, "finite"),
        ({"observed": DATA}, "cannot be inferred from 3 observed values"),
        ({"observed": DATA, "noise": "five"}, "percentage"),
        ({"observed": DATA, "noise": 1, "start": [9, 0]}, "outside its range"),
        ({"noise": 1}, "--observed"),
        ({}, "a log-density is one number"),
    ],
)
def test_bad_input_is_refused_before_any_run(arguments, message):
    model = Counted(MATRIX.__matmul__)
    with pytest.raises(umfast.UmfastError, match=message):
        umfast.infer(umfast.model(model, SQUARE, outputs=3), **arguments)
    assert not model.calls


@pytest.mark.parametrize("path", sorted(POSTERIORS.glob("*.npz")), ids=lambda path: path.stem)
def test_stored_posteriors_open(path):
    stored, posterior = json.loads((POSTERIORS / "expected.json").read_text())[path.name], umfast.load(path)
    np.testing.assert_allclose(posterior.log_density(stored["points"]), stored["log_density"], atol=1e-3)
    assert (posterior.log_evidence, posterior.total_runs) == (stored["log_evidence"], stored["runs"])


def test_fit_points_a_log_density_to_infer():
    with pytest.warns(umfast.UmfastWarning, match=r"nats near its top.*umfast infer"):
        umfast.fit("donut", runs=40, gradients=False)
    with pytest.warns(umfast.UmfastWarning, match=r"gave -1e\+30.*umfast infer"):
        umfast.fit(lambda x: -1e30 if x[0] < 0 else -x @ x, SQUARE, runs=20)
