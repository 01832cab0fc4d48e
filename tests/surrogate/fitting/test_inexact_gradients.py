"""Gradients as real adjoints give them: scaled, biased, noisy, zero, diverged or missing."""

import warnings

import numpy as np
import pytest

import umfast
from benchmarks.simulators import Simulator
from benchmarks.spoilt import spoilt
from helpers import true_error
from umfast import UmfastWarning
from umfast_surrogate.fitting import pipeline
from umfast_surrogate.fitting.gradient_faults import gradient_faults
from umfast_surrogate.fitting.wrappers import audited
from umfast_surrogate.runs import Runs, first_orders

CUBE = "a=uniform(0,1), b=uniform(0,1), c=uniform(0,1)"
X = np.random.default_rng(1).random((60, 3))
AS_GOOD = 1.5


def f(x):
    a, b, c = x
    return np.sin(3 * a) * np.exp(b) + 4 * a * c**2


def gradient(x):
    a, b, c = x
    return np.array([3 * np.cos(3 * a) * np.exp(b) + 4 * c**2, np.sin(3 * a) * np.exp(b), 8 * a * c])


def from_rows(gradients):
    return umfast.fit_data(X, f(X.T), gradients=gradients, inputs=CUBE)


def said(surrogate):
    return " ".join(surrogate.info()["warnings"])


@pytest.fixture(autouse=True)
def quiet():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UmfastWarning)
        yield


@pytest.fixture(scope="module")
def error_of_the_rows_alone():
    return true_error(from_rows(None), f)


@pytest.fixture(scope="module")
def error_of_the_runs_alone():
    return true_error(umfast.fit(f, CUBE, runs=60), f)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("factors", "finding"),
    [
        (0.7, "All are 0.7 times the values' slopes"),
        (np.array([100, 1, 0.02]), "100 (by a), 0.02 (by c) times the values' slopes: they may be by rescaled inputs"),
        (np.array([1, -1, 1]), "Those by b are -1 times the values' slopes: a sign may be wrong"),
        (np.where(np.arange(60) == 16, 20, 1)[:, None], "far off in row 16, where the adjoint may have diverged"),
        (1 + 0.05 * np.random.default_rng(2).normal(size=(60, 3)), "%, at random"),
        (1 + 0.1 * np.sin(5 * X[:, ::-1]), "alike in neighbouring runs"),
    ],
)
def test_a_tables_faulty_gradients_are_named_and_do_no_harm(factors, finding, error_of_the_rows_alone):
    surrogate = from_rows(factors * gradient(X.T).T)
    assert finding in said(surrogate)
    assert true_error(surrogate, f) < AS_GOOD * error_of_the_rows_alone


@pytest.mark.parametrize("precision", [np.float32, np.float64])
def test_exact_gradients_help_and_are_not_warned_of(precision, error_of_the_rows_alone):
    surrogate = from_rows(gradient(X.T).T.astype(precision))
    assert not said(surrogate)
    assert true_error(surrogate, f) < error_of_the_rows_alone


@pytest.mark.parametrize("seed", [22, 53, 58, 78])
@pytest.mark.slow
def test_values_that_are_too_few_to_predict_do_not_accuse_exact_gradients(seed):
    rng = np.random.default_rng(seed)
    size = int(rng.integers(2, 15))
    runs, simulator = int(rng.integers(9, 12 + 3 * size)), Simulator(seed, bounded=seed % 2 == 0, size=size)
    surrogate = umfast.fit(
        lambda x: simulator.values(x[None]), simulator.inputs, runs=runs, gradient=simulator.gradient
    )
    assert "disagree" not in said(surrogate)


@pytest.mark.parametrize(("seed", "size", "runs"), [(22, 12, 23), (58, 8, 17), (78, 11, 24)])
@pytest.mark.slow
def test_two_values_for_each_input_are_not_learned_by_heart_in_cross_validation(seed, size, runs):
    simulator = Simulator(seed, bounded=True, size=size)
    surrogate = umfast.fit(lambda x: simulator.values(x[None]), simulator.inputs, runs=runs)
    points, values = simulator.fresh
    assert surrogate.error > np.std(surrogate.mean(points).ravel() - values.ravel()) / values.std() / 3


