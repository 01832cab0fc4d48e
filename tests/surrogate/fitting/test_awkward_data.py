"""The error holds over the declared inputs, or a warning says where it does not."""

import json
import warnings
from pathlib import Path

import numpy as np
import pytest
from scipy import stats
from scipy.optimize import minimize, rosen

import umfast
from helpers import draw, true_error

pytestmark = pytest.mark.filterwarnings("ignore::umfast.UmfastWarning")
SQUARE = "a=uniform(0,1), b=uniform(0,1)"
UNEXPLORED = "leave part of the inputs unexplored"


def fitted(function, x, inputs=SQUARE, **options):
    return umfast.fit_data(x, [function(point) for point in x], inputs=inputs, **options)


def said(surrogate):
    return " ".join(surrogate.info()["warnings"])


def ripple(x):
    return np.sin(5 * x[0]) * np.cos(4 * x[1])


def grid(*levels):
    return np.indices(levels).reshape(len(levels), -1).T / (np.array(levels) - 1)


def test_a_sweep_gives_sane_values_and_names_its_input():
    surrogate = fitted(lambda x: np.sin(7 * x[0]) + x[1] ** 2, grid(4, 25))
    assert "input 'a' takes only 4 values" in said(surrogate)
    assert abs(surrogate.mean(draw(surrogate))).max() < 3  # the data lie within [-1, 1.7]


def test_copies_change_nothing_and_repeats_measure_the_noise():
    rng = np.random.default_rng(0)
    x = rng.random((25, 2))
    once, thrice = fitted(ripple, x), fitted(ripple, np.repeat(x, 3, axis=0))
    np.testing.assert_array_equal(once.mean(draw(once)), thrice.mean(draw(once)))
    noisy = fitted(lambda x: ripple(x) + 0.05 * rng.normal(), np.repeat(x, 3, axis=0))
    assert noisy.info()["noise"][0] == pytest.approx(0.05, rel=0.3)  # 50 degrees of freedom give 10 %
    assert 0.4 < true_error(noisy, ripple)[0] / noisy.error < 2.5


def test_older_runs_join_a_design():
    def waves(x):
        return np.sin(9 * x[0]) * np.cos(7 * x[1])

    x = np.vstack([umfast.design(SQUARE, 32, validate=0), np.random.default_rng(0).random((50, 2))])
    assert true_error(fitted(waves, x), waves) < 0.005


def test_a_positive_output_stays_positive():
    surrogate = umfast.fit(lambda x: 10 ** (x[1] - 8 * x[0]), SQUARE, n=128)
    assert surrogate.mean(draw(surrogate)).min() > 0


@pytest.mark.slow
def test_failures_that_return_zero_are_named_and_can_be_marked(cli):
    x = umfast.design(SQUARE, runs=104)
    y = 3 + ripple(x.T)
    y[[17, 60]] = 0
    np.savetxt("t.csv", np.c_[x, y], delimiter=",", header="a,b,y", comments="")
    arguments = "fit", "--data", "t.csv", "--inputs", SQUARE, "-o", "s.npz", "--json"
    told = cli(*arguments).err
    assert "'y' is exactly 0 in 2 runs" in told
    assert "--failed 0" in told
    assert umfast.load("s.npz").mean(x[[17, 60]] + 1e-3)[:, 0] == pytest.approx(3 + ripple(x[[17, 60]].T), abs=0.05)
    info = json.loads(cli(*arguments, "--failed", 0).out)
    assert info["error"] < 1e-3 and len(info["failures"]) == 2


def test_a_model_s_marks_count_as_failures():
    surrogate = umfast.fit(lambda x: -999 if x[0] > 0.95 else ripple(x), SQUARE, runs=60, failed=-999)
    assert surrogate.error < 0.05 and all(failure["input"][0] > 0.95 for failure in surrogate.info()["failures"])
    assert surrogate.info()["failures"]


@pytest.mark.slow
def test_many_outputs_are_each_fitted_on_their_own_scale():
    times = np.linspace(0.05, 10, 200)

    def decay(x):
        return np.append(np.exp(-x[0] * times) * np.cos((1 + x[1]) * times), [1e6 * x[0] ** 2, 7.0])

    surrogate = umfast.fit(decay, SQUARE, n=128)
    x = draw(surrogate)
    truth = np.array([decay(point) for point in x])
    misses = np.sqrt(np.mean((surrogate.mean(x) - truth) ** 2, axis=0))
    errors = misses[:-1] / truth.std(axis=0)[:-1]
    assert errors.max() < 0.01 and misses[-1] < 1e-12
    assert 0.1 < np.median(surrogate.info()["errors"][:-1] / errors) < 10


def test_runs_follow_an_input_s_mass():
    inputs = [stats.triang(0.3), stats.beta(11, 11)]
    ours = umfast.fit(ripple, inputs, runs=32)
    u = stats.qmc.Sobol(2, rng=0).random(32)
    plain = fitted(ripple, np.column_stack([law.ppf(u[:, j]) for j, law in enumerate(inputs)]), inputs)
    assert true_error(ours, ripple) < 1.5 * true_error(plain, ripple)


