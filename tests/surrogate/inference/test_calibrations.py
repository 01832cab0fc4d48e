"""Calibrations with data as people have them, against quadrature, and what the verdict says when they go wrong."""

import json
import zlib
from pathlib import Path

import numpy as np
import pytest

import umfast

pytestmark = pytest.mark.slow
TIMES, TRUTH, NOISE = np.linspace(0, 4, 12), np.array([1.2, 0.7]), 0.03
PRIOR = "uniform(0.5,2), uniform(0.2,1.5)"
GRID = np.stack(np.meshgrid(np.linspace(0.5, 2, 601), np.linspace(0.2, 1.5, 601)), axis=-1).reshape(-1, 2)


def decay(x):
    return x[..., :1] * np.exp(-x[..., 1:] * TIMES)


def measured(repeats=1, seed=0):
    return decay(TRUTH) + NOISE * np.random.default_rng(seed).standard_normal((repeats, len(TIMES)))


def squares_on_the_grid(observed, noise=1.0):
    return sum(np.nansum(((decay(GRID) - repeat) / noise) ** 2, axis=1) for repeat in observed)


def assert_like_quadrature(posterior, log_density, most=0.1):
    weights, draws = np.exp(log_density - log_density.max()), posterior.draws(4000)
    mean = np.average(GRID, axis=0, weights=weights)
    sd = np.sqrt(np.average((GRID - mean) ** 2, axis=0, weights=weights))
    assert posterior.converged and abs((draws.mean(axis=0) - mean) / sd).max() < most
    np.testing.assert_allclose(draws.std(axis=0), sd, rtol=most)
    return weights


def test_an_unknown_noise_with_repeats_and_gaps():
    """Under Jeffreys's prior, the variance given the inputs is the sum of squares over a chi-squared variable."""
    observed = measured(repeats=3)
    observed[0, :4] = observed[:, 7] = np.nan
    posterior = umfast.infer(decay, PRIOR, 150, observed=observed)
    squares, count = squares_on_the_grid(observed), np.isfinite(observed).sum()
    weights, noise = assert_like_quadrature(posterior, -count / 2 * np.log(squares)), posterior.info()["noise"]
    variance = np.average(squares, weights=weights) / (count - 2)
    assert noise["inferred"] and np.hypot(noise["mean"], noise["sd"]) == pytest.approx(variance**0.5, rel=0.02)


def test_a_relative_noise_and_a_masked_value():
    observed = measured() + 1e3 * (TIMES == 0)
    posterior = umfast.infer(decay, PRIOR, 150, observed=np.ma.masked_greater(observed[0], 100), noise="30%")
    observed[0, 0] = np.nan
    assert_like_quadrature(posterior, -squares_on_the_grid(observed, 0.3 * observed[0]) / 2)


def scattered(x):
    return decay(x) + 0.002 * np.random.default_rng(zlib.crc32(x.tobytes())).standard_normal(len(TIMES))


@pytest.mark.parametrize("solver", [scattered, lambda x: decay(x).round(4)], ids=["scatter", "rounding"])
def test_a_rough_solver_does_not_widen_the_posterior(solver):
    posterior = umfast.infer(solver, PRIOR, 150, observed=measured(), noise=NOISE)
    assert_like_quadrature(posterior, -squares_on_the_grid(measured(), NOISE) / 2, most=0.15)


def test_a_noisy_likelihood_is_told_apart_from_error():
    def likelihood(x):
        noise = np.random.default_rng(zlib.crc32(x.tobytes())).standard_normal()
        return noise - (((decay(x) - measured()) / NOISE) ** 2).sum() / 2

    posterior = umfast.infer(likelihood, PRIOR, 300, likelihood=True)
    assert_like_quadrature(posterior, -squares_on_the_grid(measured(), NOISE) / 2, most=0.3)