def test_a_single_gradient_may_be_left_out_in_cross_validation(error_of_the_rows_alone):
    surrogate = from_rows(np.where(np.arange(60)[:, None] == 7, gradient(X.T).T, np.nan))
    assert true_error(surrogate, f) < 10 * error_of_the_rows_alone


def kinked(x):
    return np.maximum(f(x), 2.5 - np.sin(x.sum(axis=0)))


def kinked_rows(spoil):
    """Fit so many runs that the regimes are sorted by their values, whatever the gradients say."""
    x = np.random.default_rng(3).random((160, 3)).T
    exact = np.where(kinked(x) == f(x), gradient(x), -np.cos(x.sum(axis=0))).T
    return umfast.fit_data(x.T, kinked(x), gradients=spoil and spoil(exact), inputs=CUBE)


@pytest.fixture(scope="module")
def error_of_the_kinked_rows_alone():
    return true_error(kinked_rows(None), kinked)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("factors", "finding"),
    [
        (0.95, "All are 0.95 times"),
        (np.array([1, 1, 0]), "Those by c are 0"),
        (np.where(np.arange(160) == 16, 1e300, 1)[:, None], "far off in row 16"),
    ],
)
def test_faulty_gradients_do_no_harm_at_a_kink(factors, finding, error_of_the_kinked_rows_alone):
    surrogate = kinked_rows(lambda exact: factors * exact)
    assert finding in said(surrogate)
    assert true_error(surrogate, kinked) < AS_GOOD * error_of_the_kinked_rows_alone


@pytest.mark.slow
def test_exact_gradients_help_at_a_kink_and_are_not_warned_of(error_of_the_kinked_rows_alone):
    surrogate = kinked_rows(lambda exact: exact)
    assert not said(surrogate)
    assert true_error(surrogate, kinked) < error_of_the_kinked_rows_alone


def test_missing_gradients_are_not_called_failed_runs():
    surrogate = from_rows(np.where(np.arange(60)[:, None] % 2, gradient(X.T).T, np.nan))
    assert said(surrogate) == "30 gradients are missing. Those runs' values are used."


@pytest.mark.parametrize(
    ("faulty", "options", "finding"),
    [
        (lambda x: 0.985 * gradient(x), {}, "All are 0.985 times"),
        (lambda x: gradient(x) * [1, 0, 1], {}, "Those by b are 0"),
        (lambda x: 1.05 * gradient(x), {"gradient_noise": 0.2}, "All are 1.05 times"),
        (lambda x: gradient(x) * (np.nan if x[0] > 0.8 else 1), {}, "gradients are missing"),
    ],
)
@pytest.mark.slow
def test_a_models_faulty_gradient_does_not_stop_or_spoil_the_fit(faulty, options, finding, error_of_the_runs_alone):
    surrogate = umfast.fit(f, CUBE, runs=60, gradient=faulty, **options)
    assert finding in said(surrogate)
    assert true_error(surrogate, f) < AS_GOOD * error_of_the_runs_alone


def test_scaled_gradients_are_mended_on_a_lattice():
    scaled, alone = (umfast.fit(f, CUBE, 32, gradient=own) for own in (lambda x: 0.9 * gradient(x), None))
    assert scaled.info()["design"] == "chebyshev"
    assert true_error(scaled, f) < AS_GOOD * true_error(alone, f)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The gradients")
def test_noisy_gradients_do_not_tie_the_fit_to_a_rotation_that_harms_it():
    model = Simulator(715902, bounded=False, size=4)
    noisy, alone = (
        umfast.fit(lambda x: model.values(x[None]), model.inputs, 128, gradient=own)
        for own in (spoilt(model.gradient, 4, "noisy", 3044), None)
    )
    assert model.error(noisy.mean(model.fresh[0])) < AS_GOOD * model.error(alone.mean(model.fresh[0]))


