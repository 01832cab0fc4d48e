"""Posteriors that take no runs: on a surrogate, its file or a table. And patterns in the residuals."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.stats import multivariate_normal

import umfast
from umfast import UmfastError, UmfastWarning
from umfast_surrogate.inference.on_surrogate import errors, likelihood
from umfast_surrogate.inference.sampling import tempered

BOX, TRUTH = "a=uniform(0,1), b=uniform(0,1)", np.array([0.3, 0.4])
MATRIX = np.random.default_rng(0).normal(size=(8, 2))
TIMES = np.linspace(0, 1, 100)
NOISE = np.random.default_rng(1).normal(size=100)
CORRELATION = 0.95 ** abs(np.subtract.outer(np.arange(100), np.arange(100)))


def wavy(x):
    return np.array([np.sin(7 * x[0]) + x[1], np.cos(9 * x[1]) * x[0], x[0] + np.sin(8 * x[0] * x[1])])


def line(x):
    return x[0] + x[1] * TIMES


@pytest.fixture(scope="module")
def exact():
    return umfast.fit(lambda x: MATRIX @ x, "a=normal(0,1), b=normal(0,1)", runs=16, kernel="polynomial")


@pytest.fixture(scope="module")
def rough():
    x = np.random.default_rng(2).random((15, 2))
    with pytest.warns(UmfastWarning):
        return umfast.fit_data(x, wavy(x.T).T, inputs=BOX, kernel="se")


@pytest.fixture(scope="module")
def on_rough(rough):
    with pytest.warns(UmfastWarning, match="surrogate's error limits this posterior"):
        return umfast.infer(rough, observed=wavy(TRUTH), noise=0.01)


def test_a_rough_surrogates_error_is_in_the_posterior(on_rough):
    low, high = np.quantile(on_rough.draws(2000), [0.025, 0.975], axis=0)
    assert ((low < TRUTH) & (high > TRUTH)).all() and on_rough.info()["limited_by"] == "surrogate"


def test_the_likelihood_is_a_mixture_of_normals(on_rough, rough):
    part, t = on_rough.estimate.approximation.parts[0], np.array([[0.1, -0.3]])
    misses = errors.left_out_errors(rough, np.arange(3))
    pattern = errors.correlation_of(misses, errors.best_shrinkage(misses)) * np.outer(part.typical, part.typical)
    weights = np.exp(-((likelihood._LOG_SCALES - part.log_scale(t)) ** 2) / (2 * likelihood._SCALE_DOUBT**2))
    densities = [
        multivariate_normal(part.mean(t)[0], 1e-4 * np.eye(3) + np.exp(2 * scale) * pattern).pdf(wavy(TRUTH))
        for scale in likelihood._LOG_SCALES
    ]
    assert part.cautious(t)[0] * part.temperature == pytest.approx(np.log(np.average(densities, weights=weights)))


def test_such_a_posterior_is_saved_drawn_served_and_taken_further(on_rough, cli):
    on_rough.save("p.npz")
    again, x = pickle.loads(pickle.dumps(umfast.load("p.npz"))), on_rough.draws(5)
    np.testing.assert_allclose(again.log_density(x), on_rough.log_density(x))
    assert "More runs of the model would help most" in cli("info", "p.npz").out
    assert set(umfast.plot(again)) == {"corner", "data"} and len(cli("export", "p.npz").out.splitlines()) == 16
    live = umfast.grow(again, wavy, runs=150)
    assert live.mode == pytest.approx(TRUTH, abs=0.01) and live.info()["limited_by"] is None


def test_on_an_exact_surrogate_the_posterior_and_the_evidence_are_the_analytic_ones(exact):
    observed = MATRIX @ TRUTH + 0.1 * NOISE[:8]
    posterior = umfast.infer(exact, observed=observed, noise=0.1)
    covariance = np.linalg.inv(MATRIX.T @ MATRIX / 0.01 + np.eye(2))
    draws, sd = posterior.draws(4000), np.sqrt(covariance.diagonal())
    assert (abs(draws.mean(axis=0) - covariance @ MATRIX.T @ observed / 0.01) < 0.1 * sd).all()
    assert draws.std(axis=0) == pytest.approx(sd, rel=0.1) and posterior.info()["limited_by"] == "data"
    evidence = multivariate_normal(cov=MATRIX @ MATRIX.T + 0.01 * np.eye(8)).logpdf(observed)
    assert posterior.converged and posterior.log_evidence == pytest.approx(evidence, abs=0.1)
    assert umfast.grow(posterior, exact, runs=300).mode == pytest.approx(posterior.mode, abs=1e-3)


@pytest.mark.slow
def test_an_unknown_noise_is_inferred_as_on_the_model(exact):
    observed = MATRIX @ TRUTH + 0.1 * NOISE[:16].reshape(2, 8)
    found, live = (
        umfast.infer(source, "a=normal(0,1), b=fixed(0.4)", observed=observed).info()
        for source in (exact, lambda x: MATRIX @ x)
    )
    assert found["noise"]["mean"] == pytest.approx(live["noise"]["mean"], rel=0.05)
    assert found["summary"]["a"]["sd"] == pytest.approx(live["summary"]["a"]["sd"], rel=0.1)
    assert found["log_evidence"] == pytest.approx(live["log_evidence"], abs=0.2)


def test_data_that_no_error_explains_are_a_misfit(exact):
    with pytest.warns(UmfastWarning, match="does not fit the data"):
        umfast.infer(exact, observed=NOISE[:8], noise=0.01)


def test_a_table_needs_no_model(cli):
    runs = pd.DataFrame(np.random.default_rng(3).random((30, 2)), columns=["a", "b"])
    runs.assign(total=runs.a + runs.b, gap=runs.a - runs.b).to_csv("runs.csv", index=False)
    Path("seen.csv").write_text("gap,total\n-0.1,0.7\n")
    arguments = "infer", "runs.csv", "--observed", "seen.csv", "--noise", 0.01, "-o", "p.npz"
    assert "The prior is the table's ranges" in cli(*arguments).err
    assert umfast.load("p.npz").mode == pytest.approx(TRUTH, abs=0.005)
    cli(*arguments, "--inputs", "b=uniform(0.2,0.6), a=uniform(0.2,0.6)")
    assert umfast.load("p.npz").info()["summary"]["a"]["mean"] == pytest.approx(0.3, abs=0.005)


def test_a_surrogate_of_a_log_density_is_judged_by_its_error():
    def fitted(function):
        return umfast.fit(lambda x: -50 * function(x - TRUTH).sum(), BOX, runs=20, kernel="se")

    assert umfast.infer(fitted(np.square)).draws(2000).std(axis=0) == pytest.approx(0.1, rel=0.1)
    with pytest.warns(UmfastWarning, match="log-density is off by about"):
        umfast.infer(fitted(np.abs))


def test_tempering_shares_the_mass_between_narrow_modes():
    def density(t):
        return np.logaddexp(*(np.log(share) - 5e3 * ((t - at) ** 2).sum(axis=1) for share, at in ((1, -1), (3, 1))))

    rng = np.random.default_rng(0)
    cloud = tempered(rng.normal(size=(2000, 2)), lambda t: -(t**2).sum(axis=1) / 2, density, rng)
    assert np.mean(cloud.t[:, 0] > 0) == pytest.approx(0.75, abs=0.07)


@pytest.mark.parametrize(
    ("misses", "noise"), [(np.linalg.cholesky(CORRELATION) @ NOISE, None), (NOISE + 6 * (TIMES - 0.5) ** 2 * 2, 0.15)]
)
def test_a_pattern_in_the_residuals_is_named(misses, noise):
    with pytest.warns(UmfastWarning, match="residuals form a pattern.*covariance matrix"):
        assert not umfast.infer(line, "normal(0,3)*2", observed=line([1, 2]) + 0.1 * misses, noise=noise).converged


@pytest.mark.parametrize(
    ("misses", "noise"),
    [(NOISE, None), (NOISE * TIMES**2, None), (0, 0.1), (np.linalg.cholesky(CORRELATION) @ NOISE, 0.01 * CORRELATION)],
)
def test_independent_noise_and_a_stated_correlation_are_no_pattern(misses, noise):
    assert umfast.infer(line, "normal(0,3)*2", observed=line([1, 2]) + 0.1 * misses, noise=noise).converged


def test_names_that_arviz_cannot_take_are_changed():
    pytest.importorskip("arviz")
    posterior = umfast.infer(lambda x: -(x @ x), "m/s=normal(0,1), draw=normal(0,1)")
    assert set(posterior.to_arviz(100).posterior.data_vars) == {"m_s", "draw_"}


def test_a_posterior_is_no_source(on_rough):
    with pytest.raises(UmfastError, match="That is a posterior"):
        umfast.infer(on_rough)
