"""Outputs as solvers give them: with gaps, in great numbers, and as curves whose front moves."""

import warnings

import numpy as np
import pytest
from scipy.special import erfc

import umfast
from helpers import Counted, differences, serving
from umfast import UmfastError, UmfastWarning
from umfast.plots.curves import axis_of
from umfast.plots.curves import curves as drawn_curves
from umfast.plots.diagnostics import diagnostic_figures
from umfast.plots.sensitivities import along_the_curve
from umfast_surrogate.uses.scenario import Scenario

SQUARE = "a=uniform(0,1), b=uniform(0,1)"
X, FRESH = (np.random.default_rng(seed).random((count, 2)) for seed, count in ((1, 40), (2, 200)))


@pytest.fixture(autouse=True)
def quiet():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UmfastWarning)
        yield


def pair(x):
    return np.array([np.sin(3 * x[0]) * np.exp(x[1]), x[0] + x[1] ** 2])


def with_a_gap(x):
    return pair(x) * [1, np.nan if x[0] > 0.5 else 1]


def front(x, outputs=60):
    return erfc((0.2 + 0.4 * x[:, :1] + 0.2 * x[:, 1:] - np.linspace(0, 1, outputs)) / 0.03) / 2


def pooled_error(surrogate, values):
    return np.sqrt(np.mean((surrogate.mean(FRESH) - values) ** 2) / values.var(axis=0).mean())


@pytest.mark.parametrize("gaps", [np.c_[X[:, 0] > 2, X[:, 0] > 0.5], np.indices((40, 2)).sum(axis=0) % 2 == 0])
def test_each_output_of_a_table_uses_every_value_that_it_has(gaps, tmp_path):
    umfast.fit_data(X, np.where(gaps, np.nan, pair(X.T).T), inputs=SQUARE).save(tmp_path / "s.npz")
    surrogate = umfast.load(tmp_path / "s.npz")
    assert (surrogate.mean(FRESH) - pair(FRESH.T).T).std(axis=0).max() < 0.02
    assert 0 < surrogate.error < 0.05 and not surrogate.info()["failures"]
    assert "have no value of" in surrogate.info()["warnings"][0]
    assert "validation" in diagnostic_figures(surrogate, "y2")


def test_an_output_with_too_few_values_gets_a_constant_and_a_warning():
    surrogate = umfast.fit_data(X, np.where(np.arange(40)[:, None] < [40, 1], pair(X.T).T, np.nan), inputs=SQUARE)
    assert "fewer than 5 values of 'y2'" in " ".join(surrogate.info()["warnings"])
    assert surrogate.info()["errors"][1] is None and (surrogate.std(FRESH)[:, 1] > 0.1).all()


@pytest.mark.slow
def test_runs_with_gaps_are_kept_in_the_journal_and_grown(tmp_path):
    function, options = Counted(with_a_gap), {"runs": 30, "save_to": tmp_path / "s.npz"}
    umfast.fit(function, SQUARE, **options)
    surrogate = umfast.grow(umfast.fit(function, SQUARE, **options), function, runs=40)
    assert len(function.calls) <= 40 + 4  # A job that goes on finds the outputs, and checks that the model is the same.
    assert surrogate.runs.answered.all() and not surrogate.runs.valued.all() and surrogate.error < 0.05


@pytest.mark.parametrize("outputs", [None, ["y1"]])
def test_a_served_models_gaps_reach_the_fit_with_the_other_outputs_gradients(outputs):
    def jacobian(x):
        return differences(lambda own: pair(own.T).T, x[None])[0] * [[1], [with_a_gap(x)[1] * 0 + 1]]

    with serving(umfast.model(with_a_gap, SQUARE, outputs=2, gradient=jacobian)) as url:
        surrogate = umfast.fit(url, runs=24, outputs=outputs)
    assert np.isfinite(surrogate.runs.data[:, :, 0]).all() and surrogate.uses_gradients


def test_a_calibration_ignores_the_gaps_of_outputs_that_were_not_observed():
    posterior = umfast.infer(
        lambda x: [x[0], x[1], np.nan if x[0] > 0.5 else 1.0], SQUARE, observed=[0.7, 0.4, np.nan], noise=0.02
    )
    assert posterior.draws(2000).mean(axis=0) == pytest.approx([0.7, 0.4], abs=0.01)


def test_a_curve_that_ends_early_is_told_to_be_padded():
    with pytest.raises(UmfastError, match="pad it with NaN"):
        umfast.fit(lambda x: np.ones(10 + int(1000 * x[0])), SQUARE, runs=20)