@pytest.mark.filterwarnings("ignore:.*gradients are missing")
def test_a_lattice_that_lacks_gradients_along_an_edge_is_as_good_as_its_values():
    model = Simulator(765857, size=2)
    holed, alone = (
        umfast.fit(lambda x: model.values(x[None]), model.inputs, 256, gradient=own)
        for own in (lambda x: model.gradient(x) * (np.nan if x[0] > 0.7 else 1), None)
    )
    errors = [model.error(fit.mean(model.fresh[0])) for fit in (holed, alone)]
    assert errors[0] < max(AS_GOOD * errors[1], 1e-11)  # Smaller errors are rounding.


def test_faulty_gradients_are_found_where_the_values_give_seven_digits_in_spite_of_them():
    def product(x):
        return np.exp(x[0]) * np.sin(2 * x[1]) + x[0]

    def scaled(x):
        return 0.95 * np.array([np.exp(x[0]) * np.sin(2 * x[1]) + 1, 2 * np.exp(x[0]) * np.cos(2 * x[1])])

    surrogate = umfast.fit(product, "uniform(0,1)*2", 256, gradient=scaled)
    assert "All are 0.95 times the values' slopes" in said(surrogate)
    assert true_error(surrogate, product) < 1e-10


def test_an_inexact_gradient_does_not_shift_a_posterior():
    with pytest.warns(UmfastWarning, match="gradient is inexact"):
        posterior = umfast.infer(
            lambda x: -0.5 * ((x - 1) ** 2).sum(), "normal(0,3)*2", gradient=lambda x: 0.9 * (1 - x)
        )
    assert posterior.draws(4000).std(axis=0) == pytest.approx(1, rel=0.1)


def test_an_inexact_gradient_does_not_shift_a_failure_probability():
    with pytest.warns(UmfastWarning, match="gradient is inexact"):
        found = umfast.reliability(lambda x: x.sum() / 2**0.5, "normal(0,1)*2", above=3, gradient=lambda x: [0.6, 0.8])
    assert found.probability == pytest.approx(1.35e-3, rel=0.1)


@pytest.mark.parametrize("seed", [0, 1])
def test_a_worse_fit_of_the_values_does_not_accuse_exact_gradients(seed):
    """The donut has a cone's tip, so the values alone have wrong slopes near the lattice's edges."""
    surrogate = umfast.fit("donut", n=256, validate=32, method="chebyshev", seed=seed)
    assert not any("disagree" in text for text in surrogate.info()["warnings"])


@pytest.mark.parametrize(("own_miss", "accused"), [(1e-5, [7]), (1e-3, [])])
def test_a_gradient_is_not_accused_where_the_values_fit_is_itself_poor(own_miss, accused):
    runs = Runs(X, np.column_stack([f(X.T), gradient(X.T).T])[:, :, None], first_orders(3, True))
    slopes, misses = gradient(X.T).T[:, None], np.full((len(X), 1), 1e-5)
    slopes[7], misses[7] = slopes[7] + 0.02 * runs.values.std(), own_miss
    faults = gradient_faults(runs, lambda points: slopes, np.arange(len(X)), misses, list("abc"))
    assert list(faults.rows) == accused


@pytest.mark.parametrize(("factor", "cleared"), [(1.0, True), (0.9, False)])
def test_a_quick_fit_clears_gradients_of_some_help_only_if_its_slopes_agree(factor, cleared, monkeypatch):
    """The fit with gradients is given half of the quick fit's error, which is no plain help."""
    verdicts = []

    def with_some_help(fitter):
        def fit(task):
            alone = fitter(task.values_only().quick())
            verdicts.append(audited._plainly_help(task, fitter, alone.squared_error(task) ** 0.5 / 2))
            return alone

        return fit

    monkeypatch.setattr(pipeline, "audited", with_some_help)
    from_rows(factor * gradient(X.T).T)
    assert verdicts == [cleared]
