"""What a stand-in answers itself, what it passes on, and how it checks itself."""

import numpy as np
import pytest

import umfast
from helpers import Counted, OfTwoInputs, TwoVectors, two_vectors, wave, wave_gradient

SQUARE, ATOL = "uniform(0,1)*2", 1e-3


def points(count, seed=0, size=2):
    return np.random.default_rng(seed).random((count, size))


def ask(fast, x):
    return np.array([fast([own.tolist()])[0] for own in x])


def held(answers, true, allowed=ATOL):
    return (abs(answers - np.reshape(true, answers.shape)) <= allowed).all(axis=1).mean()


def trained(function=wave, **options):
    fast = umfast.accelerate(function, SQUARE, **{"atol": ATOL, "wait": True} | options)
    ask(fast, points(150))
    return fast


class Wave(OfTwoInputs):
    """It fails above a = 0.8 if it is `frail`, and its config scales it."""

    def __init__(self, frail=False):
        super().__init__("wave")
        self.frail, self.calls, self.shift = frail, 0, 0.0

    def __call__(self, parameters, config):
        self.calls += 1
        if self.frail and parameters[0][0] > 0.8:
            raise ValueError("the mesh is tangled")
        return [[config.get("scale", 1) * wave(parameters[0]) + self.shift]]


@pytest.mark.slow
def test_it_answers_within_the_tolerance_from_few_runs_and_counts_them_all():
    model, x = Counted(wave), points(1000, 1)
    with trained(model) as fast:
        assert held(ask(fast, x), wave(x.T)) >= 0.99
        info = fast.info()
    assert info["runs"] == len(model.calls) == len(set(model.calls)) < 80
    assert info["queries"] == 1150 and info["emulated"] > 1050 and info["audits"]["made"] >= 10


@pytest.mark.slow
def test_a_point_keeps_its_answer_and_waiting_makes_the_answers_repeat():
    x = points(200, 2)
    with trained() as first, trained() as second:
        answers = ask(first, x)
        np.testing.assert_array_equal(ask(second, x), answers)
        ask(first, points(300, 3))
        np.testing.assert_array_equal(ask(first, x), answers)


@pytest.mark.slow
def test_each_output_has_its_own_tolerance():
    def model(x):
        return [wave(x), 1e6 * np.exp(3 * x[0] * x[1])]

    x = points(600, 1)
    true = np.array([model(own) for own in x])
    with umfast.accelerate(model, SQUARE, atol=[1e-3, 0], rtol=[0, 1e-3], wait=True) as fast:
        assert held(ask(fast, x), true, [1e-3, 0] + np.array([0, 1e-3]) * true) >= 0.99
        assert fast.info()["runs"] < 120


@pytest.mark.slow
def test_a_sampler_in_a_tiny_region_of_undeclared_inputs_needs_few_runs(tmp_path):
    def density(x):
        u, v = (x[0] - 300) / 1e-2, (x[1] - 1e-4) / 1e-7
        return -0.5 * (u**2 + (v - u - 0.1 * u**2) ** 2)

    class Density(OfTwoInputs):
        def __call__(self, parameters, config):
            return [[density(parameters[0])]]

    x = [300, 1e-4] + np.random.default_rng(0).normal(size=(1000, 2)) @ [[1e-2, 1e-7], [0, 1e-7]]
    with umfast.accelerate(Density("d"), atol=0.05, log_density=True, wait=True, save_to=tmp_path / "s.npz") as fast:
        answers, true = ask(fast, x), density(x.T)
        assert held(answers, true, 0.05 + 0.1 * np.maximum(-true - 2, 0)[:, None]) >= 0.99
        assert fast.info()["runs"] < 100
    surrogate = umfast.load(tmp_path / "s.npz")
    assert "accurate only where the queries were" in surrogate.info()["warnings"][0]
    low, high = surrogate.info()["acceleration"]["region"]["x1"]
    assert 299.95 < low < 299.99 and 300.01 < high < 300.05
    assert np.median(abs(surrogate.predictor.mean(x)[:, 0] - true)) < 0.05