@pytest.mark.slow
def test_components_span_the_jacobians():
    rng = np.random.default_rng(3)
    matrix, x = rng.normal(size=(51, 12)), rng.normal(size=(8, 12))
    jacobians = np.tile(matrix, (8, 1, 1))
    surrogate = umfast.fit_data(x, x @ matrix.T, jacobians, inputs="normal(0,1)*12", components=12, kernel="se")
    basis = surrogate.reduction.basis
    np.testing.assert_allclose(basis.T @ basis @ matrix, matrix, atol=1e-9)


def with_an_easy_output(x):
    return np.c_[0.05 * x.sum(axis=1), front(x)]


@pytest.fixture(scope="module")
def curves():
    return umfast.fit_data(X, front(X), inputs=SQUARE, kernel="se")


def test_a_moving_front_is_aligned_and_its_intervals_hold(curves):
    components = umfast.fit_data(X, front(X), inputs=SQUARE, kernel="se", components=30)
    assert pooled_error(curves, front(FRESH)) < pooled_error(components, front(FRESH)) / 3
    assert np.mean(abs(curves.mean(FRESH) - front(FRESH)) <= 1.96 * curves.std(FRESH) + 1e-9) > 0.9
    assert curves.info()["pooled_error"] == pytest.approx(curves.error) and curves.info()["worst_error"] > curves.error


def test_aligned_curves_have_derivatives_and_a_covariance(curves):
    x, direction = FRESH[:3], np.ones((3, 2))
    np.testing.assert_allclose(curves.gradient(x), differences(curves.mean, x, 1e-6), atol=1e-2)
    bent = (curves.gradient(x + 1e-6) - curves.gradient(x - 1e-6)) / 2e-6
    np.testing.assert_allclose(curves.predictor.hessian_action(x, direction), bent, rtol=1e-2, atol=0.1)
    np.testing.assert_allclose(curves.predictor.covariance(x, 30).diagonal(), curves.std(x)[:, 30] ** 2, rtol=0.05)


def test_an_easy_output_stays_easy_among_many_that_keep_their_bounds():
    values = with_an_easy_output(FRESH)
    surrogate = umfast.fit_data(X, with_an_easy_output(X), inputs=SQUARE, kernel="se", transform="between(0,1)")
    predicted = surrogate.mean(FRESH)
    assert (predicted[:, 0] - values[:, 0]).std() < 1e-3 * values[:, 0].std()
    assert predicted.min() >= 0 and predicted.max() <= 1


@pytest.mark.slow
def test_a_curve_is_drawn_against_the_axis_in_its_names(curves):
    assert axis_of(["V(t=0)", "V(t=0.5)", "V(t=1e2)", "capacity"])[1].tolist() == [0, 0.5, 100]
    assert axis_of(["lift", "drag"])[1].tolist() == [1, 2]
    assert len(drawn_curves(curves).axes[0].lines[0].get_xdata()) == 60
    bands, indices = along_the_curve(Scenario.of(curves), None, print).axes
    assert len(bands.lines[0].get_xdata()) == 60 and len(indices.lines) == 2


def test_the_lowest_of_a_few_runs_is_no_pile_at_a_bound():
    x = np.random.default_rng(4).random((8, 6))
    assert "pile up" not in " ".join(umfast.fit_data(x, x.sum(axis=1), inputs="uniform(0,1)*6").info()["warnings"])


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_few_rows_are_shrunk_and_never_worse_than_their_mean(seed):
    rng = np.random.default_rng(seed)
    slopes, x, fresh = rng.normal(size=18), rng.uniform(-1, 1, (20, 18)), rng.uniform(-1, 1, (500, 18))

    def lift(x):
        return x @ slopes + 0.7 * x[:, 0] * x[:, 1]

    surrogate = umfast.fit_data(x, lift(x), inputs="uniform(-1,1)*18")
    assert (surrogate.mean(fresh)[:, 0] - lift(fresh)).std() < 0.7 * lift(fresh).std()
    assert "20 runs are few for 18 inputs" in surrogate.info()["warnings"][0]


def test_an_output_that_spans_decades_stays_positive_and_keeps_a_slope():
    x = np.random.default_rng(5).normal(size=(30, 2)) / 2
    surrogate = umfast.fit_data(x, (2 + x[:, 0]) ** (1 / 0.41), inputs="normal(0,1)*2", transform="output=0.41")
    far = np.array([[-2.1, 0.0], [-2.5, 0.0]])
    assert (surrogate.mean(far) > 0).all() and (surrogate.gradient(far)[:, 0, 0] > 0).all()