@pytest.mark.parametrize(
    ("prior", "observed", "noise"),
    [
        (PRIOR, measured(), NOISE / 10),
        ("uniform(0.5,2), uniform(1.2,1.5)", measured(), NOISE),
        (PRIOR, measured() + 20 * NOISE * (TIMES[5] == TIMES), NOISE),
    ],
    ids=["too small a noise", "a prior without the truth", "an outlier"],
)
def test_a_model_that_does_not_fit_says_so(prior, observed, noise):
    with pytest.warns(umfast.UmfastWarning, match="does not fit the data: chi-squared is"):
        posterior = umfast.infer(decay, prior, 150, observed=observed, noise=noise)
    least = (((decay(posterior.mode) - observed) / noise) ** 2).sum()
    assert not posterior.converged and posterior.info()["chi_squared"] == pytest.approx(least, abs=1)


@pytest.mark.parametrize("as_likelihood", [False, True])
def test_mirror_modes_share_the_mass(as_likelihood):
    def two_rates(x):
        return np.exp(-np.outer(TIMES, x)).sum(axis=1)

    observed, prior = two_rates([0.4, 3.0]), "loguniform(0.05,20)*2"
    if as_likelihood:
        posterior = umfast.infer(lambda x: -5e3 * ((two_rates(x) - observed) ** 2).sum(), prior, 300, likelihood=True)
    else:
        posterior = umfast.infer(two_rates, prior, 150, observed=observed, noise=0.01)
    first, second = posterior.draws(4000).T
    assert posterior.converged and posterior.info()["modes"] == 2
    assert np.mean(first < second) == pytest.approx(0.5, abs=0.05)


@pytest.mark.parametrize("as_likelihood", [False, True])
def test_a_mirror_image_in_one_input_is_found_close_by(as_likelihood):
    """The fold lies far from the prior's centre, so nearly every climb reaches the nearer mode."""

    def folded(x):
        return np.array([(x[0] - 1.3) ** 2, x[1], x[2] + x[1]])

    observed = np.array([0.01, 0.3, -0.2])
    model = (lambda x: -5e5 * ((folded(x) - observed) ** 2).sum()) if as_likelihood else folded
    evidence = {"likelihood": True} if as_likelihood else {"observed": observed, "noise": 1e-3}
    draws = umfast.infer(model, "normal(0,1)*3", 450, **evidence).draws(4000)
    assert np.mean(draws[:, 0] > 1.3) == pytest.approx(1 / (1 + np.exp((1.4**2 - 1.2**2) / 2)), abs=0.05)


def test_a_guess_leads_to_a_mode_that_the_search_would_miss():
    def needle(x):
        return np.logaddexp(-x @ x / 2, 30 - ((x - 3) ** 2).sum() / 2e-4)

    posterior = umfast.infer(needle, "uniform(-4,4)*2", 300, start=[3.01, 2.99])
    np.testing.assert_allclose(posterior.draws(1000).mean(axis=0), 3, atol=0.002)


@pytest.mark.parametrize("choice", [{"outputs": [1, 0]}, {"outputs": ["y1", "y2"]}, {}])
def test_the_names_of_the_data_decide_their_outputs(choice):
    posterior = umfast.infer(lambda x: x, "normal(0,5)*2", 60, observed={"y1": 1, "y2": -2}, noise=0.01, **choice)
    np.testing.assert_allclose(posterior.mode, [1, -2], atol=0.005)


def test_the_command_infers_the_noise_from_a_guess(cli):
    Path("model.py").write_text(
        "import numpy as np, umfast\n"
        f"m = umfast.model(lambda x: x[0] * np.exp(-x[1] * np.linspace(0, 4, 12)), '{PRIOR}', outputs=12)"
    )
    Path("guess.csv").write_text("x2,x1\n0.6,1.1\n")
    np.savetxt("data.csv", measured(repeats=2), delimiter=",")
    done = cli("infer", "model.py:m", "--observed", "data.csv", "--start", "guess.csv", "-o", "p.npz")
    assert "standard deviation is inferred: 0.02" in done.out
    np.testing.assert_allclose(umfast.load("p.npz").estimate.runs.points[0], [1.1, 0.6])
    done = cli("infer", "model.py:m", "--observed", "data.csv", "--noise", "40%", "--json", "-o", "p.npz")
    assert json.loads(done.out)["observations"] == 24