@pytest.mark.slow
def test_other_configs_and_points_outside_the_inputs_go_to_the_model():
    with trained(model := Wave()) as fast:
        before = model.calls
        assert fast([[0.5, 0.5]], {"scale": 3}) == [[3 * wave([0.5, 0.5])]]
        assert fast([[1.001, 0.5]]) == [[wave([1.001, 0.5])]]
        assert model.calls == before + 2


@pytest.mark.slow
def test_the_models_errors_come_back_and_no_answer_is_made_up_where_it_fails():
    outcomes = []
    with umfast.accelerate(Wave(frail=True), SQUARE, atol=ATOL, wait=True) as fast:
        for x in points(500):
            try:
                outcomes.append((x[0] > 0.8, fast([x.tolist()]) is None))
            except ValueError as error:
                outcomes.append((x[0] > 0.8, "tangled" in str(error)))
        assert fast.info()["emulated"] > 200
    assert np.mean([fails == failed for fails, failed in outcomes]) >= 0.99


@pytest.mark.parametrize("kind", ["jump", "noise"])
@pytest.mark.slow
def test_a_rough_model_is_run_rather_than_guessed(kind):
    def model(x):
        return wave(x) + ((x[0] + x[1] > 1.2) if kind == "jump" else 5 * ATOL * np.sin(1e5 * x[0]))

    x = points(250)
    with umfast.accelerate(model, SQUARE, atol=ATOL, wait=True) as fast:
        assert held(ask(fast, x), [model(own) for own in x]) >= 0.98


@pytest.mark.slow
def test_a_model_that_changes_is_noticed_and_learned_again(tmp_path):
    with trained(model := Wave(), save_to=tmp_path / "s.npz") as fast:
        model.shift = 0.5
        with pytest.warns(umfast.UmfastWarning, match="model has changed"):
            ask(fast, points(300, 1))
        x = points(300)
        assert held(ask(fast, x), wave(x.T) + 0.5) >= 0.99
        assert "model has changed" in fast.info()["warnings"][0]
    with umfast.accelerate(model, SQUARE, atol=ATOL, wait=True, save_to=tmp_path / "s.npz") as again:
        assert held(ask(again, x), wave(x.T) + 0.5) >= 0.99 and again.info()["earlier_runs"] > 10


@pytest.mark.slow
def test_audits_find_answers_that_are_wrong_where_no_run_was():
    def model(x):
        return wave(x) + 0.1 * (np.hypot(x[0] - 0.5, x[1] - 0.5) < 0.01)

    x = 0.5 + 0.01 * (points(400, 1) - 0.5)
    with trained(model) as fast:
        with pytest.warns(umfast.UmfastWarning, match="An audit found an answer off by"):
            answers = ask(fast, x)
        assert held(answers[200:], wave(x[200:].T) + 0.1) >= 0.99 and fast.info()["audits"]["missed"]


def test_past_the_budget_only_unsure_queries_are_refused():
    with trained(model := Counted(wave), runs=60) as fast:
        with pytest.raises(umfast.UmfastError, match="all 60 that --runs allows are spent"):
            ask(fast, 2 + points(60))
        assert len(model.calls) == 60 and fast.info()["refused"] == 1
        assert abs(fast([[0.4, 0.6]])[0][0] - wave([0.4, 0.6])) < ATOL


def test_gradients_are_learned_and_emulated():
    x, slopes = points(300), Counted(wave_gradient)
    with umfast.accelerate(wave, SQUARE, gradient=slopes, atol=ATOL, wait=True) as fast:
        answers = np.array([fast.gradient(0, 0, [own.tolist()], [2.0]) for own in x])
        assert fast.supports_gradient() and not fast.supports_apply_hessian()
    # The tolerance holds over a quarter of the queries' standard deviation, and the weight doubles the error.
    assert held(answers, 2 * np.transpose(wave_gradient(x.T)), 2 * 2 * ATOL / (0.25 / 12**0.5)) >= 0.99
    assert len(slopes.calls) < 60


