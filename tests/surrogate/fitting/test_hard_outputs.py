"""Outputs that are stochastic, bounded, finely detailed, discontinuous or heavy-tailed."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import umfast
from benchmarks import ensembles
from helpers import differences, true_error, wave
from umfast_surrogate.designs.base import Scattered
from umfast_surrogate.emulators.extreme import Extreme
from umfast_surrogate.emulators.process import Process
from umfast_surrogate.fitting.options import Options
from umfast_surrogate.fitting.problem import Problem, task_of
from umfast_surrogate.fitting.regressors import dense, sorting
from umfast_surrogate.fitting.regressors.fine_detail import finest_detail
from umfast_surrogate.fitting.regressors.inducing import on_inducing_points
from umfast_surrogate.fitting.regressors.low_rank import low_rank_candidate
from umfast_surrogate.fitting.result import Origin
from umfast_surrogate.fitting.selection.averaging import averaged
from umfast_surrogate.fitting.selection.noise_regression import noise_model
from umfast_surrogate.fitting.task import Candidate
from umfast_surrogate.fitting.tuning.training import Training
from umfast_surrogate.fitting.validation.finishing import finished
from umfast_surrogate.fitting.wrappers import kinks
from umfast_surrogate.inputs.spec import parse_spec
from umfast_surrogate.runs import Runs, first_orders

pytestmark = pytest.mark.filterwarnings("ignore::umfast.UmfastWarning")
SQUARE = "a=uniform(0,1), b=uniform(0,1)"
FRESH = np.random.default_rng(99).random((1000, 2))


def said(surrogate):
    return " ".join(surrogate.info()["warnings"])


def reloaded(surrogate):
    """Return the surrogate as its file has it, once its derivatives and covariance have been checked."""
    loaded, x = umfast.Surrogate._from_pickle(*surrogate.__reduce__()[1]), 0.05 + 0.9 * FRESH[:6]
    # A process at its smallest nugget has rounding errors of up to 1e-7, which the step of 1e-4 magnifies.
    np.testing.assert_allclose(loaded.gradient(x), differences(surrogate.mean, x), rtol=1e-3, atol=2e-3)
    np.testing.assert_allclose(loaded.covariance(x)[0].diagonal(), surrogate.std(x)[:, 0] ** 2, rtol=0.05)
    assert loaded.info()["members"] == surrogate.info()["members"]
    return loaded


@pytest.mark.slow
def test_an_epidemic_s_noise_varies_with_its_inputs():
    rng = np.random.default_rng(0)
    x, repeats = rng.random((400, 2)), ensembles.epidemic(np.repeat(FRESH, 200, axis=0), rng).reshape(-1, 200)
    surrogate, truth = reloaded(umfast.fit_data(x, ensembles.epidemic(x, rng), inputs=SQUARE)), repeats.mean(axis=1)
    held = (abs(repeats - surrogate.mean(FRESH)) <= 1.96 * surrogate.std(FRESH)).mean(axis=1)
    fifths = [part.mean() for part in np.array_split(held[np.argsort(truth)], 5)]
    assert min(fifths) > 0.85 and max(fifths) < 0.998  # A fifth has 80 runs, which fix its coverage to 2.4 %.
    # The noise is about as large as the signal, so 400 runs and 15 parameters leave about 0.2.
    assert ensembles.error(surrogate.mean(FRESH), truth) < 0.3 and not said(surrogate)
    share = umfast.analyze(surrogate)["outputs"][0]["noise_share"]
    assert share["value"] == pytest.approx(repeats.var(axis=1).mean() / repeats.var(), abs=3 * share["uncertainty"])


@pytest.mark.parametrize("transform", ["auto", "log"])
def test_the_mean_of_lognormal_noise_is_not_its_median(transform):
    rng = np.random.default_rng(0)
    x = rng.random((300, 2))
    y = np.exp(2 * x[:, 0] + 0.8 * rng.normal(size=300))
    mean = umfast.fit_data(x, y, inputs=SQUARE, transform=transform, kernel="se").mean(FRESH)[:, 0]
    # The median is 0.73 of the mean, and 300 runs fix the mean to 6 %.
    assert np.mean(mean / np.exp(2 * FRESH[:, 0] + 0.32)) == pytest.approx(1, abs=0.15)


def test_a_noise_model_is_kept_only_where_it_pays():
    rng = np.random.default_rng(0)
    t = rng.uniform(-1, 1, (1000, 3))
    assert noise_model(t[:, 0], t, rng.standard_t(5, 1000)) is None
    model = noise_model(t[:, 0], t, np.exp(t[:, 2]) * rng.normal(size=1000))
    assert np.std(np.log(model.variance(t[:, 0], t)) - 2 * t[:, 2]) < 0.2  # Ten parameters give sqrt(20 / 1000).


def test_equal_repeats_of_a_stochastic_model_all_count():
    x = np.repeat(np.linspace(0, 1, 6), 10)
    surrogate = umfast.fit_data(x, np.tile([0.0] * 9 + [1.0], 6), inputs="uniform(0,1)", kernel="polynomial")
    assert surrogate.mean([0.5])[0, 0] == pytest.approx(0.1)


def share(x):
    return 1 / (1 + np.exp(-12 * (x[0] + 0.5 * np.sin(3 * x[1]) - 0.8)))


def overflow(x):
    return np.maximum(x[0] * np.exp(x[1]) - 1.3, 0)


@pytest.mark.parametrize(("function", "high"), [(share, 1), (overflow, np.inf)])
@pytest.mark.parametrize("declared", [False, True])
def test_bounds_are_kept(function, high, declared):
    bounded = reloaded(umfast.fit(function, SQUARE, runs=60, transform=f"between(0,{high})" if declared else "auto"))
    for values in (bounded.mean(FRESH), bounded.sample(FRESH[:50], 20, seed=0)):
        assert values.min() >= 0
        assert values.max() <= high
    assert true_error(bounded, function) < 2e-3
    assert not said(bounded)


def test_bounds_go_by_name_and_must_hold():
    x = FRESH[:30]
    values = {"heat": x[:, 0] - 0.5, "share": x[:, 1] ** 3}
    surrogate = umfast.fit_data(x, values, transform="share=between(0,1)", kernel="polynomial")
    assert surrogate.mean(FRESH).min(axis=0)[0] < 0 <= surrogate.mean(FRESH).min(axis=0)[1]
    for transform, message in {
        "between(0,1)": "'heat' is outside",
        "cold=between(0,1)": "outputs are heat",
        "between(1,0)": "lower one first",
    }.items():
        with pytest.raises(umfast.UmfastError, match=message):
            umfast.fit_data(x, values, transform=transform)


def task_for(function, count, noise):
    rng = np.random.default_rng(0)
    x, problem = rng.random((count, 2)), Problem(parse_spec(SQUARE), Options(), Origin("f", [2], [1]))
    runs = Runs.of_values(x, (function(x) + noise * rng.normal(size=count))[:, None])
    design = Scattered("dense", count, x)
    task = task_of(problem, design, runs)
    return task, lambda candidate: umfast.Surrogate.of(finished(problem, design, runs, task, candidate))


def test_a_candidate_that_goes_wild_at_one_run_stays_out_of_the_average():
    task, _ = task_for(lambda x: wave(x.T), 40, 0.0)
    noise = 1e-3 * np.random.default_rng(1).normal(size=(2, 40, 1))
    noise[1, 0] = 1.0
    steady, wild = (Candidate(None, task.held_out_values + own, np.ones((40, 1))) for own in noise)
    assert (averaged(task, [wild, steady]).predicted == steady.predicted).all()


@pytest.mark.parametrize(("spoilt", "is_rough"), [(3, False), (30, True)])
def test_a_spike_at_a_few_of_many_runs_is_no_threshold(spoilt, is_rough):
    task, _ = task_for(lambda x: wave(x.T), 300, 0.0)
    task.is_smooth.update(dict.fromkeys(task.output_names, False))
    misses = np.where(np.arange(300) < spoilt, 0.3, 1e-5)[:, None]
    candidate = Candidate(None, task.held_out_values + misses, np.ones((300, 1)))
    assert len(kinks._rough_outputs(task, candidate)) == is_rough


@pytest.mark.parametrize("has_gradients", [False, True])
def test_light_tails_mean_noise_only_without_gradients(has_gradients):
    task, _ = task_for(lambda x: wave(x.T), 300, 0.0)
    task.is_smooth.update(dict.fromkeys(task.output_names, False))
    if has_gradients:
        task = replace(task, runs=Runs(task.runs.points, task.runs.data.repeat(3, axis=1), first_orders(2, True)))
    misses = np.linspace(-0.1, 0.1, 300)[:, None]
    candidate = Candidate(None, task.held_out_values + misses, np.ones((300, 1)))
    assert len(kinks._rough_outputs(task, candidate)) == has_gradients


def test_a_rival_that_gains_at_a_few_runs_and_loses_at_all_others_is_not_better():
    task, _ = task_for(lambda x: wave(x.T), 300, 0.0)

    def missing(at_three, elsewhere):
        misses = np.where(np.arange(300) < 3, at_three, elsewhere)[:, None]
        return Candidate(None, task.held_out_values + misses, np.ones((300, 1)))

    verdicts = [kinks._is_better(task, [0], missing(0.06, own), missing(0.1, 1e-5)) for own in (1e-4, 3e-3)]
    assert verdicts == [True, False]


def test_a_kink_is_found_although_a_smooth_fit_has_three_digits():
    def bent(x):
        return np.maximum(np.sin(3 * x), 1 - x)

    x = np.linspace(0, 1, 80)[:, None]
    surrogate = umfast.fit_data(x, bent(x), inputs="uniform(0,1)")
    assert any(isinstance(part, Extreme) for part in surrogate.predictor.emulator.walk())
    assert ensembles.error(surrogate.mean(FRESH[:, :1]), bent(FRESH[:, :1])) < 1e-4


@pytest.mark.slow
def test_outputs_that_could_share_a_network_still_get_their_regimes():
    def two_peaks(x):
        shared, (a, b) = np.sin(3 * x[:, 0]) * np.exp(x[:, 1]), x.T
        return np.maximum(shared[:, None], np.column_stack([1.5 - np.sin(a * b), np.cos(2 * a) + b]))

    x = np.random.default_rng(0).random((100, 2))
    surrogate = umfast.fit_data(x, two_peaks(x), inputs=SQUARE)
    assert sum(isinstance(part, Extreme) for part in surrogate.predictor.emulator.walk()) == 2
    assert ensembles.error(surrogate.mean(FRESH), two_peaks(FRESH)) < 2e-3


@pytest.mark.slow
def test_regimes_with_room_for_only_some_runs_still_find_the_kink(monkeypatch):
    def kinked(x):
        return np.maximum(np.sin(2 * x[:, 0]) + x[:, 1], 1.5 - x[:, 0] * x[:, 1] - x[:, 0])

    monkeypatch.setattr(sorting, "_MOST_IN_A_REGIME", 60)
    x, fresh = np.random.default_rng(0).random((2, 300, 2))
    surrogate = umfast.fit_data(x, kinked(x), inputs="uniform(0,1)*2")
    (extreme,) = (part for part in surrogate.predictor.emulator.walk() if isinstance(part, Extreme))
    assert [part.layout.design.size for part in extreme.walk() if isinstance(part, Process)] == [60, 60]
    assert np.std(surrogate.mean(fresh)[:, 0] - kinked(fresh)) < 1e-3 * kinked(fresh).std()


def test_inducing_points_give_the_exact_process():
    """They leave out 0.3 % of the noise variance, so the means agree to a few per cent of the noise."""
    task, _ = task_for(lambda x: wave(x.T), 300, 0.05)
    leader = dense.KernelRace(task, ["matern52"]).leader()
    one_fold = replace(task, holdout=task.holdout.thinned(200))
    induced = on_inducing_points(Training(one_fold, leader.training.layout, leader.training.chain), leader.tuned)
    exact, t = leader.training.condition(leader.tuned).emulator(), 2 * FRESH - 1
    assert induced.complete and len(induced.candidate.emulator.parts[0].parts[0].layout.design.t) < 300
    np.testing.assert_allclose(induced.candidate.emulator.mean(t), exact.mean(t), atol=0.005)
    np.testing.assert_allclose(induced.candidate.emulator.variance(t), exact.variance(t), rtol=0.15)


def test_a_table_beyond_a_dense_fit_uses_every_row(monkeypatch):
    monkeypatch.setattr(dense, "DENSE_OBSERVATIONS", 300)
    monkeypatch.setattr(dense, "_WITH_VALUES", dense._WITH_VALUES[:1])
    rng = np.random.default_rng(0)
    x = rng.random((6000, 2))
    surrogate = reloaded(umfast.fit_data(x, wave(x.T) + 0.3 * rng.normal(size=6000), inputs=SQUARE, kernel="se"))
    # With about 10 parameters, 300 rows would leave 0.3 sqrt(10 / 300) = 0.055, and all of them 0.012.
    assert np.std(surrogate.mean(FRESH)[:, 0] - wave(FRESH.T)) < 0.025


def test_a_product_of_ripples_is_found_under_noise():
    task, finish = task_for(ensembles.ripple, 3000, 0.5)
    surrogate = reloaded(finish(low_rank_candidate(task)))
    assert ensembles.error(surrogate.mean(FRESH), ensembles.ripple(FRESH)) < 0.2  # 50 parameters give 0.13.
    assert low_rank_candidate(task_for(lambda x: 0, 3000, 0.5)[0]) is None


def test_short_length_scales_are_tried():
    rng = np.random.default_rng(0)
    x, fresh = rng.random((2, 600, 4))
    y = ensembles.rings(x) + 0.1 * rng.normal(size=600)
    assert finest_detail(x, y).inputs == (0, 1)
    assert ensembles.error(umfast.fit_data(x, y, kernel="se").mean(fresh), ensembles.rings(fresh)) < 0.3


def test_a_jump_between_two_responses_leaves_each_side_accurate():
    def function(x):
        return np.sin(3 * x[0]) + x[1] + (2 + x[1] ** 2) * (x[0] + x[1] ** 2 / 2 > 0.7)

    surrogate = reloaded(umfast.fit(function, SQUARE, runs=100))
    misses = abs(surrogate.mean(FRESH)[:, 0] - function(FRESH.T))
    assert np.median(misses) < 1e-3
    assert np.mean(misses <= 1.96 * surrogate.std(FRESH)[:, 0]) > 0.9


@pytest.mark.parametrize(
    ("function", "runs"), [(lambda x: x[0] ** 4 - x[0] + x[1], 100), (lambda x: x[0] ** 2.5 + x[0] * x[1], 30)]
)
def test_a_heavy_tail_is_exact_or_named(function, runs):
    surrogate = umfast.fit(function, [stats.weibull_min(0.7), stats.uniform()], runs=runs)
    assert true_error(surrogate, function, 4000) < 1e-9 if runs == 100 else "'y' has a heavy tail" in said(surrogate)


def test_each_of_eight_outputs_is_fitted_as_well_as_alone():
    rng = np.random.default_rng(0)
    x = rng.random((30, 2))
    values = np.column_stack([*(x @ rng.normal(size=(2, 7))).T, np.sin(9 * x[:, 0])])
    together, alone = (umfast.fit_data(x, own, inputs=SQUARE) for own in (values, values[:, -1]))
    assert together.info()["errors"][-1] < 2 * alone.error


def test_a_field_s_error_counts_what_it_cannot_fit_once():
    rng = np.random.default_rng(0)
    x, modes = rng.random((2040, 2)), rng.normal(size=(2, 300))
    field = x @ modes + 0.3 * rng.normal(size=(2040, 300))
    surrogate = umfast.fit_data(x[:40], field[:40], inputs=SQUARE, components=25, kernel="polynomial")
    true = np.linalg.norm(surrogate.mean(x[40:]) - field[40:]) / np.linalg.norm(field[:40] - field[:40].mean(axis=0))
    assert surrogate.error == pytest.approx(true * np.sqrt(40 / 2000), rel=0.08)


@pytest.mark.slow
def test_a_skewed_output_of_unbounded_inputs_may_pass_the_range_of_its_runs():
    surrogate = umfast.fit("darcy", runs=64, gradients=False, config={"terms": 8})
    assert any(member["learned"] for member in surrogate.info()["members"])