def test_an_optimiser_without_gradients_finds_the_optimum():
    surrogate, box = umfast.fit(rosen, "uniform(-2,2)*2", n=128), [(-2, 2)] * 2
    for start in np.random.default_rng(0).uniform(-2, 2, (10, 2)):
        np.testing.assert_allclose(minimize(lambda x: surrogate.mean(x)[0, 0], start, bounds=box).x, 1, atol=0.01)


def test_info_gives_the_jitter_where_it_matters(cli):
    surrogate = umfast.fit(ripple, SQUARE, runs=100, kernel="se", save_to="s.npz")
    x, jitter = draw(surrogate, 50) * 0.98, surrogate.info()["jitter"]
    slopes = (surrogate.mean(x + [jitter["step"], 0]) - surrogate.mean(x)) / jitter["step"]
    np.testing.assert_allclose(slopes[:, 0], surrogate.gradient(x)[:, 0, 0], atol=0.02)
    assert "upsets finite differences" in cli("info", "s.npz").out


def test_statistics_repeat_the_caveats(cli):
    holed = umfast.fit(lambda x: np.nan if x[0] > 0.6 else ripple(x), SQUARE, runs=40, max_failures=0.6)
    assert "runs failed" in umfast.analyze(holed)["warnings"][-1]
    x = stats.multivariate_normal([0, 0], [[1, 0.95], [0.95, 1]]).rvs(80, 0)
    umfast.fit_data({"a": x[:, 0], "b": x[:, 1]}, x[:, 0] - x[:, 1]).save("s.npz")
    assert f"Caveat: The runs {UNEXPLORED}" in cli("analyze", "s.npz").out
    assert "Caveat" in cli("risk", "s.npz", "--control", "a", "--threshold", 0).out


def test_ignored_columns_are_named(cli):
    rows = [f"{a},{'steel' if k % 2 else 'brass'},note {k},{a + k % 2}" for k, a in enumerate(np.linspace(0, 1, 30))]
    Path("t.csv").write_text("\n".join(["a,alloy,remark,y", *rows]))
    told = cli("fit", "--data", "t.csv", "--inputs", "a", "-o", "s.npz").err
    assert "Warning: Column 'alloy' holds categories (brass, steel)" in told and "Left out column 'remark'" in told


def awkward(kind, size, rng):
    x = rng.random((60, size))
    match kind:
        case "grid":
            return grid(*[round(60 ** (1 / size))] * size)
        case "sweep":
            x[:, 0] = rng.choice(np.linspace(0, 1, rng.integers(2, 6)), 60)
        case "one at a time":
            return np.where(np.arange(size) == np.arange(60)[:, None] % size, x, 0.5)
        case "clusters":
            return np.clip(np.repeat(x[:10], 6, axis=0) + 10 ** rng.uniform(-4, -1.5) * rng.normal(size=x.shape), 0, 1)
        case "copies":
            return np.repeat(x[:20], 3, axis=0)
        case "nearly constant":
            x[1:, -1] = 0.3 + 1e-6 * x[1:, -1]
        case "line":
            return np.where(rng.random(size) < 0.5, x[:, :1], 1 - x[:, :1])
        case "half":
            x[:, 0] /= 2
        case "triangle":
            x[:, :2] = np.sort(x[:, :2], axis=1)
    return x


@pytest.mark.slow
@pytest.mark.parametrize(
    "kind", ["grid", "sweep", "one at a time", "clusters", "copies", "nearly constant", "line", "half", "triangle"]
)
@pytest.mark.parametrize("size", [2, 4])
def test_an_awkward_table_is_honest_or_warns(kind, size):
    rng = np.random.default_rng([size, len(kind)])
    frequencies, phases = rng.normal(size=(3, size)) * 6 / size, rng.uniform(0, 6, 3)

    def function(x):
        return np.sin(frequencies @ x + phases).sum()

    surrogate = fitted(function, awkward(kind, size, rng), f"uniform(0,1)*{size}")
    assert true_error(surrogate, function) < max(5 * surrogate.error, 0.01) or UNEXPLORED in said(surrogate)


@pytest.mark.parametrize("size", [1, 2, 5, 12])
def test_clean_tables_get_no_such_warning(size):
    inputs = [stats.norm(), stats.uniform(), stats.beta(2, 5)][: min(size, 3)] + [stats.uniform()] * (size - 3)
    for seed, count in enumerate((12, 30, 100)):
        for engine in (stats.qmc.LatinHypercube(size, rng=seed), stats.qmc.Halton(size, rng=seed), None):
            u = engine.random(count) if engine else np.random.default_rng(seed).random((count, size))
            x = np.column_stack([law.ppf(u[:, j]) for j, law in enumerate(inputs)])
            with warnings.catch_warnings(action="error"):
                umfast.fit_data(x, x[:, 0], inputs=inputs, kernel="polynomial", method="dense")