def test_it_has_the_models_vectors_and_derivatives():
    class WithHessian(TwoVectors):
        def supports_apply_hessian(self):
            return True

        def apply_hessian(self, out_wrt, in_wrt1, in_wrt2, parameters, sens, vec, config):
            return [sens[0] * vec[1], sens[0] * vec[0]]

    model, point = WithHessian(), [[0.3, 0.6], [], [0.2]]
    with umfast.accelerate(model, "uniform(0,1)*3", atol=1e-4, wait=True) as fast:
        assert (fast.name, fast.get_input_sizes({}), fast.get_output_sizes({})) == ("pair", [2, 0, 1], [1, 2])
        for a, b, c in points(100, size=3):
            fast.apply_jacobian(1, 0, [[a, b], [], [c]], [1.0, 0.0])
        runs = fast.info()["runs"]
        np.testing.assert_allclose(np.concatenate(fast(point)), two_vectors([0.3, 0.6, 0.2]), atol=1e-4)
        np.testing.assert_allclose(
            fast.gradient(1, 2, point, [1.0, 2.0]), model.gradient(1, 2, point, np.array([1, 2]), {}), atol=1e-2
        )
        assert runs < 60 and fast.apply_hessian(0, 0, 0, point, [2.0], [1.0, 3.0]) == [6.0, 2.0]


@pytest.mark.slow
def test_a_fitted_surrogate_answers_from_the_start_unless_it_is_of_another_model():
    start, x = umfast.fit(wave, SQUARE, runs=50), points(200)
    with umfast.accelerate(wave, atol=ATOL, start=start, wait=True) as fast:
        assert held(ask(fast, x), wave(x.T)) >= 0.99 and fast.info()["runs"] <= 15
    with pytest.warns(umfast.UmfastWarning, match="set aside"):
        fast = umfast.accelerate(lambda x: 2 * wave(x), atol=ATOL, start=start, wait=True)
    with fast:
        assert held(ask(fast, x), 2 * wave(x.T)) >= 0.99


@pytest.mark.slow
def test_categories_and_fixed_inputs():
    def model(x):
        return np.sin(x[0]) * (1 + x[1]) + x[2]

    rng = np.random.default_rng(0)
    x = np.column_stack([rng.random(400), rng.integers(3, size=400), np.full(400, 2.0)])
    with umfast.accelerate(model, "uniform(0,1), choice(a,b,c), fixed(2)", atol=ATOL, wait=True) as fast:
        assert held(ask(fast, x), model(x.T)) >= 0.99 and fast.info()["runs"] < 100
        assert fast([[0.5, 1.0, 3.0]]) == [[model([0.5, 1.0, 3.0])]]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "Give atol or rtol above 0"),
        ({"atol": -1}, "atol must be 0 or more"),
        ({"atol": "tight"}, "atol must be one number"),
        ({"atol": [1, 2]}, "atol must be one number"),
        ({"atol": 1, "runs": 2.5}, "whole number"),
        ({"atol": 1, "start": 3}, "give a surrogate or its file"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises(umfast.UmfastError, match=message):
        umfast.accelerate(Wave(), SQUARE, **options)


@pytest.mark.parametrize("queries", [0, 1])
def test_one_that_is_closed_early_says_so(queries, tmp_path):
    fast = umfast.accelerate(Wave(), atol=1, wait=True, save_to=tmp_path / "s.npz")
    ask(fast, points(queries))
    with pytest.warns(umfast.UmfastWarning, match="s.npz is not written"):
        fast.close()
    fast.close()
    with pytest.raises(umfast.UmfastError, match="has been closed"):
        fast([[0.5, 0.5]])


@pytest.mark.slow
def test_a_kink_costs_runs_near_it_alone():
    def model(x):
        return max(wave(x), 0.5 - x[0])

    x = points(1500)
    with umfast.accelerate(model, SQUARE, atol=0.02, wait=True) as fast:
        assert np.mean(abs(np.ravel(ask(fast, x)) - [model(own) for own in x]) <= 0.02) >= 0.99
        assert fast.info()["runs"] < 400


@pytest.mark.slow
def test_learning_that_gains_nothing_is_paused():
    with umfast.accelerate(lambda x: wave(x) + 5 * ATOL * np.sin(1e5 * x[0]), SQUARE, atol=ATOL, wait=True) as fast:
        with pytest.warns(umfast.UmfastWarning, match="learning is paused"):
            ask(fast, points(220))
